//! The steps that bring a directory from an older format up to this release's.

use std::io;
use std::path::Path;

use super::crypto::Key;

/// Takes a directory from one format to the next. After a crash it is run again, so it must cope
/// with its own half-done work.
pub type Step = fn(&Path, &Key) -> io::Result<()>;

/// The first takes format 1 to 2. Adding one raises the format.
pub const STEPS: &[Step] = &[
    // Format 2 reads both kinds of record, and rewriting the index replaces the old kind.
    |_, _| Ok(()),
];

pub const FORMAT: u32 = 1 + STEPS.len() as u32;
