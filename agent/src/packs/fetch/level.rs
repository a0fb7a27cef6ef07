//! Reading through a cache level. A station that is nearer than the data fetches it for the reader,
//! by the same rule, and keeps a copy.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use packmule_bundle::{DeviceId, FragmentId, PackId};
use packmule_env::time::timeout;
use packmule_vault::{Buffer, caching};
use tokio::sync::{OwnedMutexGuard, Semaphore};

use super::{
    Fetcher,
    gather::{Candidate, Goal, gather},
    read_from, remote,
    sources::Sources,
};
use crate::{
    api::{Error, Result},
    packs::cache::{self, Request},
    peers::{Peers, route::is_much_farther},
    state::tasks::{blocking, lock},
    transport::{Lane, wire::Outbound},
};

/// How long a level may be silent before the reader goes around it. The last one may have to bring
/// a whole pack from its bucket before it can send a byte.
const SILENCE: Duration = Duration::from_secs(120);
/// Reads that a level fetches at once, each with up to a pack in memory.
const MAX_FILLS: usize = 4;
const BLOCK: usize = 256 << 10;

/// The reads that this device is fetching for others.
pub(super) struct Fills {
    turns: Semaphore,
    /// Held while a pack is fetched whole, so that it crosses the link once for all its readers.
    packs: Mutex<HashMap<PackId, Weak<tokio::sync::Mutex<()>>>>,
}

impl Default for Fills {
    fn default() -> Self {
        Self { turns: Semaphore::new(MAX_FILLS), packs: Mutex::default() }
    }
}

impl Fills {
    fn lock_of(&self, pack: PackId) -> Arc<tokio::sync::Mutex<()>> {
        let mut packs = lock(&self.packs);
        packs.retain(|_, lock| lock.strong_count() > 0);
        let lock = packs.get(&pack).and_then(Weak::upgrade).unwrap_or_default();
        packs.insert(pack, Arc::downgrade(&lock));
        lock
    }
}

/// The station to read `pack` through, if a level is nearer than `rival`.
pub(super) fn nearer_than(fetcher: &Fetcher, pack: PackId, rival: DeviceId) -> Option<DeviceId> {
    let (peers, me, levels) = (&fetcher.peers, fetcher.local.device, fetcher.peers.levels());
    let works = |it| {
        peers.is_in_reach(it)
            && !fetcher.is_disfavoured(it)
            && peers.team().device(it).is_some_and(caching::has_battery_to_spare)
    };
    // A station asks only upwards, so that no request goes in a circle.
    let may_ask = |it| levels.next(me).is_none() || levels.is_above(it, me);
    let mut stations = Vec::from_iter(levels.stations().filter(|&it| levels.has_upstream(it)));
    stations.retain(|&it| may_ask(it) && works(it) && is_nearer(peers, it, rival));
    let nearest = stations.into_iter().reduce(|a, b| if is_nearer(peers, b, a) { b } else { a })?;
    Some(peers.owner(nearest, pack)).filter(|&owner| works(owner)).or(Some(nearest))
}

/// Whether `station` is nearer than `rival`: by cost, or else by round trip, or else by hops. Of two
/// that seem equally near, it is if the rival is on a higher level.
fn is_nearer(peers: &Peers, station: DeviceId, rival: DeviceId) -> bool {
    let is_neighbour = |it| peers.next_hop(it) == Some(it);
    if peers.is_costly(station) != peers.is_costly(rival) {
        return peers.is_costly(rival);
    } else if is_much_farther(peers, station, rival) {
        return false;
    } else if is_neighbour(station) && is_neighbour(rival) {
        return is_much_farther(peers, rival, station) || peers.levels().is_above(rival, station);
    }
    // The sort is stable, so the rival stays ahead of its equals.
    let mut both = [rival, station];
    caching::rank_sources(&peers.team(), &mut both);
    both[0] != rival || is_neighbour(station)
}

/// `range` of the pack, if `sources` name a level and that level supplies it.
pub(super) async fn read(
    fetcher: &Arc<Fetcher>,
    sources: &Sources,
    range: &Range<usize>,
) -> Option<Buffer> {
    let fragment = FragmentId::whole(sources.pack_state.pack);
    let level = Candidate { fragment, device: Some(sources.level?) };
    let goal = Goal {
        range: range.clone(),
        enough: None,
        check: None,
        lane: Lane::Read,
        silence: SILENCE,
    };
    Some(gather(fetcher, &[level], goal).await?.pop()?.1)
}

/// Whether this device is to fetch what `request` asks of `holder`, if it does not have it.
pub(super) fn is_to_fill(fetcher: &Fetcher, holder: DeviceId, request: &Request) -> bool {
    let (me, levels) = (fetcher.local.device, fetcher.peers.levels());
    holder == me
        && request.fragment.k == 1
        && levels.has_upstream(me)
        && (levels.next(request.reader).is_none() || levels.is_above(me, request.reader))
}

/// One read that this device fetches for another.
pub(super) struct Fill<'a> {
    fetcher: &'a Arc<Fetcher>,
    request: &'a Request,
    /// There is one if the whole pack is fetched, to be kept.
    whole: Option<OwnedMutexGuard<()>>,
}

impl<'a> Fill<'a> {
    /// `None` if another read has brought the pack meanwhile.
    pub(super) async fn begin(
        fetcher: &'a Arc<Fetcher>,
        request: &'a Request,
    ) -> Result<Option<Self>> {
        let (peers, pack, range) =
            (fetcher.peers.clone(), request.fragment.pack, request.range.clone());
        let mut whole = None;
        if blocking(move || Ok(cache::wants_whole(&peers, pack, &range))).await? {
            whole = Some(fetcher.fills.lock_of(pack).lock_owned().await);
            let store = fetcher.local.store.clone();
            if blocking(move || Ok(store.source(FragmentId::whole(pack)).is_some())).await? {
                return Ok(None);
            }
        }
        Ok(Some(Self { fetcher, request, whole }))
    }

    /// Sends the bytes to `out` as they come, and has the pack kept.
    pub(super) async fn run(self, out: Outbound) -> Result<()> {
        let Self { fetcher, request, whole } = self;
        let (pack, _turn) = (request.fragment.pack, fetcher.fills.turns.acquire().await);
        let range = if whole.is_some() { 0..pack.size() } else { request.range.clone() };
        cache::note_missed(&fetcher.cache, request, true);
        let mut sources = Sources::find(fetcher, pack).await?.with_nearest_level(fetcher).await;
        let mut reply = Reply { fetcher, out: Some(out), unsent: request.range.clone() };
        let mut streamed = None;
        if let Some(source) = sources.single() {
            streamed = reply.stream(source, pack, &range).await.ok();
            sources.level = None;
        }
        let bytes = match streamed {
            Some(bytes) => bytes,
            None => read_from(fetcher, &sources, range.clone(), Lane::Read).await?,
        };
        // The copy is made before the last byte is sent, so that the next reader finds it.
        let (cache, is_whole) = (fetcher.cache.clone(), whole.is_some());
        let keep = move || {
            match is_whole {
                true => cache::keep(&cache.local, pack, &bytes),
                false => cache::accept_copy(&cache, pack),
            };
            Ok(bytes)
        };
        let bytes = blocking(keep).await?;
        drop(whole);
        reply.send(range.start, &bytes).await;
        Ok(())
    }
}

/// The way back to a reader. A fill goes on if its reader leaves, who will ask again.
struct Reply<'a> {
    fetcher: &'a Fetcher,
    out: Option<Outbound>,
    unsent: Range<usize>,
}

impl Reply<'_> {
    /// Reads `range` of `pack` from `source`, and passes all but its end on as it comes. Over several
    /// slow links a read then takes as long as over the slowest.
    async fn stream(
        &mut self,
        source: DeviceId,
        pack: PackId,
        range: &Range<usize>,
    ) -> Result<Buffer> {
        let (fetcher, asked) = (self.fetcher, (range.clone(), Lane::Read));
        let silent = |_| {
            fetcher.disfavour(source);
            Error::failed("it does not answer")
        };
        let begin = remote::begin_read(&fetcher.peers, source, FragmentId::whole(pack), asked);
        let mut stream = timeout(SILENCE, begin).await.map_err(silent)??;
        let mut bytes = Buffer::with_capacity(range.len());
        while bytes.len() < range.len() {
            self.send(range.start, &bytes).await;
            let before = bytes.len();
            let more = stream.back.append_to(&mut bytes, range.len());
            timeout(SILENCE, more).await.map_err(silent)??;
            fetcher.local.counters.fetched.add(bytes.len() - before);
        }
        Ok(bytes)
    }

    /// Sends what the reader still lacks of `bytes`, which begin at `offset` in the pack.
    async fn send(&mut self, offset: usize, bytes: &[u8]) {
        let end = self.unsent.end.min(offset + bytes.len());
        let due = bytes.get(self.unsent.start - offset..end - offset).unwrap_or_default();
        for block in due.chunks(BLOCK) {
            let Some(out) = &mut self.out else { return };
            match timeout(SILENCE, out.write(block.to_vec())).await {
                Ok(Ok(())) => self.fetcher.local.counters.served.add(block.len()),
                _ => self.out = None,
            }
            self.unsent.start += block.len();
        }
    }
}
