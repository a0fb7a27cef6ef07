//! Reading packs back: from this device, from the nearest copy or k fragments in reach, from a
//! bucket, or by sending for them.

mod gather;
mod level;
mod nearest;
mod remote;
mod request;
mod serve;
mod sources;

use std::{
    collections::HashMap,
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use packmule_bundle::{DeviceId, FragmentId, Hash, PackId};
use packmule_env::time::Instant;
use packmule_vault::{Buffer, Coding, Pack};

use self::{
    gather::{Candidate, Goal, LONG_SILENCE, gather, in_turn},
    sources::Sources,
};
pub(crate) use self::{
    remote::{Stock, ask_to_keep, stock},
    request::{request, request_at},
    serve::{MAX_SERVED, serve},
};
use crate::{
    api::{Error, Result},
    packs::{
        cache::{self, Cache, Request},
        cold::ColdStore,
        courier::Courier,
    },
    peers::Peers,
    state::{
        Local,
        pack_state::PackState,
        store::Reason,
        tasks::{blocking, lock},
    },
    transport::Lane,
};

/// How long a holder that was slow, or sent bad bytes, is asked last.
const DISFAVOUR: Duration = Duration::from_secs(30);

/// Reads packs, and remembers between reads which holders were slow or have been asked.
pub(crate) struct Fetcher {
    pub(crate) local: Arc<Local>,
    pub(super) peers: Arc<Peers>,
    cache: Arc<Cache>,
    pub(crate) courier: Arc<Courier>,
    cold: Arc<dyn ColdStore>,
    disfavoured: Mutex<HashMap<DeviceId, Instant>>,
    asked: Mutex<request::Asked>,
    answers: Mutex<nearest::Answers>,
    fills: level::Fills,
    /// A read needs twice its memory while it decodes, so reads take turns at that.
    decoding: tokio::sync::Mutex<()>,
}

impl Fetcher {
    pub(crate) fn new(
        peers: &Arc<Peers>,
        cache: &Arc<Cache>,
        courier: &Arc<Courier>,
        cold: &Arc<dyn ColdStore>,
    ) -> Self {
        Self {
            local: peers.local.clone(),
            peers: peers.clone(),
            cache: cache.clone(),
            courier: courier.clone(),
            cold: cold.clone(),
            disfavoured: Mutex::default(),
            asked: Mutex::default(),
            answers: Mutex::default(),
            fills: Default::default(),
            decoding: Default::default(),
        }
    }

    fn disfavour(&self, device: DeviceId) {
        lock(&self.disfavoured).insert(device, Instant::now());
    }

    fn is_disfavoured(&self, device: DeviceId) -> bool {
        lock(&self.disfavoured).get(&device).is_some_and(|since| since.elapsed() < DISFAVOUR)
    }
}

/// Reads `range` of `pack`. The bytes are unchecked: if a chunk in them does not open, take it from
/// [`whole`]. An error of kind `NotYet` means that too few fragments are in reach.
pub(crate) async fn read(
    fetcher: &Arc<Fetcher>,
    pack: PackId,
    range: Range<usize>,
) -> Result<Bytes> {
    if range.start > range.end || range.end > pack.size() {
        return Err(Error::invalid("a manifest points outside its pack"));
    }
    let _urgent = fetcher.cache.active_reads.begin();
    let request = Request {
        reader: fetcher.local.device,
        fragment: FragmentId::whole(pack),
        range: range.clone(),
    };
    let (shared, asked) = (fetcher.clone(), request.clone());
    let here = blocking(move || {
        let bytes = shared
            .local
            .store
            .source(asked.fragment)
            .and_then(|it| it.read(asked.range.clone()).ok());
        bytes.as_ref().inspect(|_| cache::note_answered(&shared.cache, &asked));
        let widen = bytes.is_none() && cache::wants_whole(&shared.peers, pack, &asked.range);
        Ok((bytes, widen))
    });
    let widen = match here.await? {
        (Some(bytes), _) => return Ok(bytes.into()),
        (None, widen) => widen,
    };
    let sources = Sources::find(fetcher, pack).await?.with_nearest_level(fetcher).await;
    let is_miss = !sources.is_all_here();
    let widen = widen && is_miss && !sources.ways().is_empty();
    let wide = if widen { 0..pack.size() } else { range.clone() };
    let bytes = Bytes::from(read_from(fetcher, &sources, wide, Lane::Read).await?);
    if is_miss {
        cache::note_missed(&fetcher.cache, &request, widen);
    }
    if !widen {
        return Ok(bytes);
    }
    cache::keep_passing(&fetcher.cache, pack, bytes.clone()).await;
    Ok(bytes.slice(range))
}

/// As [`read`], for a copy that nobody is waiting for.
pub(crate) async fn read_spare(
    fetcher: &Arc<Fetcher>,
    pack: PackId,
    range: Range<usize>,
) -> Result<Buffer> {
    let sources = Sources::find(fetcher, pack).await?.with_nearest_copy(fetcher).await;
    read_from(fetcher, &sources, range, Lane::Spare).await
}

async fn read_from(
    fetcher: &Arc<Fetcher>,
    sources: &Sources,
    range: Range<usize>,
    lane: Lane,
) -> Result<Buffer> {
    let (pack, mut ways) = (sources.pack_state.pack, sources.ways());
    if let Some(bytes) = level::read(fetcher, sources, &range).await {
        return Ok(bytes);
    }
    // A short range may lie in a fragment that is in reach, even if k of them are not.
    let has_slices = |k, candidates: &[Candidate]| {
        let is_offered = |(index, _)| candidates.iter().any(|it| it.fragment.index == index);
        Coding::new(k, pack.size()).is_ok_and(|coding| coding.slices(range.clone()).all(is_offered))
    };
    if ways.is_empty() {
        ways.extend(
            sources
                .codes
                .iter()
                .map(|(&k, all)| (k, &all[..]))
                .filter(|&(k, all)| has_slices(k, all)),
        );
    }
    for ((k, candidates), silence) in in_turn(&ways, lane) {
        let coding = Coding::new(k, pack.size())?;
        if let Some(bytes) = read_coded(fetcher, coding, candidates, &range, lane, silence).await? {
            return Ok(bytes);
        }
    }
    if let Some(whole) = fetcher.cold.recall(pack).await? {
        return blocking(move || cut(&whole, FragmentId::whole(pack), range)).await;
    }
    // Custody may have ended, and a copy have moved to another shelf, in the meantime.
    read_here(&fetcher.local, pack, range).await?.ok_or_else(|| sources.failure(fetcher))
}

/// `range` of a fragment of `pack`.
pub(crate) fn cut(pack: &Pack, fragment: FragmentId, range: Range<usize>) -> Result<Buffer> {
    let copy = |offset: usize, out: &mut [u8]| {
        std::io::Read::read_exact(&mut pack.bytes().get(offset..).unwrap_or_default(), out)
    };
    Ok(Coding::new(fragment.k, pack.bytes().len())?.make_range(fragment.index, range, copy)?)
}

/// The last resort, which takes a damaged copy too.
async fn read_here(local: &Local, pack: PackId, range: Range<usize>) -> Result<Option<Buffer>> {
    let (store, whole) = (local.store.clone(), FragmentId::whole(pack));
    blocking(move || {
        let source = store.source(whole).or_else(|| store.damaged_source(whole));
        Ok(source.and_then(|source| source.read(range).ok()))
    })
    .await
}

async fn read_coded(
    fetcher: &Arc<Fetcher>,
    coding: Coding,
    candidates: &[Candidate],
    range: &Range<usize>,
    lane: Lane,
    silence: Duration,
) -> Result<Option<Buffer>> {
    let slices: Vec<_> = coding.slices(range.clone()).collect();
    // Most of a pack is cheaper to decode from whichever k are nearest than to fetch slice by slice.
    let at_once = range.len() > coding.fragment_len() * 3 / 2
        && candidates.len() >= coding.slices(0..usize::MAX).count()
        && lane != Lane::Spare;
    let reads: Vec<&[(u8, Range<usize>)]> = match at_once {
        true => vec![&slices],
        false => slices.chunks(1).collect(),
    };
    let (mut bytes, is_one) = (Buffer::default(), slices.len() == 1);
    for slices in reads {
        let (part, enough) = match slices {
            [(index, part)] => (part.clone(), Some(*index)),
            _ => (0..coding.fragment_len(), None),
        };
        let goal = Goal { range: part, enough, check: None, lane, silence };
        let start = goal.range.start;
        let Some(mut parts) = gather(fetcher, candidates, goal).await else { return Ok(None) };
        if is_one && let Some(at) = parts.iter().position(|(index, _)| *index == slices[0].0) {
            return Ok(Some(parts.swap_remove(at).1));
        }
        let (slices, len) = (slices.to_vec(), range.len());
        let _turn = fetcher.decoding.lock().await;
        bytes = blocking(move || {
            if bytes.is_empty() {
                bytes = Buffer::with_capacity(len);
            }
            for (index, part) in slices {
                coding.decode_onto(
                    &parts,
                    (index, part.start - start..part.end - start),
                    &mut bytes,
                )?;
            }
            Ok(bytes)
        })
        .await?;
    }
    Ok(Some(bytes))
}

/// The whole of `pack`, checked against the hash that its writer signed. Fragments that fail their
/// own check are replaced by others.
pub(crate) async fn whole(fetcher: &Arc<Fetcher>, pack: PackId) -> Result<Pack> {
    whole_in(fetcher, pack, Lane::Read).await
}

/// As [`whole`], but behind the reads of users, and not counted as demand.
pub(crate) async fn whole_for_upkeep(fetcher: &Arc<Fetcher>, pack: PackId) -> Result<Pack> {
    whole_in(fetcher, pack, Lane::Payload).await
}

/// Fetches all of `pack` and keeps it on this device. Says whether there was room.
pub(crate) async fn bring(fetcher: &Arc<Fetcher>, pack: PackId, reason: Reason) -> Result<bool> {
    let store = fetcher.local.store.clone();
    if blocking(move || Ok(store.room() < pack.size() as u64)).await? {
        return Ok(false);
    }
    let lane = if reason == Reason::Pushed { Lane::Read } else { Lane::Payload };
    // Room is reserved only afterwards, since making it could evict the fragments that are needed.
    let (pack, store) = (whole_in(fetcher, pack, lane).await?, fetcher.local.store.clone());
    blocking(move || store.keep_whole(&pack, reason)).await
}

async fn whole_in(fetcher: &Arc<Fetcher>, pack: PackId, lane: Lane) -> Result<Pack> {
    let _urgent = fetcher.cache.active_reads.begin();
    let (shared, id) = (fetcher.clone(), FragmentId::whole(pack));
    let here = blocking(move || {
        let read =
            || Pack::verified(pack, shared.local.store.source(id)?.read(0..pack.size()).ok()?).ok();
        Ok(read().or_else(|| {
            shared.local.store.set_aside_damaged(id).then(|| shared.local.work_queue.add(pack))?;
            read()
        }))
    });
    if let Some(pack) = here.await? {
        return Ok(pack);
    }
    let sources = Sources::find(fetcher, pack).await?.with_nearest_copy(fetcher).await;
    for ((k, candidates), silence) in in_turn(&sources.ways(), lane) {
        let coding = Coding::new(k, pack.size())?;
        let goal = Goal {
            range: 0..coding.fragment_len(),
            enough: None,
            check: Some(&sources.pack_state),
            lane,
            silence,
        };
        let Some(parts) = gather(fetcher, candidates, goal).await else { continue };
        match blocking(move || Ok(Pack::verified(pack, coding.rebuild(&parts)?)?)).await {
            Ok(pack) => return Ok(pack),
            Err(error) => {
                tracing::warn!("pack {} does not rebuild at k = {k}: {error}", pack.short())
            }
        }
    }
    let Some(whole) = fetcher.cold.recall(pack).await? else {
        return Err(sources.failure(fetcher));
    };
    blocking(move || {
        Arc::try_unwrap(whole).or_else(|whole| Ok(Pack::verified(pack, whole.bytes().to_vec())?))
    })
    .await
}

/// One fragment as it is, checked, if it is here or a holder of it is in reach.
pub(crate) async fn fragment(
    fetcher: &Arc<Fetcher>,
    fragment: FragmentId,
) -> Result<Option<(Hash, Buffer)>> {
    let sources = Sources::find(fetcher, fragment.pack).await?;
    let mut candidates = sources.codes.get(&fragment.k).cloned().unwrap_or_default();
    candidates.retain(|candidate| fragment.k == 1 || candidate.fragment == fragment);
    let range = 0..Coding::new(fragment.k, fragment.pack.size())?.fragment_len();
    let goal = Goal {
        range,
        enough: Some(fragment.index),
        check: Some(&sources.pack_state),
        lane: Lane::Payload,
        silence: LONG_SILENCE,
    };
    let bytes = gather(fetcher, &candidates, goal).await.and_then(|mut parts| parts.pop());
    Ok(sources.pack_state.hash(fragment).zip(bytes.map(|(_, bytes)| bytes)))
}

/// The devices that a read of `pack` waits for, or `None` if it can be read now. This blocks.
pub(crate) fn waits_for(fetcher: &Fetcher, pack_state: PackState) -> Option<Vec<DeviceId>> {
    let in_bucket = pack_state.whereabouts.stations.contains(&fetcher.local.device);
    if fetcher.local.store.has_pack(pack_state.pack) || in_bucket && fetcher.cold.is_up() {
        return None;
    }
    let sources = Sources::of(fetcher, pack_state);
    (!sources.is_readable(fetcher)).then(|| sources.absent(&fetcher.peers))
}
