//! `rangecache config`: writing a template and checking a file.

use std::fmt::Write as _;
use std::io::Write as _;
use std::path::PathBuf;

use clap::Subcommand;

use super::exit::Exit;
use super::flags::Flags;
use super::terminal::{print, printable};
use crate::config::{Config, template};
use crate::origin::Network;

#[derive(Subcommand)]
pub enum Command {
    /// Write a commented template with every setting
    #[command(after_help = "Example:\n  rangecache config init rangecache.yaml")]
    Init {
        /// File to create; without it, the template is printed
        file: Option<PathBuf>,
    },
    /// Check a configuration file, with the variables now set, and show what it comes to
    #[command(after_help = "Example:\n  rangecache config check rangecache.yaml")]
    Check {
        /// File to check, if --config does not name it
        file: Option<PathBuf>,
    },
}

pub fn run(command: Command, mut flags: Flags<false>, json: bool) -> Result<(), Exit> {
    match command {
        Command::Init { file } => init(file.or(flags.file)),
        Command::Check { file } => {
            flags.file = Some(
                file.or(flags.file).ok_or_else(|| Exit::Usage("name the file to check".into()))?,
            );
            let config = flags.config().map_err(Exit::failure)?;
            Network::new(&config).map_err(Exit::Failure)?;
            config
                .tls
                .as_ref()
                .map(crate::server::Certificate::open)
                .transpose()
                .map_err(Exit::Failure)?;
            let facts = summary(&config);
            let mut text = String::new();
            if json {
                let _ = writeln!(text, "{}", serde_json::json!({"valid": true, "settings": facts}));
            } else {
                text += "The configuration is valid.\n";
                for (name, value) in &facts {
                    let _ = writeln!(text, "  {name:<10} {}", printable(value));
                }
            }
            print(&text);
            Ok(())
        }
    }
}

fn init(file: Option<PathBuf>) -> Result<(), Exit> {
    let Some(path) = file else {
        print(&template());
        return Ok(());
    };
    let written =
        std::fs::File::create_new(&path).and_then(|mut file| file.write_all(template().as_bytes()));
    written.map_err(|error| {
        Exit::Failure(format!("cannot create {}: {error}; choose another name", path.display()))
    })?;
    print(&format!("Wrote {}\n", printable(&path.display().to_string())));
    Ok(())
}

fn summary(config: &Config) -> Vec<(&'static str, String)> {
    let mut facts = Vec::new();
    facts.extend(config.listen.map(|address| ("listen", address.to_string())));
    facts.extend(
        config.socket.iter().map(|path| {
            ("socket", format!("{} (mode {:04o})", path.display(), config.socket_mode))
        }),
    );
    facts.extend(config.admin_listen.map(|address| ("admin", address.to_string())));
    facts.push(("key file", config.key_file.display().to_string()));
    facts.extend(config.directories.iter().map(|directory| {
        ("directory", format!("{} ({})", directory.path.display(), directory.size))
    }));
    facts.extend(config.namespaces.iter().rev().map(|namespace| {
        let origin = if namespace.is_url_mode() { "any URL" } else { namespace.source.base() };
        ("namespace", format!("{} from {origin}", namespace.label()))
    }));
    facts
}
