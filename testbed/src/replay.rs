//! `replay`: the router, driven by a contact trace.

/// Options of `replay`.
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_: &Args) -> anyhow::Result<()> {
    anyhow::bail!("replay is not built yet")
}
