//! Imports point down the table of layers.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use super::{ROOT, Tree, assert_no_faults};

/// Other modules that share a row may import each other one way.
const STRANGERS: [&str; 2] = ["origin", "store"];

/// Each module's row, from the top, in the first table that is headed `src/`.
fn rows(page: &str) -> BTreeMap<String, usize> {
    let table = page.lines().skip_while(|line| !line.starts_with("| `src/`")).skip(2);
    let mut rows = BTreeMap::new();
    for (row, line) in table.take_while(|line| line.starts_with('|')).enumerate() {
        let first_cell = line.split('|').nth(1).unwrap();
        for name in first_cell.split('`').skip(1).step_by(2) {
            rows.insert(name.trim_end_matches('/').trim_end_matches(".rs").to_owned(), row);
        }
    }
    rows
}

fn faults(page: &str, tree: &Tree) -> Vec<String> {
    let rows = rows(page);
    let mut faults = BTreeSet::new();
    let mut edges = BTreeSet::new();
    for source in tree.0.iter().filter(|source| source.file != "main.rs") {
        let Some(from) = source.module.first() else { continue };
        let Some(own_row) = rows.get(from) else {
            faults.insert(format!("{from} is not in the table of layers"));
            continue;
        };
        let file = &source.file;
        for import in &source.imports {
            let path = tree.follow_export(&import.path, 0);
            let Some((to, row)) = path.first().and_then(|first| rows.get_key_value(first)) else {
                faults.insert(format!("{file} imports something that is in no layer"));
                continue;
            };
            if row < own_row {
                faults.insert(format!("{file} imports {to}, which is above it"));
            } else if to != from && STRANGERS.contains(&&**from) && STRANGERS.contains(&&**to) {
                faults.insert(format!("{file} imports {to}, which it may not know"));
            } else if to != from {
                edges.insert((from, to));
            }
        }
    }
    for &(from, to) in &edges {
        if from < to && edges.contains(&(to, from)) {
            faults.insert(format!("{from} and {to} import each other"));
        }
    }
    faults.into_iter().collect()
}

#[test]
fn imports_point_down_the_table() {
    let page = fs::read_to_string(format!("{ROOT}/docs/architecture.md")).unwrap();
    let tree = Tree::real();
    assert_no_faults(&faults(&page, &tree));
    for name in rows(&page).keys() {
        let exists = tree.0.iter().any(|source| source.module.first() == Some(name));
        assert!(exists, "the table of layers lists {name}, which is not in src/");
    }
    assert!(tree.0.iter().any(|source| !source.imports.is_empty()), "no import was read");
}

const PAGE: &str = "
| `src/` | Its job |
|---|---|
| `server/`, `admin/` | Calls `clock.rs` |
| `origin/`, `store/` | |
| `clock.rs` | |

| `extra/` | Another table |
";

fn faults_in(files: &[(&str, &str)]) -> Vec<String> {
    faults(PAGE, &Tree::made_up(files))
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for text in [
        "use crate::server::Proxy;",
        "pub(crate) use crate::server as front;",
        "use crate::{clock, server::{self, Proxy}};",
        "use {std::fs, crate::{clock::now, server::*}};",
        "use super::super::server::Proxy;",
        "use super::{Store, super::server::Proxy};",
        "fn f() { use crate::server::Proxy; }",
        "fn f(proxy: Option<&crate::server::Proxy>) {}",
        "struct Pair(pub (crate::server::Proxy, u8));",
        "fn f() { crate::clock::at::<super::super::server::Proxy>(); }",
        "fn f() { println!(\"{}\", crate::server::NAME); }",
        "macro_rules! name { () => { $crate::server::NAME } }",
        "mod tests { use super::super::super::server::Proxy; }",
        "use crate::Exported;",
    ] {
        let root = ("lib.rs", "mod server; pub use server::Proxy as Exported;");
        let faults = faults_in(&[root, ("store/read.rs", text)]);
        assert_eq!(faults, ["store/read.rs imports server, which is above it"], "{text}");
    }
    for file in ["store/mod.rs", "clock.rs"] {
        let faults = faults_in(&[(file, "use super::server::Proxy;")]);
        assert_eq!(faults, [format!("{file} imports server, which is above it")]);
    }
}

#[test]
fn what_only_looks_like_an_upward_import_passes() {
    for text in [
        "use crate::{clock::now, store::server};",
        "use super::server::Local;",
        "use hyper::server::conn;",
        "mod tests { use super::super::server::Local; use super::*; }",
        "/// See [`crate::server`].\nfn f() {} // crate::server::Proxy",
        "const TEXT: &str = \"use crate::server::Proxy;\";",
        "pub(crate) fn f() {} pub(super) fn g() {} pub(in crate::store) fn h() {}",
    ] {
        assert_no_faults(&faults_in(&[("store/read.rs", text)]));
    }
}

#[test]
fn origin_and_store_may_not_know_each_other() {
    let faults = faults_in(&[("origin/mod.rs", "use crate::store::Store;")]);
    assert_eq!(faults, ["origin/mod.rs imports store, which it may not know"]);
    let faults = faults_in(&[("store/mod.rs", "use crate::origin::Origin;")]);
    assert_eq!(faults, ["store/mod.rs imports origin, which it may not know"]);
}

#[test]
fn others_in_one_row_may_import_one_way_only() {
    let admin = ("admin/mod.rs", "use crate::server::Peer;");
    assert_no_faults(&faults_in(&[admin]));
    let faults = faults_in(&[admin, ("server/mod.rs", "use crate::admin::Api;")]);
    assert_eq!(faults, ["admin and server import each other"]);
}

#[test]
fn a_module_that_the_table_lacks_is_found() {
    for file in ["extra.rs", "extra/mod.rs"] {
        assert_eq!(faults_in(&[(file, "")]), ["extra is not in the table of layers"]);
    }
}

#[test]
fn the_root_is_no_way_around_the_table() {
    for text in ["use crate::*;", "use crate as root;", "use super::*;"] {
        let faults = faults_in(&[("clock.rs", text)]);
        assert_eq!(faults, ["clock.rs imports something that is in no layer"], "{text}");
    }
}
