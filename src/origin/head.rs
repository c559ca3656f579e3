//! Rewriting a response's head, as real servers send it, into one that a strict parser takes.
//!
//! What has one meaning is mended and what has none is dropped. A length that could be read in two
//! ways is refused. After any doubt about where the body ends, the connection is not used again.

use smallvec::SmallVec;

/// As much as curl takes.
pub const MAX_HEAD_BYTES: usize = 300 << 10;
pub const MAX_FIELDS: usize = 1024;
const USUAL_FIELDS: usize = 16;
/// The most that the `http` crate can hold.
const MAX_NAME_BYTES: usize = u16::MAX as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadHead {
    #[error("something other than an HTTP status line")]
    StatusLine,
    #[error("more than {MAX_HEAD_BYTES} bytes or {MAX_FIELDS} lines of headers")]
    TooLarge,
    #[error("a Content-Length that is not one number")]
    Length,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Http11,
    /// Any other version is given the older one's caution.
    Http10,
    /// SHOUTcast, whose body is a broadcast.
    Icy,
}

struct Field {
    /// Empty for a line that is no field, so that its continuations go with it.
    name: SmallVec<[u8; 32]>,
    value: SmallVec<[u8; 48]>,
    mended: bool,
}

impl Field {
    fn parse(line: &[u8]) -> Self {
        let is_token =
            |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
        let colon = line.iter().position(|&byte| byte == b':').unwrap_or(0);
        let name = line[..colon].trim_ascii_end();
        let valid = name.len() <= MAX_NAME_BYTES && name.iter().all(is_token);
        let mut field = Self {
            name: if valid { name.into() } else { SmallVec::new() },
            value: SmallVec::new(),
            mended: name.len() < colon,
        };
        field.append(line.get(colon + 1..).unwrap_or_default());
        field
    }

    /// Control characters become spaces (RFC 9110 §5.5).
    fn append(&mut self, text: &[u8]) {
        let start = self.value.len();
        self.value.extend_from_slice(text);
        for byte in &mut self.value[start..] {
            if byte.is_ascii_control() && *byte != b'\t' {
                (*byte, self.mended) = (b' ', true);
            }
        }
    }

    fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name.as_bytes())
    }

    fn holds(&self, word: &str) -> bool {
        self.value.trim_ascii().eq_ignore_ascii_case(word.as_bytes())
    }
}

/// Takes a head in pieces of any size.
#[derive(Default)]
pub struct HeadParser {
    line: Vec<u8>,
    size: usize,
    status: Option<(Protocol, u16)>,
    fields: Vec<Field>,
}

impl HeadParser {
    /// Once the final head is whole, returns it mended, and how many of `bytes` were its end. Interim
    /// responses are skipped.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<Option<(Vec<u8>, usize)>, BadHead> {
        let mut used = 0;
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            used += piece.len();
            self.size += piece.len();
            if self.size > MAX_HEAD_BYTES {
                return Err(BadHead::TooLarge);
            }
            let head = match piece.ends_with(b"\n") {
                true if self.line.is_empty() => self.end_line(piece)?,
                true => {
                    let line = [&std::mem::take(&mut self.line), piece].concat();
                    self.end_line(&line)?
                }
                false => {
                    self.line.extend_from_slice(piece);
                    None
                }
            };
            if let Some(head) = head {
                return Ok(Some((head, used)));
            }
        }
        Ok(None)
    }

    fn end_line(&mut self, mut line: &[u8]) -> Result<Option<Vec<u8>>, BadHead> {
        while let [start @ .., b'\r' | b'\n'] = line {
            line = start;
        }
        match (self.status, line.first()) {
            (None, None) => {}
            (None, Some(_)) => {
                self.status = Some(status_line(line).ok_or(BadHead::StatusLine)?);
                self.fields.reserve(USUAL_FIELDS);
            }
            (Some((_, 100 | 102..=199)), None) => *self = Self::default(),
            (Some((protocol, status)), None) => {
                return write(protocol, status, std::mem::take(self).fields).map(Some);
            }
            (Some(_), Some(b' ' | b'\t')) if !self.fields.is_empty() => {
                if let Some(folded) = self.fields.last_mut() {
                    folded.mended = true;
                    folded.append(b" ");
                    folded.append(line.trim_ascii());
                }
            }
            _ if self.fields.len() == MAX_FIELDS => return Err(BadHead::TooLarge),
            _ => self.fields.push(Field::parse(line)),
        }
        Ok(None)
    }
}

fn status_line(line: &[u8]) -> Option<(Protocol, u16)> {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let protocol = match &words.next()?.to_ascii_uppercase()[..] {
        b"HTTP/1.1" => Protocol::Http11,
        b"ICY" => Protocol::Icy,
        other if other.starts_with(b"HTTP/") => Protocol::Http10,
        _ => return None,
    };
    let digits = words.next()?.split(|byte| !byte.is_ascii_digit()).next()?;
    let status = str::from_utf8(digits).ok()?.parse().ok()?;
    (100..1000).contains(&status).then_some((protocol, status))
}

/// The length that every Content-Length agrees on (RFC 9110 §8.6).
fn content_length(fields: &[Field]) -> Result<Option<u64>, BadHead> {
    let mut lengths = fields
        .iter()
        .filter(|field| field.is("content-length"))
        .flat_map(|field| field.value.split(|&byte| byte == b','))
        .map(|item| str::from_utf8(item.trim_ascii()).ok()?.parse::<u64>().ok());
    match lengths.next() {
        None => Ok(None),
        Some(Some(first)) if lengths.all(|other| other == Some(first)) => Ok(Some(first)),
        Some(_) => Err(BadHead::Length),
    }
}

fn write(protocol: Protocol, status: u16, mut fields: Vec<Field>) -> Result<Vec<u8>, BadHead> {
    let is_coding = |field: &Field| field.is("transfer-encoding");
    let is_framing = |field: &&Field| is_coding(field) || field.is("content-length");
    let mut doubtful = fields.iter().filter(is_framing).count() > 1
        || fields.iter().filter(is_framing).any(|field| field.mended)
        || fields.iter().any(|field| field.name.is_empty());
    fields.retain(|field| !is_coding(field) || !(field.holds("identity") || field.holds("")));
    let coded = fields.iter().any(is_coding);
    doubtful |= coded && protocol != Protocol::Http11;
    let length = match content_length(&fields) {
        _ if coded => None,
        // These have no body, whatever they say.
        Err(_) if matches!(status, 204 | 304) => {
            doubtful = true;
            None
        }
        length => length?,
    };
    fields.retain(|field| !field.name.is_empty() && !field.is("content-length"));

    let minor = u8::from(coded || protocol == Protocol::Http11);
    let mut head = Vec::with_capacity(512);
    head.extend_from_slice(format!("HTTP/1.{minor} {status} \r\n").as_bytes());
    if protocol == Protocol::Icy {
        fields.retain(|field| !field.is("cache-control") && !field.is("cdn-cache-control"));
        head.extend_from_slice(b"cache-control: no-store\r\n");
    }
    for Field { name, value, .. } in &fields {
        for part in [name, &b": "[..], value.trim_ascii(), b"\r\n"] {
            head.extend_from_slice(part);
        }
    }
    if let Some(length) = length {
        head.extend_from_slice(format!("content-length: {length}\r\n").as_bytes());
    }
    if doubtful {
        head.extend_from_slice(b"connection: close\r\n");
    }
    head.extend_from_slice(b"\r\n");
    Ok(head)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With `|` for each line's end. It also checks that the size of the pieces changes nothing.
    fn mend(head: &str) -> Result<String, BadHead> {
        let bytes = head.replace('|', "\r\n").into_bytes();
        let head_of = |fed: Option<(Vec<u8>, usize)>| fed.map(|(head, _)| head);
        let whole = HeadParser::default().feed(&bytes).map(head_of);
        let mut parser = HeadParser::default();
        let mut by_byte = bytes.chunks(1).map(|byte| parser.feed(byte).map(head_of));
        assert_eq!(by_byte.find(|fed| *fed != Ok(None)).as_ref(), Some(&whole));
        Ok(String::from_utf8(whole?.unwrap()).unwrap().replace("\r\n", "|"))
    }

    #[test]
    fn a_plain_head_keeps_its_connection() {
        let mended = mend("HTTP/1.1 100 Continue||HTTP/1.1 200 OK|A : b| c|Content-Length: 5||");
        assert_eq!(mended.unwrap(), "HTTP/1.1 200 |A: b c|content-length: 5||");
    }

    #[test]
    fn no_line_can_hide_a_field_in_another() {
        let mended = mend("HTTP/1.1 200 OK|A: b\rContent-Length: 1|B: c| Content-Length: 2||");
        assert_eq!(
            mended.unwrap(),
            "HTTP/1.1 200 |A: b Content-Length: 1|B: c Content-Length: 2||"
        );
    }

    #[test]
    fn doubtful_framing_ends_the_connection() {
        for (lines, kept) in [
            ("Content-Length : 5", "content-length: 5|"),
            ("Content-Length: 5|Content-Length: 5", "content-length: 5|"),
            ("Content-Length: 5|Transfer-Encoding: identity", "content-length: 5|"),
            ("Content-Length: 5|Transfer-Encoding: chunked", "Transfer-Encoding: chunked|"),
            ("Content-Length\x0b: 5", ""),
            (" Content-Length: 5", ""),
        ] {
            let mended = mend(&format!("HTTP/1.1 200 OK|{lines}||"));
            assert_eq!(mended.unwrap(), format!("HTTP/1.1 200 |{kept}connection: close||"));
        }
    }

    #[test]
    fn a_length_with_two_readings_is_refused() {
        for value in
            ["5|Content-Length: 6", "5, 6", "1e6", "-1", "", "5| 6", "99999999999999999999"]
        {
            let head = format!("HTTP/1.1 200 OK|Content-Length: {value}||");
            assert_eq!(mend(&head), Err(BadHead::Length), "{value}");
        }
    }

    #[test]
    fn what_is_not_a_head_is_refused() {
        for line in ["SSH-2.0-x", "HTTP/1.1 2000 x", "HTTP/1.1 OK", "HTTP/1.1 099"] {
            assert_eq!(mend(&format!("{line}||")), Err(BadHead::StatusLine), "{line}");
        }
        for lines in ["A: b|".repeat(MAX_FIELDS + 1), "x".repeat(MAX_HEAD_BYTES)] {
            assert_eq!(mend(&format!("HTTP/1.1 200 OK|{lines}|")), Err(BadHead::TooLarge));
        }
    }
}
