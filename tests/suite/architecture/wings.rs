//! The sub-folders of a layer, its wings, form no circle and do not reach back for its front.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::source::Source;
use super::{Tree, assert_no_faults};

/// The layers that have wings, and the type that holds those.
const FRONTS: [(&str, &str); 3] = [("store", "Store"), ("cache", "Engine"), ("upload", "Uploads")];

/// For each wing or loose file of a layer, the others that it imports, with one file that does so.
type Graph<'a> = BTreeMap<&'a str, BTreeMap<String, &'a str>>;

fn wing_of<'a>(source: &'a Source, layer: &str) -> Option<&'a str> {
    let below = source.file.strip_prefix(layer)?.strip_prefix('/')?;
    below.split_once('/').map(|(wing, _)| wing)
}

fn faults(tree: &Tree, layer: &str, front: &str) -> Vec<String> {
    let wings: BTreeSet<_> = tree.0.iter().filter_map(|source| wing_of(source, layer)).collect();
    let mut faults = BTreeSet::new();
    let mut graph = Graph::new();
    for source in &tree.0 {
        let [own_layer, part, ..] = &source.module[..] else { continue };
        if own_layer != layer {
            continue;
        }
        let file = source.file.as_str();
        for import in &source.imports {
            let path = tree.follow_export(&import.path, 1);
            let Some(within) = path.strip_prefix(&[layer.to_owned()]) else { continue };
            if wings.contains(part.as_str()) {
                if within.iter().any(|segment| segment == front) {
                    faults.insert(format!("{file} names {front}, the front of its layer"));
                } else if within.is_empty() || within == ["*"] {
                    faults.insert(format!("{file} imports all of {layer}; name what it needs"));
                }
            }
            if let Some(other) = within.first().filter(|other| *other != part) {
                graph.entry(part).or_default().entry(other.clone()).or_insert(file);
            }
        }
    }
    for (first, second) in wings.iter().flat_map(|a| wings.iter().map(move |b| (a, b))) {
        if first < second
            && let Some(there) = route(&graph, first, second)
            && let Some(back) = route(&graph, second, first)
        {
            faults.insert(format!("{first} and {second} are in a circle: {there}, {back}"));
        }
    }
    faults.into_iter().collect()
}

/// The shortest chain of imports from one part to another.
fn route(graph: &Graph, from: &str, to: &str) -> Option<String> {
    let mut seen = BTreeSet::from([from]);
    let mut queue = VecDeque::from([(from, Vec::new())]);
    while let Some((part, steps)) = queue.pop_front() {
        if part == to {
            return Some(steps.join(", "));
        }
        for (next, file) in graph.get(part).into_iter().flatten() {
            if seen.insert(next) {
                let mut steps = steps.clone();
                steps.push(format!("{file} imports {next}"));
                queue.push_back((next, steps));
            }
        }
    }
    None
}

#[test]
fn wings_form_no_circle_and_do_not_name_their_front() {
    let tree = Tree::real();
    let mut found = Vec::new();
    for (layer, front) in FRONTS {
        let has_wings = tree.0.iter().any(|source| wing_of(source, layer).is_some());
        assert!(has_wings, "src/{layer} has no wings to check");
        found.extend(faults(&tree, layer, front));
    }
    assert_no_faults(&found);
}

fn faults_in(files: &[(&str, &str)]) -> Vec<String> {
    let front = "mod index; mod keys; pub use keys::{Key, Ring as Keys}; pub struct Store;";
    faults(&Tree::made_up(&[files, &[("store/mod.rs", front)]].concat()), "store", "Store")
}

#[test]
fn two_wings_that_import_each_other_are_found() {
    for text in [
        "use crate::store::keys::Key;",
        "use super::super::{keys::{self}};",
        "use crate::store::Key;",
        "fn f() { super::super::Keys::new(); }",
    ] {
        let index = ("store/index/load.rs", text);
        assert_no_faults(&faults_in(&[index, ("store/keys/mod.rs", "")]));
        assert_eq!(
            faults_in(&[index, ("store/keys/mod.rs", "use super::index::Index;")]),
            ["index and keys are in a circle: store/index/load.rs imports keys, \
              store/keys/mod.rs imports index"],
            "{text}"
        );
    }
}

#[test]
fn a_circle_through_a_third_wing_or_a_loose_file_is_found() {
    for (third, pairs) in [("store/space/mod.rs", 3), ("store/space.rs", 1)] {
        let faults = faults_in(&[
            ("store/index/mod.rs", "use super::keys::Key;"),
            ("store/keys/mod.rs", "use super::space::Space;"),
            (third, "use super::index::Index;"),
        ]);
        assert_eq!(faults.len(), pairs, "{faults:?}");
        assert!(faults[0].ends_with(&format!("{third} imports index")), "{faults:?}");
    }
}

#[test]
fn a_wing_that_names_its_front_is_found() {
    for text in [
        "use super::Store;",
        "use crate::store::{Key, Store as Whole};",
        "impl super::Store {}",
        "fn f() { crate::store::Store::open(); }",
        "mod tests { use super::super::Store; }",
    ] {
        let faults = faults_in(&[("store/index/mod.rs", text)]);
        assert_eq!(faults, ["store/index/mod.rs names Store, the front of its layer"], "{text}");
    }
    for text in ["use super::*;", "use crate::store;", "use crate::store::{self as all};"] {
        let faults = faults_in(&[("store/index/mod.rs", text)]);
        assert_eq!(faults, ["store/index/mod.rs imports all of store; name what it needs"]);
    }
}

#[test]
fn the_front_may_be_named_outside_the_wings_and_its_name_may_mean_other_things() {
    assert_no_faults(&faults_in(&[
        ("store/scan.rs", "use super::Store;"),
        ("cache/fill/mod.rs", "use crate::store::Store;"),
        ("store/index/mod.rs", "/// For the `Store`.\nenum Step { Store } use other::Store;"),
    ]));
}
