//! Requests that go to the bucket as they are, signed anew.

use std::sync::Arc;

use http::{StatusCode, header};

use super::S3Service;
use super::buckets::spell;
use super::call::Call;
use super::error::S3Error;
use super::payload::{Payload, Verdict};
use crate::cache::{Body, CacheStatus, Engine, Located, Outcome, Response, Written, relayed};
use crate::origin::{ErrorDocument, Failure, Origin, OriginRequest, Reply, S3Refusal, Upload};
use crate::policy::sigv4;

pub struct Relay {
    pub origin: Arc<Origin>,
    pub request: OriginRequest,
    pub upload: Option<Upload>,
    pub verdict: Verdict,
    /// The objects whose bytes it replaces or removes.
    pub changes: Vec<Located>,
}

impl S3Service {
    pub(super) fn payload(&self, call: &mut Call) -> Result<Payload, S3Error> {
        Payload::new(
            &mut call.head.headers,
            call.body.get_mut().take(),
            call.chain.take(),
            self.engine.config.send_timeout,
        )
    }

    /// Without a body.
    pub(super) fn relay_of(&self, call: &Call, origin: &Arc<Origin>) -> Relay {
        let mut url = format!("s3://{}", call.bucket);
        if !call.key.is_empty() {
            url = format!("{url}/{}", spell(&call.key));
        }
        if !call.parameters.is_empty() {
            url = format!("{url}?{}", sigv4::canonical_query(&call.parameters));
        }
        let mut headers = call.headers_for_s3();
        headers.append(header::VIA, self.engine.via());
        let request = OriginRequest::new(call.head.method.clone(), url, headers);
        Relay {
            origin: origin.clone(),
            request,
            upload: None,
            verdict: Verdict::default(),
            changes: Vec::new(),
        }
    }

    pub(super) async fn relay_with_body(
        &self,
        call: &Call,
        payload: Payload,
        origin: &Arc<Origin>,
    ) -> Result<Relay, S3Error> {
        let mut relay = self.relay_of(call, origin);
        (relay.upload, relay.verdict) = payload.for_bucket(&mut relay.request.headers).await?;
        Ok(relay)
    }

    pub(super) async fn pass_on(
        &self,
        call: &mut Call,
        origin: &Arc<Origin>,
    ) -> Result<Response, S3Error> {
        let payload = self.payload(call)?;
        self.relay_with_body(call, payload, origin).await?.run(&self.engine).await
    }
}

impl Relay {
    pub async fn run(self, engine: &Arc<Engine>) -> Result<Response, S3Error> {
        // In a task of its own, so that a client who leaves cannot skip the invalidation.
        let answer = engine.spawn(self.exchange(engine.clone())).await.ok().flatten();
        answer.unwrap_or_else(|| Err(Failure::local("the cache is closing").into()))
    }

    async fn exchange(self, engine: Arc<Engine>) -> Result<Response, S3Error> {
        let Self { origin, request, upload, verdict, changes } = self;
        let had_body = upload.is_some();
        let mut outcome = origin.relay_to_s3(&request, upload).await;
        let is_certain = match &mut outcome {
            Ok(Ok(reply)) if reply.status.is_success() && !changes.is_empty() => {
                Some(reports_no_error(reply).await)
            }
            Ok(Err(refusal)) if refusal.status.is_server_error() => Some(false),
            Err(Failure::Broken { .. } | Failure::Timeout { .. }) => Some(false),
            _ => None,
        };
        if let Some(is_certain) = is_certain {
            engine.drop_all_written(changes, Written { is_certain, with_members: false }).await;
        }
        if let Some(error) = verdict.get() {
            return Err(error.clone());
        }
        match outcome? {
            Ok(reply) => Ok(relayed(&origin, &request.method, reply)),
            Err(refusal) if refusal.is_mended && had_body => Err(S3Error::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "ServiceUnavailable",
                "the cache has renewed its credentials or found the bucket's region; try again",
            )),
            Err(refusal) => refusal_response(*refusal),
        }
    }
}

/// S3 may report an error, or one for each key, under status 200.
async fn reports_no_error(reply: &mut Reply) -> bool {
    let document = reply.body.peek_document().await;
    document.is_ok_and(|document| {
        ErrorDocument::parse(&document).code.is_empty()
            && !document.windows(7).any(|bytes| bytes == b"<Error>")
    })
}

fn refusal_response(refusal: S3Refusal) -> Result<Response, S3Error> {
    let S3Refusal { status, mut headers, error, document, .. } = refusal;
    if document.is_empty() || status.is_redirection() {
        return Err(error.failure(status).into());
    }
    headers.insert(header::CONTENT_LENGTH, document.len().into());
    let mut response = Response::new(Body::whole(document));
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    Ok(CacheStatus { origin_status: Some(status), ..Outcome::Bypass.into() }.stamp(response))
}
