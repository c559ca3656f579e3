//! Puts the model on two loopback ports: the front, and a store for redirects to lead to.

use std::collections::HashSet;
use std::io::{self, BufReader, ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

use super::entity::Entity;
use super::model::{Exchange, Model, Request};
use super::scenario::{Quirk, Site, VisitId};
use crate::support::wire::{Headers, read_line};
use crate::support::{KIB, Listening, Port};

const PIECE: u64 = 64 * KIB;
/// Time to notice that a connection was closed, before it counts against the next.
const GRACE: Duration = Duration::from_millis(200);

pub struct Server {
    shared: Arc<Shared>,
    _listening: [Listening; 2],
    ports: [Port; 2],
}

struct Shared {
    site: Site,
    model: Mutex<Model>,
    /// Visits with a body under way, where each may have only one.
    sending: Mutex<HashSet<VisitId>>,
    sent: Condvar,
}

impl Server {
    pub fn start(site: &Site) -> Self {
        let ports = [Port::reserve(), Port::reserve()];
        let elsewhere = site.redirect.is_some_and(|redirect| redirect.cross_origin);
        let store = if elsewhere { format!("http://{}", ports[1].address) } else { String::new() };
        let model = Mutex::new(Model::new(site.clone(), store));
        let (sending, sent) = Default::default();
        let shared = Arc::new(Shared { site: site.clone(), model, sending, sent });
        let listening = ports.each_ref().map(|port| {
            let shared = shared.clone();
            port.listen(move |socket| {
                let shared = shared.clone();
                thread::spawn(move || shared.serve(&socket));
            })
        });
        Self { shared, _listening: listening, ports }
    }

    pub fn front(&self) -> SocketAddr {
        self.ports[0].address
    }

    pub fn store(&self) -> SocketAddr {
        self.ports[1].address
    }

    pub fn begin_round(&self, round: usize) {
        self.shared.model.lock().unwrap().round = round;
    }

    pub fn log(&self) -> Vec<Exchange> {
        self.shared.model.lock().unwrap().log.clone()
    }
}

impl Shared {
    fn serve(&self, socket: &TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        // Small, so that a reader's pause reaches the origin.
        rustix::net::sockopt::set_socket_send_buffer_size(socket, 2 * PIECE as usize)?;
        let mut reader = BufReader::new(socket);
        loop {
            let line = read_line(&mut reader)?;
            let mut words = line.split(' ').map(str::to_owned);
            let (method, target) = words.next().zip(words.next()).ok_or(ErrorKind::InvalidData)?;
            let request = Request { method, target, headers: Headers::read(&mut reader)? };
            let (limited, visit) = (self.site.has(Quirk::OneConnection), request.visit());
            let busy = limited && !self.claim(visit);
            let outcome = self.respond(&request, busy, socket);
            if limited && !busy {
                self.sending.lock().unwrap().remove(&visit);
                self.sent.notify_all();
            }
            outcome?;
        }
    }

    fn claim(&self, visit: VisitId) -> bool {
        let sending = self.sending.lock().unwrap();
        let waited = self.sent.wait_timeout_while(sending, GRACE, |set| set.contains(&visit));
        waited.unwrap().0.insert(visit)
    }

    fn respond(&self, request: &Request, busy: bool, mut to: &TcpStream) -> io::Result<()> {
        let mut answer = self.model.lock().unwrap().answer(request, busy);
        thread::sleep(self.site.latency);
        let status = answer.status.ok_or(ErrorKind::ConnectionAborted)?;
        let length = answer.body.as_ref().map_or(0, |(_, span)| span.end - span.start);
        let head_only = request.method == "HEAD";
        if head_only && self.site.has(Quirk::HeadSaysZero) {
            answer.headers.set("Content-Length", 0);
        } else if length > 0 && self.site.has(Quirk::Chunked) {
            answer.headers.set("Transfer-Encoding", "chunked");
        } else if status != 304 {
            answer.headers.set("Content-Length", length);
        }
        to.write_all(format!("HTTP/1.1 {status} Modelled\r\n{}", answer.headers).as_bytes())?;
        match answer.body {
            Some((entity, span)) if !head_only => self.send_body(entity, span, to),
            _ => Ok(()),
        }
    }

    fn send_body(&self, entity: Entity, span: Range<u64>, mut to: &TcpStream) -> io::Result<()> {
        let chunked = self.site.has(Quirk::Chunked);
        for start in span.clone().step_by(PIECE as usize) {
            let mut piece = entity.bytes(start..span.end.min(start + PIECE));
            if let Some(rate) = self.site.rate {
                thread::sleep(Duration::from_secs_f64(piece.len() as f64 / rate as f64));
            }
            if chunked {
                piece = [format!("{:x}\r\n", piece.len()).as_bytes(), &piece, b"\r\n"].concat();
            }
            to.write_all(&piece)?;
        }
        if chunked { to.write_all(b"0\r\n\r\n") } else { Ok(()) }
    }
}
