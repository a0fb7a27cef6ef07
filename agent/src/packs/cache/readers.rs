//! Counting which devices read each pack from this one.

use std::collections::HashMap;

use packmule_bundle::{DeviceId, PackId};
use packmule_vault::caching::copies_for;

/// Past this many packs, counting starts again.
const MAX_PACKS: usize = 4096;

/// The readers counted for one pack, and the devices weighed as its keepers.
pub(crate) const MAX_DEVICES: usize = 32;

/// Who has read each pack from this device since copies of it were last placed.
#[derive(Default)]
pub(crate) struct Readers(pub(crate) HashMap<PackId, Vec<(DeviceId, f64)>>);

impl Readers {
    /// Counts a read, and says whether the pack has just earned another copy.
    pub(crate) fn count(&mut self, pack: PackId, reader: DeviceId) -> bool {
        if self.0.len() >= MAX_PACKS {
            self.0.clear();
        }
        let reads = self.0.entry(pack).or_default();
        let before: f64 = reads.iter().map(|(_, count)| count).sum();
        match reads.iter().position(|(known, _)| *known == reader) {
            Some(at) => reads[at].1 += 1.0,
            None if reads.len() < MAX_DEVICES => reads.push((reader, 1.0)),
            None => return false,
        }
        copies_for(before + 1.0) > copies_for(before)
    }
}
