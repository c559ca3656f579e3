//! A barrier between a test and the origin's threads.

use std::sync::{Arc, Condvar, Mutex};

use super::{PATIENCE, eventually};

/// Holds replies at a chosen point until the test opens it. Clones are the same gate.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
struct State {
    open: bool,
    reached: bool,
}

impl Gate {
    pub fn open(&self) {
        let (state, opened) = &*self.0;
        state.lock().unwrap().open = true;
        opened.notify_all();
    }

    #[track_caller]
    pub fn wait_until_reached(&self) {
        eventually("a reply to reach the gate", || self.0.0.lock().unwrap().reached);
    }

    /// Blocks until the gate opens, or returns false once its test must be over.
    pub(super) fn pass(&self) -> bool {
        let (state, opened) = &*self.0;
        let mut state = state.lock().unwrap();
        state.reached = true;
        opened.wait_timeout_while(state, 4 * PATIENCE, |state| !state.open).unwrap().0.open
    }
}
