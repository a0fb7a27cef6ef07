//! How much more the store may take, under its quota and above the disk's floor.

use std::{fmt::Display, str::FromStr, sync::Arc};

use packmule_env::fs;
use packmule_vault::{Pack, Shelf};

use super::Store;
use crate::{Config, api::Space, state::tasks::lock};

/// Room that others' fragments may not take, so that a full device can still send out its own
/// files.
const CUSTODY_RESERVE: u64 = 3 * Pack::MAX_LEN as u64;

pub(super) struct Limits {
    quota: u64,
    floor: u64,
    has_upstream: bool,
}

impl Limits {
    pub(super) fn new(config: &Config, disk: fs::Space) -> Self {
        Self {
            quota: config.quota.unwrap_or(u64::MAX / 4).min(u64::MAX / 4),
            floor: config.min_free.unwrap_or((disk.total / 20).clamp(4 << 20, 1 << 30)),
            has_upstream: config.upstream.is_some(),
        }
    }
}

/// Room that nothing else will take while this lives.
pub(crate) struct Reservation(Arc<Store>, u64);

impl Drop for Reservation {
    fn drop(&mut self) {
        *lock(&self.0.reserved) -= self.1;
    }
}

impl Store {
    /// Everything that is kept, in bytes.
    pub(crate) fn used(&self) -> u64 {
        let fragments: u64 = self.shelves().iter().map(|shelf| shelf.used()).sum();
        fragments
            + self.damaged.used()
            + self.spool.used()
            + self.incoming.used()
            + self.trash.used()
            + self.reused.used()
    }

    /// What could be written with nothing evicted. It is negative beyond a limit.
    fn slack(&self) -> i128 {
        let disk = i128::from(self.home.disk().free)
            - i128::from(self.limits.floor)
            - i128::from(self.home.owed());
        disk.min(i128::from(self.limits.quota) - i128::from(self.used()))
    }

    fn evictable(&self) -> u64 {
        self.trash.used() + self.cache.used() + self.asked.used() + self.incoming.used()
    }

    /// What could be written once spare copies have made way.
    pub(crate) fn room(&self) -> u64 {
        (self.slack() + i128::from(self.evictable())).try_into().unwrap_or(0)
    }

    /// Whether a pack of `bytes` would fit once custody has ended.
    pub(crate) fn could_take_own(&self, bytes: u64) -> bool {
        let in_custody = self.custody.used();
        in_custody > 0 && self.slack() + i128::from(self.evictable() + in_custody) >= bytes.into()
    }

    /// The part of [`Self::room`] that fragments and others' bundles may take.
    pub(crate) fn room_for_others(&self) -> u64 {
        self.room().saturating_sub(self.kept_back())
    }

    /// The part of that which is offered for fragments. A station with an upstream cannot evict
    /// those, so it keeps half of its room for its cache and for what it passes up.
    pub(crate) fn room_for_fragments(&self) -> u64 {
        let (room, held) = (self.room_for_others(), self.held.used());
        match self.limits.has_upstream {
            true => room.min(((room + held + self.staged.used()) / 2).saturating_sub(held)),
            false => room,
        }
    }

    fn kept_back(&self) -> u64 {
        CUSTODY_RESERVE.min(self.limits.quota / 2).saturating_sub(self.custody.used())
    }

    /// How many bytes of fragments should be handed over, because the disk has filled from
    /// elsewhere or the quota was lowered.
    pub(crate) fn excess(&self) -> u64 {
        let over_quota = self.held.used().saturating_sub(self.limits.quota);
        let spare = self.home.disk().free.saturating_add(self.evictable());
        over_quota.max((self.limits.floor / 2).saturating_sub(spare))
    }

    /// Room for a pack of this device's own.
    pub(crate) fn reserve_own(self: &Arc<Self>, bytes: u64) -> Option<Reservation> {
        self.reserve_leaving(bytes, 0)
    }

    /// Room for anything else.
    pub(crate) fn reserve(self: &Arc<Self>, bytes: u64) -> Option<Reservation> {
        self.reserve_leaving(bytes, self.kept_back())
    }

    fn reserve_leaving(self: &Arc<Self>, bytes: u64, leave: u64) -> Option<Reservation> {
        let wanted = {
            let mut reserved = lock(&self.reserved);
            if self.room() < *reserved + bytes + leave {
                return None;
            }
            *reserved += bytes;
            *reserved
        };
        let reservation = Reservation(self.clone(), bytes);
        self.make_way(wanted);
        Some(reservation)
    }

    /// Evicts the trash, and then spare copies, until `bytes` can be written.
    pub(crate) fn make_way(&self, bytes: u64) {
        let short = || self.slack() < bytes.into();
        self.evict_trash(bytes);
        self.shrink_cache(short);
        evict(&self.asked, |_| true, short);
        evict(&self.incoming, |hash| !lock(&self.arriving).contains(hash), short);
    }

    /// Evicts the trash alone, until `bytes` can be written.
    pub(super) fn evict_trash(&self, bytes: u64) {
        self.trash.evict(|| self.slack() < bytes.into());
    }

    /// Whether a spare copy of `bytes` may be kept at all.
    pub(crate) fn may_cache(&self, bytes: u64) -> bool {
        bytes <= self.index.limit() && bytes <= self.room_for_cache()
    }

    /// How large the cache could be without displacing anything but the trash.
    pub(crate) fn room_for_cache(&self) -> u64 {
        let reserved = *lock(&self.reserved);
        (self.slack() + i128::from(self.cache.used() + self.trash.used()) - i128::from(reserved))
            .try_into()
            .unwrap_or(0)
    }

    /// Whether `bytes` that are in custody may stay as a fragment.
    pub(crate) fn may_hold_in_place(&self, bytes: u64) -> bool {
        let after = self.room() + self.custody.used().saturating_sub(bytes);
        after >= CUSTODY_RESERVE.min(self.limits.quota / 2)
    }

    /// What the disk is used for.
    pub(crate) fn space(&self) -> Space {
        Space {
            held: self.held.used(),
            custody: self.custody.used() + self.reused.used() + self.staged.used(),
            carried: self.spool.used(),
            kept: self.pushed.used() + self.pinned.used(),
            cached: self.cache.used()
                + self.asked.used()
                + self.incoming.used()
                + self.damaged.used(),
            trash: self.trash.used(),
            room: self.room(),
        }
    }

    /// Removes trash, answers and partial payloads that nobody has come back for in a month.
    pub(crate) fn clear_stale(&self) {
        fn clear<K: Display + FromStr>(shelf: &Shelf<K>, may: impl Fn(&K) -> bool) {
            let month = std::time::Duration::from_secs(30 * 86_400);
            for item in shelf.list().into_iter().flatten() {
                if packmule_env::time::wall()
                    .duration_since(item.modified)
                    .is_ok_and(|age| age > month)
                    && may(&item.key)
                {
                    _ = shelf.remove(&item.key);
                }
            }
        }
        self.recount_cache();
        self.trash.expire();
        clear(&self.asked, |_| true);
        clear(&self.incoming, |hash| !lock(&self.arriving).contains(hash));
    }
}

/// Removes the least recently used of those that `may` go, while there is `need`.
fn evict<K: Display + FromStr>(
    shelf: &Shelf<K>,
    may: impl Fn(&K) -> bool,
    need: impl Fn() -> bool,
) {
    if shelf.used() == 0 || !need() {
        return;
    }
    let mut items: Vec<_> = shelf.list().into_iter().flatten().collect();
    items.sort_by_key(|item| item.modified);
    for item in items.iter().filter(|item| may(&item.key)).take_while(|_| need()) {
        _ = shelf.remove(&item.key);
    }
}
