//! What the journal holds of a collection.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::cache::Located;
use crate::policy::head::Head;
use crate::policy::spelling::normal;
use crate::store::VersionId;
use crate::upkeep::walk::{Facts, Selection};

/// What set a request apart from others for its URL.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Asked {
    pub is_head: bool,
    pub is_authorised: bool,
    pub accept: Option<String>,
    /// A digest of its credentials and language. Tokens change, so it only breaks ties.
    pub person: String,
    /// Where the answer is good for this range alone.
    pub range: Option<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Answer {
    pub asked: Asked,
    /// None where it is the version's own.
    pub head: Option<Head>,
    /// None where there is no body.
    pub version: Option<VersionId>,
    /// The proxy path that gave the version, where that is not the version's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    /// That of the body, or the one that a HEAD stated.
    pub length: Option<u64>,
    /// The bytes that the version held, which it must go on holding.
    pub held_bytes: u64,
    /// It is the walk's own copy of a playlist, a key, a page or a listing.
    #[serde(alias = "is_trimmed")]
    pub is_document: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Collection {
    pub name: String,
    /// How it is walked. A command's recording has none, and answers only that command's replay.
    pub selection: Option<Selection>,
    /// How it was walked when it was last whole, while another way is tried.
    pub former_selection: Option<Selection>,
    /// It has been asked for since it was last whole.
    pub is_pending: bool,
    /// Something in it has been written since, so `files` may be wrong.
    pub is_outdated: bool,
    /// When its last walk or recording was whole, or 0.
    pub saved_at: u64,
    /// The origins that it was walked in. Another at the same prefix has other objects.
    pub sources: BTreeSet<String>,
    /// By `key`.
    pub answers: BTreeMap<String, Vec<Answer>>,
    /// The proxy paths, each with a final slash, under which `files` is all that there is.
    pub roots: Vec<String>,
    /// One more, all below which the origin redirects to the first of them.
    pub forwarded_root: Option<String>,
    /// By the rest of their paths, in the normal spelling. Those that were left out are here too.
    pub files: BTreeMap<String, Facts>,
    /// HTML pages gave `files`, and they may leave names out.
    pub is_from_pages: bool,
    /// What the origin adds to a 404 there.
    pub absent_headers: Vec<(String, String)>,
}

/// The query keeps its question mark.
pub fn split_query(target: &str) -> (&str, &str) {
    target.split_at(target.find('?').unwrap_or(target.len()))
}

/// One spelling for the ways to write a proxy path.
pub fn key(target: &str) -> String {
    let (path, query) = split_query(target);
    format!("{}{query}", normal(path))
}

/// A signature stays in it, or whoever lacks one would be served while the origin is down.
pub fn object_key(object: &Located) -> String {
    key(&object.origin.without_ignored(object.target.as_str()))
}

impl Collection {
    pub fn add(&mut self, key: String, answer: Answer) {
        let answers = self.answers.entry(key).or_default();
        answers.retain(|other| other.asked != answer.asked);
        answers.push(answer);
    }

    /// Unlike a folder's files, a playlist's are of use only with the documents of the same walk,
    /// which hold their keys and byte ranges.
    pub fn is_playlist(&self) -> bool {
        self.roots.is_empty() && self.answers.values().flatten().any(|answer| answer.is_document)
    }

    pub fn version_ids(&self) -> BTreeSet<VersionId> {
        self.answers.values().flatten().filter_map(|answer| answer.version).collect()
    }

    pub fn bytes(&self) -> u64 {
        let sizes = self
            .answers
            .values()
            .flatten()
            .filter_map(|answer| Some((answer.version?, answer.held_bytes)));
        sizes.collect::<BTreeMap<_, _>>().values().sum()
    }
}
