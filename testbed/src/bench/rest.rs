//! What it costs to have nothing to do.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::{
    Args, data,
    figure::{Figures, Target::*, seconds},
    team::{self, Gauge, LIMIT, reading},
};
use crate::{fleet::Fleet, interrupt, network::Shape};

/// Bytes with their headers, both ways, on the interface of the first device.
fn traffic(fleet: &Fleet) -> Result<f64> {
    fleet.network.traffic(0).map(|traffic| (traffic.sent + traffic.received) as f64)
}

/// Waits until three seconds pass with no more than keep-alives.
fn wait_for_calm(fleet: &Fleet) -> Result<()> {
    interrupt::retry(LIMIT, || {
        let before = traffic(fleet)?;
        interrupt::sleep(Duration::from_secs(3))?;
        ensure!(traffic(fleet)? - before < 1024.0, "the devices are still talking");
        Ok(())
    })
}

pub(super) fn quiet(args: &Args, figures: &mut Figures) -> Result<()> {
    // Six of the eight stay away, so that bundles queue up for them.
    let fleet = team::apart(args, 8)?;
    let ([writer, peer], top) =
        ([&fleet.devices[0], &fleet.devices[1]], fleet.scratch().join("many"));
    let mut launches = [fleet.launch(0), fleet.launch(1)];
    launches[0].peers.clear();
    launches[1].peers = vec![launches[0].listen];
    writer.start(&launches[0])?;
    data::many(&top, 100_000 / args.shrink)?;
    team::ask(writer, &["put", &top.to_string_lossy(), "many"])?;

    let (file, goal) = (top.join("d0/file-0.txt"), (10_000 / args.shrink) as f64);
    let mut name = 0;
    // An eighth of them are for the peer, and go.
    while reading(writer, "/bundles/queued")? < goal * 7.2 / 6.0 {
        name += 1;
        team::ask(writer, &["put", &file.to_string_lossy(), &name.to_string(), "--code", "2/64"])?;
    }
    fleet.network.connect(0, [1], Some(Shape::default()))?;
    let took = seconds(|| {
        peer.start(&launches[1])?;
        interrupt::retry(LIMIT, || fleet.in_sync([0, 1]))
    })?;
    figures.note("a first contact takes in 100,000 files and 2,000 fragments in", took, "s");
    wait_for_calm(&fleet)?;
    peer.stop()?;
    let queued = reading(writer, "/bundles/queued")?;
    ensure!(queued >= goal, "only {queued} bundles are queued");

    let before = traffic(&fleet)?;
    peer.start(&launches[1])?;
    team::wait_for_contacts(peer, 1)?;
    wait_for_calm(&fleet)?;
    let name = format!("a contact with nothing new, at 100,000 files and {queued} bundles");
    figures.judge(name, (traffic(&fleet)? - before) / 1024.0, "KiB", AtMost(32.0));
    Ok(())
}

pub(super) fn idle(args: &Args, figures: &mut Figures) -> Result<()> {
    let fleet = team::apart(args, 9)?;
    for (host, device) in fleet.devices.iter().enumerate() {
        fleet.network.connect(host, 0..host, Some(Shape::default()))?;
        let mut launch = fleet.launch(host);
        (launch.discovery, launch.peers) = (true, Vec::new());
        device.start(&launch)?;
    }
    let (device, file) = (&fleet.devices[0], fleet.scratch().join("file"));
    fleet.devices.iter().try_for_each(|device| team::wait_for_contacts(device, 8))?;
    data::large(&file, 1 << 20)?;
    team::store(device, &file, "file", "4/8")?;
    // What was learnt at the start is saved within this time.
    interrupt::sleep(Duration::from_secs(20) / args.shrink as u32)?;

    let (gauge, span) = (Gauge::of(device)?, (120 / args.shrink).max(1));
    let read = || anyhow::Ok([gauge.cpu_seconds()?, traffic(&fleet)?]);
    let (before, mut written, mut stillness) = (read()?, gauge.written()?, (0, 0));
    for _ in 0..span {
        interrupt::sleep(Duration::from_secs(1))?;
        let earlier = std::mem::replace(&mut written, gauge.written()?);
        stillness.0 = if earlier == written { stillness.0 + 1 } else { 0 };
        stillness.1 = stillness.1.max(stillness.0);
    }
    let after = read()?;
    let [cpu, talk] = [0, 1].map(|at| (after[at] - before[at]) / span as f64);
    figures.judge("idle with eight peers: memory", gauge.resident_mib()?, "MiB", AtMost(16.0));
    figures.note("  of that, data and not code", gauge.data_mib()?, "MiB");
    figures.judge("  share of a core", 100.0 * cpu, "%", AtMost(0.5));
    figures.judge("  traffic, both ways", talk / 1024.0, "KiB/s", AtMost(2.0));
    figures.note("  longest time with no disk write, in two minutes", stillness.1.into(), "s");
    Ok(())
}
