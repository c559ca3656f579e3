//! Requests about one key: reads through the cache, writes that may be queued, and copies.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use percent_encoding::percent_decode_str;

use super::S3Service;
use super::buckets::{Object, spell};
use super::call::Call;
use super::error::S3Error;
use crate::cache::{Located, Request, Response};
use crate::policy::directives::MAX_SECONDS;
use crate::policy::scope::Action;
use crate::policy::{digest, sigv4};
use crate::server::request;
use crate::server::route::Route;

/// Each sets the header that it names in the response.
const OVERRIDE: &str = "response-";

pub fn with_version(object: &Located, version: Option<&str>) -> Located {
    let target = version.and_then(|version| {
        format!("{}?versionId={}", object.target, sigv4::encode(version)).parse().ok()
    });
    Located { target: target.unwrap_or(object.target.clone()), ..object.clone() }
}

fn cache_request(call: &Call, object: &Located, headers: HeaderMap) -> Result<Request, S3Error> {
    let (mut head, ()) = http::Request::new(()).into_parts();
    (head.method, head.headers, head.extensions) =
        (call.head.method.clone(), headers, call.head.extensions.clone());
    let route =
        Route { origin: object.origin.clone(), target: object.target.clone(), forward: false };
    Ok(request::for_cache(&mut head, route, None)?)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum WriteKind {
    Select,
    /// A PUT, or the end of a multipart upload.
    Whole,
    /// Any other step of one.
    Part,
    /// Tags, permissions and the like.
    Property,
    Other,
}

impl WriteKind {
    /// Only an operation's exact form counts, as a provider may ignore a stray parameter.
    fn of(call: &Call) -> Self {
        let mut names: Vec<_> = call.parameters.iter().map(|(name, _)| &**name).collect();
        names.sort_unstable();
        match (call.head.method.as_str(), &names[..]) {
            _ if [call.parameter("uploadId"), call.parameter("partNumber")].contains(&Some("")) => {
                Self::Other
            }
            ("POST", ["select", "select-type"]) => Self::Select,
            ("PUT", []) | ("POST", ["uploadId"]) => Self::Whole,
            ("POST", ["uploads"])
            | ("PUT", ["partNumber", "uploadId"])
            | ("DELETE", ["uploadId"]) => Self::Part,
            ("PUT", ["acl" | "tagging" | "retention" | "legal-hold"])
            | ("DELETE", ["tagging"])
            | ("POST", ["restore"]) => Self::Property,
            _ => Self::Other,
        }
    }
}

impl S3Service {
    pub(super) async fn read_object(&self, call: &mut Call) -> Result<Response, S3Error> {
        let action = Action::in_detail(&call.head.method);
        let object = self.buckets.object(call, &call.bucket, &call.key, action).await?;
        let mut headers = call.headers_for_s3();
        let wants_checksum = headers.remove("x-amz-checksum-mode").is_some();
        let is_plain = call
            .parameters
            .iter()
            .all(|(name, _)| name == "versionId" || name.starts_with(OVERRIDE))
            && headers.keys().all(|name| {
                !name.as_str().starts_with("x-amz-")
                    || name == "x-amz-request-payer"
                    || name == "x-amz-te"
            });
        if !is_plain || !object.is_routed {
            self.await_delivery(call, &object.located, "").await?;
            return self.pass_on(call, &object.located.origin).await;
        }
        headers.remove("x-amz-te");
        let located = with_version(&object.located, call.parameter("versionId"));
        let names_version = call.header("if-match").is_some_and(|etag| etag != "*");
        let read = async |must_ask| {
            let mut request = cache_request(call, &located, headers.clone())?;
            let directives = &mut request.head.directives;
            directives.no_cache |= must_ask;
            directives.max_stale = directives.max_stale.or(names_version.then_some(MAX_SECONDS));
            self.proxy.upkeep.uploads.restore_origin_etags(&mut request).await;
            Ok::<_, S3Error>(self.proxy.dispatch(&request, None, || None).await)
        };
        // The client has named the version, so its age does not matter. If it names another, it may know better.
        let mut response = read(false).await?;
        if names_version && response.status() == StatusCode::PRECONDITION_FAILED {
            response = read(true).await?;
        }
        if wants_checksum && response.status() == StatusCode::OK {
            restore_checksums(response.headers_mut());
        }
        if response.status().is_success() {
            apply_overrides(call, response.headers_mut());
        }
        Ok(S3Error::translate(response).await)
    }

    pub(super) async fn write_object(&self, call: &mut Call) -> Result<Response, S3Error> {
        let method = call.head.method.clone();
        let kind = WriteKind::of(call);
        let action = match kind {
            WriteKind::Select => Action::Read,
            WriteKind::Whole | WriteKind::Part => Action::Create,
            WriteKind::Property | WriteKind::Other => Action::Modify,
        };
        let object = self.buckets.object(call, &call.bucket, &call.key, action).await?;
        let is_part = kind == WriteKind::Part;
        if object.is_create_only && !is_part {
            call.head.headers.insert(header::IF_NONE_MATCH, HeaderValue::from_static("*"));
        }
        let payload = self.payload(call)?;
        let uploads = &self.proxy.upkeep.uploads;
        let request = cache_request(call, &object.located, call.headers_for_s3())?;
        if object.is_routed && call.parameters.is_empty() && uploads.would_queue(&request) {
            let (upload, verdict) = payload.plain();
            let response = self.proxy.dispatch(&request, None, || Some(upload)).await;
            return verdict.get().cloned().map_or(Ok(as_done(&method, response).await), Err);
        }

        self.check_copy_source(call, &object).await?;
        if !is_part {
            self.await_delivery(call, &object.located, "").await?;
        }
        let mut relay = self.relay_with_body(call, payload, &object.located.origin).await?;
        if matches!(kind, WriteKind::Whole | WriteKind::Other) {
            // Without versioning, the current object is also version null.
            let version = call.parameter("versionId").unwrap_or("null");
            relay.changes =
                vec![object.located.clone(), with_version(&object.located, Some(version))];
        }
        relay.run(&self.engine).await
    }

    /// Waits for an object's queued writes. The conditions whose names begin with `start` may name
    /// the ETag that it had meanwhile, and get the bucket's own in its place.
    async fn await_delivery(
        &self,
        call: &mut Call,
        object: &Located,
        start: &str,
    ) -> Result<(), S3Error> {
        let uploads = &self.proxy.upkeep.uploads;
        uploads.await_delivery_of(object).await?;
        for name in [header::IF_MATCH, header::IF_NONE_MATCH] {
            let own_name = format!("{start}{name}");
            let Some(sent) = call.head.headers.get(&own_name).cloned() else { continue };
            let mut request =
                cache_request(call, object, HeaderMap::from_iter([(name.clone(), sent)]))?;
            uploads.restore_origin_etags(&mut request).await;
            if let (Some(own), Some(restored)) =
                (call.head.headers.get_mut(&own_name), request.head.headers.remove(name))
            {
                *own = restored;
            }
        }
        Ok(())
    }

    /// The bucket would read the source with the proxy's keys, so the client must be allowed it here.
    async fn check_copy_source(&self, call: &mut Call, target: &Object) -> Result<(), S3Error> {
        let Some(source) = call.head.headers.get("x-amz-copy-source") else { return Ok(()) };
        let malformed = || S3Error::bad("InvalidArgument", "write x-amz-copy-source as BUCKET/KEY");
        let source = String::from_utf8(source.as_bytes().into()).map_err(|_| malformed())?;
        let (path, version) = source
            .split_once("?versionId=")
            .map_or((&*source, None), |(path, id)| (path, Some(id)));
        let path = percent_decode_str(path).decode_utf8().map_err(|_| malformed())?;
        let (bucket, key) =
            path.strip_prefix('/').unwrap_or(&path).split_once('/').ok_or_else(malformed)?;
        if !crate::origin::is_bucket_name(bucket) {
            return Err(malformed());
        }
        let source = self.buckets.object(call, bucket, key, Action::Read).await?.located;
        let (from, to) = (&source.origin.namespace, &target.located.origin.namespace);
        if from.source.endpoint() != to.source.endpoint() {
            return Err(S3Error::not_implemented("copies between two providers"));
        }
        self.await_delivery(call, &source, "x-amz-copy-source-").await?;
        // Spelled anew, so that the bucket reads it as it was judged.
        let version = version.map(|id| {
            format!("?versionId={}", sigv4::encode(&percent_decode_str(id).decode_utf8_lossy()))
        });
        let spelled = format!("{bucket}/{}{}", spell(key), version.unwrap_or_default());
        call.head.headers.insert("x-amz-copy-source", spelled.parse().map_err(|_| malformed())?);
        Ok(())
    }
}

/// S3's clients know no 202, and a DELETE of nothing succeeds.
async fn as_done(method: &Method, mut response: Response) -> Response {
    match (method == Method::DELETE, response.status().as_u16()) {
        (true, 202 | 404) => {
            response = response.body().status.stamp(Response::default());
            *response.status_mut() = StatusCode::NO_CONTENT;
        }
        (false, 202) => *response.status_mut() = StatusCode::OK,
        _ => {}
    }
    S3Error::translate(response).await
}

/// The cache keeps an object's checksum as a Digest.
fn restore_checksums(headers: &mut HeaderMap) {
    for (algorithm, value) in digest::stated(headers, false) {
        let name = match algorithm.name() {
            "sha" => "sha1".to_owned(),
            name => name.replace('-', ""),
        };
        let name = format!("x-amz-checksum-{name}").parse::<HeaderName>();
        headers.extend(name.ok().zip(BASE64_STANDARD.encode(value).parse().ok()));
    }
}

fn apply_overrides(call: &Call, headers: &mut HeaderMap) {
    for name in [
        "cache-control",
        "content-disposition",
        "content-encoding",
        "content-language",
        "content-type",
        "expires",
    ] {
        let value = call.parameter(&format!("{OVERRIDE}{name}"));
        if let Some(Ok(value)) = value.map(|value| HeaderValue::from_bytes(value.as_bytes())) {
            headers.insert(name, value);
        }
    }
}
