//! The uploader's requests to an origin, and what their failures mean.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};

use super::Uploads;
use super::compose::Composer;
use super::record::{Attempt, Identity, Remote};
use super::slot::Slot;
use crate::cache::Problem;
use crate::origin::{Call, Failure, Origin, Reply, Upload};
use crate::policy::digest::Algorithm;
use crate::policy::fields;
use crate::policy::range::{Extent, Span, Spec};
use crate::policy::storable::is_gone;
use crate::store::Hasher;

/// Why an upload did not succeed.
pub enum Setback {
    /// It may work later.
    Passing(String),
    /// The origin says that it does not hold the version which the upload replaces.
    Precondition,
    /// An operator has to decide.
    Lasting(String),
}

impl Setback {
    fn of_status(status: StatusCode, detail: String) -> Self {
        match status.as_u16() {
            412 => Self::Precondition,
            _ if detail.contains("ConditionalRequestConflict") => Self::Precondition,
            _ if ["ExpiredToken", "RequestTime", "check s3_region"]
                .iter()
                .any(|code| detail.contains(code)) =>
            {
                Self::Passing(detail)
            }
            408 | 423 | 425 | 429 | 500 | 502.. => Self::Passing(detail),
            _ => Self::Lasting(format!("refused: {detail}")),
        }
    }

    pub fn of_reply(reply: &Reply) -> Self {
        Self::of_status(reply.status, format!("the origin answered {}", reply.status))
    }
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused { status, detail } => Self::of_status(status, detail),
            other => Self::Passing(other.to_string()),
        }
    }
}

impl From<Problem> for Setback {
    fn from(problem: Problem) -> Self {
        if problem.status.is_server_error() || problem.status == StatusCode::TOO_MANY_REQUESTS {
            Self::Passing(problem.detail)
        } else {
            Self::Lasting(format!("conflict: {}", problem.detail))
        }
    }
}

/// What a HEAD showed.
pub struct Seen {
    /// `Unknown` where the origin does not let the uploader look.
    pub remote: Remote,
    pub reply: Option<Box<Reply>>,
}

pub struct Courier {
    pub origin: Arc<Origin>,
    url: String,
    common: HeaderMap,
    sent: Arc<AtomicU64>,
}

impl Uploads {
    pub(super) fn courier(&self, slot: &Slot) -> Courier {
        let own = self
            .engine
            .origins
            .iter()
            .position(|origin| Arc::ptr_eq(origin, &slot.located.origin))
            .unwrap_or(0);
        let Call { url, headers, .. } = slot.own_ask().as_sent(&self.engine);
        Courier {
            origin: self.couriers[own].clone(),
            url,
            common: headers,
            sent: slot.sent_bytes.clone(),
        }
    }
}

impl Courier {
    pub fn url(&self) -> &str {
        &self.url
    }

    pub async fn send(
        &self,
        method: Method,
        query: &str,
        mut headers: HeaderMap,
        body: Option<Upload>,
    ) -> Result<Reply, Failure> {
        headers.extend(self.common.clone());
        self.origin
            .forward(
                &Call { method, url: format!("{}{query}", self.url), headers, shortcut: None },
                body,
            )
            .await
    }

    /// A body with its Content-Length.
    pub fn body(&self, composer: &Composer, span: Span, headers: &mut HeaderMap) -> Option<Upload> {
        headers.insert(header::CONTENT_LENGTH, (span.end - span.start).into());
        let sent = self.sent.clone();
        let pieces = composer
            .stream(span)
            .inspect_ok(move |piece: &Bytes| _ = sent.fetch_add(piece.len() as u64, Relaxed));
        Some(
            StreamBody::new(TryStreamExt::map_err(pieces.map_ok(Frame::data), Into::into))
                .boxed_unsync(),
        )
    }

    pub async fn look(&self) -> Result<Seen, Setback> {
        let plain = HeaderMap::from_iter([
            (header::ACCEPT_ENCODING, HeaderValue::from_static("identity")),
            (header::CACHE_CONTROL, HeaderValue::from_static("no-cache")),
        ]);
        let blind = Seen { remote: Remote::Unknown, reply: None };
        let setback = match self.send(Method::HEAD, "", plain, None).await {
            Ok(reply) if reply.status == StatusCode::OK => {
                return Ok(Seen {
                    remote: Remote::Present(Identity::of(
                        &reply.headers,
                        fields::content_length(&reply.headers),
                    )),
                    reply: Some(Box::new(reply)),
                });
            }
            Ok(reply) if is_gone(reply.status) => {
                return Ok(Seen { remote: Remote::Absent, ..blind });
            }
            Ok(reply) => Setback::of_reply(&reply),
            Err(failure) => failure.into(),
        };
        if matches!(setback, Setback::Passing(_)) { Err(setback) } else { Ok(blind) }
    }

    /// Whether the origin holds what an attempt sent, found by reading those bytes back.
    pub async fn finds(&self, attempt: &Attempt, remote: &Remote) -> Result<bool, Setback> {
        let identity = match remote {
            Remote::Present(identity)
                if attempt.length.is_some()
                    && identity.length.is_none_or(|length| Some(length) == attempt.length) =>
            {
                identity
            }
            _ => return Ok(attempt.length.is_none() && *remote == Remote::Absent),
        };
        let mut hasher = Hasher::new([Algorithm::Sha256]);
        for span in attempt.spans.iter().filter(|span| !span.is_empty()) {
            let mut next = span.start;
            while next < span.end {
                let asked = Spec::Bounded { first: next, last: span.end - 1 };
                let range = HeaderMap::from_iter([
                    (header::RANGE, asked.to_string().parse().map_err(Failure::local)?),
                    (header::CACHE_CONTROL, HeaderValue::from_static("no-cache")),
                ]);
                let mut reply = self.send(Method::GET, "", range, None).await?;
                let extent = Extent::of(
                    reply.status,
                    &reply.headers,
                    Some(asked).filter(|_| reply.status != StatusCode::OK),
                );
                if !reply.status.is_success()
                    || !identity.is_same(&Identity::of(&reply.headers, extent.length()))
                {
                    return if reply.status.is_client_error() {
                        Ok(false)
                    } else {
                        Err(Setback::Passing(
                            "the origin changed or failed while its copy was compared".into(),
                        ))
                    };
                }
                let (mut at, before) = (extent.span().start, next);
                while extent != Extent::Unusable
                    && next < span.end
                    && let Some(frame) = reply.body.frame().await
                {
                    let data = frame?.into_data().unwrap_or_default();
                    hasher.update(&crate::policy::range::clip(&data, at, &(next..span.end)));
                    at += data.len() as u64;
                    next = at.clamp(next, span.end);
                }
                if next == before {
                    return Ok(false);
                }
            }
        }
        Ok(hasher.finish().get(&Algorithm::Sha256) == Some(&attempt.sha256))
    }
}
