//! Two-way folders on loopback, and at rest.

use std::{fs, path::Path, time::Duration};

use anyhow::{Context, Result};

use super::{
    Args, data,
    figure::{Figures, Target::*, median, ratio, seconds},
    rivals::Syncthing,
    team::{self, Gauge, reading, until},
};
use crate::{fleet::Device, interrupt};

pub(super) fn measure(args: &Args, figures: &mut Figures) -> Result<()> {
    between_two(args, figures)?;
    at_rest(args, figures)
}

fn follow(device: &Device, folder: &Path, path: &str, flags: &[&str]) -> Result<()> {
    let folder = folder.to_string_lossy();
    team::ask(device, &[&["watch", "add", &folder, path, "--two-way"], flags].concat()).map(drop)
}

fn wait_until_idle(device: &Device) -> Result<()> {
    while device.status()?["watches"][0]["state"] == "working" {
        interrupt::sleep(Duration::from_millis(200))?;
    }
    Ok(())
}

fn between_two(args: &Args, figures: &mut Figures) -> Result<()> {
    let fleet = team::together(args, 2, &[])?;
    let ([writer, reader], scratch) = ([&fleet.devices[0], &fleet.devices[1]], fleet.scratch());
    let (here, there) = (scratch.join("here"), scratch.join("there"));
    let settle = || {
        [writer, reader].into_iter().try_for_each(wait_until_idle)?;
        interrupt::retry(team::LIMIT, || fleet.in_sync([0, 1]))
    };
    follow(writer, &here, "/docs", &[])?;
    settle()?;
    follow(reader, &there, "/docs", &[])?;
    settle()?;

    let mut slowest = 0f64;
    for nth in 0..10 {
        let (from, to) = if nth % 2 == 0 { (&here, &there) } else { (&there, &here) };
        data::large(&from.join("saved"), 100_000)?;
        let saved = fs::read(from.join("saved"))?;
        let has_come = || fs::read(to.join("saved")).is_ok_and(|it| it == saved);
        slowest = slowest.max(seconds(|| until(has_come))?);
        settle()?;
    }
    let name = "two-way: a saved file shows on the other, slowest of ten";
    figures.judge(name, slowest, "s", AtMost(2.0));

    let syncthing = Syncthing::start(args, scratch)?;
    let [mut ours, mut theirs] = [const { Vec::new() }; 2];
    for round in 0..args.rounds {
        let name = format!("small{round}");
        let files = data::small(&scratch.join(&name), 5000 / args.shrink)?;
        let copy = scratch.join(format!("copy{round}"));
        data::small(&copy, 5000 / args.shrink)?;
        interrupt::sleep(Duration::from_secs(1))?;
        data::settle();
        // Both are timed from a request to scan, which leaves out their watchers' delays.
        fs::rename(scratch.join(&name), here.join(&name))?;
        let (top, mut awaited) = (there.join(&name), files.iter().peekable());
        ours.push(seconds(|| {
            follow(writer, &here, "/docs", &[])?;
            until(|| {
                while awaited.next_if(|file| top.join(file).exists()).is_some() {}
                awaited.peek().is_none()
            })
        })?);
        files
            .iter()
            .try_for_each(|file| data::check_same(&here.join(&name).join(file), &top.join(file)))?;
        settle()?;
        theirs.extend(syncthing.as_ref().map(|rival| rival.sync(&copy, &files)).transpose()?);
        // Each round starts with an empty folder, since a scan goes through all of it.
        fs::remove_dir_all(here.join(&name))?;
        until(|| !top.exists())?;
        settle()?;
    }
    figures.note("two-way: 5,000 files of 4 KiB, from folder to folder", median(ours.clone()), "s");
    if !theirs.is_empty() {
        figures.note("  Syncthing", median(theirs.clone()), "s");
        let name = "  our speed over that of Syncthing";
        figures.judge(name, ratio(&theirs, &ours), "times", AtLeast(5.0));
    }
    Ok(())
}

fn at_rest(args: &Args, figures: &mut Figures) -> Result<()> {
    let fleet = team::together(args, 1, &[])?;
    let (device, top) = (&fleet.devices[0], fleet.scratch().join("many"));
    for nth in 0..100_000 / args.shrink {
        let folder = top.join(format!("d{}", nth / 1000));
        fs::create_dir_all(&folder)?;
        fs::write(folder.join(format!("f{nth}")), nth.to_string())?;
    }
    follow(device, &top, "/many", &["--scan-every", "1s"])?;
    let scan_twice = || {
        let goal = reading(device, "/watches/0/scans")? + 2.0;
        while reading(device, "/watches/0/scans")? < goal {
            interrupt::sleep(Duration::from_millis(200))?;
        }
        anyhow::Ok(())
    };
    scan_twice()?;
    scan_twice()?;
    let home = device
        .command("")
        .get_envs()
        .find(|it| it.0 == "PACKMULE_HOME")
        .and_then(|it| Some(it.1?.to_owned()));
    let home = home.context("the device has no home")?;
    let stamps = || {
        let files = fs::read_dir(&home)?.flatten().filter(|file| {
            let name = file.file_name().to_string_lossy().into_owned();
            name.starts_with("watch") || name == "log" || name == "directory.redb"
        });
        let stamp = |file: fs::DirEntry| Ok((file.path(), file.metadata()?.modified()?));
        files.map(stamp).collect::<Result<Vec<_>>>()
    };
    let gauge = Gauge::of(device)?;
    let (before, written) = (stamps()?, gauge.written()?);
    let took = seconds(scan_twice)?;
    let changed = stamps()?.iter().filter(|stamp| !before.contains(stamp)).count();
    let name = "two-way: 100,000 idle files, writes to the log or an index";
    figures.judge(name, changed as f64, "files", AtMost(0.0));
    figures.note("  all that the agent wrote in two scans", gauge.written()? - written, "bytes");
    figures.note("  those took, with a second's pause for each", took, "s");
    figures.note("  peak memory", gauge.peak_mib()?, "MiB");
    Ok(())
}
