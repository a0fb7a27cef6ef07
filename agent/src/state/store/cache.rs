//! The cache's index, and keeping the cache's shelf in step with it. Every method may block.

use std::{collections::HashSet, io, sync::Mutex, time::Duration};

use packmule_bundle::{FragmentId, Hash, PackId};
use packmule_vault::{Shelf, caching::Cache};

use super::Store;
use crate::state::tasks::lock;

/// A cached pack up to this size is written without a sync, and the read waits for it. A larger
/// one is written in the background.
pub(crate) const SMALL_PACK: usize = 2 << 20;
/// A copy is charged at least this, which bounds the index however small the packs are.
const LEAST: u64 = 16 << 10;
/// What a shelf adds to a payload, and a little more.
const HEADER: u64 = 64;

/// Which copies are kept, and how much each is asked for.
pub(crate) struct Index {
    limit: u64,
    cache: Mutex<Cache<FragmentId>>,
}

fn charge(id: FragmentId) -> u64 {
    (id.pack.size() as u64 + HEADER).max(LEAST)
}

impl Index {
    /// Takes in what is on `shelf`, up to `limit` bytes, and deletes the rest.
    pub(crate) fn open(shelf: &Shelf<FragmentId>, limit: u64) -> io::Result<Self> {
        let mut cache = Cache::new(limit);
        for id in shelf.names()? {
            for unwanted in cache.offer(id, charge(id)).unwrap_or(vec![id]) {
                _ = shelf.remove(&unwanted);
            }
        }
        Ok(Self { limit, cache: Mutex::new(cache) })
    }

    pub(crate) fn limit(&self) -> u64 {
        self.limit
    }

    pub(crate) fn request(&self, now: Duration, id: FragmentId) {
        lock(&self.cache).request(now, id);
    }
}

impl Store {
    /// Keeps a copy of `pack`, whose `bytes` were checked, if it is worth its room.
    pub(crate) fn cache_pack(&self, pack: PackId, hash: Hash, bytes: &[u8]) -> bool {
        self.admit(pack, |id| match bytes.len() {
            ..=SMALL_PACK => self.cache.put_unsynced(id, hash, bytes),
            _ => self.cache.put(id, hash, bytes).map(|()| self.cache.let_cool(id)),
        })
    }

    /// Takes `pack` off the shelf `from`, and keeps it as a copy if it is worth its room.
    pub(crate) fn demote(&self, from: &Shelf<FragmentId>, pack: PackId) -> io::Result<()> {
        let whole = FragmentId::whole(pack);
        if !self.held.contains(&whole) && self.may_cache(pack.size() as u64) {
            self.admit(pack, |id| self.cache.link(id, from, id));
        }
        from.remove(&whole).map(drop)
    }

    /// Whether `pack` is asked for enough to be kept, so that fetching it would not be in vain.
    pub(crate) fn would_cache(&self, pack: PackId) -> bool {
        let id = FragmentId::whole(pack);
        self.may_cache(pack.size() as u64) && self.fitted(|cache| cache.would_keep(&id, charge(id)))
    }

    fn admit(&self, pack: PackId, write: impl FnOnce(&FragmentId) -> io::Result<()>) -> bool {
        let id = FragmentId::whole(pack);
        let Some(displaced) = self.fitted(|cache| cache.offer(id, charge(id))) else {
            return false;
        };
        self.delete(displaced);
        self.evict_trash(charge(id));
        let written =
            write(&id).inspect_err(|error| tracing::debug!("cannot cache a pack: {error}"));
        // It may have been evicted while it was being written.
        let kept = written.is_ok() && lock(&self.index.cache).contains(&id);
        if !kept {
            self.uncache(pack);
        }
        kept
    }

    /// Resizes the cache to the room that the rest of the store leaves, and then calls `ask`.
    fn fitted<T>(&self, ask: impl FnOnce(&mut Cache<FragmentId>) -> T) -> T {
        let room = self.room_for_cache().min(self.index.limit);
        let (evicted, answer) = {
            let mut cache = lock(&self.index.cache);
            (cache.resize(room), ask(&mut cache))
        };
        self.delete(evicted);
        answer
    }

    /// Deletes copies, the least asked for first, while there is `need`.
    pub(crate) fn shrink_cache(&self, need: impl Fn() -> bool) {
        while need() {
            let evicted = {
                let mut cache = lock(&self.index.cache);
                let Some(less) = cache.used().checked_sub(1) else { return };
                cache.resize(less)
            };
            self.delete(evicted);
        }
    }

    /// Deletes the copy of `pack`, if there is one.
    pub(crate) fn uncache(&self, pack: PackId) {
        let id = FragmentId::whole(pack);
        lock(&self.index.cache).remove(&id);
        self.delete(vec![id]);
    }

    /// Frees the places of copies that were reclaimed or found damaged.
    pub(crate) fn recount_cache(&self) {
        let mut gone: HashSet<_> = lock(&self.index.cache).keys().copied().collect();
        let Ok(names) = self.cache.names() else { return };
        names.for_each(|id| _ = gone.remove(&id));
        gone.into_iter().for_each(|id| self.uncache(id.pack));
    }

    fn delete(&self, copies: Vec<FragmentId>) {
        copies.iter().for_each(|id| _ = self.cache.remove(id));
    }
}
