//! Connections kept for another request.
//!
//! hyper's own pool cannot say whether a request went out on an old connection, nor give a fresh
//! one on demand. Recovering from a dead connection takes both.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::Uri;
use http::uri::{Authority, Scheme};
use parking_lot::Mutex;

use super::connection::Connection;

const IDLE_LIMIT: Duration = Duration::from_secs(30);
const SWEEP_EVERY: Duration = Duration::from_secs(5);

type Server = (Option<Scheme>, Option<Authority>);

fn server_of(url: &Uri) -> Server {
    (url.scheme().cloned(), url.authority().cloned())
}

#[derive(Default)]
struct State {
    /// Oldest first. A connection is here from its response's head on, and idle once the body ends.
    connections: HashMap<Server, Vec<Connection>>,
    sweeping: bool,
}

pub struct Pool {
    state: Arc<Mutex<State>>,
    per_server: usize,
}

impl Pool {
    pub fn new(per_server: usize) -> Self {
        Self { state: Arc::default(), per_server }
    }

    /// The idle connection that was used last.
    pub fn take(&self, url: &Uri) -> Option<Connection> {
        let mut state = self.state.lock();
        let kept = state.connections.get_mut(&server_of(url))?;
        std::iter::from_fn(|| Some(kept.remove(kept.iter().rposition(Connection::is_idle)?)))
            .find(is_worth_keeping)
    }

    pub fn put(&self, url: &Uri, connection: Connection) {
        let mut state = self.state.lock();
        let kept = state.connections.entry(server_of(url)).or_default();
        kept.push(connection);
        if kept.len() > self.per_server {
            kept.retain(is_worth_keeping);
        }
        if kept.len() > self.per_server {
            // One that is still busy finishes its body first.
            kept.remove(0);
        }
        if !std::mem::replace(&mut state.sweeping, true) {
            tokio::spawn(sweep(Arc::downgrade(&self.state)));
        }
    }

    /// What killed one idle connection to a server has probably killed the rest.
    pub fn close_idle(&self, url: &Uri) {
        if let Some(kept) = self.state.lock().connections.get_mut(&server_of(url)) {
            kept.retain(|connection| !connection.is_idle());
        }
    }
}

fn is_worth_keeping(connection: &Connection) -> bool {
    let expired = connection.is_idle() && connection.last_heard().elapsed() > IDLE_LIMIT;
    !connection.is_closed() && !expired
}

async fn sweep(state: Weak<Mutex<State>>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let Some(state) = state.upgrade() else { return };
        let mut state = state.lock();
        state.connections.retain(|_, kept| {
            kept.retain(is_worth_keeping);
            !kept.is_empty()
        });
        if state.connections.is_empty() {
            state.sweeping = false;
            return;
        }
    }
}
