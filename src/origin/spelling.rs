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
    /// By which of the irregular names a message has, since it pays for copying each.
    static USUAL: [OnceCell<Extensions>; 1 << IRREGULAR.len()] =
        [const { OnceCell::const_new() }; _];
    let (mut present, mut metadata) = (0, Vec::new());
    for name in headers.keys().map(HeaderName::as_str) {
        if let Some(index) = IRREGULAR.iter().position(|own| own.eq_ignore_ascii_case(name)) {
            present |= 1 << index;
        } else if name.starts_with("x-") && name.contains("-meta-") {
            // Object stores' clients take the rest of such a name, in its case, for the user's key.
            metadata.push(name);
        }
    }
    let irregular = (0..IRREGULAR.len()).filter(move |index| present >> index & 1 == 1);
    let irregular = irregular.map(|index| IRREGULAR[index]);
    match USUAL[present].get() {
        _ if !metadata.is_empty() => Box::pin(parse(irregular.chain(metadata).collect())).await,
        _ if present == 0 => Extensions::new(),
        Some(usual) => usual.clone(),
        None => Box::pin(USUAL[present].get_or_init(|| parse(irregular.collect()))).await.clone(),
    }
}

async fn parse(names: Vec<&str>) -> Extensions {
    let lines: String = names.iter().flat_map(|name| [*name, ":\r\n"]).collect();
    let head = format!("HTTP/1.1 204 No Content\r\n{lines}\r\n");
    let (near, mut far) = tokio::io::duplex(head.len());
    let mut builder = Builder::new();
    builder.preserve_header_case(true).max_headers(names.len());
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
