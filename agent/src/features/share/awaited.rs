//! The recipient's side: the packs that it expects, and fetching them if they do not arrive.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use packmule_bundle::{Destination, DeviceId, PackId};
use packmule_directory::{Record, View};
use packmule_env::time::Instant;

use super::{MAX_PACKS, Sharing, keep};
use crate::{
    api::Result,
    packs::{fetch, pushed},
    state::pack_state::PackState,
};

/// With no bundle coming for this long, a pack whose sender is away is read from its holders.
const SENDER_AWAY: Duration = Duration::from_secs(3);
/// After this long, a pack is read from its holders even if its sender is in reach.
const OVERDUE: Duration = Duration::from_secs(30);
const AGAIN: Duration = Duration::from_secs(300);

struct Expected {
    sender: DeviceId,
    /// This device, or else its user, of whose devices one is enough.
    to: Destination,
    /// Whether the scan under way has come across it.
    found: bool,
    /// Whether its `Got` is on the way to the log.
    told: bool,
}

pub(super) struct Awaited {
    packs: BTreeMap<PackId, Expected>,
    crowded: bool,
    fresh: BTreeSet<PackId>,
    quiet_since: Instant,
    full_look: Instant,
}

impl Default for Awaited {
    fn default() -> Self {
        let now = Instant::now();
        Self {
            packs: BTreeMap::new(),
            crowded: false,
            fresh: BTreeSet::new(),
            quiet_since: now,
            full_look: now,
        }
    }
}

impl Awaited {
    pub(super) fn add(&mut self, pack: PackId, sender: DeviceId, to: Destination) {
        if let Some(expected) = self.packs.get_mut(&pack) {
            if !expected.found || matches!(to, Destination::Device(_)) {
                expected.to = to;
            }
            expected.found = true;
        } else if self.packs.len() >= 4 * MAX_PACKS {
            self.crowded = true;
        } else {
            self.packs.insert(pack, Expected { sender, to, found: true, told: false });
            self.fresh.insert(pack);
            self.postpone_fetching();
        }
    }

    pub(super) fn begin_again(&mut self) {
        self.packs.values_mut().for_each(|expected| expected.found = false);
        self.crowded = false;
    }

    pub(super) fn end_scan(&mut self) {
        self.packs.retain(|_, expected| expected.found);
    }

    /// Whether there is room now for packs that were left out.
    pub(super) fn wants_more(&self) -> bool {
        self.crowded && self.packs.len() < 3 * MAX_PACKS
    }

    /// Marks for a check the packs that have `changed` in the log, or of which a fragment has
    /// `arrived`.
    pub(super) fn note(&mut self, changed: &BTreeSet<PackId>, arrived: BTreeSet<PackId>) {
        if !arrived.is_empty() {
            self.postpone_fetching();
        }
        self.fresh
            .extend(changed.iter().chain(&arrived).filter(|pack| self.packs.contains_key(pack)));
    }

    /// Bundles may be about to come, so nothing is fetched for a while.
    pub(super) fn postpone_fetching(&mut self) {
        self.quiet_since = Instant::now();
        self.full_look = self.quiet_since + SENDER_AWAY;
    }

    pub(super) fn due(&self) -> Option<Instant> {
        (!self.packs.is_empty()).then_some(self.full_look)
    }

    /// Deals with the packs that need a look. This blocks.
    pub(super) fn look(
        &mut self,
        sharing: &Sharing,
        view: &View,
        to_collect: &mut BTreeSet<PackId>,
    ) -> Result<()> {
        let (store, now) = (&sharing.local.store, Instant::now());
        if store.is_receiving() {
            self.postpone_fetching();
        }
        let quiet = now.saturating_duration_since(self.quiet_since);
        if self.full_look <= now {
            self.full_look = if quiet < OVERDUE { self.quiet_since + OVERDUE } else { now + AGAIN };
            self.fresh.extend(self.packs.keys());
            self.packs.values_mut().for_each(|expected| expected.told = false);
        }
        let own =
            view.roster().devices().filter(|device| device.user == view.me() && !device.retired);
        let (has_siblings, mut room) = (own.count() > 1, None);
        for pack in std::mem::take(&mut self.fresh) {
            let Some(expected) = self.packs.get_mut(&pack) else { continue };
            if view.has_reached(pack, expected.to)? {
                self.packs.remove(&pack);
            } else if store.has_pack(pack) {
                if !expected.told && keep(&sharing.local, pack).is_ok() {
                    expected.told = true;
                    sharing.local.work_queue.record(Record::Got(pack));
                }
            } else {
                let pack_state = PackState::read(view, pack)?;
                pushed::discard_false(&sharing.local, &pack_state)?;
                if pushed::is_readable(&sharing.local, &pack_state) {
                    to_collect.insert(pack);
                    continue;
                }
                let is_away = !sharing.peers.is_in_reach(expected.sender);
                if quiet < if is_away { SENDER_AWAY } else { OVERDUE } {
                    continue;
                }
                // The user's devices may each have been given some of its fragments.
                let is_split = has_siblings
                    && matches!(expected.to, Destination::User(_))
                    && quiet >= OVERDUE
                    && pushed::has_begun(&sharing.local, &pack_state);
                let left = room.get_or_insert_with(|| {
                    let coming: u64 = to_collect.iter().map(|pack| pack.size() as u64).sum();
                    store.room_for_others().saturating_sub(coming)
                });
                if pack.size() as u64 <= *left
                    && (is_split || fetch::waits_for(&sharing.fetcher, pack_state).is_none())
                {
                    *left -= pack.size() as u64;
                    to_collect.insert(pack);
                }
            }
        }
        Ok(())
    }
}
