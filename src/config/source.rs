//! The kinds of origin.

use super::base_url::BaseUrl;
use super::layers::Layers;
use super::secret::Secret;
use super::settings as key;
use super::{ConfigError, aws};

const OSDF_HOST: &str = "osg-htc.org";
/// What `s3_endpoint` says for Amazon's own.
pub const AMAZON: &str = "aws";

/// The base to which a path adds the bucket's name.
const EVERY_BUCKET: &str = "s3:/";

/// Where a namespace's objects come from.
#[derive(Clone, Debug)]
pub enum Source {
    /// URL mode: the request's path names the URL.
    AnyUrl,
    Http(BaseUrl),
    S3(Bucket),
    Pelican(Federation),
}

#[derive(Clone, Debug, Default)]
pub struct Bucket {
    /// `s3://BUCKET/PREFIX`, or [`EVERY_BUCKET`].
    pub base: String,
    /// None for Amazon's.
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub path_style: Option<bool>,
    pub profile: Option<String>,
    pub uses_instance_metadata: bool,
}

impl Bucket {
    /// None where the origin stands for every bucket.
    pub fn name(&self) -> Option<&str> {
        (self.base != EVERY_BUCKET).then(|| split_url(&self.base).0)
    }

    fn configure(&mut self, layers: &Layers) -> Result<(), ConfigError> {
        let variable = |names: [&str; 2]| {
            names
                .into_iter()
                .find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
        };
        self.profile = layers.optional(&key::S3_PROFILE)?;
        let in_profile = |name| aws::setting(self.profile.as_deref(), name);
        let endpoint = layers
            .optional(&key::S3_ENDPOINT)?
            .or_else(|| variable(["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]))
            .or_else(|| in_profile("endpoint_url"));
        if endpoint.is_none() && in_profile("services").is_some() {
            return Err(layers.error(&key::S3_ENDPOINT, "the AWS profile names a services section, which is not read; give its S3 endpoint here, or aws"));
        }
        let endpoint = endpoint
            .filter(|endpoint| endpoint != AMAZON)
            .map(|endpoint| BaseUrl::parse(&endpoint))
            .transpose();
        self.endpoint = endpoint
            .map_err(|fault| layers.error(&key::S3_ENDPOINT, fault.replace("origin", "endpoint")))?
            .map(|base| base.url);
        self.region = layers
            .optional(&key::S3_REGION)?
            .or_else(|| variable(["AWS_REGION", "AWS_DEFAULT_REGION"]))
            .or_else(|| in_profile("region"));
        self.path_style = layers.optional(&key::S3_PATH_STYLE)?;
        self.uses_instance_metadata = layers.get(&key::S3_INSTANCE_METADATA)?;
        Ok(())
    }
}

#[derive(Clone, Debug)]
pub struct Federation {
    /// `pelican://HOST/PREFIX`
    pub base: String,
    pub token: Option<Secret>,
}

/// The host and the path of a URL of any scheme.
pub fn split_url(url: &str) -> (&str, &str) {
    let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
    rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()))
}

/// `osdf:///PATH` is a path in one well-known federation. Many write it with two slashes.
pub fn expand_osdf(url: &str) -> Option<String> {
    url.strip_prefix("osdf://")
        .map(|path| format!("pelican://{OSDF_HOST}/{}", path.trim_start_matches('/')))
}

impl Source {
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = expand_osdf(text.trim()).unwrap_or_else(|| text.trim().to_owned());
        if matches!(&*text, "s3://" | EVERY_BUCKET) {
            return Ok(Self::S3(Bucket { base: EVERY_BUCKET.into(), ..Bucket::default() }));
        }
        let Some((scheme @ ("s3" | "pelican"), rest)) = text.split_once("://") else {
            return BaseUrl::parse(&text).map(Self::Http);
        };
        let wrong = || {
            format!(
                "write the origin as {scheme}://{}/PATH",
                if scheme == "s3" { "BUCKET" } else { "HOST" }
            )
        };
        // A prefix may be typed as it is, with spaces and letters of any script.
        let typed = percent_encoding::utf8_percent_encode(
            rest,
            const { &percent_encoding::CONTROLS.add(b' ') },
        );
        let checked = BaseUrl::parse(&format!("https://{typed}"))
            .ok()
            .filter(|url| url.login.is_none())
            .ok_or_else(wrong)?;
        let base = checked.url.replacen("https", scheme, 1);
        Ok(if scheme == "s3" {
            Self::S3(Bucket { base, ..Bucket::default() })
        } else {
            Self::Pelican(Federation { base, token: None })
        })
    }

    /// Adds the settings that only one kind of origin has.
    pub(super) fn configured(mut self, layers: &Layers) -> Result<Self, ConfigError> {
        match &mut self {
            Self::S3(bucket) => bucket.configure(layers)?,
            Self::Pelican(federation) => {
                federation.token = layers.each(&key::FEDERATION_TOKEN_FILE, Secret::in_file)?.pop();
                if layers.is_set(&key::MIRRORS) {
                    return Err(layers.error(
                        &key::MIRRORS,
                        "a federation's director names its servers; remove this",
                    ));
                }
            }
            Self::AnyUrl | Self::Http(_) => {}
        }
        Ok(self)
    }

    /// What a request's path is appended to, to name the object at its origin.
    pub fn base(&self) -> &str {
        match self {
            Self::AnyUrl => "",
            Self::Http(BaseUrl { url: base, .. })
            | Self::S3(Bucket { base, .. })
            | Self::Pelican(Federation { base, .. }) => base,
        }
    }

    /// The same bucket name at another endpoint is another bucket.
    pub fn endpoint(&self) -> Option<&str> {
        match self {
            Self::S3(bucket) => Some(bucket.endpoint.as_deref().unwrap_or(AMAZON)),
            _ => None,
        }
    }
}
