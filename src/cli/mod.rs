//! The command line.

mod check;
mod client;
mod commands;
mod config;
mod connection;
mod exit;
mod flags;
mod fleet;
mod jobs;
mod key;
mod logging;
mod objects;
mod output;
mod process;
mod remove;
mod run;
mod serve;
mod stats;
mod terminal;
mod uploads;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;

use commands::Cli;
use exit::Exit;
use process::require_owner;
use terminal::printable;

/// Runs the command that the arguments name.
pub fn main() -> ExitCode {
    let outcome =
        match Cli::try_parse_from(commands::with_subcommand_first(std::env::args_os().collect())) {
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
        Err(Exit::Code(code)) => return ExitCode::from(code),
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
