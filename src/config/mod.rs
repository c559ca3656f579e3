//! Settings, validated once into types. A flag beats a variable, which beats the file.

mod access;
pub(crate) mod aws;
mod base_url;
mod directory;
mod error;
mod last_run;
mod layers;
mod namespace;
#[cfg(test)]
mod properties;
mod s3_listener;
mod secret;
pub(crate) mod settings;
mod source;
mod template;
mod values;
mod yaml;

use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use access::{Access, is_confidential};
pub(crate) use base_url::BaseUrl;
pub(crate) use directory::Directory;
pub use error::ConfigError;
pub(crate) use layers::Layer;
use layers::{File, Layers};
pub(crate) use namespace::{Namespace, Rules, below};
pub(crate) use s3_listener::S3Listener;
use settings as key;
pub(crate) use source::{Bucket, Federation, Source, expand_osdf, split_url};
pub(crate) use template::template;
pub(crate) use values::{
    AllowedHost, LogFormat, LogLevel, Redirects, ValidatorChoice, has_valid_port, show_size,
};
use values::{Count, FileMode, Listen, PageOrigin, Rate, Size, Timeout, Value};
pub(crate) use values::{parse_duration, parse_size};
pub(crate) use yaml::decode as decode_text;

/// Validated settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// Longest prefix first.
    pub(crate) namespaces: Vec<Arc<Namespace>>,
    pub(crate) runs_namespace: Arc<Namespace>,
    /// A server that `run` starts must not make commands forget the usual server's origins.
    pub(crate) leaves_last_run: bool,
    pub(crate) allow_origins: Vec<String>,
    pub(crate) tunnel_hosts: Vec<String>,
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) socket: Option<PathBuf>,
    pub(crate) socket_mode: u32,
    pub(crate) admin_listen: Option<SocketAddr>,
    pub(crate) s3_listener: Option<S3Listener>,
    pub(crate) admin_token_file: PathBuf,
    pub(crate) prefetch_workers: usize,
    pub(crate) prefetch_queue: usize,
    pub(crate) hash_cache_entries: usize,
    /// The certificate chain and its key.
    pub(crate) tls: Option<(PathBuf, PathBuf)>,
    pub(crate) admin_tls: bool,
    pub(crate) write_back_quota: values::Amount,
    pub(crate) upload_workers: usize,
    pub(crate) upload_connect_timeout: Duration,
    pub(crate) upload_backoff_min: Duration,
    pub(crate) upload_backoff_max: Duration,
    pub(crate) portable_io: bool,
    pub(crate) allow_hosts: Vec<AllowedHost>,
    pub(crate) offline: bool,
    pub(crate) max_connections: usize,
    pub(crate) header_timeout: Duration,
    pub(crate) send_timeout: Duration,
    pub(crate) drain_timeout: Duration,
    pub(crate) cache_dir: PathBuf,
    pub(crate) key_file: PathBuf,
    /// The first is the cache directory.
    pub(crate) directories: Vec<Directory>,
    pub(crate) memory_cache: u64,
    pub(crate) metadata_scan_every: Duration,
    pub(crate) data_scan_every: Duration,
    pub(crate) scan_rate: u64,
    pub(crate) scan_min_age: Duration,
    pub(crate) read_ahead_budget: u64,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) log_format: LogFormat,
    pub(crate) log_level: LogLevel,
    pub(crate) access_log: bool,
}

impl Config {
    /// Reads settings from YAML text, with the keys of the configuration file. `RANGECACHE_*` variables play no part.
    pub fn from_yaml(text: &str) -> Result<Self, ConfigError> {
        Self::build(&[], &File::parse(text.as_bytes(), Path::new("configuration"))?)
    }

    /// Reads a configuration file. `RANGECACHE_*` variables play no part.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::build(&[], &read_file(path.as_ref())?)
    }

    pub(crate) fn gather(flags: &Layer, file: Option<&Path>) -> Result<Self, ConfigError> {
        let file = file.map(read_file).transpose()?.unwrap_or_default();
        Self::build(&[flags, &Layer::from_variables()], &file)
    }

    fn build(above: &[&Layer], file: &File) -> Result<Self, ConfigError> {
        Self::of_layers(Layers(above.iter().copied().chain([&file.top]).collect()), file)
    }

    fn of_layers(layers: Layers, file: &File) -> Result<Self, ConfigError> {
        let cache_dir =
            path_or_default(&layers, &key::CACHE_DIR, "XDG_CACHE_HOME", ".cache", "rangecache")?;
        let key_file = path_or_default(
            &layers,
            &key::KEY_FILE,
            "XDG_CONFIG_HOME",
            ".config",
            "rangecache/key",
        )?;
        let socket = layers.path(&key::SOCKET)?;
        let socket_alone = socket.is_some() && !layers.is_set(&key::LISTEN);
        let namespaces = namespaces(&layers, file)?;
        let config = Self {
            s3_listener: S3Listener::new(&layers, &namespaces)?,
            runs_namespace: Arc::new(Namespace::for_runs(&namespaces, &layers)?),
            namespaces,
            leaves_last_run: false,
            allow_origins: layers.each(&key::ALLOW_ORIGIN, |text, _| {
                PageOrigin::read(text).map(|origin| origin.0)
            })?,
            tunnel_hosts: layers.list(&key::TUNNEL_HOSTS)?,
            listen: layers.get::<Listen>(&key::LISTEN)?.0.filter(|_| !socket_alone),
            socket,
            socket_mode: layers.get::<FileMode>(&key::SOCKET_MODE)?.0,
            admin_listen: if socket_alone && !layers.is_set(&key::ADMIN_LISTEN) {
                None
            } else {
                layers.get::<Listen>(&key::ADMIN_LISTEN)?.0
            },
            admin_token_file: layers
                .path(&key::ADMIN_TOKEN_FILE)?
                .unwrap_or_else(|| key_file.with_added_extension("admin-token")),
            prefetch_workers: layers.get::<Count>(&key::PREFETCH_WORKERS)?.0,
            prefetch_queue: layers.get::<Count>(&key::PREFETCH_QUEUE)?.0,
            hash_cache_entries: layers.get::<Count>(&key::HASH_CACHE_ENTRIES)?.0,
            tls: tls_files(&layers)?,
            admin_tls: layers.get(&key::ADMIN_TLS)?,
            write_back_quota: layers.get(&key::WRITE_BACK_QUOTA)?,
            upload_workers: layers.get::<Count>(&key::UPLOAD_WORKERS)?.0,
            upload_connect_timeout: layers.get::<Timeout>(&key::UPLOAD_CONNECT_TIMEOUT)?.0,
            upload_backoff_min: layers.get::<Timeout>(&key::UPLOAD_BACKOFF_MIN)?.0,
            upload_backoff_max: layers.get::<Timeout>(&key::UPLOAD_BACKOFF_MAX)?.0,
            portable_io: layers.get(&key::PORTABLE_IO)?,
            allow_hosts: layers.list(&key::ALLOW_HOST)?,
            offline: layers.get(&key::OFFLINE)?,
            max_connections: layers.get::<Count>(&key::MAX_CONNECTIONS)?.0,
            header_timeout: layers.get::<Timeout>(&key::HEADER_TIMEOUT)?.0,
            send_timeout: layers.get::<Timeout>(&key::SEND_TIMEOUT)?.0,
            drain_timeout: layers.get(&key::DRAIN_TIMEOUT)?,
            directories: directory::all(cache_dir.clone(), &layers, &file.directories)?,
            cache_dir,
            key_file,
            memory_cache: layers.get::<values::MemorySize>(&key::MEMORY_CACHE)?.0,
            metadata_scan_every: layers.get(&key::METADATA_SCAN_EVERY)?,
            data_scan_every: layers.get(&key::DATA_SCAN_EVERY)?,
            scan_rate: layers.get::<Rate>(&key::SCAN_RATE)?.0,
            scan_min_age: layers.get(&key::SCAN_MIN_AGE)?,
            read_ahead_budget: layers.get::<Size>(&key::READ_AHEAD_BUDGET)?.0,
            ca_file: layers.path(&key::CA_FILE)?,
            log_format: layers.get(&key::LOG_FORMAT)?,
            log_level: layers.get(&key::LOG_LEVEL)?,
            access_log: layers.get(&key::ACCESS_LOG)?,
        };
        config.check(&layers)?;
        Ok(config)
    }

    /// The rules that span several settings.
    fn check(&self, layers: &Layers) -> Result<(), ConfigError> {
        if self.directories.iter().any(|directory| self.key_file.starts_with(&directory.path)) {
            let fault = format!(
                "{} lies beside the data it protects; keep it outside the cache",
                self.key_file.display()
            );
            return Err(layers.error(&key::KEY_FILE, fault));
        }
        match (self.listen, self.why_not_beyond_loopback()) {
            (None, _) if self.socket.is_none() => {
                Err(layers.error(&key::LISTEN, "nothing would be served; give a socket"))
            }
            (Some(address), Some(fault)) if !address.ip().is_loopback() => {
                Err(layers.error(&key::LISTEN, fault))
            }
            _ => Ok(()),
        }
    }

    /// Why it would be unsafe to listen where the network can connect.
    pub(crate) fn why_not_beyond_loopback(&self) -> Option<String> {
        if self.is_url_mode() {
            return Some(
                "URL mode would be an open proxy there; use loopback, or give an origin".into(),
            );
        }
        let is_exposed = |namespace: &&Arc<Namespace>| {
            namespace.holds_credentials()
                && !namespace.access.has_rule()
                && !namespace.access.public
                && !matches!(namespace.source, Source::Pelican(_))
        };
        let label = self.namespaces.iter().find(is_exposed)?.label();
        Some(format!(
            "anyone on the network could use the origin credentials of {label}; set access_tokens or jwt_issuer, or public: true"
        ))
    }

    pub(crate) fn is_url_mode(&self) -> bool {
        self.namespaces.iter().any(|namespace| namespace.is_url_mode())
    }
}

fn read_file(path: &Path) -> Result<File, ConfigError> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(yaml::MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| {
            ConfigError(format!("cannot read the configuration file {}: {error}", path.display()))
        })?;
    File::parse(&bytes, path)
}

fn tls_files(layers: &Layers) -> Result<Option<(PathBuf, PathBuf)>, ConfigError> {
    match (layers.path(&key::TLS_CERT)?, layers.path(&key::TLS_KEY)?) {
        (Some(_), None) => {
            Err(layers.error(&key::TLS_CERT, "a certificate needs its key; set tls_key too"))
        }
        (None, Some(_)) => {
            Err(layers.error(&key::TLS_KEY, "a key needs its certificate; set tls_cert too"))
        }
        (chain, key) => Ok(chain.zip(key)),
    }
}

fn path_or_default(
    layers: &Layers,
    setting: &key::Setting,
    xdg: &str,
    in_home: &str,
    name: &str,
) -> Result<PathBuf, ConfigError> {
    let root = || {
        let from_xdg = std::env::var_os(xdg).map(PathBuf::from).filter(|path| path.is_absolute());
        from_xdg.or_else(|| Some(std::env::home_dir()?.join(in_home)))
    };
    let homeless =
        || layers.error(setting, format!("there is no home directory; give --{}", setting.flag()));
    layers.path(setting)?.or_else(|| Some(root()?.join(name))).ok_or_else(homeless)
}

fn namespaces(layers: &Layers, file: &File) -> Result<Vec<Arc<Namespace>>, ConfigError> {
    let twice = |prefix: &str| {
        format!("two origins have the prefix {prefix}/; give each its own, as in /data=URL")
    };
    let mut all: Vec<Namespace> = Vec::new();
    for (prefix, source) in layers.each(&key::ORIGIN, |text, _| namespace::parse_origin(text))? {
        if all.iter().any(|other| other.prefix == prefix) {
            return Err(layers.error(&key::ORIGIN, twice(&prefix)));
        }
        all.push(Namespace::new(prefix, source, layers)?);
    }
    for section in &file.namespaces {
        let here = |fault: String| ConfigError::at(&section.place, fault);
        let [prefix, origin] = &section.identity;
        let prefix = namespace::parse_prefix(prefix.as_deref().unwrap_or("/")).map_err(here)?;
        let origin = origin
            .as_deref()
            .ok_or_else(|| here("this namespace has no origin; add \"origin: URL\"".into()))?;
        let source = Source::parse(origin).map_err(|fault| here(format!("origin: {fault}")))?;
        // Letting `--origin` win would silently drop this namespace's rules or misdirect its secrets.
        if all.iter().any(|other| other.prefix == prefix) {
            return Err(here(twice(&prefix)));
        }
        all.push(Namespace::new(prefix, source, &layers.under(&section.layer))?);
    }
    if all.len() > 1 && layers.is_set(&key::MIRRORS) {
        return Err(layers.error(
            &key::MIRRORS,
            "there are several origins; set mirrors inside the namespace they copy",
        ));
    }
    if all.is_empty() {
        all.push(Namespace::new(String::new(), Source::AnyUrl, layers)?);
    }
    all.sort_by_key(|namespace| std::cmp::Reverse(namespace.prefix.len()));
    Ok(all.into_iter().map(Arc::new).collect())
}
