//! Keeping spare copies of packs near their readers. `vault::caching` makes the decisions.
//!
//! A whole pack that a read brings is kept at once. Every other copy is a [`Job`], done one at a
//! time while the links are idle.

mod active_reads;
mod history;
pub(crate) mod jobs;
pub(crate) mod readers;
mod visits;

use std::{
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use packmule_bundle::{DeviceId, FragmentId, Hash, PackId};
use packmule_env::{task, time::timeout};
use packmule_vault::caching::{self, Passing, Relay, Verdict};

use self::{
    active_reads::ActiveReads,
    history::ReadHistory,
    jobs::{Job, Jobs},
    readers::Readers,
    visits::{Visit, Visits},
};
use crate::{
    api::{CacheCounts, Result},
    peers::Peers,
    state::{Local, counters::Counter, store::cache::SMALL_PACK, tasks::lock},
};

/// A read is widened to its whole pack, which can then be checked and cached, if that adds at most
/// this many bytes or half the read's length.
const NEGLIGIBLE: usize = 64 << 10;

/// How long a read waits for the previous large pack to be written to the cache. After that its own
/// pack is not cached.
const WRITE_TURN: Duration = Duration::from_millis(25);

/// What this device knows of the demand for packs.
pub(crate) struct Cache {
    pub(crate) local: Arc<Local>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) history: ReadHistory,
    pub(crate) active_reads: ActiveReads,
    visits: Mutex<Visits>,
    relay: Mutex<Relay>,
    pub(crate) readers: Mutex<Readers>,
    pub(crate) jobs: Jobs,
    writing: Arc<tokio::sync::Mutex<()>>,
    hits: Counter,
    misses: Counter,
    bytes_saved: Counter,
    pub(crate) copies: Counter,
    /// Reads that any shelf answered. A station counts these as its hits.
    pub(crate) answered: Counter,
}

impl Cache {
    pub(crate) fn open(peers: &Arc<Peers>) -> Result<Self> {
        Ok(Self {
            local: peers.local.clone(),
            peers: peers.clone(),
            history: ReadHistory::open(&peers.local.records)?,
            active_reads: ActiveReads::default(),
            visits: Mutex::default(),
            relay: Mutex::default(),
            readers: Mutex::default(),
            jobs: Jobs::default(),
            writing: Arc::default(),
            hits: Counter::default(),
            misses: Counter::default(),
            bytes_saved: Counter::default(),
            copies: Counter::default(),
            answered: Counter::default(),
        })
    }

    /// Starts to save the read history.
    pub(crate) fn start(self: &Arc<Self>) {
        self.local.tasks.spawn_to_end(history::save(self.clone()));
    }

    /// Where this device, as a relay, has had `pack` copied to.
    pub(crate) fn keepers(&self, pack: PackId) -> Vec<DeviceId> {
        lock(&self.relay).keepers(pack).to_vec()
    }
}

/// The figures for `status`.
pub(crate) fn counts(cache: &Cache) -> CacheCounts {
    let store = &cache.local.store;
    CacheCounts {
        hits: cache.hits.get(),
        misses: cache.misses.get(),
        bytes_saved: cache.bytes_saved.get(),
        copies: cache.copies.get(),
        used: store.cache.used(),
        limit: store.index.limit(),
    }
}

/// One request for bytes, by a user of this device or of another.
#[derive(Clone)]
pub(crate) struct Request {
    pub(crate) reader: DeviceId,
    pub(crate) fragment: FragmentId,
    pub(crate) range: Range<usize>,
}

/// Whether this device has the battery for work that only makes reads quicker.
pub(crate) fn has_battery_to_spare(peers: &Peers) -> bool {
    peers.team().device(peers.local.device).is_some_and(caching::has_battery_to_spare)
}

/// Whether this device would keep a copy of `pack`, room and demand permitting. This blocks.
pub(crate) fn takes(peers: &Peers, pack: PackId) -> bool {
    peers.local.store.may_cache(pack.size() as u64) && has_battery_to_spare(peers)
}

/// Whether a read of `range` should bring all of `pack`, to keep it. This blocks.
pub(crate) fn wants_whole(peers: &Peers, pack: PackId, range: &Range<usize>) -> bool {
    pack.size() - range.len() <= NEGLIGIBLE.max(range.len() / 2) && takes(peers, pack)
}

/// Offers the cache a whole pack that a read has brought. On a slow disk the pack is not cached, so
/// that the read is not delayed and at most one pack waits in memory.
pub(crate) async fn keep_passing(cache: &Arc<Cache>, pack: PackId, bytes: Bytes) {
    let mut turn = None;
    if bytes.len() > SMALL_PACK {
        let free = timeout(WRITE_TURN, cache.writing.clone().lock_owned());
        let Ok(free) = free.await else { return };
        turn = Some(free);
    }
    let (cache, is_behind) = (cache.clone(), turn.is_some());
    let write = task::spawn_blocking(move || {
        keep(&cache.local, pack, &bytes);
        drop((bytes, turn));
    });
    if !is_behind {
        _ = write.await;
    }
}

/// Keeps `bytes` if they are `pack`, and it is worth its room. This blocks.
pub(crate) fn keep(local: &Local, pack: PackId, bytes: &[u8]) -> bool {
    let hash = Hash::of(bytes);
    PackId::new(hash, bytes.len() as u32) == pack && local.store.cache_pack(pack, hash, bytes)
}

/// Counts a read once, however many requests it takes.
fn visit(cache: &Cache, request: &Request) -> Visit {
    let visit = lock(&cache.visits).note(request);
    if visit != Visit::Continued {
        cache
            .local
            .store
            .index
            .request(now(&cache.local), FragmentId::whole(request.fragment.pack));
    }
    visit
}

/// Notes a request that was answered from this device's disk. This blocks.
pub(crate) fn note_answered(cache: &Cache, request: &Request) {
    let (pack, store) = (request.fragment.pack, &cache.local.store);
    let is_new = visit(cache, request) != Visit::Continued;
    let whole = FragmentId::whole(pack);
    cache.answered.add(is_new.into());
    if store.cache.contains(&whole) && !store.held.contains(&request.fragment) {
        cache.hits.add(is_new.into());
        cache.bytes_saved.add(request.range.len());
    }
    if is_new
        && request.reader != cache.local.device
        && lock(&cache.readers).count(pack, request.reader)
    {
        cache.jobs.add(Job::Group(pack));
    }
}

/// Notes a read of this device's that had to go elsewhere. Unless it brought the `whole` pack, the
/// pack is copied once it is read again.
pub(crate) fn note_missed(cache: &Cache, request: &Request, whole: bool) {
    let visit = visit(cache, request);
    cache.misses.add((visit != Visit::Continued).into());
    if visit == Visit::Repeated && !whole {
        cache.jobs.add(Job::Copy(request.fragment.pack));
    }
}

/// Notes a request that this device passes on to `next`, and says whether it is now `claimed`, so
/// that the relays behind place no copy.
pub(crate) fn note_passing(
    cache: &Cache,
    request: &Request,
    next: DeviceId,
    claimed: bool,
) -> bool {
    let pack = request.fragment.pack;
    if visit(cache, request) == Visit::Continued {
        return claimed || !cache.keepers(pack).is_empty();
    }
    let passing = Passing { pack, size: pack.size() as u64, reader: request.reader, next, claimed };
    match lock(&cache.relay).pass(now(&cache.local), &cache.peers.team(), &passing) {
        Verdict::Forward => return claimed,
        Verdict::Claim => {}
        Verdict::CopyTo(keeper) => cache.jobs.add(Job::Place(pack, keeper)),
    }
    true
}

/// Has `pack` copied here because another device saw the demand for it, and says whether this
/// device will try. This blocks.
pub(crate) fn accept_copy(cache: &Cache, pack: PackId) -> bool {
    let willing = takes(&cache.peers, pack);
    if willing {
        cache.local.store.index.request(now(&cache.local), FragmentId::whole(pack));
        cache.jobs.add(Job::Copy(pack));
    }
    willing
}

pub(crate) fn now(local: &Local) -> Duration {
    Duration::from_millis(local.records.clock.now())
}
