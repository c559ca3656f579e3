//! A page of a listing: what is asked, what the bucket gave, and the answer. No I/O.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use percent_encoding::percent_decode_str;

use crate::policy::{fields, sigv4};
use crate::server::s3::buckets::spell;
use crate::server::s3::call::Call;
use crate::server::s3::error::S3Error;
use crate::server::s3::xml::{self, Element, NAMESPACE, element};

const USUAL_PAGE: u64 = 1000;

#[derive(Clone)]
pub struct Query {
    pub is_v2: bool,
    pub prefix: String,
    pub delimiter: String,
    /// Only keys after this are listed.
    pub after: String,
    pub max_keys: u64,
    pub wants_owner: bool,
}

#[derive(Clone)]
pub enum Item {
    /// `fields` is the XML of all but its key.
    Object {
        etag: String,
        fields: String,
    },
    CommonPrefix,
}

#[derive(Default)]
pub struct Page {
    pub items: BTreeMap<String, Item>,
    /// Where more follows, the last name that the page speaks for.
    pub ends_at: Option<String>,
}

impl Item {
    pub fn object(etag: &str, length: u64, modified: u64) -> Self {
        let fields = [
            ("LastModified", &*xml::timestamp(modified)),
            ("ETag", etag),
            ("Size", &length.to_string()),
            ("StorageClass", "STANDARD"),
        ]
        .map(|(name, text)| element(name, text));
        Self::Object { etag: etag.into(), fields: fields.concat() }
    }
}

impl Query {
    pub fn of(call: &Call) -> Result<Self, S3Error> {
        let (is_v2, text) = (call.parameter("list-type") == Some("2"), |name| {
            call.parameter(name).unwrap_or_default()
        });
        let invalid = |name| S3Error::bad("InvalidArgument", format!("{name} is not valid"));
        let after = match (is_v2, text("continuation-token")) {
            (false, _) => text("marker").to_owned(),
            (true, "") => text("start-after").to_owned(),
            (true, token) => {
                let decoded = BASE64_URL_SAFE_NO_PAD
                    .decode(token)
                    .ok()
                    .and_then(|name| String::from_utf8(name).ok());
                decoded.ok_or_else(|| invalid("continuation-token"))?
            }
        };
        let max_keys = call.parameter("max-keys").map_or(Some(USUAL_PAGE), fields::number);
        Ok(Self {
            is_v2,
            prefix: text("prefix").into(),
            delimiter: text("delimiter").into(),
            after,
            max_keys: max_keys.ok_or_else(|| invalid("max-keys"))?,
            wants_owner: text("fetch-owner") == "true",
        })
    }

    /// The common prefix that a key, or the start of one, is rolled up into.
    pub fn common_prefix<'a>(&self, key: &'a str) -> Option<&'a str> {
        let rest = key.strip_prefix(&self.prefix).filter(|_| !self.delimiter.is_empty())?;
        Some(&key[..self.prefix.len() + rest.find(&self.delimiter)? + self.delimiter.len()])
    }

    /// What to list after, so as to get past a name and all that is rolled up into it.
    pub fn past(&self, name: &str) -> String {
        name.chars().chain(self.common_prefix(name).map(|_| char::MAX)).collect()
    }

    /// As the bucket is asked.
    pub fn text(&self) -> String {
        let flag =
            |is_set: bool, value: &str| if is_set { value.to_owned() } else { String::new() };
        let pairs = [
            ("list-type", flag(self.is_v2, "2")),
            ("prefix", self.prefix.clone()),
            ("delimiter", self.delimiter.clone()),
            (if self.is_v2 { "start-after" } else { "marker" }, self.after.clone()),
            ("max-keys", self.max_keys.to_string()),
            ("fetch-owner", flag(self.wants_owner, "true")),
            ("encoding-type", "url".into()),
        ];
        let pairs: Vec<_> = pairs
            .into_iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, value)| (name.to_owned(), value))
            .collect();
        sigv4::canonical_query(&pairs)
    }
}

impl Page {
    pub fn parse(document: &[u8]) -> Option<Self> {
        let children = Element::root(document, "ListBucketResult")?.children();
        let says = |name: &str, text: &str| {
            children.iter().any(|child| child.name == name && child.inner.trim() == text)
        };
        let is_encoded = says("EncodingType", "url");
        let decode = |name: String| match is_encoded {
            true => percent_decode_str(&name.replace('+', " ")).decode_utf8_lossy().into_owned(),
            false => name,
        };
        let mut page = Self::default();
        for child in &children {
            if child.name == "CommonPrefixes" {
                page.items.insert(decode(child.child_text("Prefix")?), Item::CommonPrefix);
            } else if child.name == "Contents" {
                let others = child.children().into_iter().filter(|field| field.name != "Key");
                let fields = others
                    .map(|Element { name, inner }| format!("<{name}>{inner}</{name}>"))
                    .collect();
                let etag = child.child_text("ETag").unwrap_or_default();
                page.items.insert(decode(child.child_text("Key")?), Item::Object { etag, fields });
            }
        }
        page.ends_at =
            page.items.keys().next_back().filter(|_| says("IsTruncated", "true")).cloned();
        Some(page)
    }

    /// The name under which the page would show a key, if it speaks for that key.
    pub fn name_for<'a>(&self, query: &Query, key: &'a str) -> Option<&'a str> {
        let name = query.common_prefix(key).unwrap_or(key);
        let is_within = key.starts_with(&query.prefix)
            && *name > *query.after
            && self.ends_at.as_deref().is_none_or(|end| name <= end);
        is_within.then_some(name)
    }

    /// Shows a key as it is now: as this item, or as gone. A common prefix may hold other keys, and so stays.
    pub fn set(&mut self, query: &Query, key: &str, item: Option<Item>) {
        match (self.name_for(query, key), item) {
            (Some(name), Some(_)) if query.common_prefix(key).is_some() => {
                self.items.insert(name.into(), Item::CommonPrefix)
            }
            (Some(name), Some(item)) => self.items.insert(name.into(), item),
            (Some(name), None) if query.common_prefix(key).is_none() => self.items.remove(name),
            _ => None,
        };
    }

    /// Some servers repeat the common prefix that the last page ended with.
    pub fn drop_earlier(&mut self, Query { after, .. }: &Query) {
        let holds_after = |name: &str| {
            after
                .strip_prefix(name)
                .is_some_and(|rest| !rest.is_empty() && !rest.ends_with(char::MAX))
        };
        self.items.retain(|name, item| {
            name > after || (matches!(item, Item::CommonPrefix) && holds_after(name))
        });
    }

    pub fn merge(&mut self, other: Self) {
        self.items.extend(other.items);
        self.ends_at = self.ends_at.take().into_iter().chain(other.ends_at).min();
        if let Some(end) = &self.ends_at {
            self.items.retain(|name, _| name <= end);
        }
    }

    pub fn into_xml(mut self, query: &Query, call: &Call) -> String {
        while self.items.len() as u64 > query.max_keys {
            self.items.pop_last();
            self.ends_at = self.items.keys().next_back().cloned();
        }
        let is_encoded = call.parameter("encoding-type") == Some("url");
        let named = |tag: &str, name: &str| {
            element(tag, &if is_encoded { spell(name) } else { name.to_owned() })
        };
        let mut xml = format!("<ListBucketResult {NAMESPACE}>{}", element("Name", &call.bucket));
        // botocore decodes the prefix of version 2 alone.
        xml += &if query.is_v2 {
            named("Prefix", &query.prefix)
        } else {
            element("Prefix", &query.prefix)
        };
        xml += &element("MaxKeys", &query.max_keys.to_string());
        xml += &element("IsTruncated", &self.ends_at.is_some().to_string());
        xml.extend((!query.delimiter.is_empty()).then(|| named("Delimiter", &query.delimiter)));
        xml.extend(is_encoded.then(|| element("EncodingType", "url")));
        if query.is_v2 {
            xml += &element("KeyCount", &self.items.len().to_string());
            xml.extend(call.parameter("start-after").map(|name| named("StartAfter", name)));
            xml.extend(
                call.parameter("continuation-token")
                    .map(|token| element("ContinuationToken", token)),
            );
            xml.extend(
                self.ends_at
                    .as_ref()
                    .map(|end| element("NextContinuationToken", &token_after(query, end))),
            );
        } else {
            xml += &named("Marker", &query.after);
            xml.extend(self.ends_at.as_ref().map(|end| named("NextMarker", end)));
        }
        for (name, item) in &self.items {
            if let Item::Object { fields, .. } = item {
                xml += &format!("<Contents>{}{fields}</Contents>", named("Key", name));
            }
        }
        for (name, _) in self.items.iter().filter(|(_, item)| matches!(item, Item::CommonPrefix)) {
            xml += &format!("<CommonPrefixes>{}</CommonPrefixes>", named("Prefix", name));
        }
        xml + "</ListBucketResult>"
    }
}

/// A name and not the bucket's own token, as queued writes move the edges of pages.
fn token_after(query: &Query, name: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(query.past(name))
}
