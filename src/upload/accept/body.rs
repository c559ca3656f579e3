//! A client's request body, which is read on even when the request is refused.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use http_body_util::BodyExt;

use super::request::bad_request;
use crate::cache::Problem;
use crate::origin::Upload;

/// How long a refused body is read on, so that closing does not cost the client its answer.
const DRAIN: Duration = Duration::from_secs(2);

const MAX_DOCUMENT: usize = 64 << 10;

pub struct RequestBody {
    upload: Option<Upload>,
    /// The client sent `Expect`, and holds the body back until the first read asks for it.
    awaits_continue: bool,
}

impl RequestBody {
    pub fn new(headers: &HeaderMap, upload: Option<Upload>) -> Self {
        Self { upload, awaits_continue: headers.contains_key(header::EXPECT) }
    }

    /// For passing it on.
    pub fn take(&mut self) -> Option<Upload> {
        self.upload.take()
    }

    /// None at the end.
    pub(super) async fn next(&mut self, timeout: Duration) -> Result<Option<Bytes>, Problem> {
        self.awaits_continue = false;
        let Some(upload) = &mut self.upload else { return Ok(None) };
        match tokio::time::timeout(timeout, upload.frame()).await {
            Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
            Ok(None) => Ok(None),
            _ => Err(bad_request("the body broke off, so nothing was done")),
        }
    }

    /// The whole of a body that is only a document.
    pub async fn small(&mut self, timeout: Duration) -> Result<Bytes, Problem> {
        let mut whole = Vec::new();
        while let Some(piece) = self.next(timeout).await? {
            whole.extend_from_slice(&piece);
            if whole.len() > MAX_DOCUMENT {
                let detail = format!("this request's body may have at most {MAX_DOCUMENT} bytes");
                return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail));
            }
        }
        Ok(whole.into())
    }

    /// Discards the rest after a refusal, unless the client has not begun to send.
    pub async fn drain(self) {
        if self.awaits_continue {
            return;
        }
        let Some(mut upload) = self.upload else { return };
        let to_the_end = async { while let Some(Ok(_)) = upload.frame().await {} };
        let _ = tokio::time::timeout(DRAIN, to_the_end).await;
    }
}
