//! The links of a playlist, gathered within limits.

use crate::policy::path::resolve_link;

pub const MAX_LINKS: usize = 100_000;
/// No request could name a longer one, and a template or a variable may be filled in many times over.
pub(super) const LONGEST_LINK: usize = 8192;
pub(super) const MOST_LINK_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Playlist,
    /// A few bytes that a player needs, and that a server may forbid caches to keep.
    Key,
    Segment,
    /// One that is marked as a gap, or the last by arithmetic, which rounding may have invented.
    PossibleSegment,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub url: String,
    pub kind: Kind,
    /// A player reads the links of one track in turn.
    pub track: usize,
}

#[derive(Default)]
pub(super) struct Links {
    pub all: Vec<Link>,
    pub track: usize,
    /// Counts the tries, also those that gave no link.
    count: usize,
    bytes: usize,
}

impl Links {
    pub fn add(&mut self, base: &str, link: &str, kind: Kind) -> Result<(), String> {
        (self.count, self.bytes) = (self.count + 1, self.bytes + base.len() + link.len());
        if self.count > MAX_LINKS || self.bytes > MOST_LINK_BYTES {
            return Err(format!("it names over {MAX_LINKS} files, or over 64 MiB of links"));
        }
        // Segments that are ranges of one file repeat its link.
        let url = resolve_link(base, link)
            .filter(|url| self.all.last().is_none_or(|last| last.url != *url));
        self.all.extend(url.map(|url| Link { url, kind, track: self.track }));
        Ok(())
    }
}
