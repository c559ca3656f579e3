//! `rangecache key`: the key files that open a cache.

use std::path::PathBuf;

use clap::Subcommand;
use serde_json::json;

use super::exit::Exit;
use super::output::{Output, Table, show_time};
use super::process::require_owner;
use crate::config::Config;
use crate::store::Keyring;

#[derive(Subcommand)]
pub enum Command {
    /// Let another key file open the cache; it is made if it does not exist
    #[command(after_help = "To rotate, add the new key and then use it to remove the old one:
  rangecache key add new.key
  rangecache key remove old.key --key-file new.key")]
    Add { file: PathBuf },
    /// Stop a key from opening the cache; --key-file must name one that stays
    #[command(after_help = "Example:\n  rangecache key remove 5f0c2a9e41d7b3c8 --key-file new.key")]
    Remove {
        /// Its file, or its fingerprint from `key list`
        key: String,
    },
    /// List the keys that open the cache
    #[command(after_help = "Example:\n  rangecache key list")]
    List,
}

pub fn run(command: Command, config: &Config, output: Output) -> Result<(), Exit> {
    require_owner(&config.cache_dir)?;
    let mut keyring = Keyring::open(&config.cache_dir, &config.key_file).map_err(Exit::failure)?;
    match command {
        Command::Add { file } => {
            let file = std::path::absolute(file).map_err(Exit::failure)?;
            if config.directories.iter().any(|directory| file.starts_with(&directory.path)) {
                return Err(Exit::Usage(format!(
                    "{} lies beside the data it protects; keep it outside the cache",
                    file.display()
                )));
            }
            let fingerprint = keyring.add(&file).map_err(Exit::failure)?;
            output.show(&json!({"added": fingerprint}), |_| format!("Added key {fingerprint}\n"));
        }
        Command::Remove { key } => {
            let fingerprint = keyring.remove(&key).map_err(Exit::failure)?;
            output
                .show(&json!({"removed": fingerprint}), |_| format!("Removed key {fingerprint}\n"));
        }
        Command::List => {
            let mut table = Table::new(&["FINGERPRINT", "ADDED", ""]);
            let mut keys = Vec::new();
            for slot in keyring.keys() {
                let current = slot.fingerprint == keyring.current;
                table.row([
                    slot.fingerprint.clone(),
                    show_time(slot.added * 1000),
                    if current { "in use" } else { "" }.into(),
                ]);
                keys.push(json!({"fingerprint": slot.fingerprint, "added_at": slot.added * 1000, "current": current}));
            }
            output.show(&json!({"keys": keys}), |_| table.render());
        }
    }
    Ok(())
}
