//! A request in S3's terms: its bucket, key and parameters.

use std::collections::HashSet;

use http::request::Parts;
use http::{HeaderMap, HeaderName, StatusCode, header};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;

use super::buckets::Buckets;
use super::error::S3Error;
use crate::cache::MAX_URL_BYTES;
use crate::origin::{Upload, is_bucket_name};
use crate::policy::aws_chunked::Chain;
use crate::policy::{address, fields, sigv4};

const LONGEST_KEY: usize = 1024;

pub struct Call {
    pub head: Parts,
    /// The lock only lets a call be borrowed across a wait.
    pub body: Mutex<Option<Upload>>,
    /// Empty for the service.
    pub bucket: String,
    /// Empty for the bucket.
    pub key: String,
    pub parameters: Vec<(String, String)>,
    /// The session token, which a protected namespace takes for its bearer token.
    pub token: Option<String>,
    /// What the body's chunks must be signed with.
    pub chain: Option<Chain>,
}

fn decode(text: &str) -> Result<String, S3Error> {
    let text = percent_decode_str(text).decode_utf8();
    Ok(text.map_err(|_| S3Error::bad("InvalidURI", "a key must be UTF-8"))?.into_owned())
}

/// The bucket that a host's name begins with, if it is in the virtual-hosted style.
fn bucket_in_host<'a>(
    host: &'a str,
    path: &str,
    domains: &[String],
    buckets: &Buckets,
) -> Result<Option<&'a str>, S3Error> {
    let name = host.rsplit_once(':').map_or(host, |(name, _)| name);
    let domains = || domains.iter().map(String::as_str).chain(["s3.localhost", "localhost"]);
    if host.starts_with('[')
        || address::literal(name).is_some()
        || domains().any(|domain| domain == name)
    {
        return Ok(None);
    }
    let at_amazon =
        name.rfind(".s3.").filter(|_| name.ends_with(".amazonaws.com")).map(|end| &name[..end]);
    if let Some(bucket) =
        domains().find_map(|domain| name.strip_suffix(domain)?.strip_suffix('.')).or(at_amazon)
    {
        return Ok(Some(bucket));
    }
    let is_start =
        |bucket: &&str| name.strip_prefix(*bucket).is_some_and(|rest| rest.starts_with('.'));
    let configured = buckets.names().filter(is_start).max_by_key(|bucket| bucket.len());
    if configured.is_some() && buckets.names().any(|bucket| path.split('/').nth(1) == Some(bucket))
    {
        return Err(S3Error::bad(
            "InvalidRequest",
            "both the host and the path name a bucket; give the cache's own name as s3_domains",
        ));
    }
    Ok(configured.map(|bucket| &name[..bucket.len()]))
}

impl Call {
    pub fn parse(mut head: Parts, domains: &[String], buckets: &Buckets) -> Result<Self, S3Error> {
        if head.uri.path_and_query().is_some_and(|target| target.as_str().len() > MAX_URL_BYTES) {
            return Err(S3Error::bad(
                "KeyTooLongError",
                format!("a URL may have at most {MAX_URL_BYTES} bytes"),
            ));
        }
        if let Some(host) = head.uri.authority().and_then(|host| host.as_str().parse().ok()) {
            head.headers.entry(header::HOST).or_insert(host);
        }
        let (host, path) =
            (fields::text(&head.headers, header::HOST).unwrap_or_default(), head.uri.path());
        let rest = path.strip_prefix('/').unwrap_or(path);
        let (bucket, key) = match bucket_in_host(host, path, domains, buckets)? {
            Some(bucket) => (bucket, rest),
            None => rest.split_once('/').unwrap_or((rest, "")),
        };
        let (bucket, key) = (decode(bucket)?, decode(key)?);
        if !rest.is_empty() && !is_bucket_name(&bucket) {
            return Err(S3Error::new(
                StatusCode::BAD_REQUEST,
                "InvalidBucketName",
                "that is not a bucket's name",
            ));
        }
        let parameters = sigv4::parameters(head.uri.query().unwrap_or_default());
        if key.len() > LONGEST_KEY {
            return Err(S3Error::bad(
                "KeyTooLongError",
                format!("a key may have at most {LONGEST_KEY} bytes"),
            ));
        }
        // The bucket might heed another than the one that is judged here.
        let names: HashSet<_> = parameters.iter().map(|(name, _)| name).collect();
        if names.len() < parameters.len() {
            return Err(S3Error::bad("InvalidArgument", "give each parameter once"));
        }
        Ok(Self { bucket, key, parameters, head, body: Mutex::default(), token: None, chain: None })
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.iter().find(|(own, _)| own == name).map(|(_, value)| &**value)
    }

    pub fn has_only(&self, names: &[&str]) -> bool {
        self.parameters.iter().all(|(name, _)| names.contains(&&**name))
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        fields::text(&self.head.headers, name)
    }

    /// Takes out what was there only for the signature. A presigned URL may hold headers as parameters.
    pub fn remove_signature(&mut self) {
        for (name, value) in std::mem::take(&mut self.parameters) {
            match &*name.to_ascii_lowercase() {
                "x-amz-algorithm"
                | "x-amz-credential"
                | "x-amz-date"
                | "x-amz-expires"
                | "x-amz-signedheaders"
                | "x-amz-signature"
                | "awsaccesskeyid"
                | "signature"
                | "expires"
                | "x-id" => {}
                lower if lower.starts_with("x-amz-") => {
                    if let (Ok(name), Ok(value)) = (lower.parse::<HeaderName>(), value.parse()) {
                        self.head.headers.entry(name).or_insert(value);
                    }
                }
                _ => self.parameters.push((name, value)),
            }
        }
        self.token = self.header("x-amz-security-token").map(str::to_owned);
        for name in [
            "authorization",
            "x-amz-date",
            "x-amz-security-token",
            "x-amz-user-agent",
            "x-amz-api-version",
        ] {
            self.head.headers.remove(name);
        }
    }

    /// The headers that S3 makes something of.
    pub fn headers_for_s3(&self) -> HeaderMap {
        let is_for_s3 = |name: &HeaderName| crate::origin::is_passed_to_s3(name);
        let own = self.head.headers.iter().filter(|(name, _)| is_for_s3(name));
        own.map(|(name, value)| {
            let mut value = value.clone();
            value.set_sensitive(false);
            (name.clone(), value)
        })
        .collect()
    }
}
