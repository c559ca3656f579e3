//! The settings that say what a cache directory means: its disks and its namespaces. The server
//! leaves them there, so that a command can open the directory while the server is stopped.

use serde_json::json;

use super::values::Amount;
use super::{Config, ConfigError};

fn exact(amount: Amount) -> String {
    match amount {
        Amount::Bytes(bytes) => bytes.to_string(),
        percent => percent.to_string(),
    }
}

impl Config {
    /// As JSON, which is YAML too.
    pub(crate) fn last_run(&self) -> String {
        let directories = self.directories.iter().skip(1).map(|directory| json!({"path": directory.path.to_string_lossy(), "size": exact(directory.size)}));
        let namespaces = self.namespaces.iter().filter(|namespace| !namespace.is_url_mode()).map(|namespace| {
            json!({"prefix": namespace.label(), "origin": namespace.source.base(), "s3_endpoint": namespace.source.endpoint(), "ignore_query": namespace.ignore_query, "weight": namespace.weight})
        });
        let home = &self.directories[0];
        let settings = json!({
            "max_size": exact(home.size),
            "min_free": exact(home.min_free),
            "ignore_query": self.namespaces.iter().find(|namespace| namespace.is_url_mode()).map(|namespace| &namespace.ignore_query),
            "directories": directories.collect::<Vec<_>>(),
            "namespaces": namespaces.collect::<Vec<_>>(),
        });
        settings.to_string()
    }

    /// This cache and key with those settings, offline.
    pub(crate) fn as_last_run(&self, last_run: &str) -> Result<Self, ConfigError> {
        let mut located = super::Layer::default();
        for (setting, path) in
            [(&super::key::CACHE_DIR, &self.cache_dir), (&super::key::KEY_FILE, &self.key_file)]
        {
            located.set(setting, &path.to_string_lossy(), setting.key.into());
        }
        let file = super::File::parse(last_run.as_bytes(), "last-run".as_ref())?;
        Ok(Self { offline: true, scan_rate: self.scan_rate, ..Self::build(&[&located], &file)? })
    }
}
