//! The links of a directory's HTML page.

use html5gum::{DefaultEmitter, Token, Tokenizer};

use super::path;

/// What a server shows in place of a listing, in a folder that has it.
pub const INDEX_FILE: &str = "index.html";
/// How nginx, Apache, lighttpd, Python and rclone begin the title of a page that they make.
const GENERATED_TITLES: [&str; 2] = ["Index of ", "Directory listing "];
/// Every link repeats its base, so a small page could otherwise fill the memory.
const MOST_LINK_BYTES: usize = 64 << 20;

/// Its links are absolute URLs, without fragments.
#[derive(Default)]
pub struct Page {
    pub links: Vec<String>,
    /// Pictures, styles, scripts and media.
    pub embedded: Vec<String>,
    /// Every link to a folder has a final slash.
    pub marks_folders: bool,
    /// It had more links than these.
    pub is_cut_short: bool,
}

impl Page {
    /// `url` is the page's own.
    pub fn parse(html: &str, url: &str) -> Self {
        let mut emitter = DefaultEmitter::default();
        emitter.naively_switch_states(true);
        let (mut page, mut base, mut bytes, mut is_title) =
            (Self::default(), url.to_owned(), 0, false);
        for token in Tokenizer::new_with_emitter(html, emitter).flatten() {
            let tag = match token {
                Token::StartTag(tag) => tag,
                Token::String(text) if std::mem::take(&mut is_title) => {
                    let title = text.trim_ascii_start();
                    page.marks_folders |=
                        GENERATED_TITLES.iter().any(|start| title.starts_with(start.as_bytes()));
                    continue;
                }
                _ => continue,
            };
            is_title = tag.name.as_slice() == b"title";
            for (attribute, value) in &tag.attributes {
                let value = String::from_utf8_lossy(value).replace(['\t', '\n', '\r'], "");
                let (list, links) = match (tag.name.as_slice(), attribute.as_slice()) {
                    (b"base", b"href") => {
                        base = path::resolve_link(url, &value).unwrap_or(base);
                        continue;
                    }
                    (b"a" | b"area", b"href") => (&mut page.links, vec![&*value]),
                    (b"link", b"href") | (b"object", b"data") | (_, b"src" | b"poster") => {
                        (&mut page.embedded, vec![&*value])
                    }
                    (_, b"srcset") => (&mut page.embedded, candidates(&value)),
                    _ => continue,
                };
                for link in links {
                    bytes += base.len() + link.len();
                    if bytes > MOST_LINK_BYTES {
                        return Self { is_cut_short: true, ..page };
                    }
                    list.extend(path::resolve_link(&base, link));
                }
            }
        }
        page
    }
}

/// The links of `a.png 1x, b.png 2x`.
fn candidates(set: &str) -> Vec<&str> {
    let plain = set.split(',').filter(|_| !set.contains("data:"));
    plain.filter_map(|candidate| candidate.split_whitespace().next()).collect()
}
