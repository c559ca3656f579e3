//! Where a path stands in the queue.

use std::sync::Arc;

use crate::cache::{Engine, Located};
use crate::policy::spelling::{loose, normal};

/// Ends the resource in a key. It sorts before all else, so that a resource's keys lie together.
pub const END: char = '\0';

/// Two requests with one key name the same object. With one resource they may, as they would on a
/// server that merges slashes or shows every user the same files.
#[derive(Clone)]
pub struct Place {
    key: Arc<str>,
    pub has_collections: bool,
}

impl Place {
    pub fn of(engine: &Engine, logins: &[usize], located: &Located) -> Self {
        let origin = engine.origins.iter().position(|own| Arc::ptr_eq(own, &located.origin));
        let login = origin.map_or(0, |origin| logins[origin]);
        let (path, has_collections) = (normal(located.target.path()), located.has_collections());
        let odd_spelling = if has_collections && loose(&path) != path { &*path } else { "" };
        let key = format!("{}{END}{login}{END}{odd_spelling}", located.resource());
        Self { key: key.into(), has_collections }
    }

    /// For a record that no request reaches.
    pub fn apart(journal_name: &str) -> Self {
        Self { key: format!("{journal_name}{END}").into(), has_collections: false }
    }

    /// For a second record of this place. It counts as another name for the object.
    pub fn beside(&self, journal_name: &str) -> Self {
        Self { key: format!("{}{END}{journal_name}", self.key).into(), ..*self }
    }

    pub fn key(&self) -> &Arc<str> {
        &self.key
    }

    pub fn resource(&self) -> &str {
        self.key.split(END).next().unwrap_or_default()
    }

    pub fn has_login_of(&self, other: &Self) -> bool {
        self.key.split(END).nth(1) == other.key.split(END).nth(1)
    }
}
