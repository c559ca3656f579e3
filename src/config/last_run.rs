//! The settings that say what a cache directory means: its disks and its namespaces. The server
//! leaves them there, so that a command can open the directory while the server is stopped.

use std::path::Path;

use serde_json::json;

use super::layers::{Layer, Layers};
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

    /// For a server that lasts only as long as some commands. It takes free ports and says little.
    /// Unless it is told otherwise it keeps the cache's size and disks, or it would evict the rest.
    pub(crate) fn for_runs(
        flags: &Layer,
        file: Option<&Path>,
        last_run: Option<&str>,
    ) -> Result<Self, ConfigError> {
        let mut defaults =
            json!({"listen": "127.0.0.1:0", "admin_listen": "off", "log_level": "warn"});
        let last: serde_json::Value =
            serde_json::from_str(last_run.unwrap_or_default()).unwrap_or_default();
        for name in ["max_size", "min_free", "directories"] {
            defaults[name] = last[name].clone();
        }
        let defaults = super::File::parse(defaults.to_string().as_bytes(), "last-run".as_ref())?;
        let mut file = file.map(super::read_file).transpose()?.unwrap_or_default();
        let variables = Layer::from_variables();
        let layers = Layers(vec![flags, &variables, &file.top, &defaults.top]);
        if file.directories.is_empty() && !layers.is_set(&super::key::DIRECTORY) {
            file.directories = defaults.directories;
        }
        let config = Self::of_layers(layers, &file)?;
        let had_origins = last["namespaces"].as_array().is_some_and(|all| !all.is_empty());
        let has_origins = config.namespaces.iter().any(|namespace| !namespace.is_url_mode());
        Ok(Self { leaves_last_run: had_origins && !has_origins, ..config })
    }

    /// This cache and key with those settings, offline.
    pub(crate) fn as_last_run(&self, last_run: &str) -> Result<Self, ConfigError> {
        let mut located = Layer::default();
        for (setting, path) in
            [(&super::key::CACHE_DIR, &self.cache_dir), (&super::key::KEY_FILE, &self.key_file)]
        {
            located.set(setting, &path.to_string_lossy(), setting.key.into());
        }
        let file = super::File::parse(last_run.as_bytes(), "last-run".as_ref())?;
        Ok(Self { offline: true, scan_rate: self.scan_rate, ..Self::build(&[&located], &file)? })
    }
}
