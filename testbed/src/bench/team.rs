//! Agents to measure, and what the kernel knows of a process.

use std::{fs, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use packmule_agent::api::Role;
use serde_json::Value;

use super::{Args, figure::MIB};
use crate::{
    fleet::{Device, Fleet},
    interrupt,
};

/// Nothing that is measured should come near this.
pub(super) const LIMIT: Duration = Duration::from_secs(1800);

fn names(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("d{n}")).collect()
}

/// A team on hosts of their own, with no link up and no agent running.
pub(super) fn apart(args: &Args, count: usize) -> Result<Fleet> {
    let fleet = Fleet::new(&args.fleet, &names(count), 1)?;
    fleet.form_team(|_| Role::Member)?;
    Ok(fleet)
}

/// A team on one host's loopback, all running and all connected.
pub(super) fn together(args: &Args, count: usize, flags: &[&str]) -> Result<Fleet> {
    let fleet = Fleet::on_loopback(&args.fleet, &names(count))?;
    fleet.form_team(|_| Role::Member)?;
    for (host, device) in fleet.devices.iter().enumerate() {
        let mut launch = fleet.launch(host);
        launch.flags = flags.iter().map(|&flag| flag.into()).collect();
        device.start(&launch)?;
    }
    fleet.devices.iter().try_for_each(|device| wait_for_contacts(device, count - 1))?;
    Ok(fleet)
}

pub(super) fn wait_for_contacts(device: &Device, count: usize) -> Result<()> {
    interrupt::retry(LIMIT, || {
        let status = device.status()?;
        let peers = status["peers"].as_array().into_iter().flatten();
        ensure!(
            peers.filter(|peer| peer["connected"] == true).count() >= count,
            "too few contacts"
        );
        Ok(())
    })
}

/// Runs a command that may take long.
pub(super) fn ask(device: &Device, args: &[&str]) -> Result<Value> {
    let output = device.namespace.run(device.packmule(args), "", LIMIT)?;
    ensure!(output.status.success(), "`packmule {}` {}", args[0], output.ending());
    Ok(serde_json::from_str(&output.stdout)?)
}

/// Stores `local` as `path`, and returns when the receipts are in.
pub(super) fn store(device: &Device, local: &Path, path: &str, code: &str) -> Result<Value> {
    ask(device, &["put", &local.to_string_lossy(), path, "--code", code, "--wait", "30m"])
}

/// A number in the device's status, such as `/log/bytes`.
pub(super) fn reading(device: &Device, pointer: &str) -> Result<f64> {
    device
        .status()?
        .pointer(pointer)
        .and_then(Value::as_f64)
        .with_context(|| format!("no {pointer} in status"))
}

/// Waits for `condition`, looking often enough for a timing.
pub(super) fn until(mut condition: impl FnMut() -> bool) -> Result<()> {
    let started = std::time::Instant::now();
    while !condition() {
        ensure!(started.elapsed() < LIMIT, "the work did not end");
        interrupt::sleep(Duration::from_millis(10))?;
    }
    Ok(())
}

/// A running process.
#[derive(Clone, Copy)]
pub(super) struct Gauge(pub(super) u32);

impl Gauge {
    pub(super) fn of(device: &Device) -> Result<Self> {
        device.pid().map(Self).context("the agent is not running")
    }

    fn field(self, file: &str, name: &str) -> Result<f64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.0))?;
        let value =
            text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
        Ok(value.with_context(|| format!("the kernel gives no {name}"))?.parse()?)
    }

    pub(super) fn resident_mib(self) -> Result<f64> {
        Ok(self.field("status", "VmRSS:")? * 1024.0 / MIB)
    }

    /// What is resident and not mapped from a file.
    pub(super) fn data_mib(self) -> Result<f64> {
        Ok(self.field("status", "RssAnon:")? * 1024.0 / MIB)
    }

    pub(super) fn peak_mib(self) -> Result<f64> {
        Ok(self.field("status", "VmHWM:")? * 1024.0 / MIB)
    }

    /// Bytes that it has caused to be written to disk.
    pub(super) fn written(self) -> Result<f64> {
        self.field("io", "write_bytes:")
    }

    pub(super) fn cpu_seconds(self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0))?;
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        // User and system time, in hundredths of a second.
        Ok(fields.skip(11).take(2).filter_map(|ticks| ticks.parse::<f64>().ok()).sum::<f64>()
            / 100.0)
    }
}

/// The most memory that any of `devices` has had.
pub(super) fn peak_mib(devices: &[Device]) -> Result<f64> {
    devices.iter().try_fold(0.0, |most: f64, device| Ok(most.max(Gauge::of(device)?.peak_mib()?)))
}
