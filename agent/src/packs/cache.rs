//! Keeping spare copies of packs near their readers. `vault::caching` makes the decisions.
//!
//! What a read brings anyway is kept at once. Every other copy is a [`Job`], done one at a time
//! when the links have nothing better to do.

mod visits;

use std::{
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use packmule_bundle::{DeviceId, FragmentId, Hash, PackId};
use packmule_vault::caching::{self, Passing, Relay, Verdict};

use self::visits::{Visit, Visits};
use crate::packs::prefetch::{ActiveReads, follow::ReadHistory};
use crate::{
    api::{CacheCounts, Result},
    daemon::Services,
    packs::prefetch::{Job, Jobs},
    state::{counters::Counter, records::Records, tasks::lock},
};

/// A read is widened to its whole pack, which can be checked and kept, if that adds no more than
/// this or half of it.
const NEGLIGIBLE: usize = 64 << 10;

/// A read waits for a pack of up to this size to be cached. A larger one is written behind it.
pub(crate) const SMALL: usize = 2 << 20;
/// How long a read waits for the last of those to be written, before it goes on uncached.
const WRITE_TURN: Duration = Duration::from_millis(25);

/// What this device knows of the demand for packs.
pub(crate) struct Cache {
    pub(crate) history: ReadHistory,
    pub(crate) active_reads: ActiveReads,
    visits: Mutex<Visits>,
    relay: Mutex<Relay>,
    pub(crate) readers: Mutex<crate::packs::prefetch::group::Readers>,
    pub(crate) jobs: Jobs,
    writing: Arc<tokio::sync::Mutex<()>>,
    hits: Counter,
    misses: Counter,
    bytes_saved: Counter,
    pub(crate) copies: Counter,
}

impl Cache {
    pub(crate) fn open(records: &Records) -> Result<Self> {
        Ok(Self {
            history: ReadHistory::open(records)?,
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
        })
    }

    /// Where this device, as a relay, has had `pack` copied to.
    pub(crate) fn keepers(&self, pack: PackId) -> Vec<DeviceId> {
        lock(&self.relay).keepers(pack).to_vec()
    }
}

/// Starts the background work.
pub(crate) fn start(services: &Arc<Services>) {
    services.tasks.spawn(crate::packs::prefetch::run(services.clone()));
    services.tasks.spawn(crate::packs::prefetch::follow::run(services.clone()));
    services.tasks.spawn_to_end(crate::packs::prefetch::follow::save(services.clone()));
}

/// The figures for `status`.
pub(crate) fn counts(services: &Services) -> CacheCounts {
    let (cache, store) = (&services.cache, &services.store);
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
pub(crate) fn has_battery_to_spare(services: &Services) -> bool {
    services.peers.team().device(services.device).is_some_and(caching::has_battery_to_spare)
}

/// Whether this device would keep a copy of `pack`, room and demand permitting. This blocks.
pub(crate) fn takes(services: &Services, pack: PackId) -> bool {
    services.store.may_cache(pack.size() as u64) && has_battery_to_spare(services)
}

/// Whether a read of `range` should bring all of `pack`, to keep it. This blocks.
pub(crate) fn wants_whole(services: &Services, pack: PackId, range: &Range<usize>) -> bool {
    pack.size() - range.len() <= NEGLIGIBLE.max(range.len() / 2) && takes(services, pack)
}

/// Offers the cache a whole pack that a read has brought. A slow disk costs copies, and not the
/// read's time or more memory than one pack.
pub(crate) async fn keep_passing(services: &Arc<Services>, pack: PackId, bytes: Bytes) {
    let mut turn = None;
    if bytes.len() > SMALL {
        let free = tokio::time::timeout(WRITE_TURN, services.cache.writing.clone().lock_owned());
        let Ok(free) = free.await else { return };
        turn = Some(free);
    }
    let (services, is_behind) = (services.clone(), turn.is_some());
    let write = tokio::task::spawn_blocking(move || {
        keep(&services, pack, &bytes);
        drop((bytes, turn));
    });
    if !is_behind {
        _ = write.await;
    }
}

/// Keeps `bytes` if they are `pack`, and it is worth its room. This blocks.
pub(crate) fn keep(services: &Services, pack: PackId, bytes: &[u8]) -> bool {
    let hash = Hash::of(bytes);
    PackId::new(hash, bytes.len() as u32) == pack && services.store.cache_pack(pack, hash, bytes)
}

/// Counts a read once, however many requests it takes.
fn visit(services: &Services, request: &Request) -> Visit {
    let visit = lock(&services.cache.visits).note(request);
    if visit != Visit::Continued {
        services.store.index.request(now(services), FragmentId::whole(request.fragment.pack));
    }
    visit
}

/// Notes a request that was answered from this device's disk. This blocks.
pub(crate) fn note_answered(services: &Services, request: &Request) {
    let (cache, pack, store) = (&services.cache, request.fragment.pack, &services.store);
    let is_new = visit(services, request) != Visit::Continued;
    let whole = FragmentId::whole(pack);
    if store.cache.contains(&whole) && !store.held.contains(&request.fragment) {
        cache.hits.add(is_new.into());
        cache.bytes_saved.add(request.range.len());
    }
    if is_new
        && request.reader != services.device
        && lock(&cache.readers).count(pack, request.reader)
    {
        cache.jobs.add(Job::Group(pack));
    }
}

/// Notes a read of this device's that had to go elsewhere. Unless it brought the `whole` pack, the
/// pack is copied once it is read again.
pub(crate) fn note_missed(services: &Services, request: &Request, whole: bool) {
    let visit = visit(services, request);
    services.cache.misses.add((visit != Visit::Continued).into());
    if visit == Visit::Repeated && !whole {
        services.cache.jobs.add(Job::Copy(request.fragment.pack));
    }
}

/// Notes a request that this device passes on to `next`, and says whether it is now `claimed`, so
/// that the relays behind place no copy.
pub(crate) fn note_passing(
    services: &Services,
    request: &Request,
    next: DeviceId,
    claimed: bool,
) -> bool {
    let (cache, pack) = (&services.cache, request.fragment.pack);
    if visit(services, request) == Visit::Continued {
        return claimed || !cache.keepers(pack).is_empty();
    }
    let passing = Passing { pack, size: pack.size() as u64, reader: request.reader, next, claimed };
    match lock(&cache.relay).pass(now(services), &services.peers.team(), &passing) {
        Verdict::Forward => return claimed,
        Verdict::Claim => {}
        Verdict::CopyTo(keeper) => cache.jobs.add(Job::Place(pack, keeper)),
    }
    true
}

/// Has `pack` copied here because another device saw the demand for it, and says whether this
/// device will try. This blocks.
pub(crate) fn accept_copy(services: &Services, pack: PackId) -> bool {
    let willing = takes(services, pack);
    if willing {
        services.store.index.request(now(services), FragmentId::whole(pack));
        services.cache.jobs.add(Job::Copy(pack));
    }
    willing
}

pub(crate) fn now(services: &Services) -> Duration {
    Duration::from_millis(services.records.clock.now())
}
