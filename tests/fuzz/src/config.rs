//! Stands in for the real `config/mod.rs`, which keeps its readers private.

#[path = "../../../src/config/access.rs"]
mod access;
#[path = "../../../src/config/base_url.rs"]
mod base_url;
#[path = "../../../src/config/layers.rs"]
mod layers;
#[path = "../../../src/config/namespace.rs"]
mod namespace;
#[path = "../../../src/config/secret.rs"]
pub mod secret;
#[path = "../../../src/config/settings.rs"]
mod settings;
#[path = "../../../src/config/source.rs"]
mod source;
#[path = "../../../src/config/values.rs"]
pub mod values;
#[path = "../../../src/config/yaml.rs"]
pub mod yaml;

mod aws {
    pub fn setting(_profile: Option<&str>, _name: &str) -> Option<String> {
        None
    }
}

pub use namespace::Rules;
pub use source::Source;
pub use values::{AllowedHost, ValidatorChoice, has_valid_port};

#[derive(Debug, Clone)]
pub struct ConfigError(String);

impl ConfigError {
    fn at(place: &str, fault: impl AsRef<str>) -> Self {
        Self(format!("{place}: {}", fault.as_ref()))
    }
}

pub fn parse_origin(text: &str) -> Result<(String, Source), String> {
    namespace::parse_origin(text)
}
