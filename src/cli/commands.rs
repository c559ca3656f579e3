//! The subcommands, and which function each one runs.

use std::ffi::OsString;

use clap::{Args, CommandFactory, Parser, Subcommand};

use super::client::{Client, Needs};
use super::exit::Exit;
use super::flags::Flags;
use super::output::Output;
use super::process::runtime;
use super::serve::Lifetime;
use super::terminal::print;
use super::{check, config, jobs, key, objects, remove, run, serve, stats, uploads};
use crate::upkeep::JobKind;

/// An encrypting HTTP cache for large files that fetches only the byte ranges it lacks
#[derive(Parser)]
#[command(name = "rangecache", version, max_term_width = 110)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a command with its downloads cached
    #[command(after_help = "Examples:
  rangecache run -- python train.py
  rangecache run --pin deps -- pip download torch
  rangecache run --offline -- pip download torch

If no server runs on the cache directory, one is started, with any flags
of `serve` that are given.")]
    Run(run::Run),
    /// Print the variables that `run` sets, for a shell; it needs a running server
    #[command(after_help = "Example:\n  eval \"$(rangecache env)\"")]
    Env(Local<Nothing>),
    /// Run the proxy
    #[command(after_help = "Examples:
  rangecache serve
    then: mpv http://localhost:7878/https://example.com/film.mp4
  rangecache serve --origin https://example.com --max-size 50GB
    then: curl http://localhost:7878/file
  rangecache serve --origin /a=https://a.example --origin /b=https://b.example

Each flag is also a variable (--max-size is RANGECACHE_MAX_SIZE) and a key in
the --config file (max_size).
-h shows the main flags, and --help all of them.")]
    Serve(Flags<true>),
    /// The server that `run` starts
    #[command(hide = true)]
    ServeRuns(Flags<true>),
    /// Show usage, hit ratios and transfers under way
    #[command(after_help = "Example:\n  rangecache stats --json")]
    Stats(Local<Nothing>),
    /// List cached objects
    #[command(
        after_help = "Examples:\n  rangecache ls '*.mp4' --sort size\n  rangecache ls --pinned --all"
    )]
    Ls(Local<objects::Ls>),
    /// Show one object: which parts are cached, freshness, checksums, headers
    #[command(after_help = "Example:\n  rangecache show /films/a.mp4")]
    Show(Local<One>),
    /// Measure real disk usage
    #[command(after_help = "Example:\n  rangecache du")]
    Du(Local<Nothing>),
    /// Check every block and checksum of one object; exits 1 if it was damaged
    #[command(after_help = "Example:\n  rangecache verify /films/a.mp4")]
    Verify(Local<One>),
    /// Scan the whole cache and mend what is wrong; exits 1 if data was damaged
    #[command(after_help = "Examples:\n  rangecache check\n  rangecache check --data")]
    Check(Local<check::Check>),
    /// Print the XXH64 of a byte range
    #[command(after_help = "Example:\n  rangecache hash /films/a.mp4 --range 0-1023")]
    Hash(Local<check::Hash>),
    /// Fetch objects before they are asked for, and wait until that is done
    #[command(
        after_help = "Examples:\n  rangecache prefetch /films/a.mp4 --range 0-10MB\n  rangecache prefetch --from list.txt"
    )]
    Prefetch(Local<jobs::Prefetch>),
    /// Keep objects available offline, and wait until they are whole
    #[command(
        after_help = "Examples:\n  rangecache pin /films/a.mp4 https://example.com/films/b.mp4\n  rangecache pin --recursive /films/a.m3u8 --rendition 720p"
    )]
    Pin(Local<jobs::Fetch>),
    /// Let pinned objects be evicted again
    #[command(after_help = "Example:\n  rangecache unpin /films/a.mp4")]
    Unpin(Local<jobs::Unpin>),
    /// Remove objects: by name, by pattern, or all under a prefix
    #[command(
        after_help = "Examples:\n  rangecache evict /films/a.mp4 '*.iso'\n  rangecache evict --prefix /films --mark"
    )]
    Evict(Local<remove::Evict>),
    /// Evict the least useful data, down to the low watermark or to a size
    #[command(after_help = "Examples:\n  rangecache purge\n  rangecache purge --to 2GB")]
    Purge(Local<remove::Purge>),
    /// See and steer the writes that have yet to reach their origin
    Uploads(Local<Nested<uploads::Command>>),
    /// Add, remove or list the keys that open the cache
    Key(Local<Nested<key::Command>>),
    /// Replace the certificate authority that `run` and `env` use
    Ca(Local<Nested<run::CaCommand>>),
    /// Write or check a configuration file
    Config(Local<Nested<config::Command>>),
    /// Print the dashboard's address, with its token
    #[command(after_help = "Example:\n  xdg-open \"$(rangecache ui)\"")]
    Ui(Local<Nothing>),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(rangecache completions bash)")]
    Completions { shell: clap_complete::Shell },
    /// Write the man pages, for packaging
    #[command(hide = true)]
    Man { directory: std::path::PathBuf },
}

#[derive(Args)]
struct Local<T: Args> {
    #[command(flatten)]
    own: T,
    #[command(flatten)]
    flags: Flags<false>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    /// Admin listener to use in place of this machine's cache; stats, evict and purge take several
    #[arg(
        long = "node",
        global = true,
        value_name = "URL",
        env = "RANGECACHE_NODES",
        value_delimiter = ','
    )]
    nodes: Vec<String>,
}

#[derive(Args)]
struct Nothing {}

#[derive(Args)]
struct One {
    /// A proxy path or an origin URL
    object: String,
}

#[derive(Args)]
struct Nested<T: Subcommand> {
    #[command(subcommand)]
    command: T,
}

impl<T: Args> Local<T> {
    fn run(
        self,
        needs: Needs,
        command: impl AsyncFnOnce(&Client, T, Output) -> Result<(), Exit>,
    ) -> Result<(), Exit> {
        if self.nodes.len() > 1 {
            return Err(Exit::Usage(
                "this command takes one --node; only stats, evict and purge take several".into(),
            ));
        }
        self.run_on_all(needs, async |clients, own, output| command(&clients[0], own, output).await)
    }

    /// The command gets at least one client.
    fn run_on_all(
        self,
        needs: Needs,
        command: impl AsyncFnOnce(&[Client], T, Output) -> Result<(), Exit>,
    ) -> Result<(), Exit> {
        let config = self.flags.config()?;
        runtime()?.block_on(async {
            let mut clients = self
                .nodes
                .iter()
                .map(|node| Client::remote(&config, node.trim()))
                .collect::<Result<Vec<_>, _>>()?;
            if clients.is_empty() {
                clients.push(Client::local(&config, needs).await?);
            }
            let outcome = command(&clients, self.own, Output { json: self.json }).await;
            for client in clients {
                client.close().await;
            }
            outcome
        })
    }

    fn only_here(self) -> Result<Self, Exit> {
        if self.nodes.is_empty() {
            Ok(self)
        } else {
            Err(Exit::Usage("this command works on this machine's files; leave out --node".into()))
        }
    }
}

impl Cli {
    pub(super) fn run(self) -> Result<(), Exit> {
        use Needs::{Directory, Server};
        match self.command {
            Command::Run(command) => run::run(command),
            Command::Env(local) => {
                let local = local.only_here()?;
                run::env(&local.flags.config()?, Output { json: local.json })
            }
            Command::Ca(local) => run::replace_authority(&local.only_here()?.flags),
            Command::Serve(flags) => serve::run(flags.config()?, Lifetime::UntilStopped),
            Command::ServeRuns(flags) => {
                serve::run(run::server_config(&flags)?, Lifetime::OfItsRuns)
            }
            Command::Stats(local) => local.run_on_all(Directory, async |clients, _, output| {
                stats::stats(clients, output).await
            }),
            Command::Ls(local) => local.run(Directory, objects::ls),
            Command::Show(local) => local.run(Directory, async |client, one, output| {
                objects::show(client, one.object, output).await
            }),
            Command::Du(local) => {
                local.run(Directory, async |client, _, output| stats::du(client, output).await)
            }
            Command::Verify(local) => local.run(Directory, async |client, one, output| {
                check::verify(client, one.object, output).await
            }),
            Command::Check(local) => local.run(Directory, check::check),
            Command::Hash(local) => local.run(Directory, check::hash),
            Command::Prefetch(local) => local.run(Server, async |client, own, output| {
                jobs::fetch(client, JobKind::Prefetch, own.fetch, own.range, output).await
            }),
            Command::Pin(local) => local.run(Server, async |client, objects, output| {
                jobs::fetch(client, JobKind::Pin, objects, None, output).await
            }),
            Command::Unpin(local) => local.run(Directory, jobs::unpin),
            Command::Evict(local) => local.run_on_all(Directory, remove::evict),
            Command::Purge(local) => local.run_on_all(Directory, remove::purge),
            Command::Ui(local) => {
                local.run(Server, async |client, _, output| stats::ui(client, output).await)
            }
            Command::Uploads(local) => {
                let needs = local.own.command.needs();
                local.run(needs, async |client, own, output| {
                    uploads::run(client, own.command, output).await
                })
            }
            Command::Key(local) => {
                let local = local.only_here()?;
                key::run(local.own.command, &local.flags.config()?, Output { json: local.json })
            }
            Command::Config(local) => {
                let local = local.only_here()?;
                config::run(local.own.command, local.flags, local.json)
            }
            Command::Man { directory } => write_man_pages(&directory),
            Command::Completions { shell } => {
                print_completions(shell);
                Ok(())
            }
        }
    }
}

/// Moves the flags that every subcommand takes from before its name to after it.
pub fn with_subcommand_first(mut arguments: Vec<OsString>) -> Vec<OsString> {
    const WITH_VALUE: [&str; 6] =
        ["--config", "--cache-dir", "--key-file", "--admin-token-file", "--ca-file", "--node"];
    let mut place = 1;
    while let Some(argument) = arguments.get(place).map(|argument| argument.to_string_lossy()) {
        place += match argument.split_once('=') {
            Some((flag, _)) if WITH_VALUE.contains(&flag) => 1,
            None if WITH_VALUE.contains(&&*argument) => 2,
            None if argument == "--json" => 1,
            _ => {
                arguments[1..=place].rotate_right(1);
                break;
            }
        };
    }
    arguments
}

fn write_man_pages(directory: &std::path::Path) -> Result<(), Exit> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), directory))
        .map_err(|error| Exit::Failure(format!("cannot write to {}: {error}", directory.display())))
}

fn print_completions(shell: clap_complete::Shell) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "rangecache", &mut script);
    print(&String::from_utf8_lossy(&script));
}
