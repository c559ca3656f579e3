//! The links of a directory's HTML page.

use html5gum::{DefaultEmitter, Token, Tokenizer};

use super::path;

/// As absolute URLs, without fragments. `url` is the page's own.
pub fn links(html: &str, url: &str) -> Vec<String> {
    let mut emitter = DefaultEmitter::default();
    emitter.naively_switch_states(true);
    let (mut base, mut links) = (url.to_owned(), Vec::new());
    for token in Tokenizer::new_with_emitter(html, emitter).flatten() {
        let Token::StartTag(tag) = token else { continue };
        let Some(href) = tag.attributes.get(b"href".as_slice()) else { continue };
        let href = String::from_utf8_lossy(href).replace(['\t', '\n', '\r'], "");
        let Some(link) = path::resolve_link(&base, &href) else { continue };
        match tag.name.as_slice() {
            b"a" => links.push(link),
            b"base" => base = link,
            _ => {}
        }
    }
    links
}
