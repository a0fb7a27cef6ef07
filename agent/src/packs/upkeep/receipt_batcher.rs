//! Letting the receipts of a stream of fragments share an entry.
//!
//! An entry costs every device in reach a signature check and an fsync. So receipts wait, briefly,
//! while it is plain that more are to come.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use packmule_bundle::{FragmentId, PackId};

/// The longest wait.
const LONGEST: Duration = Duration::from_secs(1);
/// A writer that has sent nothing for this long may be out of room, and waiting for receipts.
const LULL: Duration = Duration::from_millis(150);
/// How often to look whether the transfers have ended.
const GLANCE: Duration = Duration::from_millis(10);
/// Few enough for one round.
const MOST: usize = crate::state::work_queue::ROUND;

/// Fragments that are checked and synced, and not yet signed for.
#[derive(Default)]
pub(super) struct Gathering {
    fragments: BTreeSet<FragmentId>,
    deadline: Option<Instant>,
    /// Until when more is expected of a file that is still being written.
    expected: Option<Instant>,
    /// What has gathered is signed in this round, and any others with it.
    is_signing: bool,
    /// The packs whose receipts have waited long enough, until their round comes.
    ripe: BTreeSet<PackId>,
}

impl Gathering {
    /// Whether the fragments of `pack`, whose round has come, may wait.
    pub(super) fn admits(&mut self, pack: PackId) -> bool {
        !self.ripe.remove(&pack) && !self.is_signing
    }

    pub(super) fn add(&mut self, fragment: FragmentId, mid_write: bool, now: Instant) {
        self.fragments.insert(fragment);
        self.deadline.get_or_insert(now + LONGEST);
        self.expected = mid_write.then(|| now + LULL);
    }

    pub(super) fn contains(&self, fragment: FragmentId) -> bool {
        self.fragments.contains(&fragment)
    }

    /// The write may be over.
    pub(super) fn tree_changed(&mut self) {
        self.expected = None;
    }

    /// When to call [`Self::take_ripe`], if nothing else happens.
    pub(super) fn due(&self, now: Instant) -> Option<Instant> {
        self.deadline.map(|deadline| self.expected.unwrap_or(now).max(now + GLANCE).min(deadline))
    }

    /// All of them, if it is time to sign or they are wanted `at_once`.
    pub(super) fn take_ripe(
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
        self.ripe.extend(self.fragments.iter().map(|fragment| fragment.pack));
        std::mem::take(&mut self.fragments)
    }
}

#[cfg(test)]
mod tests {
    use packmule_bundle::Hash;

    use super::*;

    #[test]
    fn receipts_wait_only_while_more_are_to_come_and_never_for_long() {
        let (mut gathering, start) = (Gathering::default(), Instant::now());
        let fragment = |n: u8| FragmentId::whole(PackId::new(Hash::of(&[n]), 1));

        gathering.add(fragment(1), true, start);
        gathering.add(fragment(2), true, start + LULL / 2);
        assert!(gathering.take_ripe(false, false, start + LULL).is_empty());
        assert_eq!(gathering.due(start), Some(start + LULL / 2 + LULL));
        assert_eq!(gathering.take_ripe(false, false, start + 2 * LULL).len(), 2);
        assert_eq!(gathering.due(start), None);

        gathering.add(fragment(3), true, start);
        gathering.tree_changed();
        assert!(gathering.take_ripe(true, false, start).is_empty());
        assert_eq!(gathering.take_ripe(false, false, start).len(), 1);

        gathering.add(fragment(4), false, start);
        assert_eq!(gathering.take_ripe(true, false, start + LONGEST).len(), 1);

        gathering.add(fragment(5), true, start);
        assert_eq!(gathering.take_ripe(true, true, start).len(), 1);
        assert!(!gathering.admits(fragment(6).pack));
        assert!(gathering.take_ripe(true, false, start).is_empty());
        assert!(!gathering.admits(fragment(5).pack) && gathering.admits(fragment(5).pack));
    }
}
