//! `run`, `env` and `ca`.

mod child;
mod server;
mod variables;

use std::ffi::OsString;
use std::io::Write;

use clap::{Args, Subcommand};

use super::client::{Client, Needs};
use super::exit::Exit;
use super::flags::Flags;
use super::output::Output;
use super::process::{require_owner, runtime};
use super::terminal::printable;
use crate::config::{Config, show_size};
use crate::server::runs::{Grant, Wish};
use crate::store::Store;
use server::Session;

#[derive(Args)]
#[command(mut_arg("offline", |flag| flag.require_equals(true).help("Use no network: answer from pins and the cache")))]
#[command(mut_args(|flag| match flag.get_id().as_str() {
    "listen" | "socket" | "write_back" | "s3_listen" | "origin" => flag.hide_short_help(true),
    _ => flag,
}))]
pub struct Run {
    /// Pin all that the command reads under this name; with --offline, replay only that pin
    #[arg(long, value_name = "NAME")]
    pin: Option<String>,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    flags: Flags<true>,
}

#[derive(Subcommand)]
pub enum CaCommand {
    /// Make a new one; shells that were set up by `env` must run it again
    #[command(after_help = "Example:\n  rangecache ca replace")]
    Replace,
}

fn say(text: &str) {
    let _ = writeln!(std::io::stderr(), "rangecache: {}", printable(text));
}

pub fn server_config(flags: &Flags<true>) -> Result<Config, Exit> {
    let located = flags.config()?;
    require_owner(&located.cache_dir)?;
    let last_run = Store::last_run(&located.cache_dir, &located.key_file).ok();
    Ok(flags.config_for_runs(last_run.as_deref())?)
}

pub fn run(Run { pin, command, flags }: Run) -> Result<(), Exit> {
    let config = flags.config()?;
    let surroundings = variables::surroundings(&config)?;
    let line = command.join(" ".as_ref());
    let wish = Wish {
        surroundings,
        command: xxhash_rust::xxh64::xxh64(line.as_encoded_bytes(), 0),
        pin,
        offline: config.offline,
    };
    runtime()?.block_on(async {
        let session = Session::begin(&config, flags.for_shared_server(), &wish).await?;
        if let Some(flag) = flags.first_for_server().filter(|_| !session.started_server()) {
            say(&format!("--{flag} has no effect, as a server with its own settings is running"));
        }
        let code = match variables::for_command(&config, &wish.surroundings, &session.grant) {
            Ok(variables) => child::run(&command, variables).await,
            Err(exit) => Err(exit),
        };
        let (summary, mut code) = (session.end(&config).await, code?);
        let pin_error = match &summary {
            Ok(summary) => summary.pin_error.as_ref(),
            Err(refusal) => wish.pin.as_ref().filter(|_| !wish.offline).map(|_| &refusal.detail),
        };
        if let Some(cause) = pin_error {
            say(&format!("nothing was pinned: {cause}"));
            code = code.max(1);
        }
        match summary {
            Ok(summary) => {
                summary.hints.iter().for_each(|hint| say(hint));
                let [cached, fetched] =
                    [summary.cached_bytes, summary.fetched_bytes].map(show_size);
                say(&format!("{cached} from the cache, {fetched} from the network"));
            }
            Err(refusal) => say(&refusal.detail),
        }
        if code == 0 { Ok(()) } else { Err(Exit::Code(code)) }
    })
}

pub fn env(config: &Config, output: Output) -> Result<(), Exit> {
    let surroundings = variables::surroundings(config)?;
    let grant: Grant = runtime()?.block_on(async {
        Ok::<_, Exit>(
            Client::local(config, Needs::Server).await?.post("/local/env", &surroundings).await?,
        )
    })?;
    output.show(&variables::for_command(config, &surroundings, &grant)?, |variables| {
        let export = |(name, value): (&&str, &String)| {
            format!("export {name}='{}'\n", value.replace('\'', r"'\''"))
        };
        variables.iter().map(export).collect()
    });
    Ok(())
}

pub fn replace_authority(flags: &Flags<false>) -> Result<(), Exit> {
    let config = flags.config()?;
    runtime()?.block_on(async {
        let session = Session::begin(&config, flags.for_shared_server(), &Wish::default()).await?;
        let replaced = session.client.post::<()>("/local/ca", &()).await;
        session.end(&config).await?;
        replaced?;
        super::terminal::print(
            "Replaced the CA. Run `rangecache env` again in any shell that uses it.\n",
        );
        Ok(())
    })
}
