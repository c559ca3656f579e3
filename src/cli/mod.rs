//! The command line.

mod config;
mod flags;
mod key;
mod logging;
mod output;
mod serve;

use std::io::Write;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{Args, Parser, Subcommand};

use crate::config::ConfigError;
use flags::Flags;
use output::Output;

/// An encrypting HTTP cache for large files that fetches only the byte ranges it lacks
#[derive(Parser)]
#[command(name = "rangecache", version, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy
    #[command(after_help = "Examples:
  rangecache serve                                  then: mpv http://localhost:7878/https://host/film.mp4
  rangecache serve --origin https://example.com     then: curl http://localhost:7878/file
  rangecache serve --origin /a=https://a.example --origin /b=https://b.example --max-size 50GB

Each flag is also a variable (--max-size is RANGECACHE_MAX_SIZE) and a key in the --config file (max_size).")]
    Serve(Flags<true>),
    /// Add, remove or list the keys that open the cache
    Key(Local<Nested<key::Command>>),
    /// Write or check a configuration file
    Config(Local<Nested<config::Command>>),
}

/// A command with the options that find the cache on this machine.
#[derive(Args)]
struct Local<T: Args> {
    #[command(flatten)]
    command: T,
    #[command(flatten)]
    flags: Flags<false>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Args)]
struct Nested<T: Subcommand> {
    #[command(subcommand)]
    command: T,
}

fn run(command: Command) -> Result<(), Exit> {
    match command {
        Command::Serve(flags) => serve::run(flags.config()?),
        Command::Key(local) => {
            key::run(local.command.command, &local.flags.config()?, Output { json: local.json })
        }
        Command::Config(local) => config::run(local.command.command, local.flags, local.json),
    }
}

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

pub fn main() -> ExitCode {
    let outcome = match Cli::try_parse() {
        Ok(cli) => run(cli.command),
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
