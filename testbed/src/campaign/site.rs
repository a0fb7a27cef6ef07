//! The team under test: lab devices, each with its home on a test disk and a clock of its own.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use packmule_agent::{Client, api};
use tokio::runtime::Runtime;

use super::{Args, Fault, disk::Disk};
use crate::{
    fleet::{Device, Fleet, Launch},
    network::{Change, Shape},
};

pub(super) struct Site {
    pub(super) disks: Vec<Disk>,
    pub(super) fleet: Fleet,
    /// How long anything may take.
    pub(super) limit: Duration,
    launches: Vec<Launch>,
    runtime: Runtime,
}

impl Site {
    /// One device for each list of flags. No team is formed yet.
    pub(super) fn new(args: &Args, seed: u64, flags: Vec<Vec<String>>) -> Result<Self> {
        let names: Vec<_> = (0..flags.len()).map(|device| format!("d{device}")).collect();
        let mut fleet = Fleet::new(&args.fleet, &names, seed)?;
        let faketime = args.allows(Fault::ClockJump).then(faketime).transpose()?;
        let (mut disks, mut launches) = (Vec::new(), Vec::new());
        for (host, flags) in flags.into_iter().enumerate() {
            let mut launch = Launch { flags, ..fleet.launch(host) };
            let device = &mut fleet.devices[host];
            let place = device.home.with_file_name("disk");
            device.home = place.join("home");
            disks.push(Disk::new(place, !args.lying_disks)?);
            if let Some(library) = &faketime {
                fs::write(clock_file(device), "+0")?;
                let settings = [
                    ("LD_PRELOAD", library.into()),
                    ("FAKETIME_TIMESTAMP_FILE", clock_file(device).into()),
                    ("FAKETIME_CACHE_DURATION", "1".into()),
                    ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
                    ("NO_FAKE_STAT", "1".into()),
                ];
                launch.env.extend(settings.map(|(name, value)| (name.into(), value)));
            }
            launches.push(launch);
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let limit = Duration::from_secs(60) * args.fleet.patience;
        Ok(Self { disks, fleet, limit, launches, runtime })
    }

    pub(super) fn all(&self) -> std::ops::Range<usize> {
        0..self.disks.len()
    }

    pub(super) fn device(&self, device: usize) -> &Device {
        &self.fleet.devices[device]
    }

    pub(super) fn start(&self, device: usize) -> Result<()> {
        self.device(device).start(&self.launches[device])
    }

    /// Makes a call to the agent of `device`. The outer error is that it never answered.
    #[track_caller]
    pub(super) fn call<T>(
        &self,
        device: usize,
        call: impl AsyncFnOnce(&Client) -> Result<T, api::Error>,
    ) -> Result<Result<T, api::Error>> {
        let client = Client::new(&self.device(device).home);
        let answer =
            self.runtime.block_on(async { tokio::time::timeout(self.limit, call(&client)).await });
        let (limit, place) = (self.limit, std::panic::Location::caller());
        answer.map_err(|_| anyhow!("d{device} gave no answer within {limit:.0?} to {place}"))
    }

    /// As [`Self::call`], where the call has to succeed.
    #[track_caller]
    pub(super) fn ask<T>(
        &self,
        device: usize,
        call: impl AsyncFnOnce(&Client) -> Result<T, api::Error>,
    ) -> Result<T> {
        self.call(device, call)?.with_context(|| format!("d{device}"))
    }

    /// Sets every link, from one device to another.
    pub(super) fn wire(&self, mut link: impl FnMut(usize, usize) -> Option<Shape>) -> Result<()> {
        let pairs = self.all().flat_map(|from| self.all().map(move |to| (from, to)));
        let changes = pairs.filter(|(from, to)| from != to).map(|(from, to)| Change {
            from,
            to,
            shape: link(from, to),
        });
        self.fleet.network.change(&changes.collect::<Vec<_>>())
    }

    /// Puts the wall clock of `device` this far from the truth, within a second if its agent runs.
    pub(super) fn set_clock(&self, device: usize, seconds: i64) -> Result<()> {
        let file = clock_file(self.device(device));
        fs::write(file.with_extension("new"), format!("{seconds:+}"))?;
        Ok(fs::rename(file.with_extension("new"), file)?)
    }

    /// Whether the clock of `device` is behind, by little enough to be believed.
    pub(super) fn is_slow(&self, device: usize) -> bool {
        let offset = fs::read_to_string(clock_file(self.device(device))).unwrap_or_default();
        offset.parse::<i64>().is_ok_and(|seconds| (-86_400..0).contains(&seconds))
    }

    /// Adds a line to every agent's log, so that each shows what led up to what.
    pub(super) fn annotate(&self, line: &str) {
        for device in &self.fleet.devices {
            let log = fs::File::options().append(true).open(&device.log);
            _ = log.and_then(|mut log| log.write_all(format!("--- {line}\n").as_bytes()));
        }
    }

    /// Fails if an agent has panicked. redb does so on a damaged page, and the agent catches that.
    pub(super) fn check_calm(&self) -> Result<()> {
        for device in &self.fleet.devices {
            let log = String::from_utf8_lossy(&fs::read(&device.log)?).into_owned();
            if let Some(line) =
                log.lines().find(|line| line.contains("panicked at") && !line.contains("/redb-"))
            {
                bail!("{}: {line}", device.name);
            }
        }
        Ok(())
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.fleet.devices.iter().for_each(Device::kill);
        self.disks.iter_mut().for_each(|disk| _ = disk.unpack());
    }
}

fn clock_file(device: &Device) -> PathBuf {
    device.work.join("clock")
}

fn faketime() -> Result<PathBuf> {
    let multiarch = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let folders = [&multiarch, "/usr/lib", "/usr/lib64", "/usr/local/lib"];
    let files = folders.map(|folder| Path::new(folder).join("faketime/libfaketimeMT.so.1"));
    let found = files.into_iter().find(|file| file.exists());
    found.context("clock jumps need libfaketime; install it, or pass --without clock-jump")
}
