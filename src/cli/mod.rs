//! The command line.

mod check;
mod client;
mod commands;
mod config;
mod fill;
mod flags;
mod fleet;
mod key;
mod logging;
mod look;
mod output;
mod remove;
mod serve;
mod uploads;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;

use crate::config::ConfigError;
use commands::Cli;

/// Why a command ends badly.
enum Exit {
    Usage(String),
    Failure(String),
}

impl Exit {
    fn failure(error: impl ToString) -> Self {
        Self::Failure(error.to_string())
    }
}

impl From<ConfigError> for Exit {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.to_string())
    }
}

/// Runs the command that the arguments name.
pub fn main() -> ExitCode {
    let outcome = match Cli::try_parse() {
        Ok(cli) => cli.run(),
        Err(error)
            if !error.use_stderr()
                || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand =>
        {
            error.exit()
        }
        Err(error) => Err(Exit::Usage(one_line(&error))),
    };
    let (code, message) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Exit::Failure(message)) => (1, message),
        Err(Exit::Usage(message)) => (2, message),
    };
    let _ = writeln!(std::io::stderr(), "error: {}", printable(&message));
    ExitCode::from(code)
}

/// clap's complaint and its tip, without the usage text.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines = text
        .lines()
        .map(str::trim)
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
    format!("{}; see --help", lines.join(" ").trim_start_matches("error: ").replace(" tip: ", "; "))
}

/// Files made by another user, such as root, would lock the server out of its own directory.
fn require_owner(dir: &std::path::Path) -> Result<(), Exit> {
    let owner = std::fs::metadata(dir).map(|found| std::os::unix::fs::MetadataExt::uid(&found));
    match owner.ok().filter(|&owner| {
        owner != rustix::process::geteuid().as_raw() && rustix::process::geteuid().is_root()
    }) {
        Some(owner) => Err(Exit::Failure(format!(
            "{} belongs to another user; run this with sudo -u '#{owner}'",
            dir.display()
        ))),
        None => Ok(()),
    }
}

fn runtime() -> Result<tokio::runtime::Runtime, Exit> {
    // On one core, a scheduler for many only costs time.
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    builder.enable_all().max_blocking_threads(64).build().map_err(Exit::failure)
}

/// Unlike `print!`, this does not panic when the reader has gone.
fn print(text: &str) {
    let mut out = std::io::stdout().lock();
    let _ = out.write_all(text.as_bytes()).and_then(|()| out.flush());
}

/// Control characters, line separators and the marks that reorder text.
fn is_unprintable(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text from anywhere, made harmless to a terminal.
fn printable(text: &str) -> String {
    text.chars()
        .map(|letter| {
            if is_unprintable(letter) {
                letter.escape_default().to_string()
            } else {
                letter.to_string()
            }
        })
        .collect()
}
