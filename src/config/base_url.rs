//! The URL of an HTTP origin or mirror.

use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;

use super::secret::AddedHeader;
use super::values::has_valid_port;

/// An `http` or `https` URL with no user, query or final slash, to which request paths are appended.
#[derive(Clone, Debug)]
pub struct BaseUrl {
    pub url: String,
    /// Basic authentication, made from the user and password that the URL had.
    pub login: Option<AddedHeader>,
}

impl BaseUrl {
    /// Errors never quote the URL, which may hold a password.
    pub fn parse(text: &str) -> Result<Self, String> {
        let form = "write the origin as https://HOST/PATH, or with http, s3, pelican or osdf";
        let uri: http::Uri = text.parse().map_err(|_| format!("this is not a URL; {form}"))?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) =
            (uri.scheme_str(), uri.authority())
        else {
            return Err(format!("the scheme is missing or unknown; {form}"));
        };
        if authority.host().is_empty() || !has_valid_port(authority) {
            return Err(format!("the host or port is not valid; {form}"));
        }
        if text.contains(['?', '#']) {
            return Err("an origin is a base URL; leave out the part from ? or #".into());
        }
        let (user, host) = authority.as_str().rsplit_once('@').unwrap_or(("", authority.as_str()));
        let login = (!user.is_empty()).then(|| {
            let pair = if user.contains(':') { user.to_owned() } else { format!("{user}:") };
            let encoded = BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>());
            AddedHeader::parse(&format!("Authorization: Basic {encoded}"), Path::new(""))
        });
        let url =
            format!("{scheme}://{}{}", host.to_ascii_lowercase(), uri.path().trim_end_matches('/'));
        Ok(Self { url, login: login.transpose()? })
    }
}
