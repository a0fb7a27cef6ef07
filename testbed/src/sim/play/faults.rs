//! Faults of a device. Each is told, and counted, only if it took effect.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    time::Duration,
};

use rand::{Rng, RngExt};
use tokio::time::sleep;

use super::{Device, HOME, Player, Presence, device::STICK};
use crate::sim::{
    disk::{self, Room, Survival},
    model::LossCause,
    plan::{Fault, Slot},
};

const DATABASES: [&str; 2] = ["directory.redb", "agent.redb"];

/// A fault that waits for a change to the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trap {
    Kill,
    PowerCut,
    DiskError,
}

impl Player {
    pub(super) async fn inject(&mut self, on: Slot, fault: &Fault) -> Option<()> {
        self.devices.get_mut(&on).filter(|device| device.presence != Presence::Lost)?.screen = None;
        self.spring_trap(on);
        match *fault {
            Fault::Kill { after_changes } => self.arm(on, Trap::Kill, after_changes).await,
            Fault::PowerCut { after_changes } => self.arm(on, Trap::PowerCut, after_changes).await,
            Fault::DiskError { after_changes } => {
                self.arm(on, Trap::DiskError, after_changes).await
            }
            Fault::Blackout => {
                self.spring_traps();
                let present = self.slots(|device| device.presence == Presence::Present);
                present.iter().for_each(|slot| self.cut_power(*slot));
                self.tell_fault("blackout", "every device loses power".into());
                Some(())
            }
            Fault::FullDisk => {
                self.start(on).await?;
                let room = if self.rng.random() { Room::Nothing } else { Room::Spare(16 << 10) };
                let device = self.devices.get_mut(&on).filter(|device| !device.is_full)?;
                device.machine.disk().set_room(room);
                (device.is_full, self.model.was_short_of_room) = (true, true);
                self.tell_fault("full-disk", format!("another program fills the disk of d{on}"));
                Some(())
            }
            Fault::ClockJump { seconds } => {
                let device = self.devices.get_mut(&on).filter(|it| it.clock_error_s != seconds)?;
                device.clock_error_s = seconds;
                device.machine.set_clock_error(seconds * 1000);
                self.tell_fault(
                    "clock-jump",
                    format!("the clock of d{on} is off by {:+} h", seconds / 3600),
                );
                Some(())
            }
            Fault::RuinedDatabase { pick } => self.ruin_database(on, pick),
            Fault::DamagedFile { pick } => self.damage(on, pick, true),
            Fault::TruncatedFile { pick } => self.damage(on, pick, false),
            Fault::DeletedFragments => {
                let disk = self.devices[&on].machine.disk();
                let fragments = disk.files(&Path::new(HOME).join("fragments"));
                fragments.first()?;
                fragments.iter().try_for_each(|path| disk.remove(path)).ok()?;
                self.model.record_loss(self.devices[&on].original, LossCause::Damage);
                self.tell_fault("deleted-fragments", format!("the fragments on d{on} are deleted"));
                Some(())
            }
            Fault::PulledStick { ms } => self.pull_stick(on, ms).await,
            Fault::OldCopy => {
                let copy = self.devices[&on].copy.clone()?;
                let device = self.kill_and_make_room(on)?;
                device.machine.disk().restore(HOME.as_ref(), &copy).ok()?;
                self.model.record_loss(self.devices[&on].original, LossCause::OldCopy);
                self.tell_fault("old-copy", format!("the home of d{on} is restored from its copy"));
                Some(())
            }
            Fault::ClonedHome { to } => self.clone_home(on, to).await,
            Fault::LostDevice => {
                let device = self.devices.get_mut(&on)?;
                device.machine.power_off();
                device.presence = Presence::Lost;
                self.model.record_loss(device.original, LossCause::Departure);
                self.tell_fault("lost-device", format!("d{on} is lost"));
                Some(())
            }
            Fault::Absence { days } => self.pass_days(on, days).await,
        }
    }

    /// An agent that is down meets the trap as it starts.
    async fn arm(&mut self, on: Slot, trap: Trap, after_changes: u32) -> Option<()> {
        let device = self.devices.get_mut(&on)?;
        let (action, line) = match trap {
            Trap::Kill => (disk::Trap::Kill, "be killed"),
            Trap::PowerCut => (disk::Trap::Kill, "lose power"),
            Trap::DiskError => (disk::Trap::Error, "have an I/O error"),
        };
        device.machine.disk().arm(action, after_changes);
        device.trap = Some(trap);
        device.is_shaken |= trap == Trap::DiskError;
        self.tell(format!("d{on} is to {line} after {after_changes} more changes to its disk"));
        self.start(on).await
    }

    pub(super) fn spring_traps(&mut self) {
        self.slots(|device| device.trap.is_some()).into_iter().for_each(|on| self.spring_trap(on));
    }

    /// Ends the wait for a change to the disk. A crash comes now if it has not come yet.
    pub(super) fn spring_trap(&mut self, on: Slot) {
        let Some(device) = self.devices.get_mut(&on) else { return };
        let (Some(trap), has_sprung) = (device.trap.take(), !device.machine.disk().disarm()) else {
            return;
        };
        match trap {
            Trap::DiskError if has_sprung => {
                self.tell_fault("disk-error", format!("d{on} has had its I/O error"))
            }
            Trap::Kill if has_sprung || device.is_running() => {
                device.machine.kill_all();
                self.tell_fault("kill", format!("d{on} has been killed"));
            }
            Trap::PowerCut => {
                self.cut_power(on);
                self.tell_fault("power-cut", format!("d{on} has lost power"));
            }
            Trap::DiskError | Trap::Kill => {}
        }
    }

    fn cut_power(&mut self, on: Slot) {
        let survival = if self.rng.random() { Survival::Nothing } else { Survival::Some };
        let machine = &self.devices[&on].machine;
        machine.power_off();
        machine.disk().lose_power(survival, &mut self.rng);
        machine.boot();
    }

    pub(super) fn make_room(&mut self, on: Slot) {
        if let Some(device) = self.devices.get_mut(&on) {
            device.machine.disk().set_room(Room::Plenty);
            device.is_full = false;
        }
    }

    fn kill_and_make_room(&mut self, on: Slot) -> Option<&mut Device> {
        self.make_room(on);
        self.devices.get_mut(&on).inspect(|device| device.machine.kill_all())
    }

    /// The log and the shelves hold all that matters, so this loses no data.
    fn ruin_database(&mut self, on: Slot, pick: u32) -> Option<()> {
        let name = DATABASES[pick as usize % DATABASES.len()];
        let (path, mut noise) = (Path::new(HOME).join(name), vec![0; pick as usize % 20_000]);
        self.rng.fill_bytes(&mut noise);
        let disk = self.kill_and_make_room(on)?.machine.disk();
        disk.remove(&path).ok()?;
        if pick & 2 == 0 {
            disk.write(&path, &noise).ok()?;
        }
        self.tell_fault("ruined-database", format!("d{on} is killed, and its {name} is ruined"));
        Some(())
    }

    fn damage(&mut self, on: Slot, pick: u32, flips: bool) -> Option<()> {
        let path = self.choose_file(on, pick as usize)?;
        self.make_room(on);
        let device = self.devices.get_mut(&on)?;
        let (disk, len) = (device.machine.disk(), device.machine.disk().read(&path).ok()?.len());
        let (kind, how) = if flips {
            disk.flip_bits(&path, &mut self.rng).ok().filter(|flipped| *flipped)?;
            ("damaged-file", "has bits flipped")
        } else {
            disk.truncate(&path, (pick as usize).checked_rem(len)? as u64).ok()?;
            ("truncated-file", "is cut short")
        };
        device.is_shaken = true;
        self.model.record_loss(device.original, LossCause::Damage);
        self.model.damaged_logs.extend(path.ends_with("log").then_some(device.original));
        self.tell_fault(kind, format!("{} on d{on} {how}", path.display()));
        Some(())
    }

    /// Each kind of file is as likely as another. One copy of the keys is spared, since losing
    /// both is the same as losing the device.
    fn choose_file(&self, on: Slot, pick: usize) -> Option<PathBuf> {
        let files = self.devices[&on].machine.disk().files(HOME.as_ref());
        let kind = |path: &PathBuf| Some(path.strip_prefix(HOME).ok()?.iter().next()?.to_owned());
        let mut kinds: BTreeSet<_> = files.iter().filter_map(kind).collect();
        kinds.retain(|kind| kind != "identity.spare" && kind != "ballast");
        let chosen = kinds.iter().nth(pick.checked_rem(kinds.len())?);
        let files: Vec<_> = files.iter().filter(|path| kind(path).as_ref() == chosen).collect();
        Some(files[(pick >> 8) % files.len()].clone())
    }

    async fn pull_stick(&mut self, on: Slot, ms: u64) -> Option<()> {
        self.start(on).await?;
        let (disk, folder) = (self.devices[&on].machine.disk().clone(), Path::new(STICK));
        disk.mount(folder, &self.stick).ok()?;
        let mut rng = self.rng.clone();
        let pull = async {
            sleep(Duration::from_millis(ms)).await;
            disk.unplug(folder, Survival::Some, &mut rng);
        };
        let export = self.call(on, async |client| client.export(folder, None, |_| {}).await);
        let (answer, ()) = tokio::join!(export, pull);
        self.tell_command(on, &format!("bundles export {STICK}"), &answer);
        self.tell_fault("pulled-stick", format!("the stick was pulled out of d{on} after {ms} ms"));
        Some(())
    }

    async fn clone_home(&mut self, on: Slot, to: Slot) -> Option<()> {
        let device = self.devices.get(&on).filter(|_| !self.devices.contains_key(&to))?;
        let copy = device.machine.disk().snapshot(HOME.as_ref()).ok()?;
        let machine = self.world.add_machine(&format!("d{to}"));
        machine.disk().restore(HOME.as_ref(), &copy).ok()?;
        let clone = Device::new(machine, device.id, device.user, device.original);
        self.model.record_loss(device.original, LossCause::Clone);
        self.place(to, Device { is_shaken: true, ..clone });
        self.tell_fault(
            "cloned-home",
            format!("the home of d{on} is copied to d{to}, and both run"),
        );
        self.start(to).await
    }

    async fn pass_days(&mut self, away: Slot, days: u64) -> Option<()> {
        self.spring_traps();
        self.stop(away).await;
        let device = self.devices.get_mut(&away)?;
        device.machine.power_off();
        device.presence = Presence::Away;
        let span = Duration::from_secs(days * 86_400);
        self.devices.values().for_each(|device| device.machine.suspend());
        sleep(span).await;
        self.devices.values().for_each(|device| device.machine.resume());
        self.outcome.asleep_s += span.as_secs_f64();
        self.tell_fault(
            "absence",
            format!("d{away} is switched off, and the others sleep for {days} days"),
        );
        Some(())
    }
}
