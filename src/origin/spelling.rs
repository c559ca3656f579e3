//! How header names are spelled on HTTP/1, for peers that compare them by case.
//!
//! hyper capitalises each word. Exceptions go in a private extension of the message, which it only
//! makes while parsing, so a head with those names is parsed to get one.

use http::{Extensions, HeaderMap, HeaderName, Request};
use http_body_util::Empty;
use hyper::client::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::OnceCell;

const IRREGULAR: [&str; 5] = ["ETag", "Content-MD5", "WWW-Authenticate", "TE", "DAV"];

/// The extensions for a message with these headers.
pub async fn spelling_of(headers: &HeaderMap) -> Extensions {
    static USUAL: OnceCell<Extensions> = OnceCell::const_new();
    // Object stores' clients take the rest of such a name, in the case that it has, for the user's key.
    let is_metadata = |name: &&str| name.starts_with("x-") && name.contains("-meta-");
    let metadata: Vec<_> = headers.keys().map(HeaderName::as_str).filter(is_metadata).collect();
    match USUAL.get() {
        Some(usual) if metadata.is_empty() => usual.clone(),
        None if metadata.is_empty() => Box::pin(USUAL.get_or_init(|| parse(&[]))).await.clone(),
        _ => Box::pin(parse(&metadata)).await,
    }
}

async fn parse(more: &[&str]) -> Extensions {
    let lines: String = IRREGULAR.iter().chain(more).flat_map(|name| [*name, ":\r\n"]).collect();
    let head = format!("HTTP/1.1 204 No Content\r\n{lines}\r\n");
    let (near, mut far) = tokio::io::duplex(head.len());
    let mut builder = Builder::new();
    builder.preserve_header_case(true).max_headers(IRREGULAR.len() + more.len());
    let Ok((mut sender, driver)) = builder.handshake(TokioIo::new(near)).await else {
        return Extensions::new();
    };
    let response = sender.send_request(Request::new(Empty::<bytes::Bytes>::new()));
    let answer = async move {
        far.read_u8().await?;
        far.write_all(head.as_bytes()).await
    };
    let (response, ..) = tokio::join!(response, answer, driver);
    response.map(|response| response.into_parts().0.extensions).unwrap_or_default()
}
