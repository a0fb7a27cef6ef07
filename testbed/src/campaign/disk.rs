//! A disk in memory that can fill up, fail, and lose what was not synced. An agent uses it as an
//! ordinary folder, so the program under test needs no seam of its own.

mod fuse;

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard},
};

use anyhow::{Context, Result};
use fuser::{BackgroundSession, Errno};
use packmule_env::sync::lock;
use rand::Rng;
use rustix::process::{Pid, Signal};

pub(super) use crate::image::{Image, Survival};

/// In pages.
const SIZE: u64 = 65_536;

/// What happens in place of a change to the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trap {
    /// The process that asked for it gets `kill -9`.
    Kill,
    /// It fails with an I/O error, and the next one works again.
    Error,
}

/// How much room the disk has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Room {
    Plenty,
    /// Others' files leave this many pages, counting those in use.
    Pages(u64),
    /// Another program takes every page that is freed.
    Nothing,
}

pub(super) struct State {
    pub(super) image: Image,
    pub(super) room: Room,
    /// With how many changes are let through first.
    trap: Option<(Trap, u32)>,
    /// A process was killed, and what its other threads had under way must not land.
    halted: bool,
    honours_sync: bool,
}

pub(super) struct Disk {
    state: Arc<Mutex<State>>,
    place: PathBuf,
    session: Option<BackgroundSession>,
}

impl Disk {
    /// An empty disk, mounted at `place`.
    pub(super) fn new(place: PathBuf, honours_sync: bool) -> Result<Self> {
        fs::create_dir_all(&place)?;
        let (image, room) = (Image::default(), Room::Plenty);
        let state = State { image, room, trap: None, halted: false, honours_sync };
        let mut disk = Self { state: Arc::new(Mutex::new(state)), place, session: None };
        disk.remount(|_| {})?;
        Ok(disk)
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Changes the image behind the kernel's back. No process may be using the disk.
    pub(super) fn remount(&mut self, change: impl FnOnce(&mut Image)) -> Result<()> {
        self.session = None;
        let mut state = self.state();
        change(&mut state.image);
        state.image.collect_garbage([]);
        drop(state);
        let session =
            fuser::spawn_mount(fuse::Mounted(self.state.clone()), &self.place, &Default::default());
        self.session = Some(session.context("cannot mount a test disk; it needs /dev/fuse")?);
        Ok(())
    }

    pub(super) fn lose_power(&mut self, survival: Survival, rng: &mut impl Rng) -> Result<()> {
        self.remount(|image| image.lose_power(survival, rng))
    }

    /// Sets a trap for the change after the next `skip`. Only the agent may write meanwhile.
    pub(super) fn arm(&self, trap: Trap, skip: u32) {
        self.state().trap = Some((trap, skip));
    }

    pub(super) fn is_armed(&self) -> bool {
        self.state().trap.is_some()
    }

    /// Makes the disk work again, and says whether a trap was still set.
    pub(super) fn disarm(&self) -> bool {
        let mut state = self.state();
        state.halted = false;
        state.trap.take().is_some()
    }

    /// Unmounts the disk, and leaves its files in its place.
    pub(super) fn unpack(&mut self) -> Result<()> {
        self.session = None;
        for (path, content) in self.state().image.files() {
            let path = self.place.join(path);
            fs::create_dir_all(path.parent().unwrap_or(Path::new("")))?;
            fs::write(path, content.bytes())?;
        }
        Ok(())
    }
}

impl State {
    /// Lets a change by the thread `caller` through, or springs the trap.
    fn admit(&mut self, caller: u32) -> Result<(), Errno> {
        match &mut self.trap {
            _ if self.halted => return Err(Errno::EIO),
            None => return Ok(()),
            Some((_, skip @ 1..)) => {
                *skip -= 1;
                return Ok(());
            }
            Some((Trap::Error, _)) => {}
            // The caller is waiting for this answer, so its id cannot be another's.
            Some((Trap::Kill, _)) => {
                let caller = i32::try_from(caller).ok().and_then(Pid::from_raw);
                _ = caller.map(|caller| rustix::process::kill_process(caller, Signal::KILL));
                self.halted = true;
            }
        }
        self.trap = None;
        Err(Errno::EIO)
    }

    fn free(&self) -> u64 {
        match self.room {
            Room::Plenty => SIZE.saturating_sub(self.image.used()),
            Room::Pages(pages) => pages.saturating_sub(self.image.used()),
            Room::Nothing => 0,
        }
    }
}

#[test]
#[ignore = "needs root and /dev/fuse"]
fn a_spare_copy_that_becomes_a_fragment_survives_a_power_cut() {
    use packmule_bundle::Hash;
    use packmule_vault::Shelf;

    let place = tempfile::tempdir().unwrap();
    let mut disk = Disk::new(place.path().into(), true).unwrap();
    let shelf = |name| Shelf::<u8>::open(place.path().join(name)).unwrap();
    shelf("cache").put_unsynced(&1, Hash::of(b"pack"), b"pack").unwrap();
    shelf("fragments").link(&1, &shelf("cache"), &1).unwrap();
    disk.lose_power(Survival::Nothing, &mut rand::rng()).unwrap();
    shelf("fragments").get(&1).unwrap().unwrap().verify().unwrap();
}
