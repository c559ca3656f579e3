//! A client's bearer token.

use http::uri::PathAndQuery;
use http::{HeaderMap, header};
use sha2::{Digest as _, Sha256};

use crate::policy::{fields, path};

const TOKEN_PARAMETERS: [&str; 2] = ["authz", "access_token"];

pub type Digest = [u8; 32];

pub fn digest(token: &str) -> Digest {
    Sha256::digest(token).into()
}

/// Takes the token out of a request, so that it reaches no cache key and authorised clients share
/// one copy. Also says whether it came in the query.
pub fn take_token(headers: &mut HeaderMap, target: &mut PathAndQuery) -> (Option<String>, bool) {
    let in_header = fields::bearer_token(headers).map(str::to_owned);
    headers.remove(header::AUTHORIZATION);
    let Some(in_query) =
        TOKEN_PARAMETERS.iter().find_map(|name| path::parameter(target.query()?, name))
    else {
        return (in_header, false);
    };
    if let Ok(cleaned) =
        path::without_parameters(target.as_str(), &TOKEN_PARAMETERS.map(String::from)).parse()
    {
        *target = cleaned;
    }
    (
        in_header.or_else(|| {
            Some(in_query.trim_start_matches("Bearer").trim_start_matches([' ', '+']).to_owned())
        }),
        true,
    )
}
