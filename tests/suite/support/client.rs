//! A blocking client that sends exactly what it is told and can stop at any point of a reply.
//!
//! A request goes [`Call`] → [`Pending`] (sent) → [`Transfer`] (head read) → [`Response`].
//! Dropping it at any stage hangs up.

use std::io::{self, BufReader, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use super::wire::{Decoder, Headers, Stream, read_line};
use super::{File, PATIENCE};

#[derive(Clone, Debug)]
pub enum Client {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Client {
    pub fn request(&self, method: &str, target: &str) -> Call {
        let call = Call {
            client: self.clone(),
            method: method.to_owned(),
            target: target.to_owned(),
            version: "HTTP/1.1",
            headers: Headers::default(),
            body: Vec::new(),
            span: None,
        };
        match self {
            Self::Tcp(address) => call.header("Host", &address.to_string()),
            Self::Unix(_) => call.header("Host", "localhost"),
        }
    }

    /// A GET to add to before it is sent.
    pub fn ask(&self, target: &str) -> Call {
        self.request("GET", target)
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Response {
        self.ask(target).send()
    }

    #[track_caller]
    pub fn head(&self, target: &str) -> Response {
        self.request("HEAD", target).send()
    }

    #[track_caller]
    pub fn read(&self, target: &str, span: Range<u64>) -> Response {
        self.ask(target).span(span).send()
    }

    pub fn connect(&self) -> io::Result<Box<dyn Stream>> {
        Ok(match self {
            Self::Tcp(address) => {
                let socket = TcpStream::connect(address)?;
                socket.set_read_timeout(Some(PATIENCE))?;
                Box::new(socket)
            }
            Self::Unix(path) => {
                let socket = UnixStream::connect(path)?;
                socket.set_read_timeout(Some(PATIENCE))?;
                Box::new(socket)
            }
        })
    }
}

#[derive(Clone)]
#[must_use]
pub struct Call {
    client: Client,
    method: String,
    target: String,
    version: &'static str,
    headers: Headers,
    body: Vec<u8>,
    span: Option<Range<u64>>,
}

impl Call {
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.set(name, value);
        self
    }

    /// Adds each of `lines`, even where its name is there already.
    pub fn headers(mut self, lines: &[(&str, &str)]) -> Self {
        lines.iter().for_each(|(name, value)| self.headers.add(name, value));
        self
    }

    /// Sends `Range: bytes=` and then `ranges` as written.
    pub fn range(self, ranges: &str) -> Self {
        self.header("Range", &format!("bytes={ranges}"))
    }

    /// Asks for `span`, which [`Response::assert_serves`] then expects.
    pub fn span(mut self, span: Range<u64>) -> Self {
        self.span = Some(span.clone());
        self.range(&format!("{}-{}", span.start, span.end - 1))
    }

    pub fn only_if_cached(self) -> Self {
        self.header("Cache-Control", "only-if-cached")
    }

    pub fn body(mut self, body: &[u8]) -> Self {
        self.body = body.to_vec();
        self.header("Content-Length", &body.len().to_string())
    }

    pub fn http_1_0(mut self) -> Self {
        self.version = "HTTP/1.0";
        self
    }

    #[track_caller]
    pub fn send(self) -> Response {
        self.begin().finish()
    }

    /// Returns once the head has come.
    #[track_caller]
    pub fn begin(self) -> Transfer {
        self.dispatch().begin()
    }

    /// Like `begin`, where the connection may be refused or closed with no answer.
    #[track_caller]
    pub fn try_begin(self) -> Option<Transfer> {
        self.try_dispatch().ok()?.try_begin()
    }

    /// Returns without waiting for an answer.
    #[track_caller]
    pub fn dispatch(self) -> Pending {
        self.try_dispatch().expect("could not send the request")
    }

    fn try_dispatch(self) -> io::Result<Pending> {
        let mut stream = self.client.connect()?;
        let head = format!("{} {} {}\r\n{}", self.method, self.target, self.version, self.headers);
        stream.write_all(&[head.as_bytes(), &self.body].concat())?;
        Ok(Pending { stream: BufReader::with_capacity(64 << 10, stream), call: self })
    }
}

pub struct Pending {
    stream: BufReader<Box<dyn Stream>>,
    call: Call,
}

impl Pending {
    #[track_caller]
    pub fn begin(self) -> Transfer {
        self.try_begin().expect("the connection closed with no answer")
    }

    #[track_caller]
    pub fn finish(self) -> Response {
        self.begin().finish()
    }

    #[track_caller]
    fn try_begin(mut self) -> Option<Transfer> {
        let line = unless_broken(read_line(&mut self.stream))?;
        let status = line.split(' ').nth(1).unwrap().parse().unwrap();
        let headers = unless_broken(Headers::read(&mut self.stream))?;
        let decoder = if self.call.method == "HEAD" || matches!(status, 204 | 304) {
            Decoder::EMPTY
        } else {
            Decoder::declared(&headers).unwrap_or(Decoder::UntilClose)
        };
        let so_far =
            Response { status, headers, body: Vec::new(), whole: false, asked: self.call.span };
        Some(Transfer { stream: self.stream, decoder, so_far })
    }
}

pub struct Transfer {
    stream: BufReader<Box<dyn Stream>>,
    decoder: Decoder,
    so_far: Response,
}

impl Transfer {
    /// Reads exactly `count` more bytes of the body, and returns them.
    #[track_caller]
    pub fn take(&mut self, count: u64) -> &[u8] {
        let body = &mut self.so_far.body;
        let before = body.len();
        let outcome = self.decoder.fill(&mut self.stream, body, before as u64 + count);
        let (got, head) = ((body.len() - before) as u64, &self.so_far.headers);
        assert_eq!(got, count, "the body stopped early ({outcome:?}): {head:?}");
        &body[before..]
    }

    /// Reads to the end, however that comes. The body includes what `take` returned.
    #[track_caller]
    pub fn finish(self) -> Response {
        self.leave_after(u64::MAX)
    }

    /// Hangs up once the body is `bytes` long, unless it has ended by then.
    #[track_caller]
    pub fn leave_after(mut self, bytes: u64) -> Response {
        let outcome = self.decoder.fill(&mut self.stream, &mut self.so_far.body, bytes);
        let ended = matches!(self.decoder, Decoder::Length { left: 0 });
        Response { whole: unless_broken(outcome).is_some() && ended, ..self.so_far }
    }
}

/// A broken connection is an outcome that tests look at. A hang or garbage is always a failure.
#[track_caller]
fn unless_broken<T>(outcome: io::Result<T>) -> Option<T> {
    match outcome {
        Ok(value) => Some(value),
        Err(error) => match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => None,
            ErrorKind::WouldBlock | ErrorKind::TimedOut => panic!("the proxy stopped answering"),
            _ => panic!("unreadable response: {error}"),
        },
    }
}

pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
    /// Whether the body ended as its framing promised, rather than being aborted.
    pub whole: bool,
    asked: Option<Range<u64>>,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    /// The parameters of this cache's entry in `Cache-Status`, such as `hit` or `fwd=stale`.
    #[track_caller]
    pub fn cache_status(&self) -> Vec<&str> {
        let entry = self.headers.all("Cache-Status").pop().expect("no Cache-Status");
        let mut parts = entry.rsplit(',').next().unwrap().split(';').map(str::trim);
        assert_eq!(parts.next(), Some("rangecache"));
        parts.collect()
    }

    #[track_caller]
    pub fn assert_cache_status(&self, parameter: &str) -> &Self {
        assert!(self.cache_status().contains(&parameter), "no {parameter}: {}", self.summary());
        self
    }

    #[track_caller]
    pub fn assert_hit(&self) -> &Self {
        self.assert_cache_status("hit")
    }

    #[track_caller]
    pub fn assert_status(&self, status: u16) -> &Self {
        assert!(self.status == status, "expected {status}: {}", self.summary());
        self
    }

    #[track_caller]
    pub fn assert_header(&self, name: &str, value: &str) -> &Self {
        assert_eq!(self.header(name), Some(value), "{name} of {}", self.summary());
        self
    }

    /// A whole and correct answer from `file`: the span that was asked for, or else all of it.
    #[track_caller]
    pub fn assert_serves(&self, file: &File) -> &Self {
        match &self.asked {
            Some(span) => self.assert_part(file, span.clone()),
            None => self.assert_status(200).assert_body(file, 0..file.size),
        }
    }

    #[track_caller]
    pub fn assert_part(&self, file: &File, span: Range<u64>) -> &Self {
        let label = format!("bytes {}-{}/{}", span.start, span.end - 1, file.size);
        self.assert_status(206).assert_header("Content-Range", &label).assert_body(file, span)
    }

    /// A transfer that was right as far as it went, and visibly did not finish.
    #[track_caller]
    pub fn assert_aborted(&self, file: &File) {
        assert!(!self.whole, "ended as if whole: {}", self.summary());
        file.assert_holds(self.asked.as_ref().map_or(0, |span| span.start), &self.body);
    }

    /// An error of the proxy's own, in the form of RFC 9457. Returns its text.
    #[track_caller]
    pub fn assert_problem(&self, status: u16) -> String {
        self.assert_status(status).assert_header("Content-Type", "application/problem+json");
        let problem: serde_json::Value = serde_json::from_slice(&self.body).unwrap();
        assert_eq!(problem["status"], status, "{problem}");
        assert!(problem["title"].is_string(), "{problem}");
        problem.to_string()
    }

    #[track_caller]
    fn assert_body(&self, file: &File, span: Range<u64>) -> &Self {
        assert!(self.whole, "aborted: {}", self.summary());
        assert_eq!(self.body.len() as u64, span.end - span.start, "length of {}", self.summary());
        file.assert_holds(span.start, &self.body);
        self
    }

    pub fn summary(&self) -> String {
        let explained = self.status >= 400 && self.body.len() < 1000;
        let text = String::from_utf8_lossy(if explained { &self.body } else { &[] });
        format!("{} with {} body bytes\n{}{text}", self.status, self.body.len(), self.headers)
    }
}
