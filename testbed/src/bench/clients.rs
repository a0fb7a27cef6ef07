//! The memory of an agent that has one client, and of one that has fifty at once.

use std::{fs, ops::Range, path::Path};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use packmule_agent::Client;
use tokio::runtime::Runtime;

use super::{
    Args, data,
    figure::{Figures, Target::*, seconds},
    team::{self, Gauge, LIMIT},
};
use crate::interrupt;

const CLIENTS: usize = 50;
/// Enough packs that a transfer reaches its full memory.
const SIZE: u64 = 40 << 20;

pub(super) fn measure(args: &Args, figures: &mut Figures) -> Result<()> {
    // With no cache, the agent has to fetch and decode what it reads.
    let fleet = team::together(args, 3, &["--cache", "0"])?;
    let (device, file) = (&fleet.devices[0], fleet.scratch().join("file"));
    data::large(&file, SIZE / args.shrink)?;
    let (runtime, client, content) = (Runtime::new()?, Client::new(&device.home), fs::read(&file)?);
    let works = [
        ("one client stores 40 MiB", 0..1, 0..0, 48.0),
        ("one reads that", 0..0, 0..1, 48.0),
        ("50 store at once", 1..1 + CLIENTS, 0..0, 100.0),
        ("50 read at once", 0..0, 1..1 + CLIENTS, 100.0),
        ("25 store and 25 read at once", 100..100 + CLIENTS / 2, 1..1 + CLIENTS / 2, 100.0),
    ];
    for (name, puts, gets, most) in works {
        // A new process has a new peak.
        device.stop()?;
        let mut launch = fleet.launch(0);
        launch.flags = vec!["--cache".into(), "0".into()];
        device.start(&launch)?;
        team::wait_for_contacts(device, 2)?;
        let took = seconds(|| runtime.block_on(transfer(&client, &file, &content, puts, gets)))?;
        interrupt::retry(LIMIT, || {
            ensure!(team::reading(device, "/space/custody")? == 0.0, "custody goes on");
            Ok(())
        })?;
        let peak = Gauge::of(device)?.peak_mib()?;
        figures.judge(format!("{name}: peak memory"), peak, "MiB", AtMost(most));
        let code = Gauge::of(device)?.resident_mib()? - Gauge::of(device)?.data_mib()?;
        figures.note("  of that, code", code, "MiB");
        figures.note("  until the last client is done", took, "s");
    }
    Ok(())
}

/// Stores `file` under each number of `puts`, and meanwhile reads those of `gets` back.
async fn transfer(
    client: &Client,
    file: &Path,
    content: &[u8],
    puts: Range<usize>,
    gets: Range<usize>,
) -> Result<()> {
    let put = async |n: usize| Ok(client.put(file, &*n.to_string()).await.map(drop)?);
    let get = async |n: usize| {
        let (mut reading, mut left) = (client.read(&*n.to_string(), ..).await?, Some(content));
        while let Some(bytes) = reading.next().await? {
            left = left.and_then(|left| left.strip_prefix(&bytes[..]));
        }
        ensure!(left.is_some_and(<[u8]>::is_empty), "file {n} came back changed");
        Ok(())
    };
    tokio::try_join!(try_join_all(puts.map(put)), try_join_all(gets.map(get))).map(drop)
}
