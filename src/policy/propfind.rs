//! What a PROPFIND asks for, and a member of its answer (RFC 4918 §9.1).

use quick_xml::NsReader;
use quick_xml::escape::{escape, unescape};
use quick_xml::events::Event;
use quick_xml::name::ResolveResult;

use super::date;
use super::xml::Node;

const DAV: &str = "DAV:";
const KNOWN: [&str; 6] = [
    "resourcetype",
    "displayname",
    "getcontentlength",
    "getlastmodified",
    "getetag",
    "getcontenttype",
];

#[derive(Debug, PartialEq, Eq)]
pub enum Wanted {
    All,
    Names,
    /// Each with its namespace.
    These(Vec<(String, String)>),
}

impl Wanted {
    /// An empty body asks for all, and so does one that cannot be read.
    pub fn parse(body: &[u8]) -> Self {
        let mut reader = NsReader::from_reader(body);
        reader.config_mut().expand_empty_elements = true;
        let (mut depth, mut is_in_prop, mut names) = (0, false, Vec::new());
        loop {
            match reader.read_resolved_event() {
                Ok((namespace, Event::Start(tag))) => {
                    depth += 1;
                    let name = tag.local_name().into_inner().to_owned();
                    match (depth, namespace) {
                        (2, _) if name == "propname" => return Self::Names,
                        (2, _) => is_in_prop = name == "prop",
                        (3, _) if !is_in_prop || !is_name(&name) => {}
                        (3, ResolveResult::Bound(own)) => names
                            .push((unescape(own.into_inner()).unwrap_or_default().into(), name)),
                        (3, _) => names.push((String::new(), name)),
                        _ => {}
                    }
                }
                Ok((_, Event::End(_))) => depth -= 1,
                Ok((_, Event::Eof)) if !names.is_empty() => return Self::These(names),
                Ok((_, Event::Eof)) | Err(_) => return Self::All,
                Ok(_) => {}
            }
        }
    }
}

fn is_name(name: &str) -> bool {
    !name.is_empty()
        && name.chars().all(|letter| letter.is_alphanumeric() || "-_.".contains(letter))
}

/// A file, or without a length a collection.
pub struct Member<'a> {
    pub href: &'a str,
    pub length: Option<u64>,
    /// Seconds since 1970.
    pub modified: Option<u64>,
    pub etag: Option<&'a str>,
    pub content_type: Option<&'a str>,
}

impl Member<'_> {
    /// As XML.
    fn value(&self, name: &str) -> Option<String> {
        let text = match name {
            "resourcetype" if self.length.is_none() => return Some("<D:collection/>".into()),
            "resourcetype" => String::new(),
            "displayname" => {
                let last = self.href.trim_end_matches('/').rsplit('/').next()?;
                let decoded = percent_encoding::percent_decode_str(last).decode_utf8_lossy();
                decoded.replace(char::is_control, "")
            }
            "getcontentlength" => self.length?.to_string(),
            "getlastmodified" => date::format(self.modified?),
            "getetag" => self.etag?.to_owned(),
            "getcontenttype" => self.content_type?.to_owned(),
            _ => return None,
        };
        Some(escape(text).into_owned())
    }

    /// A `response` element that declares its own prefix, so that it fits in any document.
    pub fn to_xml(&self, wanted: &Wanted) -> String {
        let asked: Vec<_> = match wanted {
            Wanted::These(names) => names.iter().map(|(space, name)| (&**space, &**name)).collect(),
            Wanted::All | Wanted::Names => KNOWN.map(|name| (DAV, name)).into(),
        };
        let (mut found, mut missing) = (String::new(), String::new());
        for (namespace, name) in asked {
            match (self.value(name).filter(|_| namespace == DAV), wanted) {
                (Some(_), Wanted::Names) => found += &format!("<D:{name}/>"),
                (Some(value), _) => found += &format!("<D:{name}>{value}</D:{name}>"),
                (None, Wanted::These(_)) => {
                    missing += &format!("<{name} xmlns=\"{}\"/>", escape(namespace));
                }
                (None, _) => {}
            }
        }
        let groups = [(found, "200 OK"), (missing, "404 Not Found")];
        let propstats = groups.iter().filter(|(props, _)| !props.is_empty()).map(|(props, status)| {
            format!("<D:propstat><D:prop>{props}</D:prop><D:status>HTTP/1.1 {status}</D:status></D:propstat>")
        });
        let (href, propstats) = (escape(self.href), propstats.collect::<String>());
        format!("<D:response xmlns:D=\"DAV:\"><D:href>{href}</D:href>{propstats}</D:response>")
    }
}

/// The members that an answer lists, each with its `href`. None if it is no multistatus.
pub fn members(root: &Node) -> Option<Vec<Member<'_>>> {
    fn member(response: &Node) -> Option<Member<'_>> {
        let is_found =
            |group: &&Node| group.text_of("status").is_none_or(|status| status.contains(" 200"));
        let properties =
            || response.all("propstat").filter(is_found).filter_map(|group| group.child("prop"));
        let text = |name| properties().find_map(|group| group.text_of(name));
        let href = response.text_of("href")?;
        let is_collection = href.ends_with('/')
            || properties().any(|group| {
                group.child("resourcetype").is_some_and(|kind| kind.child("collection").is_some())
            });
        let length = text("getcontentlength").and_then(|length| length.parse().ok());
        Some(Member {
            href,
            length: (!is_collection).then(|| length.unwrap_or(0)),
            modified: text("getlastmodified").and_then(date::parse),
            etag: text("getetag"),
            content_type: text("getcontenttype"),
        })
    }
    (root.name == "multistatus").then(|| root.all("response").filter_map(member).collect())
}

pub fn document(members: &str) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<D:multistatus xmlns:D=\"DAV:\">{members}</D:multistatus>\n"
    )
}
