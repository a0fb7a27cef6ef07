//! What was reclaimed, kept for a while in case a version turns out to need it. It counts as free
//! room. Every method may block.

use std::{
    collections::BinaryHeap,
    io,
    path::PathBuf,
    sync::Mutex,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use packmule_bundle::FragmentId;
use packmule_vault::Shelf;

use crate::state::{clock::Clock, tasks::lock};

/// How long something stays in the trash at most, by the device's own [`Clock`].
pub(crate) const KEPT_FOR: Duration = Duration::from_secs(30 * 86_400);
/// A file's time says when it was trashed, as the clock's reading added to this. FAT has no times
/// before 1980.
const ORIGIN: Duration = Duration::from_secs(30 * 365 * 86_400);
/// How many files one listing picks to evict, so that a full device seldom lists its trash.
const PICKED: usize = 1024;

pub(crate) struct Trash {
    shelf: Shelf<FragmentId>,
    clock: Clock,
    /// The next files to evict, the oldest last.
    oldest: Mutex<Vec<(SystemTime, FragmentId)>>,
}

impl Trash {
    pub(super) fn open(folder: PathBuf, clock: Clock) -> io::Result<Self> {
        Ok(Self { shelf: Shelf::open(folder)?, clock, oldest: Mutex::default() })
    }

    pub(crate) fn used(&self) -> u64 {
        self.shelf.used()
    }

    pub(crate) fn names(&self) -> io::Result<impl Iterator<Item = FragmentId>> {
        self.shelf.names()
    }

    /// Takes `name` off the shelf `from`. If it cannot be moved here, it is deleted.
    pub(crate) fn take(&self, from: &Shelf<FragmentId>, name: FragmentId) -> io::Result<()> {
        _ = from.set_modified(&name, self.now());
        from.move_to(&name, &self.shelf).or_else(|_| from.remove(&name)).map(drop)
    }

    /// Puts `name` back on the shelf `to`, unless that has it, and says whether it did.
    pub(crate) fn restore(&self, name: FragmentId, to: &Shelf<FragmentId>) -> io::Result<bool> {
        let mut oldest = lock(&self.oldest);
        oldest.retain(|(_, picked)| *picked != name);
        if to.contains(&name) {
            return self.shelf.remove(&name).map(|_| false);
        }
        self.shelf.move_to(&name, to)
    }

    /// Deletes the oldest files while there is `need`.
    pub(crate) fn evict(&self, need: impl Fn() -> bool) {
        while self.used() > 0 && need() {
            let mut oldest = lock(&self.oldest);
            if oldest.is_empty() {
                let mut picked = BinaryHeap::new();
                for item in self.shelf.list().into_iter().flatten() {
                    picked.push((item.modified, item.key));
                    if picked.len() > PICKED {
                        picked.pop();
                    }
                }
                oldest.extend(picked.into_sorted_vec().into_iter().rev());
            }
            if oldest.pop().is_none_or(|(_, name)| self.shelf.remove(&name).is_err()) {
                return;
            }
        }
    }

    /// Deletes what has been here for [`KEPT_FOR`].
    pub(super) fn expire(&self) {
        let now = self.now();
        for item in self.shelf.list().into_iter().flatten() {
            match now.duration_since(item.modified) {
                Ok(age) if age >= KEPT_FOR => _ = self.shelf.remove(&item.key),
                Ok(_) => {}
                // The clock was lost with its database, or the home was copied without its times.
                Err(_) => _ = self.shelf.set_modified(&item.key, now),
            }
        }
    }

    fn now(&self) -> SystemTime {
        UNIX_EPOCH + ORIGIN + Duration::from_millis(self.clock.now())
    }
}

#[cfg(test)]
mod tests {
    use packmule_bundle::{Hash, PackId};

    use super::*;
    use crate::state::clock::Reading;

    #[test]
    fn the_oldest_goes_first_and_nothing_stays_beyond_its_time() {
        let folder = tempfile::tempdir().unwrap();
        let held = Shelf::open(folder.path().join("held")).unwrap();
        let clock = Clock::resume(&Reading::default());
        let trash = Trash::open(folder.path().join("trash"), clock).unwrap();
        let names = [29, 31, 2, 1].map(|days: u8| {
            let name = FragmentId::whole(PackId::new(Hash::of(&[days]), 1));
            held.put(&name, Hash::of(&[days]), &[days]).unwrap();
            trash.take(&held, name).unwrap();
            let then = trash.now() - Duration::from_secs(u64::from(days) * 86_400);
            trash.shelf.set_modified(&name, then).unwrap();
            name
        });
        let (left, each) = (|| names.map(|name| trash.shelf.contains(&name)), trash.used() / 4);
        assert_eq!(held.used(), 0);

        trash.expire();
        assert_eq!(left(), [true, false, true, true]);
        trash.evict(|| trash.used() > 2 * each);
        assert_eq!(left(), [false, false, true, true]);
        assert!(trash.restore(names[2], &held).unwrap());
        assert!(!trash.restore(names[0], &held).unwrap());
        assert_eq!((held.used(), trash.used()), (each, each));
    }
}
