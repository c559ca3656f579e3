//! S3's error documents. Some repeat the access key and the session token.

use http::StatusCode;
use serde::Deserialize;

use crate::origin::Failure;

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
pub struct ErrorDocument {
    pub code: String,
    pub region: Option<String>,
}

impl ErrorDocument {
    pub fn parse(body: &[u8]) -> Self {
        let mut document: Self = quick_xml::de::from_reader(body).unwrap_or_default();
        document.code.retain(|letter| letter.is_ascii_alphanumeric() || letter == '.');
        document.code.truncate(64);
        document
    }

    pub fn is_about_stale_credentials(&self) -> bool {
        matches!(
            &*self.code,
            "ExpiredToken"
                | "TokenRefreshRequired"
                | "InvalidToken"
                | "InvalidAccessKeyId"
                | "SignatureDoesNotMatch"
        )
    }

    pub fn may_quote_credentials(&self) -> bool {
        self.is_about_stale_credentials()
            || self.code.is_empty()
            || self.code.starts_with("Authorization")
            || self.code == "InvalidSecurity"
    }

    pub fn failure(&self, status: StatusCode) -> Failure {
        let cure = match &*self.code {
            "SignatureDoesNotMatch" => "; check the secret access key",
            "InvalidAccessKeyId" => "; check the access key id and the endpoint",
            "ExpiredToken" | "TokenRefreshRequired" | "InvalidToken" => {
                "; renew the session credentials"
            }
            "AccessDenied" => "; check that credentials are set, and the bucket's policy",
            "RequestTimeTooSkewed" => "; set this machine's clock",
            "PermanentRedirect"
            | "AuthorizationHeaderMalformed"
            | "IllegalLocationConstraintException" => "; check s3_region and s3_endpoint",
            "SlowDown" => "; try again, or lower origin_connections",
            _ => "",
        };
        let name = if self.code.is_empty() { status.to_string() } else { self.code.clone() };
        Failure::Refused {
            status: if status.is_redirection() { StatusCode::BAD_GATEWAY } else { status },
            detail: format!("S3 answered {name}{cure}"),
        }
    }
}
