//! Simulator, network lab and benchmarks for Packmule.

mod bench;
mod cachesim;
mod campaign;
mod fleet;
mod image;
mod interrupt;
mod jobs;
mod lab;
mod mobility;
mod netns;
mod network;
mod plot;
mod replay;
mod sim;
mod storage;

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
    /// Simulate placement and repair as batteries drain and devices die
    Storage(storage::Args),
    /// Check the published (k,n) rule against its table, and time the chooser
    Chooser(storage::chooser::Args),
    /// Simulate caching and group copies
    Cache(cachesim::Args),
    /// Compare the scheduler of jobs with random, greedy and exhaustive assignment
    Jobs(jobs::Args),
    /// Play a scenario on real agents in network namespaces
    Lab(lab::Args),
    /// Measure real agents, beside Syncthing, NNCP and Tahoe-LAFS
    Bench(bench::Args),
    /// Inject seeded faults into real agents, and check that nothing is lost
    Campaign(campaign::Args),
    /// Play whole teams in virtual time from a seed, and check what their users were promised
    Sim(sim::Args),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Replay(args) => replay::run(&args),
        Command::Storage(args) => storage::run(&args),
        Command::Chooser(args) => storage::chooser::run(&args),
        Command::Cache(args) => cachesim::run(&args),
        Command::Jobs(args) => jobs::run(&args),
        Command::Lab(args) => lab::run(&args),
        Command::Bench(args) => bench::run(&args),
        Command::Campaign(args) => campaign::run(&args),
        Command::Sim(args) => sim::run(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
