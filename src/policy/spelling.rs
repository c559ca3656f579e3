//! The many ways to write one path. A write must be seen under all of them.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

/// What RFC 3986 does not allow raw in a segment.
#[rustfmt::skip]
const ESCAPED: &AsciiSet = &CONTROLS
    .add(b' ').add(b'"').add(b'#').add(b'%').add(b'/').add(b'<').add(b'>').add(b'?').add(b'[')
    .add(b'\\').add(b']').add(b'^').add(b'`').add(b'{').add(b'|').add(b'}');

/// One spelling for all that differ only in what they escape. An escaped slash stays one.
pub fn normal(path: &str) -> Cow<'_, str> {
    let is_raw = |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~!$&'()*+,;=:@".contains(&byte);
    if path.bytes().all(is_raw) {
        return Cow::Borrowed(path);
    }
    let respell = |segment| {
        percent_encode(&percent_decode_str(segment).collect::<Vec<_>>(), ESCAPED).to_string()
    };
    Cow::Owned(path.split('/').map(respell).collect::<Vec<_>>().join("/"))
}

/// The file that a server of files finds at a target: no query, no escaped, doubled or final
/// slash, and no `.`. Other servers may tell such targets apart.
pub fn loose(target: &str) -> Cow<'_, str> {
    let path = normal(target.split('?').next().unwrap_or_default());
    if !path.ends_with('/') && !["//", "/.", "%2F"].iter().any(|odd| path.contains(odd)) {
        return path;
    }
    let path = path.replace("%2F", "/");
    let segments = path.split('/').enumerate();
    let kept = segments.filter(|&(index, name)| index == 0 || !matches!(name, "" | "."));
    Cow::Owned(kept.map(|(_, name)| name).collect::<Vec<_>>().join("/"))
}

/// The collections that a loose path lies in, outermost first.
pub fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(end, _)| &path[..end])
}
