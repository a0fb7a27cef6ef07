//! Contacts from generated mobility, and messages for any trace.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};
use packmule_router::Millis;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{
    millis, positive_duration,
    trace::{Change, Message, Pair, Trace},
};
use crate::mobility::{Field, Mobility, Model};

/// Positions are sampled this often: a few metres on foot.
const STEP: Millis = 5_000;

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    /// Each device walks from one random point to the next
    Waypoint,
    /// Groups do, and some devices commute between them
    Groups,
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Generated mobility")]
pub(super) struct Args {
    /// Generate the contacts in place of reading a trace
    #[arg(long, value_name = "MODEL")]
    mobility: Option<Kind>,
    /// How many devices there are
    #[arg(long, default_value_t = 60, conflicts_with = "events", value_parser = value_parser!(u32).range(2..=100_000))]
    devices: u32,
    /// How long they move
    #[arg(long, default_value = "24h", conflicts_with = "events", value_parser = positive_duration)]
    duration: Duration,
    /// The side of the square field, in metres
    #[arg(long, default_value_t = 5_000.0, conflicts_with = "events", value_parser = metres)]
    side: f64,
    /// How far a radio reaches, in metres
    #[arg(long, default_value_t = 50.0, conflicts_with = "events", value_parser = metres)]
    range: f64,
    /// How many groups there are
    #[arg(long, default_value_t = 6, conflicts_with = "events", value_parser = value_parser!(u32).range(1..=100_000))]
    groups: u32,
    /// How far a member strays from its group's centre, in metres
    #[arg(long, default_value_t = 40.0, conflicts_with = "events", value_parser = metres)]
    radius: f64,
    /// How many of the devices commute between groups
    #[arg(long, default_value_t = 3, conflicts_with = "events")]
    commuters: usize,
}

fn metres(text: &str) -> Result<f64> {
    let metres = text.trim_end_matches('m').trim().parse()?;
    ensure!((0.1..=1e7).contains(&metres), "it must be between 0.1 and 10000000 metres");
    Ok(metres)
}

pub(super) fn contacts(args: &Args, seed: u64) -> Trace {
    let model = match args.mobility {
        Some(Kind::Waypoint) | None => Model::Waypoint,
        Some(Kind::Groups) => Model::Groups {
            groups: args.groups as usize,
            radius: args.radius,
            commuters: args.commuters,
        },
    };
    let devices = args.devices as usize;
    let mut mobility = Mobility::new(Field::walking(model, devices, args.side), seed);
    let mut changes = Vec::new();
    let mut note = |at, up, links: &[Pair], other: &[Pair]| {
        let differing = links.iter().filter(|pair| other.binary_search(pair).is_err());
        changes.extend(differing.map(|&pair| Change { at, pair, up }));
    };
    let (mut before, end) = (Vec::new(), millis(args.duration));
    for at in (0..end).step_by(STEP as usize) {
        let links = mobility.links(args.range);
        note(at, false, &before, &links);
        note(at, true, &links, &before);
        before = links;
        mobility.step(STEP as f64 / 1e3);
    }
    note(end, false, &before, &[]);
    Trace { devices, changes, ..Trace::default() }
}

/// Messages between random pairs, at random times early enough for the trace to outlast their TTL,
/// or in its first half if it is too short for that.
pub(super) fn messages(
    trace: &Trace,
    count: u32,
    size: u64,
    ttl: Millis,
    seed: u64,
) -> Vec<Message> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    // Another stream than the one that moved the devices.
    rng.set_stream(1);
    let start = trace.changes.first().map_or(0, |change| change.at);
    let length = trace.changes.last().map_or(0, |change| change.at) - start;
    let latest = start + length.saturating_sub(ttl).max(length / 2);
    let message = |_| {
        let from = rng.random_range(0..trace.devices);
        let to = (from + rng.random_range(1..trace.devices)) % trace.devices;
        Message { at: rng.random_range(start..=latest), from, to, size }
    };
    let mut messages: Vec<_> = (0..count).map(message).collect();
    messages.sort_by_key(|message| message.at);
    messages
}
