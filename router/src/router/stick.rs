//! Bundles on a removable drive.
//!
//! A stick cannot answer, and may be read by any number of devices, so it can hold no copies.
//! Writing to one spends none, and a bundle taken from one has none: it goes on to its destination,
//! over a live path or on another stick, but is not sprayed.

use packmule_bundle::{BundleId, DeviceId};

use super::{Queued, Router};
use crate::{Arrival, Label, Millis, Verdict};

impl Router {
    /// What to write to a stick, most urgent first and then oldest first: every bundle that is not
    /// yet delivered and has no live path.
    pub fn worth_writing(&self, now: Millis) -> impl Iterator<Item = Queued<'_>> {
        let waiting = self.queue.iter().filter(move |(_, entry)| {
            let held = &entry.held;
            !held.delivered && now < held.deadline() && !self.live.contains(&held.label.destination)
        });
        waiting.map(move |(place, entry)| self.describe(place, entry, now))
    }

    /// Whether the bundle `id` was delivered or dropped here, and is still remembered for that.
    pub fn has_closed(&self, id: BundleId) -> bool {
        self.queue.closed(id).is_some()
    }

    /// What [`Self::take_in`] would say, so that an unwanted payload need not be read.
    pub fn wants(&self, label: &Label) -> Verdict {
        self.admit(label).err().unwrap_or(Verdict::Accept)
    }

    /// Takes in a bundle from a stick, once its payload is checked and on disk, or says why not.
    /// `path` is the carriers it has passed through, the stick's writer last.
    pub fn take_in(
        &mut self,
        label: Label,
        path: &[DeviceId],
        now: Millis,
    ) -> Result<Arrival, Verdict> {
        let victims = self.admit(&label)?;
        self.evict(victims);
        let path = path.iter().copied().filter(|&device| device != label.source).collect();
        Ok(self.arrive(Label { copies: 0, ..label }, path, now))
    }
}
