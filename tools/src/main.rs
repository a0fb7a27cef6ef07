//! The `packmule` command. Apart from setting a device up and running its agent, all that it does
//! goes through the agent's local API.

mod commands;
mod dav;
mod demo;
mod exit;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod heap;
mod login;
mod metrics;
#[cfg(target_os = "linux")]
mod mount;
mod output;
mod progress;
mod prompt;
mod s3;
mod units;
mod volume;
mod web;

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use packmule_agent::{Client, api::ErrorKind};

use crate::{commands::Command, output::Output};

const DEFAULT_HOME: &str = match (cfg!(windows), cfg!(target_os = "macos")) {
    (true, _) => r"%LOCALAPPDATA%\packmule",
    (_, true) => "~/Library/Application Support/packmule",
    _ => "~/.local/share/packmule",
};

/// Keeps a field team's files alive and moving with no cloud, no server and no steady network.
#[derive(Parser)]
#[command(name = "packmule", version, after_help = exit::HELP, max_term_width = 100)]
struct Arguments {
    #[arg(help = format!("This device's home folder [default: {DEFAULT_HOME}]"))]
    #[arg(long, global = true, env = "PACKMULE_HOME", value_name = "DIR", display_order = 900)]
    home: Option<PathBuf>,
    /// Print one JSON value on standard output
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    /// Run status, bundles or a file command on this device, which is in contact and allows it
    #[arg(long = "device", global = true, value_name = "NAME", display_order = 900)]
    through: Option<String>,
    #[command(subcommand)]
    command: Command,
}

/// What every command works with.
struct Session {
    client: Client,
    out: Output,
}

fn main() -> ExitCode {
    packmule_env::system::prepare_process();
    let Arguments { home, json, through, command } = Arguments::parse();
    let out = Output::new(json);
    let outcome = home.map_or_else(default_home, Ok).and_then(|home| {
        let mut session = Session { client: Client::new(home), out: out.clone() };
        let runtime = runtime()?;
        let outcome = runtime.block_on(async {
            if let Some(device) = through {
                let only = "--device is only for status, bundles and the file commands";
                ensure!(command.can_go_through(), exit::error(ErrorKind::Invalid, only));
                session.client = session.client.through(&device).await?;
            }
            command.run(&session).await
        });
        // Downloads get a moment to clear up. A read of standard input might never end.
        runtime.shutdown_timeout(std::time::Duration::from_secs(1));
        outcome
    });
    exit::report(outcome, &out)
}

/// The heavy work is on blocking threads. Async threads beyond a few mostly wake each other.
fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let workers = (cores / 2).clamp(1, 4);
    tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()
}

fn default_home() -> Result<PathBuf> {
    let data = dirs::data_local_dir();
    Ok(data.context("this account has no home folder; name one with --home")?.join("packmule"))
}
