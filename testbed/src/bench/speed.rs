//! Storing and reading on loopback, in turn with the rivals.

use std::fs;

use anyhow::Result;

use super::{
    Args, data,
    figure::{Figures, Target::*, median, ratio, seconds},
    rivals::{Nncp, Syncthing, Tahoe},
    team::{self, reading, store},
};

const LARGE: u64 = 256 << 20;
const SMALL_FILES: u64 = 5000;

pub(super) fn pair(args: &Args, figures: &mut Figures) -> Result<()> {
    let fleet = team::together(args, 2, &[])?;
    let (writer, scratch) = (&fleet.devices[0], fleet.scratch());
    let (syncthing, nncp) = (Syncthing::start(args, scratch)?, Nncp::start(args, scratch)?);
    if let Some(gauge) = syncthing.as_ref().and_then(|rival| rival.gauges().next()) {
        figures.note("Syncthing's memory when idle", gauge.resident_mib()?, "MiB");
    }

    let [mut ours, mut synced, mut called] = [const { Vec::new() }; 3];
    for round in 0..args.rounds {
        let top = scratch.join(format!("large{round}"));
        let file = top.join("file");
        fs::create_dir(&top)?;
        data::large(&file, LARGE / args.shrink)?;
        data::settle();
        ours.push(seconds(|| store(writer, &file, &format!("large{round}"), "1/2"))?);
        called.extend(nncp.as_ref().map(|rival| rival.send(&file)).transpose()?);
        synced.extend(
            syncthing.as_ref().map(|rival| rival.sync(&top, &["file".into()])).transpose()?,
        );
    }
    figures.note("256 MiB to one peer", median(ours.clone()), "s");
    for (rival, times, most) in [("Syncthing", synced, 0.65), ("NNCP", called, 0.5)] {
        if !times.is_empty() {
            figures.note(format!("  {rival}"), median(times.clone()), "s");
            figures.judge(
                format!("  our time over that of {rival}"),
                ratio(&ours, &times),
                "times",
                AtMost(most),
            );
        }
    }

    let [mut ours, mut synced] = [const { Vec::new() }; 2];
    let (count, logged) = (SMALL_FILES / args.shrink, reading(writer, "/log/bytes")?);
    for round in 0..args.rounds {
        let top = scratch.join(format!("small{round}"));
        let files = data::small(&top, count)?;
        data::settle();
        ours.push(seconds(|| store(writer, &top, &format!("small{round}"), "1/2"))?);
        synced.extend(syncthing.as_ref().map(|rival| rival.sync(&top, &files)).transpose()?);
    }
    figures.note("5,000 files of 4 KiB to one peer", median(ours.clone()), "s");
    if !synced.is_empty() {
        figures.note("  Syncthing", median(synced.clone()), "s");
        figures.judge(
            "  our speed over that of Syncthing",
            ratio(&synced, &ours),
            "times",
            AtLeast(15.0),
        );
    }
    let each = (reading(writer, "/log/bytes")? - logged) / (count * args.rounds) as f64;
    figures.judge("log for each small file", each, "bytes", AtMost(600.0));
    figures.note("our peak memory in those", team::peak_mib(&fleet.devices)?, "MiB");
    if let Some(rival) = &syncthing {
        let peaks = rival.gauges().map(team::Gauge::peak_mib).collect::<Result<Vec<_>>>()?;
        figures.note("  Syncthing", peaks.into_iter().fold(0.0, f64::max), "MiB");
    }
    Ok(())
}

pub(super) fn coded(args: &Args, figures: &mut Figures) -> Result<()> {
    let fleet = team::together(args, 7, &[])?;
    let tahoe = Tahoe::start(args, fleet.scratch())?;
    let (file, back, len) =
        (fleet.scratch().join("file"), fleet.scratch().join("back"), LARGE / args.shrink);
    let [mut stored, mut read] = [const { [Vec::new(), Vec::new()] }; 2];
    for round in 0..args.rounds {
        let path = format!("/file{round}");
        data::large(&file, len)?;
        data::settle();
        stored[0].push(seconds(|| store(&fleet.devices[0], &file, &path, "3/7"))?);
        // Another device than the writer, which has only its own fragment of each pack.
        let reader = &fleet.devices[1 + round as usize % 6];
        crate::interrupt::retry(team::LIMIT, || reader.ask(&["stat", &path]))?;
        data::settle();
        read[0].push(seconds(|| {
            team::ask(reader, &["get", &path, &back.to_string_lossy(), "--wait", "30m"])
        })?);
        data::check_same(&file, &back)?;
        if let Some((storing, reading)) =
            tahoe.as_ref().map(|rival| rival.store_and_read(&file)).transpose()?
        {
            stored[1].push(storing);
            read[1].push(reading);
        }
        [&file, &back].iter().try_for_each(fs::remove_file)?;
    }
    for (what, [ours, theirs], least) in [("stored", stored, 5.0), ("read", read, 10.0)] {
        figures.note(format!("256 MiB at 3/7, {what}"), median(ours.clone()), "s");
        if !theirs.is_empty() {
            figures.note("  Tahoe-LAFS", median(theirs.clone()), "s");
            figures.judge(
                "  our speed over that of Tahoe-LAFS",
                ratio(&theirs, &ours),
                "times",
                AtLeast(least),
            );
        }
    }
    let mut kept = 0.0;
    for device in &fleet.devices {
        kept += reading(device, "/space/held")? + reading(device, "/log/bytes")?;
    }
    let beyond = 100.0 * (kept / ((len * args.rounds) as f64 * 7.0 / 3.0) - 1.0);
    figures.judge("stored beyond n/k, with seven copies of the log", beyond, "%", AtMost(2.0));
    figures.note("our peak memory in those", team::peak_mib(&fleet.devices)?, "MiB");
    Ok(())
}
