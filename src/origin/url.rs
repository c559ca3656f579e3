//! Origin URLs, as requests and error messages need them.

use http::Uri;

use super::failure::Failure;

pub fn parse_url(url: &str) -> Result<Uri, Failure> {
    url.parse().map_err(|error| Failure::Local(format!("the origin URL is not valid: {error}")))
}

pub fn host_of(url: &Uri) -> String {
    format!("{}:{}", url.host().unwrap_or_default(), crate::policy::path::port(url))
}
