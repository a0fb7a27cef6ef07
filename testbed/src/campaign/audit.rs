//! Looking on the disks for what the agents say is there. It asks no agent, and counts only
//! fragments that are synced and match their hash: no cache, no custody, no bundle on its way.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use packmule_bundle::{FragmentId, Hash, PackId};

use super::disk::Disk;

/// A fragment's file starts with a format version and the hash of the rest.
const HEADER: usize = 33;

/// Which device holds which fragment, at one instant.
pub(super) struct Holdings(BTreeMap<PackId, Vec<(usize, FragmentId)>>);

impl Holdings {
    pub(super) fn take<'a>(disks: impl Iterator<Item = &'a Disk>) -> Self {
        // All stand still together, or a fragment on the move could be missed at both ends.
        let still: Vec<_> = disks.map(Disk::state).collect();
        let shelves: Vec<_> =
            still.iter().map(|disk| disk.image.synced(Path::new("home/fragments"))).collect();
        drop(still);
        let mut packs = BTreeMap::<_, Vec<_>>::new();
        for (device, shelf) in shelves.into_iter().enumerate() {
            for (name, content) in shelf {
                let Ok(fragment) = name.to_string_lossy().parse::<FragmentId>() else { continue };
                let bytes = content.bytes();
                let Some((header, body)) = bytes.split_at_checked(HEADER) else { continue };
                if header[1..] == *Hash::of(body).as_bytes() {
                    packs.entry(fragment.pack).or_default().push((device, fragment));
                }
            }
        }
        Self(packs)
    }

    pub(super) fn packs(&self) -> impl Iterator<Item = PackId> {
        self.0.keys().copied()
    }

    /// Whether `pack` could be rebuilt with the device `lost` gone.
    pub(super) fn outlasts(&self, pack: PackId, lost: usize) -> bool {
        let mut indices = BTreeMap::<_, BTreeSet<_>>::new();
        for (_, fragment) in self.of(pack).iter().filter(|(device, _)| *device != lost) {
            indices.entry(fragment.k).or_default().insert(fragment.index);
        }
        indices.iter().any(|(&k, indices)| indices.len() >= k.into())
    }

    /// Where `pack` is, in words.
    pub(super) fn describe(&self, pack: PackId) -> String {
        let held = self
            .of(pack)
            .iter()
            .map(|(device, id)| format!("d{device} has {} at k = {}", id.index, id.k));
        format!("pack {}: [{}]", pack.short(), held.collect::<Vec<_>>().join(", "))
    }

    fn of(&self, pack: PackId) -> &[(usize, FragmentId)] {
        self.0.get(&pack).map_or(&[], Vec::as_slice)
    }
}
