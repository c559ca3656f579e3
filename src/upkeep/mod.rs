//! Background work that keeps the store within its limits.

mod space;

use std::sync::Arc;

use crate::cache::Engine;

/// The tasks end when the engine closes.
pub fn start(engine: &Arc<Engine>) {
    drop(engine.spawn(space::watch(engine.clone())));
}
