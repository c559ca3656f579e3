//! The S3 listener: each `s3://` origin under its bucket's name, for S3's own clients.
//!
//! A request is parsed into a `call`, its signature is checked by `auth`, and `buckets` finds the
//! namespace of each key that it names. Objects are read through the cache and may be written
//! back; a `listing` is laid over with what the cache knows; the rest is signed anew and relayed.

mod auth;
mod bucket_calls;
mod buckets;
mod call;
mod error;
mod listing;
mod objects;
mod payload;
mod relay;
mod xml;

use std::sync::Arc;

use http::StatusCode;
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::connection::Handler;
use super::listen::Peer;
use super::request;
use super::service::Proxy;
use crate::cache::{Engine, Problem, Response};
use crate::config::S3Listener;
use buckets::Buckets;
use call::Call;
use error::S3Error;
pub use payload::decode_for_bucket;

pub struct S3Service {
    engine: Arc<Engine>,
    proxy: Arc<Proxy>,
    settings: S3Listener,
    buckets: Buckets,
}

impl Handler for Arc<S3Service> {
    const LOGGED: bool = true;

    async fn handle(&self, request: http::Request<Incoming>, _: Peer) -> Response {
        let (head, body) = request.into_parts();
        let has_body = !http_body::Body::is_end_stream(&body);
        let mut upload = has_body.then(|| body.map_err(Into::into).boxed_unsync());
        let awaits_continue = head.headers.contains_key(http::header::EXPECT);
        let answer = async {
            request::check(&self.engine, &head)?;
            let mut call = Call::parse(head, &self.settings.domains, &self.buckets)?;
            auth::check(&self.settings, &mut call)?;
            *call.body.get_mut() = upload.take();
            let answer = self.answer(&mut call).await;
            upload = call.body.get_mut().take();
            answer
        };
        let error = match Box::pin(answer).await {
            Ok(response) => return response,
            Err(error) => error,
        };
        let mut response = error.response();
        if awaits_continue && upload.is_some() {
            response
                .headers_mut()
                .insert(http::header::CONNECTION, http::HeaderValue::from_static("close"));
        } else {
            payload::drain(upload).await;
        }
        response
    }
}

impl S3Service {
    pub fn new(engine: &Arc<Engine>, proxy: &Arc<Proxy>, settings: &S3Listener) -> Arc<Self> {
        Arc::new(Self {
            engine: engine.clone(),
            proxy: proxy.clone(),
            settings: settings.clone(),
            buckets: Buckets::new(engine, proxy),
        })
    }

    /// Whether a request is a plain read of an object. The error is the answer to a bad signature.
    pub fn reads_object(&self, head: http::request::Parts) -> Result<bool, Box<Response>> {
        let checked =
            Call::parse(head, &self.settings.domains, &self.buckets).and_then(|mut call| {
                auth::check(&self.settings, &mut call)?;
                Ok(call.head.method.is_safe()
                    && !call.key.is_empty()
                    && call.has_only(&["versionId"]))
            });
        checked.map_err(|error| Box::new(error.response()))
    }

    pub fn refusal(problem: Problem) -> Response {
        S3Error::from(problem).response()
    }

    async fn answer(&self, call: &mut Call) -> Result<Response, S3Error> {
        if call.head.headers.contains_key("x-amz-rename-source") {
            return Err(S3Error::not_implemented("renaming"));
        }
        match (&*call.bucket, &*call.key, call.head.method.as_str()) {
            (_, _, "OPTIONS") => Err(S3Error::not_implemented("CORS")),
            ("", _, "GET") => self.list_buckets(call).await,
            ("", _, _) => Err(S3Error::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "MethodNotAllowed",
                "name a bucket",
            )),
            (_, "", _) => self.answer_for_bucket(call).await,
            (_, _, "GET" | "HEAD") => self.read_object(call).await,
            _ => self.write_object(call).await,
        }
    }
}
