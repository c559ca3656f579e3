//! Carries out one client's steps, and records what it saw without judging it.

use std::io::{self, BufReader, ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};
use std::{fmt, thread};

use super::scenario::{Ask, Client, Identity, Quirk, Scenario, Scheme, Site, Step, VisitId, Want};
use crate::support::wire::{Decoder, Headers, read_line};
use crate::support::{KIB, PATIENCE};

const PIECE: u64 = 256 * KIB;
/// The model redirects once.
const REQUESTS: usize = 2;

pub struct Visit {
    pub id: VisitId,
    pub ask: Ask,
    /// 0 if no head came.
    pub status: u16,
    pub headers: Headers,
    /// From every hop.
    pub cookies: Vec<String>,
    pub body: Vec<u8>,
    pub end: End,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Whole,
    /// The client had read all that it meant to.
    Left,
    Broken,
    Hung,
}

impl Visit {
    pub fn has_content(&self) -> bool {
        matches!(self.status, 200 | 206)
    }

    pub fn succeeded(&self) -> bool {
        self.has_content() && matches!(self.end, End::Whole | End::Left)
    }
}

impl fmt::Display for Visit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {:?} after {} bytes", self.status, self.end, self.body.len())?;
        for name in ["Content-Range", "ETag", "X-Entity", "Cache-Status"] {
            self.headers.get(name).map_or(Ok(()), |value| write!(f, " [{value}]"))?;
        }
        if self.status >= 400 {
            write!(f, " {}", String::from_utf8_lossy(&self.body))
        } else {
            Ok(())
        }
    }
}

pub struct Player<'a> {
    site: &'a Site,
    client: &'a Client,
    index: usize,
    entry: SocketAddr,
    store: SocketAddr,
    visits: Vec<Visit>,
    /// The rest of the last visit's body.
    open: Option<(BufReader<TcpStream>, Decoder)>,
}

impl<'a> Player<'a> {
    pub fn new(scenario: &'a Scenario, index: usize, entry: SocketAddr, store: SocketAddr) -> Self {
        let (site, client) = (&scenario.site, &scenario.clients[index]);
        Self { site, client, index, entry, store, visits: Vec::new(), open: None }
    }

    pub fn into_visits(self) -> Vec<Visit> {
        self.visits
    }

    pub fn act(&mut self, round: usize) {
        let outcome = match self.client.steps[round] {
            Step::Ask(ask, bytes) => self.ask(ask, round).and_then(|()| self.read(bytes)),
            Step::Read(bytes) => self.read(bytes),
            Step::Finish => self.read(u64::MAX),
            Step::Pause => return thread::sleep(10 * self.client.think_time),
            Step::Leave => return self.open = None,
        };
        if let Err(error) = outcome {
            let hung = matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut);
            self.visits.last_mut().unwrap().end = if hung { End::Hung } else { End::Broken };
            self.open = None;
        }
    }

    fn ask(&mut self, ask: Ask, round: usize) -> io::Result<()> {
        self.open = None;
        let id = VisitId { client: self.index, round };
        let (status, headers, cookies, body) = Default::default();
        self.visits.push(Visit { id, ask, status, headers, cookies, body, end: End::Left });
        let (mut address, mut target) = (self.entry, self.first_target());
        for _ in 0..REQUESTS {
            let mut socket = TcpStream::connect(address)?;
            socket.set_read_timeout(Some(PATIENCE))?;
            // Fixed, or the kernel would take in a whole file for a client that has paused.
            rustix::net::sockopt::set_socket_recv_buffer_size(&socket, PIECE as usize)?;
            let method = if ask.want == Want::Head { "HEAD" } else { "GET" };
            let headers = self.headers(id, ask, address);
            socket.write_all(format!("{method} {target} HTTP/1.1\r\n{headers}").as_bytes())?;

            let mut stream = BufReader::with_capacity(PIECE as usize, socket);
            let status =
                read_line(&mut stream)?.split(' ').nth(1).and_then(|code| code.parse().ok());
            let visit = self.visits.last_mut().unwrap();
            visit.status = status.ok_or(ErrorKind::InvalidData)?;
            visit.headers = Headers::read(&mut stream)?;
            visit.cookies.extend(visit.headers.all("Set-Cookie").into_iter().map(str::to_owned));
            let Some(location) = visit.headers.get("Location") else {
                let framing = Decoder::declared(&visit.headers).unwrap_or(Decoder::UntilClose);
                let bodiless = ask.want == Want::Head || visit.status == 304;
                self.open = Some((stream, if bodiless { Decoder::EMPTY } else { framing }));
                return Ok(());
            };
            // Whatever a `Location` says, only the test's own servers are dialled.
            let own = [self.entry, self.store].into_iter().find_map(|server| {
                Some((server, location.strip_prefix(&format!("http://{server}"))?))
            });
            let (server, path) = own.unwrap_or((address, location));
            (address, target) = (server, path.to_owned());
        }
        Err(ErrorKind::InvalidData.into())
    }

    fn first_target(&self) -> String {
        match (self.site.has(Quirk::SignedUrls), self.client.expired_signature) {
            (false, _) => "/file".to_owned(),
            (true, false) => format!("/file?sig={}", self.index),
            (true, true) => "/file?sig=expired".to_owned(),
        }
    }

    fn headers(&self, id: VisitId, ask: Ask, address: SocketAddr) -> Headers {
        let mut headers = Headers::default();
        headers.set("Host", address);
        headers.set("User-Agent", id);
        ask.want.range().inspect(|range| headers.set("Range", range));
        if !ask.directive.is_empty() {
            headers.set("Cache-Control", ask.directive);
        }
        if self.client.accepts_gzip {
            headers.set("Accept-Encoding", "gzip");
        }
        let scheme = self.site.guard.map_or(Scheme::Cookie, |guard| guard.scheme);
        match self.client.identity {
            _ if address != self.entry => {}
            Identity::Member(member) => headers.set(scheme.header(), scheme.proof(member)),
            Identity::UnrelatedCookie => headers.set("Cookie", "theme=dark"),
            Identity::WrongToken => headers.set("Authorization", "Bearer nobody"),
            Identity::Anonymous => {}
        }
        headers
    }

    fn read(&mut self, bytes: u64) -> io::Result<()> {
        let Some(((stream, decoder), visit)) = self.open.as_mut().zip(self.visits.last_mut())
        else {
            return Ok(());
        };
        // An error's text is read whole, for the report.
        let bytes = if visit.has_content() { bytes } else { u64::MAX };
        let goal = bytes.saturating_add(visit.body.len() as u64);
        while (visit.body.len() as u64) < goal {
            let next = goal.min(visit.body.len() as u64 + PIECE);
            decoder.fill(stream, &mut visit.body, next)?;
            if matches!(decoder, Decoder::Length { left: 0 }) {
                visit.end = End::Whole;
                self.open = None;
                break;
            }
            thread::sleep(self.client.think_time);
        }
        Ok(())
    }
}
