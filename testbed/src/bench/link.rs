//! Making the most of a link, and of the moment when it appears.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{
    Args, data,
    figure::{Figures, Target::*, median, seconds},
    team::{self, until},
};
use crate::{
    fleet::Fleet,
    interrupt,
    network::{Loss, Rate, Shape},
};

const RATE: u64 = 100_000_000;
/// Eleven seconds of the link, so that the start counts and does not decide.
const PAYLOAD: u64 = 128 << 20;
/// How long the other congestion controllers are watched, since with loss they would take minutes.
const SAMPLE: Duration = Duration::from_secs(15);
/// The bytes that a file on a shelf has before its payload.
const HEADER: u64 = 33;

fn shape(loss: f64) -> Shape {
    Shape {
        delay: Duration::from_millis(10),
        loss: Loss(loss),
        rate: Some(Rate(RATE)),
        ..Shape::default()
    }
}

/// Has the first device store `len` new bytes for the second, which is out of reach.
fn queue(fleet: &Fleet, name: &str, len: u64) -> Result<()> {
    let file = fleet.scratch().join("file");
    data::large(&file, len)?;
    team::ask(&fleet.devices[0], &["put", &file.to_string_lossy(), name, "--code", "1/2"])?;
    data::settle();
    Ok(())
}

/// The bytes of fragments that have reached the second device, whole or in part.
fn arrived(fleet: &Fleet) -> u64 {
    let of = |shelf| data::size_of(&fleet.devices[1].home.join(shelf)).unwrap_or(0);
    of("fragments") + of("incoming")
}

/// The share of the link, in percent, that payload gets until all has arrived or `limit` is up.
fn share(args: &Args, loss: f64, congestion: &str, limit: Duration) -> Result<f64> {
    let (len, fleet) = (PAYLOAD / args.shrink, team::apart(args, 2)?);
    for (host, device) in fleet.devices.iter().enumerate() {
        let mut launch = fleet.launch(host);
        launch.flags = vec!["--congestion".into(), congestion.into()];
        device.start(&launch)?;
    }
    queue(&fleet, "file", len)?;
    fleet.network.connect(0, [1], Some(shape(loss)))?;
    until(|| arrived(&fleet) > 0)?;
    let (held, began) = (fleet.devices[1].home.join("fragments"), Instant::now());
    until(|| data::size_of(&held).is_ok_and(|held| held >= len) || began.elapsed() > limit)?;
    let took = began.elapsed().as_secs_f64();
    Ok(100.0 * (8 * arrived(&fleet).min(len)) as f64 / took / RATE as f64)
}

pub(super) fn payload(args: &Args, figures: &mut Figures) -> Result<()> {
    for (loss, least) in [(0.0, 90.0), (0.02, 70.0)] {
        let shares = (0..args.rounds).map(|_| share(args, loss, "bbr", team::LIMIT));
        let name = format!("payload on 100 Mbit/s, 20 ms round trip, {}% loss", loss * 100.0);
        figures.judge(name, median(shares.collect::<Result<Vec<_>>>()?), "%", AtLeast(least));
        for other in ["cubic", "reno"] {
            figures.note(format!("  with {other}"), share(args, loss, other, SAMPLE)?, "%");
        }
    }
    Ok(())
}

pub(super) fn appear(args: &Args, figures: &mut Figures) -> Result<()> {
    let fleet = team::apart(args, 2)?;
    for (host, device) in fleet.devices.iter().enumerate() {
        let mut launch = fleet.launch(host);
        (launch.discovery, launch.peers) = (true, Vec::new());
        device.start(&launch)?;
    }
    // From the start, then just after the last contact has timed out, then after pauses have grown.
    for (round, away) in [3, 12, 90].into_iter().enumerate() {
        let before = arrived(&fleet);
        queue(&fleet, &format!("file{round}"), 1 << 20)?;
        interrupt::sleep(Duration::from_secs(away) / args.shrink as u32)?;
        fleet.network.connect(0, [1], Some(shape(0.0)))?;
        let took = seconds(|| until(|| arrived(&fleet) > before + HEADER))?;
        figures.judge(
            format!("from the link to the first payload, after {away} s apart"),
            took,
            "s",
            AtMost(2.0),
        );
        interrupt::retry(team::LIMIT, || {
            anyhow::ensure!(
                team::reading(&fleet.devices[0], "/bundles/queued")? == 0.0,
                "bundles are queued"
            );
            Ok(())
        })?;
        fleet.network.connect(0, [1], None)?;
    }
    Ok(())
}
