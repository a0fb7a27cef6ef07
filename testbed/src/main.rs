//! Simulator, network lab and benchmarks for Packmule.

mod mobility;
mod plot;
mod replay;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Simulator, network lab and benchmarks for Packmule.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the router over a contact trace or generated mobility
    Replay(replay::Args),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Replay(args) => replay::run(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
