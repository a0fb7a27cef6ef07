//! Whole teams of agents in virtual time, played from a seed.

mod disk;
mod engine;

use anyhow::{Result, bail};

/// The arguments of `sim`.
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_: &Args) -> Result<()> {
    bail!("the simulator has no workload yet")
}
