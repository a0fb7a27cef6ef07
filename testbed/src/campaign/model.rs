//! What was asked of the team, what it answered, and so what it owes.
//!
//! An acknowledged write must survive everything but the loss of data on its own writer, and once
//! any agent has called it safe it must survive that too. Only one device loses data in a spell,
//! since safe promises no more.

use std::collections::BTreeMap;

use packmule_bundle::PackId;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// What the team owes for one change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Duty {
    /// It failed or was cut short. It may have taken effect all the same, but then wholly.
    Unanswered,
    Acknowledged,
    Safe,
    /// Its writer lost data before it was safe. It may be gone or unreadable, but never wrong.
    AtStake,
}

pub(super) struct Change {
    pub(super) device: usize,
    pub(super) duty: Duty,
    /// The step that made it.
    pub(super) step: u32,
}

pub(super) struct Write {
    pub(super) file: usize,
    pub(super) change: Change,
    /// The packs that appeared on its writer's disk.
    pub(super) packs: Vec<PackId>,
}

pub(super) struct Removal {
    pub(super) purge: bool,
    pub(super) change: Change,
}

pub(super) struct File {
    pub(super) path: String,
    /// Every device has seen all of it, and nothing has been done to it since.
    pub(super) settled: bool,
    /// Nothing else is done to a file that is removed, so no edit can rightly bring it back.
    pub(super) removal: Option<Removal>,
}

pub(super) struct Model {
    seed: u64,
    pub(super) files: Vec<File>,
    /// By size. No two have the same, so a listing tells which write it shows.
    pub(super) writes: BTreeMap<u64, Write>,
}

impl Model {
    pub(super) fn new(seed: u64) -> Self {
        Self { seed, files: Vec::new(), writes: BTreeMap::new() }
    }

    pub(super) fn add_file(&mut self, folder: &str) -> usize {
        let path = format!("{folder}/f{}x", self.files.len());
        self.files.push(File { path, settled: false, removal: None });
        self.files.len() - 1
    }

    /// Enters a write of at least `size` bytes, and gives its size.
    pub(super) fn add_write(&mut self, file: usize, mut size: u64, change: Change) -> u64 {
        while self.writes.contains_key(&size) {
            size += 1;
        }
        self.files[file].settled = false;
        self.writes.insert(size, Write { file, change, packs: Vec::new() });
        size
    }

    /// The versions of a file start alike, so that a large one shares chunks with its parent.
    pub(super) fn content(&self, file: usize, size: u64) -> Vec<u8> {
        let (mut rng, mut bytes) = (ChaCha8Rng::seed_from_u64(self.seed), vec![0; size as usize]);
        rng.set_stream(u64::MAX - file as u64);
        rng.fill_bytes(&mut bytes);
        bytes
    }

    /// The writes that a purge may not have taken.
    pub(super) fn kept(&self) -> impl Iterator<Item = (u64, &Write)> {
        let kept = self.writes.iter().filter(|(_, write)| !self.is_purged(write));
        kept.map(|(&size, write)| (size, write))
    }

    fn is_purged(&self, write: &Write) -> bool {
        self.files[write.file].removal.as_ref().is_some_and(|removal| removal.purge)
    }

    /// Whether `copy` may be what compacting has left of `pack`, with `size` bytes that are kept.
    pub(super) fn may_replace(&self, pack: PackId, size: u64, copy: PackId) -> bool {
        let users = |pack| self.writes.values().filter(move |write| write.packs.contains(&pack));
        users(pack).any(|write| self.is_purged(write))
            && users(copy).next().is_none()
            && copy.size() as u64 >= size
    }

    /// Whether the write of `size` bytes is at stake, and shares a pack with one that is `ruined`.
    /// It may still be read from the one fragment that it lies in, but can never turn safe.
    pub(super) fn is_remnant(&self, size: u64, ruined: &[u64]) -> bool {
        let write = self.writes.get(&size).filter(|write| write.change.duty == Duty::AtStake);
        let mut lost =
            ruined.iter().filter_map(|size| self.writes.get(size)).flat_map(|it| &it.packs);
        write.is_some_and(|write| lost.any(|pack| write.packs.contains(pack)))
    }

    /// `device` has lost some of what it wrote from the step `since` on. Says how many
    /// acknowledged writes that puts at stake.
    pub(super) fn endanger(&mut self, device: usize, since: u32) -> u64 {
        let endanger = |change: &mut Change| {
            let is_hit =
                change.device == device && change.step >= since && change.duty != Duty::Safe;
            is_hit && std::mem::replace(&mut change.duty, Duty::AtStake) == Duty::Acknowledged
        };
        for removal in self.files.iter_mut().filter_map(|file| file.removal.as_mut()) {
            endanger(&mut removal.change);
        }
        self.writes.values_mut().map(|write| u64::from(endanger(&mut write.change))).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_losers_later_and_unsafe_writes_are_at_stake() {
        let mut model = Model::new(1);
        let file = model.add_file("");
        let changes = [
            (0, Duty::Acknowledged, 5),
            (0, Duty::Acknowledged, 4),
            (0, Duty::Safe, 6),
            (1, Duty::Acknowledged, 6),
        ];
        for (device, duty, step) in changes {
            model.add_write(file, 1, Change { device, duty, step });
        }
        assert_eq!(model.endanger(0, 5), 1);
        let duties = Vec::from_iter(model.writes.values().map(|write| write.change.duty));
        assert_eq!(duties, [Duty::AtStake, Duty::Acknowledged, Duty::Safe, Duty::Acknowledged]);
    }

    #[test]
    fn a_write_is_excused_only_by_what_befell_another_in_its_pack() {
        let pack = |len| PackId::new(packmule_bundle::Hash::of(b"pack"), len);
        let (mut model, change) = (Model::new(1), |duty| Change { device: 0, duty, step: 0 });
        let writes = [(10, Duty::AtStake, 99), (20, Duty::AtStake, 99), (30, Duty::Safe, 99)];
        for (size, duty, len) in writes.into_iter().chain([(40, Duty::AtStake, 50)]) {
            let file = model.add_file("");
            model.add_write(file, size, change(duty));
            model.writes.get_mut(&size).unwrap().packs = vec![pack(len)];
        }
        assert_eq!([20, 30, 40].map(|size| model.is_remnant(size, &[10])), [true, false, false]);

        assert!(!model.may_replace(pack(99), 30, pack(35)));
        model.files[0].removal = Some(Removal { purge: true, change: change(Duty::Safe) });
        let copies = [35, 29, 50].map(|len| model.may_replace(pack(99), 30, pack(len)));
        assert_eq!(copies, [true, false, false]);
    }
}
