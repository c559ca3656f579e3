//! Loopback ports that belong to one test.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::thread::{self, JoinHandle};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

/// A port held by a socket that is bound but never listens. It refuses connections while nothing
/// else listens on it, and the kernel cannot hand it to a test that runs alongside.
pub struct Port {
    pub address: SocketAddr,
    _claim: OwnedFd,
}

impl Port {
    pub fn reserve() -> Self {
        let (family, kind) = (AddressFamily::INET, SocketType::STREAM);
        let claim = net::socket_with(family, kind, SocketFlags::CLOEXEC, None).unwrap();
        net::sockopt::set_socket_reuseaddr(&claim, true).unwrap();
        net::bind(&claim, &SocketAddr::from((Ipv4Addr::LOCALHOST, 0))).unwrap();
        Self { address: net::getsockname(&claim).unwrap().try_into().unwrap(), _claim: claim }
    }

    /// Passes each connection to `accepted` until the result is dropped.
    pub fn listen(&self, accepted: impl Fn(TcpStream) + Send + 'static) -> Listening {
        let listener = TcpListener::bind(self.address).unwrap();
        let accepting = listener.try_clone().unwrap();
        let thread = thread::spawn(move || {
            accepting.incoming().map_while(Result::ok).for_each(accepted);
        });
        Listening { listener, thread: Some(thread) }
    }
}

pub struct Listening {
    listener: TcpListener,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Listening {
    fn drop(&mut self) {
        // Unlike closing, this wakes the thread that is blocked in `accept`.
        net::shutdown(&self.listener, net::Shutdown::Both).unwrap();
        self.thread.take().unwrap().join().unwrap();
    }
}
