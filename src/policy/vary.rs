//! Which requests a stored response answers (§4.1).

use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};

use super::fields;
use super::request::{RequestHead, fingerprint};

/// The request that a response was chosen for, reduced to what the choice depended on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Selector {
    /// Header names in order, with their normalised values.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fields: Vec<(String, Option<String>)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credential: Option<String>,
    /// Who fetched a personal response. It matches any client, who is then checked, and this only
    /// keeps it from taking the place of another's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
}

impl Selector {
    /// That of a response which varies on nothing.
    pub const ANY: Self = Self { fields: Vec::new(), credential: None, owner: None };

    /// None where no later request can match, as with `Vary: *`.
    pub fn new(request: &RequestHead, response: &HeaderMap) -> Option<Self> {
        let fields = varied_names(response)?.into_iter().map(|name| {
            let value = normalised(request, &name);
            (name, value)
        });
        Some(Self { fields: fields.collect(), credential: request.credential.clone(), owner: None })
    }

    pub fn matches(&self, request: &RequestHead, response: &HeaderMap) -> bool {
        self.credential == request.credential
            && self.fields.iter().all(|(name, stored)| {
                let asked = normalised(request, name);
                asked == *stored
                    || match name.as_str() {
                        "accept-encoding" => {
                            would_stay_plain(stored.as_deref(), asked.as_deref(), response)
                        }
                        "accept-language" => is_favourite_language(asked.as_deref(), response),
                        _ => false,
                    }
            })
    }

    /// Whether updated headers still vary on nothing more than this selector holds.
    pub fn covers(&self, response: &HeaderMap) -> bool {
        varied_names(response).is_some_and(|names| {
            names.iter().all(|name| self.fields.iter().any(|(held, _)| held == name))
        })
    }
}

fn varied_names(response: &HeaderMap) -> Option<Vec<String>> {
    let mut names: Vec<_> =
        fields::list(response, header::VARY).map(str::to_ascii_lowercase).collect();
    // An origin that compresses and forgets Vary must not have gzip sent to a client that cannot read it.
    if !fields::content_coding(response).is_empty() {
        names.push(header::ACCEPT_ENCODING.to_string());
    }
    // Ranges are cut from the one representation, whatever the origin says of them.
    names.retain(|name| name != "range" && name != "if-range");
    names.sort();
    names.dedup();
    names
        .iter()
        .all(|name| name != "*" && name.parse::<http::HeaderName>().is_ok())
        .then_some(names)
}

fn normalised(request: &RequestHead, name: &str) -> Option<String> {
    let headers = &request.headers;
    // Ranged requests go to the origin asking for no coding.
    if !headers.contains_key(name) || (name == "accept-encoding" && !request.ranges.0.is_empty()) {
        return None;
    }
    let lines = || headers.get_all(name).iter().map(|line| line.as_bytes());
    match name {
        "accept-encoding" | "accept-language" | "accept-charset" => {
            let mut items: Vec<_> = fields::list(headers, name).map(weighted_item).collect();
            items.sort();
            items.dedup();
            Some(items.join(","))
                .filter(|items| name != "accept-encoding" || !matches!(&**items, "" | "identity"))
        }
        _ if name.contains("auth") || name == "cookie" || lines().any(|line| !line.is_ascii()) => {
            Some(fingerprint(&lines().collect::<Vec<_>>().join(&b'\n')))
        }
        _ => Some(fields::list(headers, name).collect::<Vec<_>>().join(",")),
    }
}

/// Lower case, no spaces, and no weight where it is the default.
fn weighted_item(item: &str) -> String {
    let item = item.to_ascii_lowercase().replace([' ', '\t'], "");
    match item.split_once(";q=") {
        Some((name, weight)) if weight.parse() == Ok(1.0) => name.to_owned(),
        _ => item,
    }
}

/// An origin that sent plain bytes when offered some codings does so when offered fewer. This keeps
/// one copy of a film for a browser's download and a player's ranges.
fn would_stay_plain(offered: Option<&str>, asked: Option<&str>, response: &HeaderMap) -> bool {
    let was_offered =
        |coding| offered.unwrap_or_default().split(',').any(|offered| offered == coding);
    fields::content_coding(response).is_empty()
        && asked.is_none_or(|asked| asked.split(',').all(was_offered))
}

/// The stored language is the only one that the request gives full weight.
fn is_favourite_language(asked: Option<&str>, response: &HeaderMap) -> bool {
    let favourites: Vec<_> =
        asked.unwrap_or_default().split(',').filter(|item| !item.contains(';')).collect();
    let stored = fields::text(response, header::CONTENT_LANGUAGE);
    matches!((&favourites[..], stored), ([favourite], Some(stored)) if favourite.eq_ignore_ascii_case(stored))
}
