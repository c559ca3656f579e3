//! A loopback origin that behaves well until it is scripted not to.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::port::Listening;
use super::reply::Reply;
use super::wire::{Decoder, Headers, Stream, read_line};
use super::{File, Gate, Port, eventually};

/// Small, so that little of what counts as sent is merely waiting in the kernel.
const SEND_BUFFER: usize = 256 << 10;

const ANY_PATH: &str = "*";

type Script = Arc<dyn Fn(&Request, &mut Reply) + Send + Sync>;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// As it was on the wire, query included.
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
    /// Counts the requests for this path, from 1.
    pub call: usize,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    pub fn path(&self) -> &str {
        let path = match self.target.strip_prefix("http://") {
            Some(rest) => &rest[rest.find('/').unwrap()..],
            None => &self.target,
        };
        path.split('?').next().unwrap()
    }
}

pub struct Origin {
    shared: Arc<Shared>,
    listening: Option<Listening>,
    port: Port,
}

#[derive(Default)]
struct Shared {
    tls: Option<Arc<ServerConfig>>,
    state: Mutex<State>,
    sent: AtomicU64,
    replying: AtomicU64,
}

#[derive(Default)]
struct State {
    files: HashMap<String, File>,
    scripts: HashMap<String, Vec<Script>>,
    requests: Vec<Request>,
    connections: HashMap<SocketAddr, TcpStream>,
    stores_writes: bool,
    ignores_conditions: bool,
}

impl State {
    /// The write takes effect unless a script turns the status into a refusal.
    fn write(&mut self, request: &Request) -> Reply {
        let (path, mut reply) = (request.path(), Reply::default());
        let old = self.files.get(path).map(|file| file.headers.get("ETag"));
        let fails = request.header("If-Match").is_some_and(|tag| old != Some(Some(tag)))
            || (request.header("If-None-Match") == Some("*") && old.is_some());
        let new = (request.method == "PUT").then(|| File::holding(&request.body));
        match (&new, old) {
            (None, None) => reply.empty(404),
            _ if fails && !self.ignores_conditions => reply.empty(412),
            _ => reply.empty(204),
        }
        new.iter().for_each(|file| reply.headers.set("ETag", file.etag()));
        self.scripts_for(path).iter().for_each(|script| script(request, &mut reply));
        match new {
            _ if reply.status != 204 => None,
            Some(file) => self.files.insert(path.to_owned(), file),
            None => self.files.remove(path),
        };
        reply
    }

    fn scripts_for(&self, path: &str) -> Vec<Script> {
        [ANY_PATH, path]
            .iter()
            .filter_map(|path| self.scripts.get(*path))
            .flatten()
            .cloned()
            .collect()
    }
}

impl Origin {
    pub fn start() -> Self {
        Self::serving(Shared::default())
    }

    pub fn start_tls(config: Arc<ServerConfig>) -> Self {
        Self::serving(Shared { tls: Some(config), ..Shared::default() })
    }

    fn serving(shared: Shared) -> Self {
        let mut origin = Self { shared: Arc::new(shared), listening: None, port: Port::reserve() };
        origin.start_again();
        origin
    }

    /// Breaks every connection and refuses new ones. Files, scripts and counts are kept.
    pub fn stop(&mut self) {
        self.listening = None;
        for connection in self.state().connections.values() {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }

    pub fn start_again(&mut self) {
        let shared = self.shared.clone();
        self.listening = Some(self.port.listen(move |socket| {
            let Ok(peer) = socket.peer_addr() else { return };
            shared.state.lock().unwrap().connections.insert(peer, socket.try_clone().unwrap());
            let shared = shared.clone();
            thread::spawn(move || {
                let _ = shared.serve(socket);
                shared.state.lock().unwrap().connections.remove(&peer);
            });
        }));
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    pub fn url(&self, path: &str) -> String {
        let scheme = if self.shared.tls.is_some() { "https" } else { "http" };
        format!("{scheme}://{}{path}", self.address())
    }

    /// Serves `file` at `path`, whatever the query, in place of any earlier one.
    pub fn put(&self, path: &str, file: File) -> File {
        self.state().files.insert(path.to_owned(), file.clone());
        file
    }

    /// From now on PUT and DELETE change the files.
    pub fn store_writes(&self) {
        self.state().stores_writes = true;
    }

    /// Stores writes whatever their preconditions say.
    pub fn ignore_conditions(&self) {
        self.state().ignores_conditions = true;
    }

    pub fn file(&self, path: &str) -> Option<File> {
        self.state().files.get(path).cloned()
    }

    pub fn remove(&self, path: &str) {
        self.state().files.remove(path);
    }

    /// Lets `script` alter every reply for `path`, after the scripts added before it.
    pub fn script(
        &self,
        path: &str,
        script: impl Fn(&Request, &mut Reply) + Send + Sync + 'static,
    ) {
        self.state().scripts.entry(path.to_owned()).or_default().push(Arc::new(script));
    }

    /// Alters only the reply to the given request for `path`, counted from 1.
    pub fn on_call(
        &self,
        path: &str,
        call: usize,
        script: impl Fn(&mut Reply) + Send + Sync + 'static,
    ) {
        self.script(path, move |request, reply| {
            if request.call == call {
                script(reply);
            }
        });
    }

    /// Holds one reply before its head.
    pub fn hold_head(&self, path: &str, call: usize) -> Gate {
        let gate = Gate::default();
        let held = gate.clone();
        self.on_call(path, call, move |reply| reply.hold_head(&held));
        gate
    }

    /// Holds one reply after this many body bytes.
    pub fn hold_after(&self, path: &str, call: usize, bytes: u64) -> Gate {
        let gate = Gate::default();
        let held = gate.clone();
        self.on_call(path, call, move |reply| reply.hold_after(bytes, &held));
        gate
    }

    pub fn script_all(&self, script: impl Fn(&Request, &mut Reply) + Send + Sync + 'static) {
        self.script(ANY_PATH, script);
    }

    pub fn clear_scripts(&self) {
        self.state().scripts.clear();
    }

    pub fn requests(&self) -> Vec<Request> {
        self.state().requests.clone()
    }

    pub fn last_request(&self) -> Request {
        self.state().requests.last().expect("the origin had no request").clone()
    }

    pub fn calls(&self) -> usize {
        self.state().requests.len()
    }

    /// Body bytes sent so far.
    pub fn sent(&self) -> u64 {
        self.shared.sent.load(Ordering::SeqCst)
    }

    #[track_caller]
    pub fn assert_sent_at_most(&self, limit: u64) {
        let sent = self.sent();
        assert!(sent <= limit, "the origin sent {sent} bytes, over {limit}: {}", self.ranges());
    }

    #[track_caller]
    pub fn assert_calls(&self, expected: usize) {
        assert_eq!(self.calls(), expected, "origin requests: {}", self.ranges());
    }

    #[track_caller]
    pub fn wait_for_calls(&self, count: usize) {
        eventually("requests to reach the origin", || self.calls() >= count);
    }

    /// Waits until every reply has been sent or hung up on.
    #[track_caller]
    pub fn wait_until_idle(&self) {
        eventually("the origin's replies to end", || {
            self.shared.replying.load(Ordering::SeqCst) == 0
        });
    }

    /// Waits until nothing has been sent for a while, before a test asserts that no more was. A
    /// slow machine can make that assertion weaker, but never make it fail.
    #[track_caller]
    pub fn wait_until_quiet(&self) {
        eventually("the origin to fall quiet", || {
            let before = self.sent();
            thread::sleep(Duration::from_millis(150));
            self.sent() == before
        });
    }

    fn ranges(&self) -> String {
        let requests = self.requests();
        let ranges = requests.iter().map(|request| request.header("Range").unwrap_or("all"));
        ranges.collect::<Vec<_>>().join(", ")
    }

    fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.shared.state.lock().unwrap()
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    fn serve(&self, socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        rustix::net::sockopt::set_socket_send_buffer_size(&socket, SEND_BUFFER)?;
        let mut stream = BufReader::<Box<dyn Stream>>::new(match self.tls.clone() {
            Some(tls) => Box::new(StreamOwned::new(ServerConnection::new(tls).unwrap(), socket)),
            None => Box::new(socket),
        });
        loop {
            let mut request = read_request(&mut stream)?;
            let reply = self.answer(&mut request);
            self.replying.fetch_add(1, Ordering::SeqCst);
            let outcome = reply.send(&request, stream.get_mut(), &self.sent);
            self.replying.fetch_sub(1, Ordering::SeqCst);
            outcome?;
        }
    }

    fn answer(&self, request: &mut Request) -> Reply {
        let (file, scripts) = {
            let mut state = self.state.lock().unwrap();
            let path = request.path().to_owned();
            request.call = 1 + state.requests.iter().filter(|seen| seen.path() == path).count();
            state.requests.push(request.clone());
            if state.stores_writes && matches!(request.method.as_str(), "PUT" | "DELETE") {
                return state.write(request);
            }
            (state.files.get(&path).cloned(), state.scripts_for(&path))
        };
        let mut reply = Reply::correct(request, file);
        scripts.iter().for_each(|script| script(request, &mut reply));
        reply
    }
}

fn read_request(from: &mut impl BufRead) -> io::Result<Request> {
    let line = read_line(from)?;
    let [method, target, _] = line.split(' ').collect::<Vec<_>>()[..] else {
        return Err(ErrorKind::InvalidData.into());
    };
    let headers = Headers::read(from)?;
    let mut body = Vec::new();
    Decoder::declared(&headers).unwrap_or(Decoder::EMPTY).fill(from, &mut body, u64::MAX)?;
    Ok(Request { method: method.to_owned(), target: target.to_owned(), headers, body, call: 0 })
}
