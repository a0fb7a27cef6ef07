//! Letting the receipts of a stream of fragments share an entry.
//!
//! An entry costs every device in reach a signature check and an fsync. So receipts are held back
//! briefly while more fragments are arriving.

use std::{collections::BTreeSet, time::Duration};

use packmule_bundle::{FragmentId, PackId};
use packmule_env::time::Instant;

/// The longest wait.
const LONGEST: Duration = Duration::from_secs(1);
/// A writer that has sent nothing for this long may be out of room, and waiting for receipts.
const WRITER_IDLE: Duration = Duration::from_millis(150);
/// How often to look whether the transfers have ended.
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// The most fragments that wait: as many as one round takes.
const MOST: usize = crate::state::work_queue::ROUND;

/// Fragments that are checked and synced, and not yet signed for.
#[derive(Default)]
pub(super) struct ReceiptBatcher {
    fragments: BTreeSet<FragmentId>,
    deadline: Option<Instant>,
    /// Until when more is expected of a file that is still being written.
    expected: Option<Instant>,
    /// Whether the batch is signed in this round. New fragments then join it without waiting.
    is_signing: bool,
    /// The packs whose receipts have waited long enough, until their round comes.
    due_now: BTreeSet<PackId>,
}

impl ReceiptBatcher {
    /// Whether the fragments of `pack`, whose round has come, may wait.
    pub(super) fn admits(&mut self, pack: PackId) -> bool {
        !self.due_now.remove(&pack) && !self.is_signing
    }

    pub(super) fn add(&mut self, fragment: FragmentId, mid_write: bool, now: Instant) {
        self.fragments.insert(fragment);
        self.deadline.get_or_insert(now + LONGEST);
        self.expected = mid_write.then(|| now + WRITER_IDLE);
    }

    pub(super) fn contains(&self, fragment: FragmentId) -> bool {
        self.fragments.contains(&fragment)
    }

    /// The write may be over.
    pub(super) fn tree_changed(&mut self) {
        self.expected = None;
    }

    /// When to call [`Self::take_due`], if nothing else happens.
    pub(super) fn due(&self, now: Instant) -> Option<Instant> {
        self.deadline
            .map(|deadline| self.expected.unwrap_or(now).max(now + POLL_INTERVAL).min(deadline))
    }

    /// All of them, if it is time to sign or they are wanted `at_once`.
    pub(super) fn take_due(
        &mut self,
        is_receiving: bool,
        at_once: bool,
        now: Instant,
    ) -> BTreeSet<FragmentId> {
        let more_to_come = is_receiving || self.expected.is_some_and(|until| now < until);
        let has_time = self.deadline.is_some_and(|deadline| now < deadline);
        let waits = more_to_come && has_time && self.fragments.len() < MOST;
        self.is_signing = at_once || !(waits || self.fragments.is_empty());
        if !self.is_signing {
            return BTreeSet::new();
        }
        (self.deadline, self.expected) = (None, None);
        self.due_now.extend(self.fragments.iter().map(|fragment| fragment.pack));
        std::mem::take(&mut self.fragments)
    }
}

#[cfg(test)]
mod tests {
    use packmule_bundle::Hash;

    use super::*;

    #[test]
    fn receipts_wait_only_while_more_are_to_come_and_never_for_long() {
        let (mut batcher, start) = (ReceiptBatcher::default(), Instant::now());
        let fragment = |n: u8| FragmentId::whole(PackId::new(Hash::of(&[n]), 1));

        batcher.add(fragment(1), true, start);
        batcher.add(fragment(2), true, start + WRITER_IDLE / 2);
        assert!(batcher.take_due(false, false, start + WRITER_IDLE).is_empty());
        assert_eq!(batcher.due(start), Some(start + WRITER_IDLE / 2 + WRITER_IDLE));
        assert_eq!(batcher.take_due(false, false, start + 2 * WRITER_IDLE).len(), 2);
        assert_eq!(batcher.due(start), None);

        batcher.add(fragment(3), true, start);
        batcher.tree_changed();
        assert!(batcher.take_due(true, false, start).is_empty());
        assert_eq!(batcher.take_due(false, false, start).len(), 1);

        batcher.add(fragment(4), false, start);
        assert_eq!(batcher.take_due(true, false, start + LONGEST).len(), 1);

        batcher.add(fragment(5), true, start);
        assert_eq!(batcher.take_due(true, true, start).len(), 1);
        assert!(!batcher.admits(fragment(6).pack));
        assert!(batcher.take_due(true, false, start).is_empty());
        assert!(!batcher.admits(fragment(5).pack) && batcher.admits(fragment(5).pack));
    }
}
