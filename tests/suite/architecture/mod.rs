//! The source keeps the shape that docs/architecture.md describes.

mod layers;
mod source;
mod wings;

use std::fs;

use crate::support::files_under;
use source::{Path, Source};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// All the files of one crate.
struct Tree(Vec<Source>);

impl Tree {
    fn real() -> Self {
        let src = format!("{ROOT}/src");
        let mut files = files_under(&src);
        files.retain(|path| path.extension().is_some_and(|extension| extension == "rs"));
        files.sort();
        let parse = |path: &std::path::PathBuf| {
            let file = path.strip_prefix(&src).unwrap().to_str().unwrap();
            Source::parse(file, &fs::read_to_string(path).unwrap())
        };
        Self(files.iter().map(parse).collect())
    }

    fn made_up(files: &[(&str, &str)]) -> Self {
        Self(files.iter().map(|(file, text)| Source::parse(file, text)).collect())
    }

    /// Where `path` leads if it goes through a `use` at the top of the module of its first `depth`
    /// segments. Otherwise it is returned as it is.
    fn follow_export(&self, path: &[String], depth: usize) -> Path {
        let Some((module, [name, rest @ ..])) = path.split_at_checked(depth) else {
            return path.to_vec();
        };
        let export = self
            .0
            .iter()
            .filter(|source| source.module == module)
            .flat_map(|source| &source.imports)
            .find(|import| import.bound_as.as_ref() == Some(name));
        export.map_or_else(|| path.to_vec(), |export| [&export.path, rest].concat())
    }
}

#[track_caller]
fn assert_no_faults(faults: &[String]) {
    assert!(faults.is_empty(), "see docs/architecture.md:\n{}", faults.join("\n"));
}
