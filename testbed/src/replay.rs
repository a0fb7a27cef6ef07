//! `replay`: the real router, driven by a contact trace in virtual time.

mod file;
#[cfg(test)]
mod fuzz;
mod generate;
mod links;
mod parse;
mod report;
mod trace;
mod world;

use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::value_parser;
use packmule_router::{Config, Millis, Strategy};

use report::Report;
use world::{Setup, World};

/// How many messages a trace without any is given.
const DEFAULT_MESSAGES: u32 = 1_000;

/// Options of `replay`.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A ONE event list or a SocioPatterns file: plain, gzip or zip; - is standard input
    #[arg(required_unless_present = "mobility", conflicts_with = "mobility")]
    events: Option<PathBuf>,
    /// direct, spray, guided or epidemic; several, with commas between, are compared
    #[arg(long, value_delimiter = ',', default_value = "guided")]
    router: Vec<Strategy>,
    /// The copies that each message has [default: 8, and for guided more if there is enough to spare]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    copies: Option<u16>,
    /// How long a message lives
    #[arg(long, default_value = "72h", value_parser = positive_duration)]
    ttl: Duration,
    /// The bytes a link moves in a second, such as 250kB [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = positive_size)]
    bandwidth: Option<u64>,
    /// The bytes a device carries for others [default: no limit]
    #[arg(long, value_name = "SIZE")]
    buffer: Option<ByteSize>,
    /// Keep guided from using live paths of several hops, as the baselines are kept
    #[arg(long)]
    no_live_paths: bool,
    /// Generate this many messages in place of the trace's own [default: 1000 if it has none]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u32).range(1..=1_000_000))]
    messages: Option<u32>,
    /// The size of a generated message
    #[arg(long, value_name = "SIZE", default_value = "1kB")]
    size: ByteSize,
    /// Seeds generated messages and mobility
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Plot deliveries against latency into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    generated: generate::Args,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let (name, mut trace) = match &args.events {
        Some(path) => {
            let trace = file::read(path).and_then(|text| parse::parse(&text));
            let name = path.file_name().unwrap_or_default().display().to_string();
            (name, trace.with_context(|| format!("cannot replay {}", path.display()))?)
        }
        None => ("generated mobility".to_owned(), generate::contacts(&args.generated, args.seed)),
    };
    ensure!(trace.devices >= 2, "{name} has no contacts and no messages");
    let ttl = millis(args.ttl);
    if let Some(count) = args.messages.or(trace.messages.is_empty().then_some(DEFAULT_MESSAGES)) {
        trace.messages = generate::messages(&trace, count, args.size.as_u64(), ttl, args.seed);
    }

    let replay = |&strategy: &Strategy| {
        let mut config = Config::default();
        (config.strategy, config.adapts_copies) = (strategy, args.copies.is_none());
        config.copies = args.copies.unwrap_or(config.copies);
        config.spool_bytes = args.buffer.map_or(u64::MAX, |buffer| buffer.as_u64());
        let live_paths = strategy == Strategy::Guided && !args.no_live_paths;
        let setup = Setup { config, ttl, bandwidth: args.bandwidth, live_paths };
        Ok(Report::new(&trace, &setup, World::new(&trace, setup).run()?))
    };
    let reports = args.router.iter().map(replay).collect::<Result<Vec<_>>>()?;

    if let Some(path) = &args.svg {
        let svg = report::plot(&name, &reports).to_string();
        fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let text = match (args.json, reports.as_slice()) {
        (true, [only]) => serde_json::to_string_pretty(only)?,
        (true, several) => serde_json::to_string_pretty(several)?,
        (false, all) => report::table(all),
    };
    writeln!(io::stdout(), "{text}").context("cannot print the results")
}

fn millis(duration: Duration) -> Millis {
    duration.as_millis().try_into().unwrap_or(Millis::MAX)
}

fn positive_duration(text: &str) -> Result<Duration> {
    let duration = humantime::parse_duration(text)?;
    ensure!(millis(duration) > 0, "it must be at least 1ms");
    Ok(duration)
}

fn positive_size(text: &str) -> Result<u64> {
    let size: ByteSize = text.trim_end_matches("/s").parse().map_err(anyhow::Error::msg)?;
    ensure!(size.as_u64() > 0, "it must be at least one byte");
    Ok(size.as_u64())
}

/// Two devices of a trace file meeting or parting.
pub(crate) struct Contact {
    pub(crate) at: Duration,
    pub(crate) between: [String; 2],
    pub(crate) up: bool,
}

/// The contacts in a trace file, in order of time.
pub(crate) fn contacts(path: &Path) -> Result<Vec<Contact>> {
    let trace = parse::parse(&file::read(path)?)?;
    let contacts = trace.changes.iter().map(|change| Contact {
        at: Duration::from_millis(change.at),
        between: [change.pair.0, change.pair.1].map(|node| trace.names[node].clone()),
        up: change.up,
    });
    Ok(contacts.collect())
}
