//! Telling from a client's first bytes what it speaks. They are only peeked at, so that they are
//! still there for whoever takes the connection.

use std::time::Duration;

use rustls::server::Acceptor;
use tokio::net::TcpStream;

const MOST_PEEKED: usize = 32 << 10;

#[derive(Debug, PartialEq, Eq)]
pub enum Opening {
    Http,
    Https,
    Other,
}

/// Whether bytes could begin an HTTP/1 request, of any method.
pub fn may_be_request(bytes: &[u8]) -> bool {
    let mut request = httparse::Request::new(&mut []);
    let is_sound = matches!(request.parse(bytes), Ok(_) | Err(httparse::Error::TooManyHeaders));
    is_sound && request.method.is_some()
}

/// None while more bytes could change the answer.
pub fn opening(bytes: &[u8], host: &str) -> Option<Opening> {
    const TLS_HANDSHAKE: u8 = 0x16;
    if bytes.first() != Some(&TLS_HANDSHAKE) {
        let starts = ["GET /", "HEAD /", "POST /", "PUT /"];
        let Some(line) = bytes
            .split_inclusive(|&byte| byte == b'\n')
            .next()
            .filter(|line| line.ends_with(b"\n"))
        else {
            let may_be_http = starts.iter().any(|start| bytes.starts_with(start.as_bytes()));
            return (!may_be_http).then_some(Opening::Other);
        };
        let is_http = line.ends_with(b" HTTP/1.1\r\n")
            && starts.iter().any(|start| line.starts_with(start.as_bytes()));
        return Some(if is_http { Opening::Http } else { Opening::Other });
    }
    let (mut acceptor, mut rest) = (Acceptor::default(), bytes);
    while acceptor.read_tls(&mut rest).is_ok_and(|count| count > 0) {
        match acceptor.accept() {
            Ok(None) => {}
            Err(_) => return Some(Opening::Other),
            Ok(Some(accepted)) => {
                let hello = accepted.client_hello();
                let is_https =
                    hello.server_name().is_none_or(|name| name.eq_ignore_ascii_case(host))
                        && hello
                            .alpn()
                            .is_none_or(|mut all| all.any(|name| name.starts_with(b"http/1.")));
                return Some(if is_https { Opening::Https } else { Opening::Other });
            }
        }
    }
    None
}

/// Peeks until `judge` has a verdict. None if the client leaves, or says too much without one.
pub async fn peek<T>(client: &TcpStream, judge: impl Fn(&[u8]) -> Option<T>) -> Option<T> {
    let mut buffer = vec![0; MOST_PEEKED];
    loop {
        let count = client.peek(&mut buffer).await.ok().filter(|&count| count > 0)?;
        let verdict = judge(&buffer[..count]);
        if verdict.is_some() || count == MOST_PEEKED {
            return verdict;
        }
        // A socket with unread bytes cannot be asked to wait for more.
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::{Opening, opening};

    #[test]
    fn only_a_whole_http_request_line_is_taken_for_http() {
        let judge = |text: &str| opening(text.as_bytes(), "host");
        assert_eq!(judge("GET /a HTTP/1.1\r\nHo"), Some(Opening::Http));
        assert_eq!(judge("GET /a HT"), None);
        assert_eq!(judge("\x16\x03\x01"), None);
        for other in ["SSH-2.0-x\r\n", "GET /a RTSP/1.0\r\n", "PRI * HTTP/2.0\r\n", "\0"] {
            assert_eq!(judge(other), Some(Opening::Other), "{other}");
        }
    }
}
