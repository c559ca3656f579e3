//! A director's list of namespaces: what is public, and whose tokens count where.

use serde::Deserialize;

use crate::policy::scope::within;

#[derive(Debug, Default, Deserialize)]
#[serde(transparent)]
pub struct Directory(Vec<Advertised>);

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

impl Directory {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The namespace with the longest path that holds this one. Where its origins disagree, it is protected.
    pub fn find(&self, path: &str) -> Option<&Advertised> {
        self.0.iter().filter(|namespace| within(path, &namespace.path).is_some()).max_by_key(
            |namespace| (namespace.path.trim_end_matches('/').len(), !namespace.is_public()),
        )
    }

    /// Whether other namespaces lie below a path.
    pub fn has_any_below(&self, path: &str) -> bool {
        self.0.iter().any(|namespace| {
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
