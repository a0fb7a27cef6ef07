//! What a small file costs a team of five, when it is written by itself and as part of a tree.

use std::{fs, time::Duration};

use anyhow::{Result, ensure};
use packmule_agent::{Client, api::State};
use tokio::runtime::Runtime;

use super::{
    Args, data,
    figure::{Figures, Target::*},
    team::{self, Gauge, LIMIT},
};
use crate::{fleet::Fleet, interrupt, network::Shape};

const DEVICES: usize = 5;
const FILES: u64 = 1000;
const SIZE: u64 = 1000;

/// Bytes of one device's log, bytes that all have sent, and milliseconds of all their processors.
fn spent(fleet: &Fleet) -> Result<[f64; 3]> {
    let (mut sent, mut cpu) = (0.0, 0.0);
    for (host, device) in fleet.devices.iter().enumerate() {
        sent += fleet.network.traffic(host)?.sent as f64;
        cpu += 1000.0 * Gauge::of(device)?.cpu_seconds()?;
    }
    Ok([team::reading(&fleet.devices[0], "/log/bytes")?, sent, cpu])
}

pub(super) fn measure(args: &Args, figures: &mut Figures) -> Result<()> {
    let fleet = team::apart(args, DEVICES)?;
    for (host, device) in fleet.devices.iter().enumerate() {
        fleet.network.connect(host, 0..host, Some(Shape::default()))?;
        device.start(&fleet.launch(host))?;
    }
    fleet.devices.iter().try_for_each(|device| team::wait_for_contacts(device, DEVICES - 1))?;
    let (top, count) = (fleet.scratch().join("small"), FILES / args.shrink);
    fs::create_dir(&top)?;
    let names: Vec<_> = (0..count).map(|n| format!("file-{n}.txt")).collect();
    names.iter().try_for_each(|name| data::large(&top.join(name), SIZE))?;
    // New contacts look for a larger MTU, which is not the files' traffic.
    interrupt::sleep(Duration::from_secs(3))?;

    let (runtime, client) = (Runtime::new()?, Client::new(&fleet.devices[0].home));
    let cost = |folder: &str, files: usize, write: &dyn Fn() -> Result<()>| {
        let before = spent(&fleet)?;
        write()?;
        let stat = runtime.block_on(client.wait_until_safe(folder, LIMIT))?;
        ensure!(stat.state == State::Safe && stat.files.safe == files as u64, "not all are safe");
        interrupt::retry(LIMIT, || {
            ensure!(team::reading(&fleet.devices[0], "/space/custody")? == 0.0, "custody goes on");
            fleet.in_sync(0..DEVICES)
        })?;
        let after = spent(&fleet)?;
        Ok([0, 1, 2].map(|at| (after[at] - before[at]) / files as f64))
    };
    let one_by_one = |folder: &str, names: &[String], pause: Duration| {
        cost(folder, names.len(), &|| {
            names.iter().try_for_each(|name| {
                runtime.block_on(client.put(top.join(name), &*format!("{folder}/{name}")))?;
                interrupt::sleep(pause)
            })
        })
    };

    let in_tree = || Ok(runtime.block_on(client.put(&top, "tree")).map(drop)?);
    let [log, in_tree, cpu] = cost("tree", names.len(), &in_tree)?;
    figures.note("a 1 kB file in a tree, on five devices: log", log, "bytes");
    figures.note("  traffic", in_tree, "bytes");
    figures.note("  processor time of them all", cpu, "ms");

    let [log, sent, cpu] = one_by_one("single", &names, Duration::ZERO)?;
    figures.judge("written by itself, one after another: log", log, "bytes", AtMost(600.0));
    figures.note("  traffic", sent, "bytes");
    figures.judge("  over that of a file in a tree", sent / in_tree, "times", AtMost(2.0));
    figures.judge("  processor time of them all", cpu, "ms", AtMost(5.0));

    let few = &names[..names.len().div_ceil(10)];
    let [log, sent, cpu] = one_by_one("slow", few, Duration::from_millis(100))?;
    figures.note("with a tenth of a second between them: log", log, "bytes");
    figures.note("  traffic", sent, "bytes");
    figures.note("  processor time of them all", cpu, "ms");
    Ok(())
}
