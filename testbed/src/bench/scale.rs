//! The same work at ten times the size.

use std::{fs, time::Duration};

use anyhow::Result;

use super::{
    Args, data,
    figure::{Figures, Target::*, median, seconds},
    team::{self, Gauge, LIMIT, store},
};
use crate::interrupt;

pub(super) fn bytes(args: &Args, figures: &mut Figures) -> Result<()> {
    for mib in [410, 4096] {
        let fleet = team::together(args, 3, &[])?;
        let (file, back) = (fleet.scratch().join("file"), fleet.scratch().join("back"));
        data::large(&file, (mib << 20) / args.shrink)?;
        data::settle();
        let stored = seconds(|| store(&fleet.devices[0], &file, "/file", "2/3"))?;
        interrupt::retry(LIMIT, || fleet.devices[2].ask(&["stat", "/file"]))?;
        let read = seconds(|| {
            team::ask(
                &fleet.devices[2],
                &["get", "/file", &back.to_string_lossy(), "--wait", "30m"],
            )
        })?;
        data::check_same(&file, &back)?;
        figures.note(format!("{mib} MiB at 2/3: stored"), stored, "s");
        figures.note("  read", read, "s");
        figures.judge("  peak memory", team::peak_mib(&fleet.devices)?, "MiB", AtMost(80.0));
        interrupt::sleep(Duration::from_secs(30) / args.shrink as u32)?;
        let writer = Gauge::of(&fleet.devices[0])?;
        figures.note("  the writer's memory half a minute later", writer.resident_mib()?, "MiB");
    }
    Ok(())
}

pub(super) fn files(args: &Args, figures: &mut Figures) -> Result<()> {
    for count in [100_000, 1_000_000] {
        let fleet = team::together(args, 2, &[])?;
        let ([writer, peer], top) =
            ([&fleet.devices[0], &fleet.devices[1]], fleet.scratch().join("many"));
        peer.stop()?;
        data::many(&top, count / args.shrink)?;
        data::settle();
        let stored = seconds(|| {
            team::ask(writer, &["put", &top.to_string_lossy(), "many", "--code", "1/2"])
        })?;
        figures.note(format!("{count} files: stored alone"), stored, "s");
        let taken_in = seconds(|| {
            peer.start(&fleet.launch(1))?;
            interrupt::retry(LIMIT, || fleet.in_sync([0, 1]))
        })?;
        figures.note("  taken in by a device that had none", taken_in, "s");
        interrupt::retry(LIMIT, || {
            let safe = team::reading(writer, "/files/safe")?;
            anyhow::ensure!(safe >= (count / args.shrink) as f64, "not all are safe");
            Ok(())
        })?;
        figures.judge("  peak memory", team::peak_mib(&fleet.devices)?, "MiB", AtMost(80.0));

        for command in [&["ls", "many/d0"][..], &["stat", "many/d0/file-0.txt"], &["status"]] {
            let times = (0..5)
                .map(|_| seconds(|| team::ask(writer, command)))
                .collect::<Result<Vec<_>>>()?;
            figures.judge(
                format!("  {}", command.join(" ")),
                1000.0 * median(times),
                "ms",
                AtMost(50.0),
            );
        }
        for command in [["find", "file-0.*"], ["du", "many"]] {
            let took = seconds(|| team::ask(writer, &command))?;
            figures.note(format!("  {}", command.join(" ")), took, "s");
        }
        figures.judge("  peak memory then", Gauge::of(writer)?.peak_mib()?, "MiB", AtMost(80.0));
        writer.stop()?;
        data::forget(&writer.home.join("directory.redb"))?;
        let start = || seconds(|| writer.start(&fleet.launch(0)));
        figures.judge("  start-up, as after a boot", start()?, "s", AtMost(1.0));
        writer.stop()?;
        figures.judge("  start-up, with the index in the page cache", start()?, "s", AtMost(1.0));
        figures.note("  memory then", Gauge::of(writer)?.resident_mib()?, "MiB");
        writer.kill();
        figures.judge("  start-up after kill -9", start()?, "s", AtMost(1.0));
        fs::remove_dir_all(top)?;
    }
    Ok(())
}

pub(super) fn devices(args: &Args, figures: &mut Figures) -> Result<()> {
    for count in [3, 30] {
        let fleet = team::together(args, (count / args.shrink as usize).max(3), &[])?;
        let file = fleet.scratch().join("file");
        data::large(&file, (64 << 20) / args.shrink)?;
        interrupt::sleep(Duration::from_secs(3))?;
        let cpu = || {
            fleet.devices.iter().map(|device| Gauge::of(device)?.cpu_seconds()).sum::<Result<f64>>()
        };
        let before = cpu()?;
        let stored = seconds(|| store(&fleet.devices[0], &file, "/file", "2/3"))?;
        interrupt::retry(LIMIT, || fleet.in_sync(0..fleet.devices.len()))?;
        figures.note(format!("{count} devices: 64 MiB stored at 2/3"), stored, "s");
        figures.note("  processor time of them all, until all know", cpu()? - before, "s");
        figures.note("  peak memory", team::peak_mib(&fleet.devices)?, "MiB");
    }
    Ok(())
}
