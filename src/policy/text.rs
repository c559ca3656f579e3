//! Playlists and pages in the encodings that editors save them in.

use std::borrow::Cow;
use std::fmt::Write;

/// The text, and whether it was big-endian. None unless it is UTF-16 that begins with a BOM or with ASCII.
fn from_utf16(bytes: &[u8]) -> Option<(String, bool)> {
    let is_big = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => false,
        [0xfe, 0xff, ..] | [0, _, ..] => true,
        _ => return None,
    };
    let (pairs, []) = bytes.as_chunks::<2>() else { return None };
    let unit = if is_big { u16::from_be_bytes } else { u16::from_le_bytes };
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>();
    Some((text.ok()?, is_big))
}

/// For finding links. A byte that is not UTF-8 becomes its escape, which is what a client asks for.
pub fn readable(bytes: &[u8]) -> Cow<'_, str> {
    if let Some((text, _)) = from_utf16(bytes) {
        return text.into();
    }
    if let Ok(text) = std::str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        for byte in chunk.invalid() {
            let _ = write!(text, "%{byte:02X}");
        }
    }
    text.into()
}

/// What `edit` makes of a text, in the encoding that it had.
pub fn edited(bytes: &[u8], edit: impl FnOnce(&str) -> Option<String>) -> Option<Vec<u8>> {
    if let Some((text, is_big)) = from_utf16(bytes) {
        let pair = if is_big { u16::to_be_bytes } else { u16::to_le_bytes };
        return Some(edit(&text)?.encode_utf16().flat_map(pair).collect());
    }
    if let Ok(text) = std::str::from_utf8(bytes) {
        return edit(text).map(String::into_bytes);
    }
    // Latin-1 has a character for every byte, so any other encoding comes back as it was.
    let (mark, rest) = bytes.split_at(if bytes.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 });
    let text = edit(&rest.iter().copied().map(char::from).collect::<String>())?;
    Some(mark.iter().copied().chain(text.chars().map(|letter| letter as u8)).collect())
}
