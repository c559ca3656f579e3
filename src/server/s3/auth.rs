//! Checking a request's signature, in its header or its URL.

use http::StatusCode;
use subtle::ConstantTimeEq;

use super::call::Call;
use super::error::S3Error;
use crate::clock;
use crate::config::S3Listener;
use crate::origin::spell_s3_key;
use crate::policy::aws_chunked::Chain;
use crate::policy::sigv4::{self, ALGORITHM, Canonical, Signer, UNSIGNED_PAYLOAD};
use crate::policy::{date, fields};

/// Seconds by which a client's clock may differ.
const SKEW: u64 = 15 * 60;
const LONGEST_LIFE: u64 = 7 * 86_400;

struct Claim<'a> {
    credential: &'a str,
    signed_headers: &'a str,
    signature: &'a str,
    time: String,
    /// Seconds for which a presigned URL holds.
    life: Option<u64>,
}

/// Afterwards the request holds nothing of its signature.
pub fn check(settings: &S3Listener, call: &mut Call) -> Result<(), S3Error> {
    if settings.has_keys() {
        call.chain = Some(verify(settings, call)?);
    } else if call.header("sec-fetch-site").is_some_and(|site| site != "none") {
        return Err(S3Error::denied("a web page may use this listener only with s3_access_keys"));
    }
    call.remove_signature();
    Ok(())
}

fn in_header<'a>(call: &'a Call, authorization: &'a str) -> Option<Claim<'a>> {
    let parts = authorization.strip_prefix(ALGORITHM)?;
    let part = |name: &str| parts.split(',').find_map(|part| part.trim().strip_prefix(name));
    let by_date = || Some(sigv4::format_time(date::parse(call.header("date")?)?));
    Some(Claim {
        credential: part("Credential=")?,
        signed_headers: part("SignedHeaders=")?,
        signature: part("Signature=")?,
        time: call.header("x-amz-date").map(str::to_owned).or_else(by_date)?,
        life: None,
    })
}

fn in_url(call: &Call) -> Option<Claim<'_>> {
    call.parameter("X-Amz-Algorithm").filter(|name| *name == ALGORITHM)?;
    Some(Claim {
        credential: call.parameter("X-Amz-Credential")?,
        signed_headers: call.parameter("X-Amz-SignedHeaders")?,
        signature: call.parameter("X-Amz-Signature")?,
        time: call.parameter("X-Amz-Date")?.to_owned(),
        life: Some(
            fields::number(call.parameter("X-Amz-Expires")?)
                .filter(|&life| life <= LONGEST_LIFE)?,
        ),
    })
}

fn verify(settings: &S3Listener, call: &Call) -> Result<Chain, S3Error> {
    let forbidden = |code, message| S3Error::new(StatusCode::FORBIDDEN, code, message);
    let claim =
        call.header("authorization").map_or_else(|| in_url(call), |text| in_header(call, text));
    let unsigned = || {
        S3Error::denied(
            "sign the request with Signature Version 4; a URL may hold for a week at most",
        )
    };
    let claim = claim.ok_or_else(unsigned)?;
    let (id, scope) = claim.credential.split_once('/').ok_or_else(unsigned)?;
    let secret = settings
        .secret_of(id)
        .ok_or_else(|| forbidden("InvalidAccessKeyId", "that key is not among s3_access_keys"))?;
    check_time(&claim, scope)?;
    let is_signed = |name: &str| claim.signed_headers.split(';').any(|signed| signed == name);
    let must_be_signed =
        |name: &&str| name.starts_with("x-amz-") && *name != "x-amz-content-sha256";
    if !call
        .head
        .headers
        .keys()
        .map(|name| name.as_str())
        .filter(must_be_signed)
        .chain(["host"])
        .all(is_signed)
    {
        return Err(S3Error::denied("the signature must cover Host and every x-amz- header"));
    }

    let signer = Signer::new(&secret, &claim.time, scope);
    let query = &sigv4::canonical_query(
        call.parameters.iter().filter(|(name, _)| name != "X-Amz-Signature"),
    );
    let payload = match claim.life {
        Some(_) => UNSIGNED_PAYLOAD,
        None => call
            .header("x-amz-content-sha256")
            .ok_or_else(|| S3Error::bad("InvalidRequest", "send x-amz-content-sha256"))?,
    };
    let is_right = |path: &str| {
        let (method, headers) = (call.head.method.as_str(), &call.head.headers);
        let request = Canonical {
            method,
            path,
            query,
            headers,
            signed_headers: claim.signed_headers,
            payload,
        };
        bool::from(signer.sign_request(&request).as_bytes().ct_eq(claim.signature.as_bytes()))
    };
    // Some clients sign the path as they send it, and some as S3 spells it.
    if !is_right(call.head.uri.path()) && !is_right(&spell_s3_key(call.head.uri.path())) {
        return Err(forbidden(
            "SignatureDoesNotMatch",
            "the signature is wrong; check the secret key",
        ));
    }
    Ok(Chain { signer, previous: claim.signature.to_owned() })
}

fn check_time(claim: &Claim, scope: &str) -> Result<(), S3Error> {
    let is_for_s3 = scope.ends_with("/s3/aws4_request") && scope.get(..8) == claim.time.get(..8);
    let signed_at = sigv4::parse_time(&claim.time).filter(|_| is_for_s3);
    let malformed = || {
        S3Error::bad("AuthorizationHeaderMalformed", "the credential's date or service is wrong")
    };
    let (signed_at, now) = (signed_at.ok_or_else(malformed)?, clock::now() / 1000);
    match claim.life {
        Some(life) if now > signed_at + life => Err(S3Error::denied("Request has expired")),
        life if signed_at > now + SKEW || (life.is_none() && now > signed_at + SKEW) => {
            Err(S3Error::new(
                StatusCode::FORBIDDEN,
                "RequestTimeTooSkewed",
                "the client's clock and the cache's differ by over 15 minutes",
            ))
        }
        _ => Ok(()),
    }
}
