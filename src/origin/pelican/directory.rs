//! A director's list of namespaces: what is public, and whose tokens count where.

use std::collections::{BTreeMap, HashSet};

use serde::Deserialize;
use serde_json::Value;

use crate::policy::scope::within;

#[derive(Debug, Default)]
pub struct Directory {
    /// One for each path.
    namespaces: Vec<Advertised>,
    /// The entries that they were made from.
    listed: Vec<Value>,
}

#[derive(Debug, Deserialize)]
pub struct Advertised {
    pub path: String,
    #[serde(default, rename = "Caps", alias = "caps", alias = "capabilities")]
    capabilities: Capabilities,
    #[serde(default, rename = "token-issuer")]
    issuers: Option<Vec<Issuer>>,
}

#[derive(Debug, Default, Deserialize)]
struct Capabilities {
    #[serde(default, rename = "PublicRead", alias = "PublicReads")]
    public_read: bool,
}

#[derive(Debug, Deserialize)]
pub struct Issuer {
    #[serde(default, rename = "base-paths")]
    base_paths: Option<Vec<String>>,
    #[serde(default, rename = "restricted-paths")]
    restricted_paths: Option<Vec<String>>,
    issuer: IssuerUrl,
}

/// The director writes Go's URL type as an object.
#[derive(Debug, Deserialize)]
#[serde(untagged)]
enum IssuerUrl {
    Text(String),
    #[serde(rename_all = "PascalCase")]
    Parts {
        scheme: String,
        host: String,
        #[serde(default)]
        path: String,
    },
}

/// A field that saved entries are given.
const LAST_LISTED: &str = "last-listed";
/// Milliseconds for which one of a namespace's origins counts after it has dropped off the list.
const ORIGIN_MEMORY: u64 = 86_400_000;

fn path_of(entry: &Value) -> String {
    entry["path"].as_str().unwrap_or_default().trim_end_matches('/').to_owned()
}

impl Directory {
    /// With a newer list laid over it, and the result as such a list.
    ///
    /// No list is complete: a director forgets all when it restarts, and a namespace whose origin is
    /// silent. So what it no longer lists stays as it was, and never falls to the namespace above.
    pub fn updated(&self, json: &[u8]) -> serde_json::Result<(Self, Vec<u8>)> {
        let mut listed: Vec<Value> = serde_json::from_slice(json)?;
        let now = crate::clock::now();
        for entry in listed.iter_mut().filter_map(Value::as_object_mut) {
            // To the hour, so that the saved list seldom changes.
            entry.entry(LAST_LISTED).or_insert((now - now % 3_600_000).into());
        }
        let paths: HashSet<_> = listed.iter().map(path_of).collect();
        let origin_of = |entry: &Value| {
            let issuers = entry["token-issuer"].as_array().into_iter().flatten();
            (path_of(entry), issuers.map(|issuer| issuer["issuer"].to_string()).collect::<Vec<_>>())
        };
        let origins: HashSet<_> = listed.iter().map(origin_of).collect();
        let stays = |old: &&Value| {
            let is_recent = old[LAST_LISTED].as_u64().is_some_and(|at| now < at + ORIGIN_MEMORY);
            !paths.contains(&path_of(old)) || (is_recent && !origins.contains(&origin_of(old)))
        };
        listed.extend(self.listed.iter().filter(stays).cloned());
        let mut by_path = BTreeMap::<String, Advertised>::new();
        for entry in &listed {
            let mut namespace = Advertised::deserialize(entry)?;
            // Each origin of a namespace is listed. Where they disagree, it is protected.
            if let Some(other) = by_path.remove(&path_of(entry)) {
                namespace.capabilities.public_read &= other.is_public();
                namespace
                    .issuers
                    .get_or_insert_default()
                    .extend(other.issuers.into_iter().flatten());
            }
            by_path.insert(path_of(entry), namespace);
        }
        let saved = serde_json::to_vec(&listed)?;
        Ok((Self { namespaces: by_path.into_values().collect(), listed }, saved))
    }

    pub fn is_empty(&self) -> bool {
        self.namespaces.is_empty()
    }

    /// The namespace with the longest path that holds this one.
    pub fn find(&self, path: &str) -> Option<&Advertised> {
        self.namespaces
            .iter()
            .filter(|namespace| within(path, &namespace.path).is_some())
            .max_by_key(|namespace| namespace.path.trim_end_matches('/').len())
    }

    /// Whether other namespaces lie below a path.
    pub fn has_any_below(&self, path: &str) -> bool {
        self.namespaces.iter().any(|namespace| {
            within(&namespace.path, path).is_some_and(|rest| !rest.trim_matches('/').is_empty())
        })
    }
}

impl Advertised {
    pub fn is_public(&self) -> bool {
        self.capabilities.public_read
    }

    pub fn issuers(&self) -> &[Issuer] {
        self.issuers.as_deref().unwrap_or_default()
    }
}

impl Issuer {
    pub fn url(&self) -> String {
        match &self.issuer {
            IssuerUrl::Text(url) => url.clone(),
            IssuerUrl::Parts { scheme, host, path } => format!("{scheme}://{host}{path}"),
        }
    }

    /// A federation path as this issuer's scopes would name it, once for each base path that may grant it.
    pub fn scope_paths<'a>(&'a self, path: &'a str) -> impl Iterator<Item = &'a str> {
        let restricted = self.restricted_paths.as_deref().unwrap_or_default();
        let relative = self.base_paths.iter().flatten().filter_map(move |base| within(path, base));
        relative.filter(move |relative| {
            restricted.is_empty()
                || restricted.iter().any(|allowed| within(relative, allowed).is_some())
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn protected(path: &str, issuer: &str) -> Value {
        json!({"path": path, "token-issuer": [{"base-paths": [path], "issuer": issuer}]})
    }

    #[test]
    fn a_namespace_has_the_issuers_of_all_its_origins_and_outlasts_its_listing() {
        let public = json!({"path": "/data", "Caps": {"PublicRead": true}});
        let first = json!([
            public,
            protected("/data/secret", "https://a"),
            protected("/data/secret", "https://b")
        ]);
        let (directory, _) = Directory::default().updated(first.to_string().as_bytes()).unwrap();
        let (_, saved) = directory
            .updated(json!([public, protected("/data/secret", "https://b")]).to_string().as_bytes())
            .unwrap();
        let (restarted, _) = Directory::default().updated(&saved).unwrap();
        let (restarted, _) = restarted.updated(json!([public]).to_string().as_bytes()).unwrap();
        let secret = restarted.find("/data/secret/x").unwrap();
        assert_eq!((secret.is_public(), secret.issuers().len()), (false, 2));
        assert!(restarted.find("/data/x").unwrap().is_public());
    }
}
