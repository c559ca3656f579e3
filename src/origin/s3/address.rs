//! Where a bucket is, and a request's signature for it.

use std::borrow::Cow;

use http::{HeaderValue, StatusCode, header};
use percent_encoding::{AsciiSet, percent_decode_str, percent_encode};
use reqsign_aws_core::Credential;

use crate::config::Bucket;
use crate::origin::Failure;
use crate::origin::connection::host_header;
use crate::origin::transport::Hop;
use crate::policy::fields;
use crate::policy::sigv4::{self, ALGORITHM, Canonical, NOT_UNRESERVED, Signer};

/// Amazon's partitions, by how their regions' names begin.
const DOMAINS: [(&str, &str); 6] = [
    ("cn-", "amazonaws.com.cn"),
    ("eusc-", "amazonaws.eu"),
    ("us-iso-", "c2s.ic.gov"),
    ("us-isob-", "sc2s.sgov.gov"),
    ("us-isof-", "csp.hci.ic.gov"),
    ("eu-isoe-", "cloud.adc-e.uk"),
];

/// It goes into a host name or a path, and must be no more than a name in either.
pub fn is_bucket_name(name: &str) -> bool {
    (1..=255).contains(&name.len())
        && !name.starts_with('.')
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

/// The URL of a bucket without a final slash, or of the service for an empty name.
pub fn root(settings: &Bucket, name: &str, region: &str) -> String {
    let endpoint = settings.endpoint.clone().unwrap_or_else(|| {
        let domain = DOMAINS.iter().find(|(start, _)| region.starts_with(start));
        format!("https://s3.{region}.{}", domain.map_or("amazonaws.com", |(_, domain)| domain))
    });
    // Amazon's certificate does not cover a bucket name with dots.
    let by_default = settings.endpoint.is_some() || name.contains('.');
    match settings.path_style.unwrap_or(by_default) {
        _ if name.is_empty() => endpoint,
        true => format!("{endpoint}/{name}"),
        false => endpoint.replacen("://", &format!("://{name}."), 1),
    }
}

/// A key from a URL's path, spelled as S3 signs it.
pub fn spell_key(path: &str) -> Cow<'_, str> {
    const IN_KEYS: &AsciiSet = &NOT_UNRESERVED.remove(b'/');
    let decoded: Cow<'_, [u8]> = percent_decode_str(path).into();
    match Cow::from(percent_encode(&decoded, IN_KEYS)) {
        spelled if spelled == path => Cow::Borrowed(path),
        spelled => Cow::Owned(spelled.into_owned()),
    }
}

pub fn sign(
    hop: &mut Hop,
    credential: &Credential,
    region: &str,
    seconds: u64,
) -> Result<(), Failure> {
    let value = |text: &str| {
        let detail = "the AWS credentials hold a character that no header can".into();
        let mut value = HeaderValue::from_str(text)
            .map_err(|_| Failure::Refused { status: StatusCode::BAD_GATEWAY, detail })?;
        value.set_sensitive(true);
        Ok::<_, Failure>(value)
    };
    let (time, headers) = (sigv4::format_time(seconds), &mut hop.headers);
    headers.insert("x-amz-date", value(&time)?);
    if let Some(token) = &credential.session_token {
        headers.insert("x-amz-security-token", value(token)?);
    }
    if let Some(host) = host_header(&hop.url) {
        headers.entry(header::HOST).or_insert(host);
    }
    let is_signed = |name: &&str| {
        name.starts_with("x-amz-") || matches!(*name, "host" | "content-type" | "content-md5")
    };
    let mut names: Vec<_> = headers.keys().map(|name| name.as_str()).filter(is_signed).collect();
    names.sort_unstable();
    let (names, scope) = (names.join(";"), format!("{}/{region}/s3/aws4_request", &time[..8]));
    let signature =
        Signer::new(&credential.secret_access_key, &time, &scope).sign_request(&Canonical {
            method: hop.method.as_str(),
            path: hop.url.path(),
            query: &sigv4::canonical_query(&sigv4::parameters(hop.url.query().unwrap_or_default())),
            headers,
            signed_headers: &names,
            payload: fields::text(headers, "x-amz-content-sha256").unwrap_or_default(),
        });
    let id = &credential.access_key_id;
    let text = format!(
        "{ALGORITHM} Credential={id}/{scope}, SignedHeaders={names}, Signature={signature}"
    );
    headers.insert(header::AUTHORIZATION, value(&text)?);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_names_its_partition() {
        for (name, region, expected) in [
            ("b", "eu-west-1", "https://b.s3.eu-west-1.amazonaws.com"),
            ("b", "cn-north-1", "https://b.s3.cn-north-1.amazonaws.com.cn"),
            ("b.c", "eusc-de-east-1", "https://s3.eusc-de-east-1.amazonaws.eu/b.c"),
            ("", "us-gov-west-1", "https://s3.us-gov-west-1.amazonaws.com"),
        ] {
            assert_eq!(root(&Bucket::default(), name, region), expected);
        }
    }

    #[test]
    fn a_bucket_s_name_cannot_lead_to_another_host() {
        assert!(["a@b", "a/b", "a:1", "a#", "..", ""].iter().all(|name| !is_bucket_name(name)));
    }
}
