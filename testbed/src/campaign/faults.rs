//! The faults.

use std::{
    fmt,
    fs::{self, File},
    os::unix::fs::FileExt,
    path::PathBuf,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result};
use clap::ValueEnum;
use rand::{
    Rng, RngExt,
    seq::{IndexedRandom, IteratorRandom},
};
use serde::Serialize;

use super::{
    disk::{Image, Room, Survival, Trap},
    round::Round,
};
use crate::{
    interrupt,
    network::{Loss, Shape},
};

const DATABASES: [&str; 2] = ["directory.redb", "agent.redb"];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Fault {
    /// kill -9 at a chosen write to the disk: while it puts, receives or starts
    Kill,
    /// The same, and the disk loses what was not synced
    PowerCut,
    /// Every device loses power at once
    Blackout,
    /// The team splits, or links fail one way or drop packets
    Partition,
    /// A split lasts until the sides give each other up, with a mule between them
    Absence,
    /// A disk has no room left
    FullDisk,
    /// One write or sync fails
    DiskError,
    /// A wall clock jumps to 1970, to next year, or by hours
    ClockJump,
    /// The databases are deleted or overwritten
    RuinedDatabase,
    /// Bits flip in a file of the home
    DamagedFile,
    /// A file of the home is cut short or deleted
    TruncatedFile,
    /// The home is restored from an old copy
    OldCopy,
    /// A device is destroyed the moment its file is safe, and the rest lose power
    DestroyedDevice,
}

impl Fault {
    pub(super) fn weight(self) -> u32 {
        match self {
            Self::Kill => 34,
            Self::PowerCut => 14,
            Self::Partition => 10,
            Self::DamagedFile | Self::TruncatedFile => 7,
            Self::FullDisk | Self::DiskError | Self::OldCopy => 6,
            Self::ClockJump | Self::RuinedDatabase => 4,
            Self::Absence | Self::Blackout | Self::DestroyedDevice => 2,
        }
    }

    /// Whether it can take what was synced. Such faults strike only the spell's victim.
    pub(super) fn loses_data(self) -> bool {
        matches!(
            self,
            Self::DamagedFile | Self::TruncatedFile | Self::OldCopy | Self::DestroyedDevice
        )
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}

impl Round<'_> {
    /// Says whether the fault took effect.
    pub(super) fn inject(&mut self, fault: Fault, device: usize) -> Result<bool> {
        let device = if fault.loses_data() { self.spell.victim } else { device };
        self.say(format_args!("{fault} on d{device}"));
        match fault {
            Fault::Kill => self.crash(device)?,
            Fault::PowerCut => {
                self.crash(device)?;
                self.cut_power(device..device + 1)?;
            }
            Fault::Blackout => {
                self.crash(device)?;
                self.cut_power(self.site.all())?;
            }
            Fault::Partition => self.partition()?,
            Fault::Absence => self.separate(device)?,
            Fault::FullDisk => self.fill(device)?,
            Fault::DiskError => return self.fail_once(device),
            Fault::ClockJump => {
                let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs() as i64;
                let jumps = [60 - now, 366 * 86_400, -7200, 7200];
                self.site.set_clock(device, jumps[self.rng.random_range(0..jumps.len())])?;
            }
            Fault::RuinedDatabase => return self.ruin_databases(device),
            Fault::DamagedFile | Fault::TruncatedFile => return self.damage(device, fault),
            Fault::OldCopy => return self.restore(device),
            Fault::DestroyedDevice => self.destroy(device)?,
        }
        Ok(true)
    }

    /// Kills the agent at one of its next writes to the disk, or soon after if it makes too few.
    fn crash(&mut self, device: usize) -> Result<()> {
        // Small numbers are likelier, as a put is acknowledged after about a dozen changes.
        let most = [12, 25, 80][self.rng.random_range(0..3)];
        let (skip, other) = (self.rng.random_range(0..most), self.any_device());
        let writer = if self.rng.random() { device } else { other };
        let was_up = self.site.device(device).is_started();
        if !was_up && self.rng.random() {
            self.site.disks[device].arm(Trap::Kill, skip);
            _ = self.site.start(device);
        } else {
            self.bring_up(device)?;
            self.bring_up(writer)?;
            self.site.disks[device].arm(Trap::Kill, skip);
            let acknowledged = self.put(writer, writer == device)?.is_some();
            let is_sprung = !self.site.disks[device].is_armed();
            self.tally.during_puts += u64::from(writer == device && !acknowledged && is_sprung);
        }
        self.await_trap(device)?;
        self.site.device(device).kill();
        self.site.disks[device].disarm();
        if self.rng.random_ratio(1, 5) && !(device == self.spell.victim && self.spell.is_damaged) {
            self.back_up(device);
        }
        Ok(())
    }

    fn await_trap(&self, device: usize) -> Result<()> {
        for _ in (0..30).take_while(|_| self.site.disks[device].is_armed()) {
            interrupt::sleep(Duration::from_millis(5))?;
        }
        Ok(())
    }

    fn cut_power(&mut self, devices: std::ops::Range<usize>) -> Result<()> {
        devices.clone().for_each(|device| self.site.device(device).kill());
        for device in devices {
            let survival = if self.rng.random() { Survival::Nothing } else { Survival::Some };
            self.site.disks[device].lose_power(survival, &mut self.rng.clone())?;
        }
        Ok(())
    }

    fn partition(&mut self) -> Result<()> {
        let edges: Vec<u8> = self.site.all().map(|_| self.rng.random_range(0..2)).collect();
        let (kind, alone) = (self.rng.random_range(0..5), self.any_device());
        let lossy = Shape { delay: Duration::from_millis(20), loss: Loss(0.2), ..Shape::default() };
        self.site.wire(|from, to| {
            let is_up = match kind {
                0 => return Some(lossy),
                1 => from != alone,
                2 => from.abs_diff(to) == 1,
                _ => {
                    (from == alone || edges[from] == 1) == (to == alone || edges[to] == 1)
                        && (kind == 3 || ![from, to].contains(&alone))
                }
            };
            is_up.then(Shape::default)
        })
    }

    /// Both sides work and repair on their own, and then `mule` changes sides. The split stays.
    fn separate(&mut self, mule: usize) -> Result<()> {
        /// Past a contact's idle time, and the shorter absent-after.
        const APART: Duration = Duration::from_secs(15);
        let border = self.rng.random_range(1..self.site.all().end);
        let mut sides: Vec<_> = self.site.all().map(|device| device < border).collect();
        self.site.all().try_for_each(|device| self.bring_up(device))?;
        for stay in [APART, APART / 10] {
            self.site.wire(|from, to| (sides[from] == sides[to]).then(Shape::default))?;
            interrupt::sleep(stay)?;
            self.site.all().try_for_each(|device| self.work(device))?;
            sides[mule] = !sides[mule];
        }
        Ok(())
    }

    fn fill(&mut self, device: usize) -> Result<()> {
        self.bring_up(device)?;
        let mut disk = self.site.disks[device].state();
        if disk.room == Room::Plenty {
            let left = Room::Pages(disk.image.used() + self.rng.random_range(0..8));
            disk.room = if self.rng.random_ratio(1, 3) { Room::Nothing } else { left };
        }
        drop(disk);
        self.put(device, false)?;
        self.remove(device)?;
        self.site.ask(device, async |client| client.status().await).map(drop).or_else(|error| {
            let is_excused = self.spell.shaken.contains(&device)
                || (device == self.spell.victim && self.spell.is_damaged);
            if is_excused { Ok(()) } else { Err(error.context("status on a full disk")) }
        })
    }

    fn fail_once(&mut self, device: usize) -> Result<bool> {
        self.bring_up(device)?;
        self.site.disks[device].arm(Trap::Error, self.rng.random_range(0..25));
        self.spell.shaken.insert(device);
        self.put(device, true)?;
        self.await_trap(device)?;
        Ok(!self.site.disks[device].disarm())
    }

    /// The log and the shelves hold all that matters, so this may strike any device.
    fn ruin_databases(&mut self, device: usize) -> Result<bool> {
        self.site.device(device).kill();
        self.site.disks[device].state().room = Room::Plenty;
        let (which, mut ruined) = (self.rng.random_range(1..4), false);
        for (_, name) in DATABASES.iter().enumerate().filter(|(bit, _)| which >> bit & 1 == 1) {
            let path = self.site.device(device).home.join(name);
            let mut noise = vec![0; self.rng.random_range(0..20_000)];
            self.rng.clone().fill_bytes(&mut noise);
            if path.exists() {
                if self.rng.random() {
                    fs::remove_file(path)?
                } else {
                    fs::write(path, noise)?
                }
                ruined = true;
            }
        }
        Ok(ruined)
    }

    fn damage(&mut self, device: usize, fault: Fault) -> Result<bool> {
        if self.rng.random() {
            self.site.device(device).kill();
        }
        self.site.disks[device].state().room = Room::Plenty;
        let Some(path) = self.choose_file(device) else { return Ok(false) };
        // The agent may have deleted it since.
        let Ok(file) = File::options().read(true).write(true).open(&path) else { return Ok(false) };
        self.say(format_args!("the file is {}", path.display()));
        self.lose(0);
        self.spell.is_damaged = true;
        let bytes = fs::read(&path).unwrap_or_default();
        if fault == Fault::DamagedFile {
            // Most of a database is empty, where a flip would show nothing.
            let used: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at] != 0).collect();
            for &at in used.sample(&mut self.rng, 1 + used.len() / 20_000) {
                file.write_all_at(&[bytes[at] ^ 1 << self.rng.random_range(0..8)], at as u64)?;
            }
        } else if self.rng.random_ratio(1, 3) {
            _ = fs::remove_file(&path);
        } else {
            file.set_len(self.rng.random_range(0..bytes.len().max(1)) as u64)?;
        }
        file.sync_all()?;
        Ok(true)
    }

    /// Each kind of file is as likely as another. One copy of the keys is spared, since losing
    /// both is the same as losing the device.
    fn choose_file(&mut self, device: usize) -> Option<PathBuf> {
        let disk = self.site.disks[device].state();
        let files = disk.image.files().into_keys();
        let files: Vec<_> =
            files.filter_map(|path| Some(path.strip_prefix("home").ok()?.to_owned())).collect();
        let mut kinds: Vec<_> = files.iter().filter_map(|path| path.iter().next()).collect();
        kinds.dedup();
        kinds.retain(|kind| *kind != "identity.spare" && *kind != "ballast");
        let kind = *kinds.choose(&mut self.rng)?;
        let file = files.iter().filter(|path| path.starts_with(kind)).choose(&mut self.rng)?;
        Some(self.site.device(device).home.join(file))
    }

    fn restore(&mut self, device: usize) -> Result<bool> {
        let Some((taken, image)) = self.backups[device].choose(&mut self.rng).cloned() else {
            return Ok(false);
        };
        self.say(format_args!("the copy is from step {taken}"));
        self.store_safely(device)?;
        self.site.device(device).kill();
        self.lose(taken);
        self.site.disks[device].state().room = Room::Plenty;
        self.site.disks[device].remount(|disk| *disk = image)?;
        self.backups[device].retain(|(step, _)| *step <= taken);
        Ok(true)
    }

    fn destroy(&mut self, device: usize) -> Result<()> {
        self.store_safely(device)?;
        let status = self.site.call(device, async |client| client.status().await)?;
        self.cut_power(self.site.all())?;
        let id = match status {
            Ok(status) => status.device.to_string(),
            Err(_) => {
                self.bring_up(device)?;
                let status = self.site.device(device).status()?;
                self.site.device(device).kill();
                status["device"].as_str().context("status names no device")?.into()
            }
        };
        self.spell.destroyed.push(id);
        self.lose(0);
        self.backups[device].clear();
        self.site.disks[device].state().room = Room::Plenty;
        self.site.disks[device].remount(|disk| *disk = Image::default())?;
        // Its user recovers on a new one, with their phrase.
        self.bring_up(device)
    }

    /// Has a file turn safe just before its writer loses it, if the team is fit to take it.
    fn store_safely(&mut self, device: usize) -> Result<()> {
        self.site.all().try_for_each(|device| self.bring_up(device))?;
        match self.put(device, false)? {
            Some(path) => self.hear_claim(device, &path, Duration::from_millis(1500)),
            None => Ok(()),
        }
    }

    fn lose(&mut self, since: u32) {
        self.spell.has_lost = true;
        self.tally.at_stake += self.model.endanger(self.spell.victim, since);
    }
}
