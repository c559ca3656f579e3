//! What the origin is about to send: first the correct answer, then whatever a script makes of it.

use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use super::origin::Request;
use super::wire::Headers;
use super::{File, Gate, KIB};

const PIECE: u64 = 64 * KIB;

#[derive(Default)]
pub struct Reply {
    pub status: u16,
    /// `Date` and the framing header are added on sending, unless a script has set them.
    pub headers: Headers,
    /// Sent after a chunked body.
    pub trailers: Headers,
    /// The part of the file, or of the literal body, that is sent.
    pub span: Range<u64>,
    file: Option<File>,
    literal: Vec<u8>,
    framing: Framing,
    hang_up: bool,
    /// Bytes a second, and a sign that the reply is still being sent.
    throttle: Option<(u64, std::sync::Arc<()>)>,
    cut_after: Option<u64>,
    head_gate: Option<Gate>,
    body_gate: Option<(u64, Gate)>,
}

#[derive(Default, PartialEq)]
enum Framing {
    #[default]
    Length,
    Chunked,
    Close,
}

impl Reply {
    /// Replaces the status, headers and body.
    pub fn empty(&mut self, status: u16) {
        self.status = status;
        self.headers = Headers::default();
        self.body("");
    }

    pub fn redirect(&mut self, status: u16, location: &str) {
        self.empty(status);
        self.headers.set("Location", location);
    }

    pub fn body(&mut self, literal: impl Into<Vec<u8>>) {
        self.file = None;
        self.literal = literal.into();
        self.span = 0..self.literal.len() as u64;
    }

    /// Sends this part of the file as a correctly labelled 206.
    pub fn partial(&mut self, span: Range<u64>) {
        let size = self.file.as_ref().unwrap().size;
        self.status = 206;
        self.headers.set("Content-Range", format!("bytes {}-{}/{size}", span.start, span.end - 1));
        self.span = span;
    }

    pub fn chunked(&mut self) {
        self.framing = Framing::Chunked;
    }

    /// Gives no length, and ends the body by closing the connection.
    pub fn until_close(&mut self) {
        self.framing = Framing::Close;
    }

    /// Closes the connection in place of answering.
    pub fn hang_up(&mut self) {
        self.hang_up = true;
    }

    /// Closes the connection after this many body bytes, if there are more.
    pub fn cut_after(&mut self, bytes: u64) {
        self.cut_after = Some(bytes);
    }

    /// Sends no more than `rate` bytes a second. The result lives as long as the reply does.
    pub fn throttle(&mut self, rate: u64) -> std::sync::Weak<()> {
        std::sync::Arc::downgrade(&self.throttle.insert((rate, Default::default())).1)
    }

    pub fn hold_head(&mut self, gate: &Gate) {
        self.head_gate = Some(gate.clone());
    }

    /// Waits at `gate` after this many body bytes, if there are more.
    pub fn hold_after(&mut self, bytes: u64, gate: &Gate) {
        self.body_gate = Some((bytes, gate.clone()));
    }

    /// What a well-behaved server says, with preconditions in the order of RFC 9110 13.2.2.
    pub(super) fn correct(request: &Request, file: Option<File>) -> Self {
        let bare = |status| Self { status, ..Self::default() };
        let Some(file) = file else { return bare(404) };
        let (etag, modified) = (file.headers.get("ETag"), file.headers.get("Last-Modified"));
        let strong_etag = etag.filter(|tag| !tag.starts_with("W/"));
        let lists = |list: &str, tag| list == "*" || list.split(',').any(|t| Some(t.trim()) == tag);
        let date = |text: Option<&str>| httpdate::parse_http_date(text?).ok();

        let unchanged = match request.header("If-None-Match") {
            Some(list) => lists(list, etag),
            None => date(request.header("If-Modified-Since"))
                .zip(date(modified))
                .is_some_and(|(since, modified)| modified <= since),
        };
        if request.header("If-Match").is_some_and(|list| !lists(list, strong_etag)) {
            return bare(412);
        }
        if !matches!(request.method.as_str(), "GET" | "HEAD") {
            return bare(if unchanged { 412 } else { 204 });
        }
        if unchanged {
            return Self { headers: file.headers, ..bare(304) };
        }

        let same_version = request
            .header("If-Range")
            .is_none_or(|validator| Some(validator) == strong_etag || Some(validator) == modified);
        let ranged = file.honours_ranges && same_version && request.method == "GET";
        let (size, headers) = (file.size, file.headers.clone());
        let mut reply = Self { headers, span: 0..size, file: Some(file), ..bare(200) };
        match request.header("Range").filter(|_| ranged).and_then(|range| one_span(range, size)) {
            Some(span) if span.is_empty() => {
                reply.empty(416);
                reply.headers.set("Content-Range", format!("bytes */{size}"));
            }
            Some(span) => reply.partial(span),
            None => {}
        }
        reply
    }

    /// An error means that the connection is to be closed, whether by script or by the peer.
    pub(super) fn send(
        mut self,
        request: &Request,
        to: &mut impl Write,
        sent: &AtomicU64,
    ) -> io::Result<()> {
        let close = || Err(ErrorKind::ConnectionAborted.into());
        if self.head_gate.as_ref().is_some_and(|gate| !gate.pass()) || self.hang_up {
            return close();
        }
        let length = self.span.end - self.span.start;
        let bodiless = matches!(self.status, 204 | 304);
        match self.framing {
            _ if bodiless => {}
            Framing::Length => self.default_header("Content-Length", length),
            Framing::Chunked => self.default_header("Transfer-Encoding", "chunked"),
            Framing::Close => self.default_header("Connection", "close"),
        }
        self.default_header("Date", httpdate::fmt_http_date(SystemTime::now()));
        to.write_all(format!("HTTP/1.1 {} Scripted\r\n{}", self.status, self.headers).as_bytes())?;
        if bodiless || request.method == "HEAD" {
            return to.flush();
        }

        let mut done = 0;
        while done < length {
            to.flush()?;
            let gate = self.body_gate.as_ref();
            if gate.is_some_and(|(at, gate)| *at == done && !gate.pass())
                || self.cut_after == Some(done)
            {
                return close();
            }
            let stops = [self.cut_after, gate.map(|(at, _)| *at), Some(length)];
            let ahead = stops.into_iter().flatten().filter(|stop| *stop > done);
            let next = ahead.fold(done + PIECE, u64::min);
            if let Some((rate, _)) = self.throttle {
                std::thread::sleep(std::time::Duration::from_secs_f64(
                    (next - done) as f64 / rate as f64,
                ));
            }
            // Counted first, so that the count covers whatever a client has seen.
            sent.fetch_add(next - done, Ordering::SeqCst);
            to.write_all(&self.framed(self.span.start + done..self.span.start + next))?;
            done = next;
        }
        if self.framing == Framing::Chunked {
            to.write_all(format!("0\r\n{}", self.trailers).as_bytes())?;
        }
        to.flush()?;
        if self.framing == Framing::Close { close() } else { Ok(()) }
    }

    fn default_header(&mut self, name: &str, value: impl ToString) {
        if self.headers.get(name).is_none() {
            self.headers.add(name, value);
        }
    }

    fn framed(&self, span: Range<u64>) -> Vec<u8> {
        let bytes = match &self.file {
            Some(file) => file.bytes(span),
            None => self.literal[span.start as usize..span.end as usize].to_vec(),
        };
        match self.framing {
            Framing::Chunked => {
                [format!("{:x}\r\n", bytes.len()).as_bytes(), &bytes, b"\r\n"].concat()
            }
            Framing::Length | Framing::Close => bytes,
        }
    }
}

/// The span that a single range selects, empty if unsatisfiable. Like many real servers, this one
/// ignores a request for several.
fn one_span(range: &str, size: u64) -> Option<Range<u64>> {
    Some(match range.strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => size.saturating_sub(suffix.parse().ok()?)..size,
        (first, "") => first.parse().ok()?..size,
        (first, last) => first.parse().ok()?..size.min(last.parse::<u64>().ok()?.saturating_add(1)),
    })
}
