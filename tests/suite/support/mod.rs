//! The harness: an [`Origin`] to script, a [`Proxy`] to run, and a [`Client`] to read with.
//!
//! ```ignore
//! let (origin, proxy) = setup();
//! let film = origin.put("/film", File::new(MIB));
//! origin.on_call("/film", 1, |reply| reply.cut_after(100_000));
//! proxy.read("/film", 10..500_000).assert_serves(&film);
//! ```
//!
//! Orderings are forced with a [`Gate`] or awaited with [`eventually`]; no test measures time.

mod api;
mod client;
mod command;
mod file;
mod forward;
mod gate;
mod origin;
mod port;
mod proxy;
mod reply;
mod tls;
mod usage;
pub mod wire;
mod writes;

use std::thread;
use std::time::{Duration, Instant};

pub use api::setup_admin;
pub use client::{Client, Response};
pub use command::Ran;
pub use file::File;
pub use forward::ForwardProxy;
pub use gate::Gate;
pub use origin::{Origin, Request};
pub use port::{Listening, Port};
pub use proxy::{Launch, Proxy, files_under};
pub use reply::Reply;
pub use rustix::process::Signal;
pub use tls::Authority;
pub use writes::setup_write_back;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
/// What a block takes on disk.
pub const SLOT: u64 = 16 * KIB;
/// The content a block holds: its slot less nonce and tag.
pub const BLOCK: u64 = SLOT - 28;

/// Only a failing test waits this long, so it can be generous to a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// An empty origin behind a proxy with default settings.
pub fn setup() -> (Origin, Proxy) {
    setup_with(&[])
}

/// An empty origin behind a proxy with these extra flags.
pub fn setup_with(flags: &[&str]) -> (Origin, Proxy) {
    let origin = Origin::start();
    let proxy = Launch::before(&origin).flags(flags).start();
    (origin, proxy)
}

/// Like [`setup`], but small objects are not completed in the background, so that the requests
/// of a test are the only cause of the origin's.
pub fn setup_sparse() -> (Origin, Proxy) {
    setup_with(&["--fill-below", "0"])
}

/// Polls until `condition` holds. `what` completes "gave up waiting for".
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    poll(what, || condition().then_some(()));
}

/// Polls until `attempt` yields a value.
#[track_caller]
pub fn poll<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(5));
    }
}
