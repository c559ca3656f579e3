//! A storage directory and its limits.

use std::path::{Path, PathBuf};

use super::ConfigError;
use super::layers::{Layers, Section, resolve_path};
use super::settings as key;
use super::values::{Amount, Value};

/// Below this, the empty index and one reader's blocks do not fit.
const MIN_SIZE: u64 = 4_000_000;
/// The catalog names a directory in one byte, and keeps one value for "none".
const MAX_DIRECTORIES: usize = 255;

#[derive(Clone, Debug)]
pub struct Directory {
    pub path: PathBuf,
    /// A percentage is of the file system's size.
    pub size: Amount,
    /// Percentages are of `size`.
    pub high_watermark: Amount,
    pub low_watermark: Amount,
    /// A percentage is of the file system's size.
    pub min_free: Amount,
}

/// The cache directory first, then the further ones.
pub(super) fn all(
    cache_dir: PathBuf,
    layers: &Layers,
    sections: &[Section],
) -> Result<Vec<Directory>, ConfigError> {
    let max_size = match layers.each(&key::MAX_SIZE, |text, _| read_size(text))?.pop() {
        Some(size) => size,
        None => layers.get(&key::MAX_SIZE)?,
    };
    let mut all = vec![directory(cache_dir, max_size, layers)?];
    for (path, size) in layers.each(&key::DIRECTORY, read_directory)? {
        let added = directory(path, size, layers)?;
        push(&mut all, added).map_err(|fault| layers.error(&key::DIRECTORY, fault))?;
    }
    for section in sections {
        let here = |fault: String| ConfigError::at(&section.place, fault);
        let [path, size] = &section.identity;
        let path = path
            .as_deref()
            .ok_or_else(|| here("this directory has no path; add \"path: DIR\"".into()))?;
        let size = read_size(size.as_deref().unwrap_or("auto"))
            .map_err(|fault| here(format!("size: {fault}")))?;
        let added =
            directory(section.path(path).map_err(here)?, size, &layers.under(&section.layer))?;
        push(&mut all, added).map_err(here)?;
    }
    Ok(all)
}

fn push(all: &mut Vec<Directory>, added: Directory) -> Result<(), String> {
    if all.iter().any(|other| other.path == added.path) {
        return Err(format!(
            "{} is a storage directory already; list it once",
            added.path.display()
        ));
    }
    if all.len() == MAX_DIRECTORIES {
        return Err(format!("there may be at most {MAX_DIRECTORIES} storage directories"));
    }
    all.push(added);
    Ok(())
}

fn read_size(text: &str) -> Result<Amount, String> {
    match Amount::read(text)? {
        Amount::Bytes(..MIN_SIZE) | Amount::Percent(0.0) => {
            Err(format!("{text:?} is too small for a cache; give at least 4MB, with its unit"))
        }
        size => Ok(size),
    }
}

fn read_directory(text: &str, base: &Path) -> Result<(PathBuf, Amount), String> {
    let (path, size) =
        text.rsplit_once('=').filter(|(_, size)| !size.contains('/')).unwrap_or((text, "auto"));
    Ok((resolve_path(path.trim(), base)?, read_size(size.trim())?))
}

fn directory(path: PathBuf, size: Amount, layers: &Layers) -> Result<Directory, ConfigError> {
    let (high, low): (Amount, Amount) =
        (layers.get(&key::HIGH_WATERMARK)?, layers.get(&key::LOW_WATERMARK)?);
    for (setting, mark) in [(&key::HIGH_WATERMARK, high), (&key::LOW_WATERMARK, low)] {
        match (mark, size) {
            (Amount::Bytes(1..=100), _) => {
                return Err(layers.error(setting, "add a unit, such as % or GiB"));
            }
            (Amount::Bytes(mark), Amount::Bytes(size)) if mark > size => {
                return Err(layers.error(
                    setting,
                    format!("this is more than the size of {}; lower it", path.display()),
                ));
            }
            _ => {}
        }
    }
    let in_order = match (size, low, high) {
        (Amount::Bytes(size), ..) => low.of(size) < high.of(size),
        (_, Amount::Percent(low), Amount::Percent(high)) => low < high,
        (_, Amount::Bytes(low), Amount::Bytes(high)) => low < high,
        _ => true,
    };
    if !in_order {
        let blamed = if layers.is_set(&key::LOW_WATERMARK) {
            &key::LOW_WATERMARK
        } else {
            &key::HIGH_WATERMARK
        };
        return Err(layers.error(
            blamed,
            "low_watermark (80% unless set) must be below high_watermark (90% unless set)",
        ));
    }
    Ok(Directory {
        path,
        size,
        high_watermark: high,
        low_watermark: low,
        min_free: layers.get(&key::MIN_FREE)?,
    })
}
