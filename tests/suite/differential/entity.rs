//! The bodies that an origin can send. Each head names its own in `X-Entity`, which a cache passes
//! on without understanding, so that bytes can be checked even where validators are absent or clash.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{LazyLock, Mutex};

use serde::{Deserialize, Serialize};

use crate::support::File;
use crate::support::wire::Headers;

const HEADER: &str = "X-Entity";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entity {
    /// 1 once the file is replaced or the redirect has moved.
    pub generation: u64,
    /// The member whose own page this is, or 0.
    pub owner: usize,
    pub gzip: bool,
    pub size: u64,
}

impl Entity {
    pub fn named_by(headers: &Headers) -> Option<Self> {
        serde_urlencoded::from_str(headers.get(HEADER)?).ok()
    }

    pub fn name_in(self, headers: &mut Headers) {
        headers.set(HEADER, serde_urlencoded::to_string(self).unwrap());
    }

    /// The size does not count, so a file that grows keeps its start.
    pub fn bytes(self, span: Range<u64>) -> Vec<u8> {
        static FILES: LazyLock<Mutex<HashMap<Entity, File>>> = LazyLock::new(Mutex::default);
        let mut files = FILES.lock().unwrap();
        files.entry(Self { size: 0, ..self }).or_insert_with(|| File::new(u64::MAX)).bytes(span)
    }
}
