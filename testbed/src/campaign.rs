//! The fault campaign: real agents under seeded faults, checked against a plain model.
//!
//! A round is one seed and one new team. It has several spells, each a run of writes and faults
//! that ends with everything mended and every file read back.

mod audit;
mod disk;
mod faults;
mod model;
mod round;
mod settle;
mod site;
mod work;

use std::{collections::BTreeMap, process::Command, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use rustix::thread::UnshareFlags;
use serde::Serialize;

use self::{faults::Fault, round::Round};
use crate::{fleet, interrupt};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The seed of the first round; each further round takes the next
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many rounds to run, each with about 100 faults
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    rounds: u64,
    /// How many spells a round has; one device may lose data in each
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    spells: u32,
    /// Inject only these faults
    #[arg(long, value_name = "FAULTS", value_delimiter = ',', conflicts_with = "without")]
    only: Vec<Fault>,
    /// Leave these faults out
    #[arg(long, value_name = "FAULTS", value_delimiter = ',', hide_possible_values = true)]
    without: Vec<Fault>,
    /// Give the agents disks that ignore fsync, to see the campaign fail
    #[arg(long)]
    lying_disks: bool,
    /// Go on to the next round when one fails
    #[arg(long)]
    keep_going: bool,
    /// Tell each step on standard error
    #[arg(short, long)]
    verbose: bool,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    fleet: fleet::Options,
}

impl Args {
    fn allows(&self, fault: Fault) -> bool {
        (self.only.is_empty() || self.only.contains(&fault)) && !self.without.contains(&fault)
    }
}

/// What a campaign did.
#[derive(Default, Serialize)]
struct Tally {
    rounds: u64,
    faults: u64,
    by_kind: BTreeMap<Fault, u64>,
    /// Kills and power cuts that came while a put was under way.
    during_puts: u64,
    acknowledged_writes: u64,
    /// Writes that an agent called safe, and whose fragments were then looked for on the disks.
    safe_claims: u64,
    /// Writes that were not yet safe when their writer lost data.
    at_stake: u64,
    versions_read_back: u64,
    failed_seeds: Vec<u64>,
    seconds: u64,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    ensure!(Fault::value_variants().iter().any(|&fault| args.allows(fault)), "no fault is left");
    interrupt::catch()?;
    keep_mounts_private()?;
    let (mut tally, started) = (Tally::default(), Instant::now());
    for seed in (0..args.rounds).map(|round| args.seed.wrapping_add(round)) {
        let outcome = Round::new(args, seed, &mut tally)?.run();
        interrupt::check()?;
        tally.rounds += 1;
        match outcome {
            Ok(()) => eprintln!("seed {seed} passed ({} faults so far)", tally.faults),
            Err(error) => {
                eprintln!("seed {seed} FAILED: {error:#}");
                tally.failed_seeds.push(seed);
                if !args.keep_going {
                    break;
                }
            }
        }
    }
    tally.seconds = started.elapsed().as_secs();
    if args.json {
        println!("{}", serde_json::to_string_pretty(&tally)?);
    } else {
        tally.print();
    }
    if let Some(seed) = tally.failed_seeds.first() {
        bail!("a promise was broken; run the round again with --seed {seed} --rounds 1 -v");
    }
    Ok(())
}

impl Tally {
    fn print(&self) {
        println!("{} faults in {} rounds and {} s", self.faults, self.rounds, self.seconds);
        for (fault, count) in &self.by_kind {
            println!("{count:>8} {fault}");
        }
        println!("{} kills and power cuts came during a put", self.during_puts);
        println!(
            "{} writes acknowledged, {} of them not yet safe when their writer lost data",
            self.acknowledged_writes, self.at_stake
        );
        println!("{} writes called safe were checked on the disks", self.safe_claims);
        println!("{} versions read back", self.versions_read_back);
        println!("{} rounds failed", self.failed_seeds.len());
    }
}

/// Moves to a mount namespace of this process's own, so that no mount can outlive it. Threads
/// that are started later share it.
fn keep_mounts_private() -> Result<()> {
    // SAFETY: only unsharing the table of file descriptors is unsound, and it stays shared.
    #[allow(unsafe_code)]
    unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNS) }.context(
        "not allowed to mount the test disks; \
         run this as root, or put `unshare --map-root-user` before the command",
    )?;
    // libfaketime leaves files in /dev/shm when it is killed.
    for args in [&["--make-rprivate", "/"][..], &["-t", "tmpfs", "none", "/dev/shm"]] {
        let status = Command::new("mount").args(args).status().context("cannot run `mount`")?;
        ensure!(status.success(), "`mount {}` failed", args.join(" "));
    }
    Ok(())
}
