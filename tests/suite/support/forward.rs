//! A stand-in for the proxy that `http_proxy` and `https_proxy` name.

use std::io::{self, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use super::port::Listening;
use super::wire::{Headers, read_line};
use super::{Origin, Port};

/// The request line and headers that opened each connection.
type Openings = Vec<(String, Headers)>;

/// Relays every connection to one origin, whichever destination it asks for.
pub struct ForwardProxy {
    openings: Arc<Mutex<Openings>>,
    _listening: Listening,
    port: Port,
}

impl ForwardProxy {
    pub fn to(origin: &Origin) -> Self {
        let (port, origin) = (Port::reserve(), origin.address());
        let openings = Arc::<Mutex<Openings>>::default();
        let log = openings.clone();
        let listening = port.listen(move |client| {
            let log = log.clone();
            thread::spawn(move || relay(client, origin, &log));
        });
        Self { openings, _listening: listening, port }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address())
    }

    pub fn openings(&self) -> Openings {
        self.openings.lock().unwrap().clone()
    }
}

fn relay(mut client: TcpStream, origin: SocketAddr, log: &Mutex<Openings>) -> io::Result<()> {
    let mut from_client = BufReader::new(client.try_clone()?);
    let line = read_line(&mut from_client)?;
    let mut headers = Headers::read(&mut from_client)?;
    log.lock().unwrap().push((line.clone(), headers.clone()));

    let mut origin = TcpStream::connect(origin)?;
    if line.starts_with("CONNECT ") {
        client.write_all(b"HTTP/1.1 200 Connected\r\n\r\n")?;
    } else {
        headers.remove("Proxy-Authorization");
        origin.write_all(format!("{line}\r\n{headers}").as_bytes())?;
    }
    let mut from_origin = origin.try_clone()?;
    thread::spawn(move || io::copy(&mut from_origin, &mut client));
    io::copy(&mut from_client, &mut origin)?;
    origin.shutdown(Shutdown::Both)
}
