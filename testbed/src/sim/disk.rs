//! One machine's file system, in memory, with the faults of a real one.
//!
//! Each process reaches it through a [`Process`] of its own, which is fenced when the process dies.
//! Paths are absolute. Permissions are kept but not enforced, as for root.

#[cfg(test)]
mod agent_tests;
mod events;
mod handle;
mod outside;
mod paths;
mod process;
#[cfg(test)]
mod tests;
mod volume;

use std::{
    path::Path,
    sync::{Arc, Mutex, MutexGuard, Weak},
    time::SystemTime,
};

use packmule_env::{fs::Change, sync::lock};
use rand::Rng;
use rustix::io::Errno;

use self::{events::Subscriber, process::Life, volume::Mount};
pub(crate) use self::{
    outside::Snapshot,
    process::Process,
    volume::{Room, Volume},
};
pub(crate) use crate::image::Survival;

/// Of the volume at `/`, in bytes.
const SIZE: u64 = 64 << 30;

type Result<T> = std::result::Result<T, Errno>;

/// What happens in place of a change to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trap {
    /// Every process of the machine is killed.
    Kill,
    /// It fails with an I/O error, and the next one works again.
    Error,
}

/// Clones are the same disk.
#[derive(Clone)]
pub(crate) struct Disk(Arc<Shared>);

struct Shared {
    wall: Box<dyn Fn() -> SystemTime + Send + Sync>,
    root: Arc<Mount>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// All but the root.
    mounts: Vec<Arc<Mount>>,
    /// Each mount gets a device number that no other has had.
    mounted_ever: u64,
    /// With how many changes are let through first.
    trap: Option<(Trap, u32)>,
    processes: Vec<Weak<Life>>,
    subscribers: Vec<Weak<Subscriber>>,
}

impl Disk {
    /// A disk with an empty `/`, whose files get their times from `wall`.
    pub(crate) fn new(wall: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        let root = Mount::new(Volume::new("ext4", SIZE), 0, "/".into());
        Self(Arc::new(Shared { wall: Box::new(wall), root, state: Mutex::default() }))
    }

    /// The disk for a new process. When a [`Trap::Kill`] springs, the process is fenced and
    /// `on_kill` is called, from within the call that sprang it.
    pub(crate) fn attach(&self, on_kill: impl Fn() + Send + Sync + 'static) -> Arc<Process> {
        let life = Life::new(on_kill);
        let mut state = self.state();
        state.processes.retain(|life| life.strong_count() > 0);
        state.processes.push(Arc::downgrade(&life));
        Arc::new(Process { disk: self.clone(), life: Some(life) })
    }

    /// Sets a trap for the change after the next `skip`. Writes, syncs and changes of names count.
    pub(crate) fn arm(&self, trap: Trap, skip: u32) {
        self.state().trap = Some((trap, skip));
    }

    pub(crate) fn is_armed(&self) -> bool {
        self.state().trap.is_some()
    }

    /// Says whether a trap was still set.
    pub(crate) fn disarm(&self) -> bool {
        self.state().trap.take().is_some()
    }

    /// Sets how much room there is at `/`.
    pub(crate) fn set_room(&self, room: Room) {
        self.0.root.volume.set_room(room);
    }

    /// Fences every process, and has every mounted volume lose what was not synced.
    pub(crate) fn lose_power(&self, survival: Survival, rng: &mut impl Rng) {
        self.fence_all();
        self.mounts().iter().for_each(|mount| mount.volume.lose_power(survival, rng));
    }

    /// Mounts `volume` on the folder `point`, which is made if it is missing.
    pub(crate) fn mount(&self, point: &Path, volume: &Volume) -> std::io::Result<()> {
        self.create_dir_all(point)?;
        let point = self.walk(point, true)?.canonical;
        let mut state = self.state();
        if state.mounts.iter().any(|mount| mount.point == point) {
            return Err(Errno::BUSY.into());
        }
        state.mounted_ever += 1;
        let mount = Mount::new(volume.clone(), state.mounted_ever, point);
        state.mounts.push(mount);
        Ok(())
    }

    /// Syncs the volume at `point`, if there is one, and takes it away.
    pub(crate) fn unmount(&self, point: &Path) {
        self.detach(point).inspect(|volume| volume.state().image.sync_all());
    }

    /// Pulls the volume at `point` out, if there is one, so that it loses what was not synced.
    pub(crate) fn unplug(&self, point: &Path, survival: Survival, rng: &mut impl Rng) {
        self.detach(point).inspect(|volume| volume.lose_power(survival, rng));
    }

    /// The files that are open on the volume give I/O errors from now on.
    fn detach(&self, point: &Path) -> Option<Volume> {
        let mount = self.state().mounts.extract_if(.., |mount| mount.point == point).next()?;
        mount.detach();
        self.notify(&mount, crate::image::ROOT, None, Change::Other);
        Some(mount.volume.clone())
    }

    /// Lets a change through, or springs the trap.
    fn pass_trap(&self) -> Result<()> {
        let mut state = self.state();
        match &mut state.trap {
            None => return Ok(()),
            Some((_, skip @ 1..)) => {
                *skip -= 1;
                return Ok(());
            }
            Some(_) => {}
        }
        let sprung = state.trap.take();
        drop(state);
        if let Some((Trap::Kill, _)) = sprung {
            self.fence_all().iter().for_each(|life| life.report_kill());
        }
        Err(Errno::IO)
    }

    /// Gives the processes that were alive.
    fn fence_all(&self) -> Vec<Arc<Life>> {
        let processes = std::mem::take(&mut self.state().processes);
        processes.iter().filter_map(Weak::upgrade).filter(|life| life.fence()).collect()
    }

    fn mounts(&self) -> Vec<Arc<Mount>> {
        [&self.0.root].into_iter().chain(&self.state().mounts).cloned().collect()
    }

    fn now(&self) -> SystemTime {
        (self.0.wall)()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0.state)
    }
}
