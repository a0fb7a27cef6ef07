//! What a long history costs.

use std::{fs, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};

use super::{
    Args, data,
    figure::{Figures, MIB, Target::*, median, seconds},
    team::{self, Gauge, LIMIT},
};
use crate::{
    fleet::{Device, Fleet},
    interrupt,
    network::Shape,
    sim::year,
};

/// How long checkpoints are given to bring a figure down to its target.
const PATIENCE: Duration = Duration::from_secs(90);

/// The last `figure`, which is read until it is at most `target`.
fn settled(target: f64, figure: impl Fn() -> Result<f64>) -> Result<f64> {
    _ = interrupt::retry(PATIENCE, || {
        ensure!(figure()? <= target, "it is still too large");
        Ok(())
    });
    figure()
}

/// Makes `newcomer` a member, and says how many seconds it takes to have the log of host 0.
fn join(fleet: &Fleet, newcomer: usize) -> Result<f64> {
    let (invitation, device) = (fleet.devices[0].ask(&["invite"])?, &fleet.devices[newcomer]);
    device.wipe()?;
    let token = invitation["token"].as_str().context("invite gave no token")?;
    device.ask(&["join", token, "--name", "newcomer"])?;
    seconds(|| {
        device.start(&fleet.launch(newcomer))?;
        team::until(|| fleet.in_sync([0, newcomer]).is_ok())
    })
}

pub(super) fn rewrites(args: &Args, figures: &mut Figures) -> Result<()> {
    let names = ["d0", "d1", "d2", "d3"].map(String::from);
    let fleet = Fleet::new(&args.fleet, &names, 1)?;
    fleet.form_team(|_| packmule_agent::api::Role::Member)?;
    let (writer, file) = (&fleet.devices[0], fleet.scratch().join("file"));
    (0..3).try_for_each(|host| fleet.network.connect(host, host + 1..4, Some(Shape::default())))?;
    (0..3).try_for_each(|host| fleet.devices[host].start(&fleet.launch(host)))?;
    writer.ask(&["devices", "retire", "d3", "--no-phrase"])?;
    writer.ask(&["mkdir", "/notes"])?;
    writer.ask(&["retention", "/notes", "0s"])?;
    for _ in 0..1000 / args.shrink {
        data::large(&file, 1000)?;
        writer.ask(&["put", &file.to_string_lossy(), "/notes/file"])?;
    }
    let log = settled(200.0, || Ok(team::reading(writer, "/log/bytes")? / 1000.0))?;
    figures.judge("one file rewritten 1,000 times: log", log, "kB", AtMost(200.0));
    let before = received(&fleet.devices[3])?;
    join(&fleet, 3)?;
    let traffic = (received(&fleet.devices[3])? - before) / 1000.0;
    figures.judge("  received by a newcomer with three peers", traffic, "kB", AtMost(400.0));

    let top = fleet.scratch().join("many");
    data::many(&top, 20_000 / args.shrink)?;
    team::store(writer, &top, "/many", "2/3")?;
    interrupt::retry(LIMIT, || fleet.in_sync(0..4))?;
    let before = received(&fleet.devices[3])?;
    join(&fleet, 3)?;
    let times = (received(&fleet.devices[3])? - before) / team::reading(writer, "/log/bytes")?;
    figures.judge(
        "  the same with 20,000 more files, over the log's size",
        times,
        "",
        AtMost(1.25),
    );
    Ok(())
}

/// The bytes that have reached a device's host.
fn received(device: &Device) -> Result<f64> {
    let mut cat = device.command("cat");
    cat.arg("/proc/self/net/dev");
    let table = device.namespace.run(cat, "", LIMIT)?.stdout;
    let rows =
        table.lines().filter_map(|line| line.split_once(':')).filter(|it| it.0.trim() != "lo");
    Ok(rows.filter_map(|(_, counts)| counts.split_whitespace().next()?.parse::<f64>().ok()).sum())
}

fn size_without_trash(home: &Path) -> Result<u64> {
    let folders = fs::read_dir(home)?.flatten().filter(|it| it.file_name() != "trash");
    let within = folders.filter_map(|folder| data::size_of(&folder.path()).ok());
    Ok(data::size_of(home)? + within.sum::<u64>())
}

pub(super) fn purge(args: &Args, figures: &mut Figures) -> Result<()> {
    let fleet = team::together(args, 2, &[])?;
    let (writer, top) = (&fleet.devices[0], fleet.scratch().join("many"));
    let size = || -> Result<f64> { Ok(size_without_trash(&writer.home)? as f64 / MIB) };
    let empty = size()?;
    data::many(&top, 20_000 / args.shrink)?;
    team::store(writer, &top, "/many", "1/2")?;
    let full = size()? - empty;
    team::ask(writer, &["rm", "-r", "--purge", "/many"])?;
    let mut share = 0.0;
    let took = seconds(|| settled(0.1, || Ok((size()? - empty) / full)).map(|it| share = it))?;
    figures.note("a home with 20,000 small files, beyond an empty one", full, "MiB");
    figures.judge("  what is left of that after a purge, trash aside", share, "", AtMost(0.1));
    figures.note("  time until then", took, "s");
    Ok(())
}

pub(super) fn year(args: &Args, figures: &mut Figures) -> Result<()> {
    let (months, folder) = ((12 / args.shrink as usize).max(2), tempfile::tempdir()?);
    year::play(months, folder.path())?;
    let mut first = None;
    for month in 1..=months {
        let now = cost_of(args, &year::home_after(folder.path(), month))?;
        let first = first.get_or_insert(now);
        let length =
            fs::metadata(year::home_after(folder.path(), month).join("directory.redb"))?.len();
        let names =
            [("log", "kB"), ("index on the disk", "kB"), ("memory", "MiB"), ("time to join", "s")];
        for (at, (name, unit)) in names.into_iter().enumerate() {
            figures.note(format!("a team of ten after month {month}: {name}"), now[at], unit);
            if month == months {
                figures.judge("  over that after month 1", now[at] / first[at], "", AtMost(2.0));
            }
        }
        figures.note("  the index's length, with its holes", length as f64 / 1000.0, "kB");
    }
    Ok(())
}

/// Runs a real agent on a copy of a simulated `home`.
fn cost_of(args: &Args, home: &Path) -> Result<[f64; 4]> {
    // The index doubles its length when it is full, and takes room only for the pages that it has written.
    let kb = |name| -> Result<f64> {
        let file = fs::read(home.join(name))?;
        let written = file.chunks(4096).filter(|page| page.iter().any(|byte| *byte != 0));
        Ok(written.map(<[u8]>::len).sum::<usize>() as f64 / 1000.0)
    };
    let (mut memory, mut times) = (Vec::new(), Vec::new());
    for _ in 0..args.rounds {
        let fleet = Fleet::on_loopback(&args.fleet, &["old".into(), "new".into()])?;
        let old = &fleet.devices[0];
        let mut copy = old.command("cp");
        copy.arg("-aT").arg(home).arg(&old.home);
        ensure!(old.namespace.run(copy, "", LIMIT)?.status.success(), "cannot copy a home");
        old.start(&fleet.launch(0))?;
        interrupt::sleep(Duration::from_secs(2))?;
        memory.push(Gauge::of(old)?.resident_mib()?);
        times.push(join(&fleet, 1)?);
    }
    Ok([kb("log")?, kb("directory.redb")?, median(memory), median(times)])
}
