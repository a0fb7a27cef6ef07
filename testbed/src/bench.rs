//! Benchmarks of real agents, beside other programs that do the same work.
//!
//! Everything runs in network namespaces of its own, so nothing can leave the machine.

mod clients;
mod data;
mod figure;
mod history;
mod link;
mod parcels;
mod rest;
mod rivals;
mod scale;
mod small;
mod speed;
mod team;
mod two_way;

use anyhow::Result;
use clap::ValueEnum;

use self::figure::Figures;
use crate::{fleet, interrupt};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What to measure [default: everything, which takes about a quarter of an hour]
    works: Vec<Work>,
    /// How many times each timed work is run, in turn with its rivals
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
    rounds: u64,
    /// Divide every size and count by this, to try the benchmark out. Targets are then not judged
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=1000))]
    shrink: u64,
    /// Leave Syncthing, NNCP and Tahoe-LAFS out, even if they are on the PATH
    #[arg(long)]
    alone: bool,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    fleet: fleet::Options,
}

#[derive(Clone, Copy, ValueEnum)]
enum Work {
    /// A large file and many small ones to one peer, beside Syncthing and NNCP
    Pair,
    /// A two-way folder: one saved file, many small ones beside Syncthing, and 100,000 at rest
    TwoWay,
    /// A thousand tiny parcels from a mule
    Parcels,
    /// Storing and reading at 3/7, beside Tahoe-LAFS
    Coded,
    /// The log, traffic and processor time of a 1 kB file on five devices, by itself and in a tree
    Small,
    /// Memory with one client and with fifty at once
    Clients,
    /// How much of a 100 Mbit/s link is payload, with and without loss
    Link,
    /// From a link's appearing to the first payload, with discovery
    Appear,
    /// A contact with nothing new, at 100,000 files and 10,000 bundles
    Quiet,
    /// An idle agent with eight peers
    Idle,
    /// Time and memory for 400 MiB and for 4 GiB
    Bytes,
    /// Time and memory at 100,000 and at 1,000,000 files
    Files,
    /// Three devices and thirty
    Devices,
    /// The log of one file that is rewritten 1,000 times, and a newcomer's traffic
    Rewrites,
    /// What is left of a home after everything is purged
    Purge,
    /// A simulated year of a team of ten: log, index, memory and time to join
    Year,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    interrupt::catch()?;
    let mut figures = Figures::new(args.json, args.shrink == 1);
    let works = if args.works.is_empty() { Work::value_variants() } else { &args.works };
    for work in works {
        let measure = match work {
            Work::Pair => speed::pair,
            Work::TwoWay => two_way::measure,
            Work::Parcels => parcels::measure,
            Work::Coded => speed::coded,
            Work::Small => small::measure,
            Work::Clients => clients::measure,
            Work::Link => link::payload,
            Work::Appear => link::appear,
            Work::Quiet => rest::quiet,
            Work::Idle => rest::idle,
            Work::Bytes => scale::bytes,
            Work::Files => scale::files,
            Work::Devices => scale::devices,
            Work::Rewrites => history::rewrites,
            Work::Purge => history::purge,
            Work::Year => history::year,
        };
        measure(args, &mut figures)?;
    }
    figures.finish()
}
