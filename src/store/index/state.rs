//! How far the index has got with opening or closing, and whether it agrees with the files.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::watch;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// The unsent writes are being read from the journal.
    Replaying,
    Opening,
    /// The index does not open for now, so everything is streamed through.
    Unavailable,
    /// Objects are served and stored, but usage is still being added up.
    Loading,
    Ready,
}

pub struct State {
    phase: watch::Sender<Phase>,
    /// Files and records may be out of step, as after a crash.
    scan_due: AtomicBool,
    closing: AtomicBool,
}

impl State {
    pub(super) fn new() -> Self {
        Self {
            phase: watch::Sender::new(Phase::Replaying),
            scan_due: AtomicBool::new(false),
            closing: AtomicBool::new(false),
        }
    }

    pub fn phase(&self) -> Phase {
        *self.phase.borrow()
    }

    /// Returns the phase that it leaves.
    pub fn enter(&self, phase: Phase) -> Phase {
        self.phase.send_replace(phase)
    }

    /// Whether entries can be looked up.
    pub fn is_open(&self) -> bool {
        *self.phase.borrow() >= Phase::Loading
    }

    /// Whether the catalog is whole too.
    pub fn is_ready(&self) -> bool {
        *self.phase.borrow() == Phase::Ready
    }

    /// Waits until the index has opened, or has failed to.
    pub async fn opening(&self) {
        let _ = self.phase.subscribe().wait_for(|&phase| phase > Phase::Opening).await;
    }

    pub async fn replayed(&self) {
        let _ = self.phase.subscribe().wait_for(|&phase| phase > Phase::Replaying).await;
    }

    pub async fn ready(&self) {
        let _ = self.phase.subscribe().wait_for(|&phase| phase == Phase::Ready).await;
    }

    pub fn request_scan(&self) {
        self.scan_due.store(true, Relaxed);
    }

    pub fn is_scan_due(&self) -> bool {
        self.scan_due.load(Relaxed)
    }

    pub fn take_scan_due(&self) -> bool {
        self.scan_due.swap(false, Relaxed)
    }

    pub(super) fn begin_closing(&self) {
        self.closing.store(true, Relaxed);
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }
}
