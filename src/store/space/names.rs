//! Telling at once whether a write can concern any version but the one under its plain name.

use crate::policy::spelling::{ancestors, loose};

use super::item::MAX_NAME;

const COUNTERS: usize = 1 << 18;

/// A counting filter of the catalog's names. It errs only towards "perhaps", which costs a search.
pub struct NameFilter {
    counters: Vec<u32>,
    /// Names that the catalog holds only the start of the path of.
    cut: usize,
}

#[derive(Clone, Copy)]
enum Role {
    Respelled,
    Collection,
}

impl Default for NameFilter {
    fn default() -> Self {
        Self { counters: vec![0; COUNTERS], cut: 0 }
    }
}

fn counter(path: &str, role: Role) -> usize {
    xxhash_rust::xxh64::xxh64(path.as_bytes(), role as u64) as usize % COUNTERS
}

/// A cut may fall up to three bytes early, to spare a character.
pub fn is_cut(name: &str) -> bool {
    name.len() + 3 >= MAX_NAME && !name.contains('?')
}

impl NameFilter {
    /// `change` is 1 or -1.
    pub fn count(&mut self, name: &str, change: i32) {
        let path = loose(name);
        let respelled = (path != name).then(|| counter(&path, Role::Respelled));
        for index in ancestors(&path).map(|above| counter(above, Role::Collection)).chain(respelled)
        {
            self.counters[index] = self.counters[index].wrapping_add_signed(change);
        }
        if is_cut(name) {
            self.cut = self.cut.wrapping_add_signed(change as isize);
        }
    }

    /// Whether a name may be another spelling of a loose path or, with `below`, lie below it.
    pub fn may_hold(&self, path: &str, below: bool) -> bool {
        // An escape takes three bytes.
        (self.cut > 0 && 3 * path.len() + 3 >= MAX_NAME)
            || self.counters[counter(path, Role::Respelled)] > 0
            || (below && self.counters[counter(path, Role::Collection)] > 0)
    }
}
