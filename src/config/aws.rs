//! AWS's own configuration files.

use futures_util::FutureExt;
use reqsign_aws_core::SharedConfig;
use reqsign_core::{Context, Error, FileRead, OsEnv};

/// Reads them for the crate that understands them.
#[derive(Debug)]
pub struct Files;

impl FileRead for Files {
    async fn file_read(&self, path: &str) -> reqsign_core::Result<Vec<u8>> {
        std::fs::read(path).map_err(|error| {
            Error::config_invalid(format!("cannot read {path}: {error}")).with_source(error)
        })
    }
}

pub fn shared_config(profile: Option<&str>) -> SharedConfig {
    profile.into_iter().fold(SharedConfig::new(), |config, name| config.with_profile(name))
}

/// Files that cannot be read are reported when credentials are needed.
pub(super) fn setting(profile: Option<&str>, name: &str) -> Option<String> {
    let context = Context::new().with_env(OsEnv).with_file_read(Files);
    let profile = shared_config(profile).load(&context).now_or_never()?.ok()?;
    profile.get(name).map(str::to_owned)
}
