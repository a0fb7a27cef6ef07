//! The `packmule` command. Apart from setting a device up and running its agent, all that it does
//! goes through the agent's local API.

mod commands;
mod demo;
mod exit;
mod output;
mod progress;
mod prompt;
mod units;

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, Result};
use clap::Parser;
use packmule_agent::Client;

use crate::{commands::Command, output::Output};

/// Keeps a field team's files alive and moving with no cloud, no server and no steady network.
#[derive(Parser)]
#[command(name = "packmule", version, after_help = exit::HELP, max_term_width = 100)]
struct Arguments {
    /// This device's home folder [default: ~/.local/share/packmule]
    #[arg(long, global = true, env = "PACKMULE_HOME", value_name = "DIR", display_order = 900)]
    home: Option<PathBuf>,
    /// Print one JSON value on standard output
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

/// What every command works with.
struct Session {
    client: Client,
    out: Output,
}

fn main() -> ExitCode {
    let Arguments { home, json, command } = Arguments::parse();
    let out = Output::new(json);
    let outcome = home.map_or_else(default_home, Ok).and_then(|home| {
        let session = Session { client: Client::new(home), out: out.clone() };
        let runtime = tokio::runtime::Runtime::new()?;
        let outcome = runtime.block_on(command.run(&session));
        // Downloads get a moment to clear up. A read of standard input might never end.
        runtime.shutdown_timeout(std::time::Duration::from_secs(1));
        outcome
    });
    exit::report(outcome, &out)
}

fn default_home() -> Result<PathBuf> {
    let data = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let data = data.or_else(|| Some(std::env::home_dir()?.join(".local/share")));
    Ok(data.context("this account has no home folder; name one with --home")?.join("packmule"))
}
