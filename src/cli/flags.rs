//! The settings as command-line flags.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

use crate::config::settings::{ALL, Setting, Shape};
use crate::config::{Config, ConfigError, Layer};

/// With `--config`, the flags that `-h` shows.
const MAIN: [&str; 9] = [
    "origin",
    "listen",
    "socket",
    "cache_dir",
    "max_size",
    "default_max_age",
    "offline",
    "write_back",
    "s3_listen",
];

fn locates_cache(setting: &Setting) -> bool {
    matches!(setting.key, "cache_dir" | "key_file" | "admin_token_file" | "ca_file")
}

/// With `EVERY`, all settings; without, only those that locate a cache.
#[derive(Default)]
pub struct Flags<const EVERY: bool> {
    layer: Layer,
    given: Vec<(&'static Setting, String)>,
    pub file: Option<PathBuf>,
}

impl<const EVERY: bool> Flags<EVERY> {
    fn settings() -> impl Iterator<Item = &'static Setting> {
        ALL.iter().copied().filter(|setting| EVERY || locates_cache(setting))
    }

    pub fn config(&self) -> Result<Config, ConfigError> {
        Config::gather(&self.layer, self.file.as_deref())
    }

    pub fn config_for_runs(&self, last_run: Option<&str>) -> Result<Config, ConfigError> {
        Config::for_runs(&self.layer, self.file.as_deref(), last_run)
    }

    /// As the arguments of a server that other runs may share, and so without `--offline`.
    pub fn for_shared_server(&self) -> Vec<OsString> {
        let settings = self.given.iter().filter(|(setting, _)| setting.key != "offline");
        let mut arguments: Vec<_> =
            settings.map(|(setting, text)| format!("--{}={text}", setting.flag()).into()).collect();
        arguments.extend(self.file.iter().flat_map(|file| ["--config".into(), file.into()]));
        arguments
    }

    /// The first flag that only a server's start can heed.
    pub fn first_for_server(&self) -> Option<String> {
        let mut settings = self.given.iter().map(|(setting, _)| setting);
        settings
            .find(|setting| setting.key != "offline" && !locates_cache(setting))
            .map(|setting| setting.flag())
    }
}

fn flag(setting: &Setting) -> Arg {
    let default =
        setting.default().map(|default| format!(" [default: {default}]")).unwrap_or_default();
    let arg = Arg::new(setting.key).long(setting.flag()).help(format!("{}{default}", setting.help));
    match setting.shape {
        Shape::One(form) => arg.value_name(form).overrides_with(setting.key),
        // One use of the flag gives one item, so the singular is the name that people will try.
        Shape::Many(form) => {
            arg.value_name(form).action(ArgAction::Append).aliases(setting.key.strip_suffix('s'))
        }
        Shape::Switch => arg
            .value_name("true|false")
            .num_args(0..=1)
            .default_missing_value("true")
            .overrides_with(setting.key),
    }
}

impl<const EVERY: bool> Args for Flags<EVERY> {
    fn augment_args(command: Command) -> Command {
        let file = Arg::new("config")
            .long("config")
            .env("RANGECACHE_CONFIG")
            .value_name("FILE")
            .value_parser(clap::value_parser!(PathBuf));
        let place = |setting: &Setting| {
            let is_minor = EVERY && !MAIN.contains(&setting.key);
            flag(setting)
                .help_heading(is_minor.then_some(setting.section))
                .hide_short_help(is_minor)
        };
        command
            .arg(
                file.help("YAML file of settings; flags and RANGECACHE_* variables override it")
                    .global(!EVERY),
            )
            .args(Self::settings().map(|setting| place(setting).global(!EVERY)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<const EVERY: bool> FromArgMatches for Flags<EVERY> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self::default();
        flags.update_from_arg_matches(matches).map(|()| flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.file = matches.get_one("config").cloned();
        for setting in Self::settings() {
            for text in matches.get_many::<String>(setting.key).into_iter().flatten() {
                self.layer.set(setting, text, format!("--{}", setting.flag()));
                self.given.push((setting, text.clone()));
            }
        }
        Ok(())
    }
}
