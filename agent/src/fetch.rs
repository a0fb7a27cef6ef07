//! Reading packs back: from this device, from any k fragments in reach, or by sending for them.

mod gather;
mod remote;
mod request;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use packmule_bundle::{DeviceId, FragmentId, Hash, PackId};
use packmule_vault::{Coding, Pack, caching::rank_sources};

use self::gather::{Candidate, Goal, gather};
pub(crate) use self::{
    remote::{MAX_SERVED, Wanted, serve},
    request::request,
};
use crate::{
    agent::Services,
    api::{Error, ErrorKind, Result},
    ledger::Ledger,
    tasks::{blocking, lock},
};

/// How long a holder that was slow, or sent bad bytes, is asked last.
const DISFAVOUR: Duration = Duration::from_secs(30);

/// What reads remember between them.
#[derive(Default)]
pub(crate) struct Fetcher {
    disfavoured: Mutex<HashMap<DeviceId, Instant>>,
    asked: Mutex<request::Asked>,
}

impl Fetcher {
    fn disfavour(&self, device: DeviceId) {
        lock(&self.disfavoured).insert(device, Instant::now());
    }

    fn is_disfavoured(&self, device: DeviceId) -> bool {
        lock(&self.disfavoured).get(&device).is_some_and(|since| since.elapsed() < DISFAVOUR)
    }
}

/// Where the fragments of one pack can be had now.
struct Sources {
    ledger: Ledger,
    /// For each k, the best first.
    codes: BTreeMap<u8, Vec<Candidate>>,
}

impl Sources {
    async fn find(services: &Arc<Services>, pack: PackId) -> Result<Self> {
        let shared = services.clone();
        services.replica.read(move |view| Ok(Self::of(&shared, Ledger::read(view, pack)?))).await
    }

    /// This blocks.
    fn of(services: &Services, ledger: Ledger) -> Self {
        let (whereabouts, team) = (&ledger.whereabouts, services.census.team());
        let mut devices: Vec<_> = whereabouts.held.iter().map(|(_, device)| *device).collect();
        devices.retain(|&device| services.census.is_in_reach(device));
        rank_sources(&team, &mut devices);
        devices.sort_by_key(|&device| services.fetcher.is_disfavoured(device));

        let mut codes = BTreeMap::<_, Vec<_>>::new();
        let assigned = whereabouts.layouts.iter().flat_map(|(_, layout)| layout.assignments());
        for fragment in assigned.map(|(fragment, ..)| fragment).collect::<BTreeSet<_>>() {
            if services.store.has_fragment(fragment) {
                codes.entry(fragment.k).or_default().push(Candidate { fragment, device: None });
            }
        }
        let mut held: Vec<_> = (whereabouts.held.iter())
            .filter_map(|&(fragment, holder)| {
                let slow = services.fetcher.is_disfavoured(holder);
                let battery_and_hops = devices.iter().position(|&device| device == holder)?;
                Some((slow, battery_and_hops, fragment, holder))
            })
            .collect();
        held.sort_unstable();
        for (.., fragment, holder) in held {
            codes.entry(fragment.k).or_default().push(Candidate { fragment, device: Some(holder) });
        }
        // Until the holders have signed, the pack is in its publisher's custody.
        let publishers = whereabouts.layouts.iter().rev().map(|(publisher, _)| *publisher);
        if ledger.unsigned().next().is_some() {
            let whole = FragmentId::whole(ledger.pack);
            for publisher in publishers.filter(|&device| services.census.is_in_reach(device)) {
                let candidate = Candidate { fragment: whole, device: Some(publisher) };
                let wholes = codes.entry(1).or_default();
                wholes.extend((!wholes.contains(&candidate)).then_some(candidate));
            }
        }
        Self { ledger, codes }
    }

    /// The codes that have k different fragments to offer, those with the most here first.
    fn usable(&self) -> Vec<(u8, &[Candidate])> {
        let distinct = |candidates: &[Candidate], counts: fn(&Candidate) -> bool| {
            let counted = candidates.iter().filter(|candidate| counts(candidate));
            counted.map(|candidate| candidate.fragment.index).collect::<BTreeSet<_>>().len()
        };
        let mut usable: Vec<_> = self.codes.iter().map(|(&k, all)| (k, &all[..])).collect();
        usable.retain(|&(k, all)| k > 0 && distinct(all, |_| true) >= k.into());
        usable.sort_by_key(|&(k, all)| {
            let here = distinct(all, |candidate| candidate.device.is_none());
            (100usize.saturating_sub(100 * here / usize::from(k)), std::cmp::Reverse(k))
        });
        usable
    }

    /// The devices out of reach that have, or are in charge of, some of the pack.
    fn absent(&self, services: &Services) -> Vec<DeviceId> {
        let holders = self.ledger.whereabouts.held.iter().map(|(_, device)| *device);
        let custodian = self.ledger.publisher().filter(|_| self.ledger.unsigned().next().is_some());
        let all: BTreeSet<_> = holders.chain(custodian).collect();
        let away =
            |&device: &DeviceId| device != services.device && !services.census.is_in_reach(device);
        all.into_iter().filter(away).collect()
    }

    fn not_yet(&self, services: &Services) -> Error {
        let roster = services.replica.roster();
        let names: Vec<_> =
            self.absent(services).into_iter().map(|id| roster.device_name(id)).collect();
        Error::new(
            ErrorKind::NotYet,
            match names[..] {
                [] => "too few sound fragments can be read just now".into(),
                _ => format!("too few fragments are in reach; waiting for {}", names.join(", ")),
            },
        )
    }
}

/// Reads `range` of `pack`. The bytes are unchecked: if a chunk in them does not open, take it from
/// [`whole`]. An error of kind `NotYet` means that too few fragments are in reach.
pub(crate) async fn read(
    services: &Arc<Services>,
    pack: PackId,
    range: Range<usize>,
) -> Result<Vec<u8>> {
    if range.start > range.end || range.end > pack.size() {
        return Err(Error::invalid("a manifest points outside its pack"));
    }
    if let Some(bytes) = read_here(services, pack, range.clone(), false).await? {
        return Ok(bytes);
    }
    let sources = Sources::find(services, pack).await?;
    // With fewer than k fragments left, a range that lies in one of them can still be saved.
    let slices_at_hand = |&(k, candidates): &(u8, &[Candidate])| {
        let has = |index| candidates.iter().any(|candidate| candidate.fragment.index == index);
        Coding::new(k, pack.size())
            .is_ok_and(|coding| coding.slices(range.clone()).all(|(index, _)| has(index)))
    };
    let mut codes = sources.usable();
    if codes.is_empty() {
        codes.extend(sources.codes.iter().map(|(&k, all)| (k, &all[..])).filter(slices_at_hand));
    }
    for (k, candidates) in codes {
        if let Some(bytes) =
            read_coded(services, Coding::new(k, pack.size())?, candidates, &range).await?
        {
            return Ok(bytes);
        }
    }
    // Custody may have ended, and a copy have moved to another shelf, in the meantime.
    read_here(services, pack, range, true).await?.ok_or_else(|| sources.not_yet(services))
}

async fn read_here(
    services: &Services,
    pack: PackId,
    range: Range<usize>,
    last_resort: bool,
) -> Result<Option<Vec<u8>>> {
    let (store, whole) = (services.store.clone(), FragmentId::whole(pack));
    blocking(move || {
        let source =
            store.source(whole).or_else(|| store.damaged_source(whole).filter(|_| last_resort));
        Ok(source.and_then(|source| source.read(range).ok()))
    })
    .await
}

async fn read_coded(
    services: &Arc<Services>,
    coding: Coding,
    candidates: &[Candidate],
    range: &Range<usize>,
) -> Result<Option<Vec<u8>>> {
    let slices: Vec<_> = coding.slices(range.clone()).collect();
    // Most of a pack is cheaper to decode from whichever k are nearest than to fetch slice by slice.
    let reads: Vec<&[(u8, Range<usize>)]> = match range.len() > coding.fragment_len() * 3 / 2
        && candidates.len() >= coding.slices(0..usize::MAX).count()
    {
        true => vec![&slices],
        false => slices.chunks(1).collect(),
    };
    let mut bytes = Vec::with_capacity(range.len());
    for slices in reads {
        let goal = match slices {
            [(index, part)] => Goal { range: part.clone(), enough: Some(*index), check: None },
            _ => Goal { range: 0..coding.fragment_len(), enough: None, check: None },
        };
        let start = goal.range.start;
        let Some(parts) = gather(services, candidates, goal).await else { return Ok(None) };
        let slices = slices.to_vec();
        bytes = blocking(move || {
            let mut parts = BTreeMap::from_iter(parts);
            if !slices.iter().all(|(index, _)| parts.contains_key(index)) {
                parts = (0..).zip(coding.restore(parts.into_iter().collect())?).collect();
            }
            for (index, part) in slices {
                let slice = parts.remove(&index).unwrap_or_default();
                bytes.extend(slice.get(part.start - start..part.end - start).unwrap_or_default());
            }
            Ok(bytes)
        })
        .await?;
    }
    Ok(Some(bytes))
}

/// The whole of `pack`, checked against the hash that its writer signed. Fragments that fail their
/// own check are replaced by others.
pub(crate) async fn whole(services: &Arc<Services>, pack: PackId) -> Result<Pack> {
    let (shared, id) = (services.clone(), FragmentId::whole(pack));
    let here = blocking(move || {
        let read =
            || Pack::verified(pack, shared.store.source(id)?.read(0..pack.size()).ok()?).ok();
        Ok(read().or_else(|| {
            shared.store.weed(id).then(|| shared.agenda.add(pack))?;
            read()
        }))
    });
    if let Some(pack) = here.await? {
        return Ok(pack);
    }
    let sources = Sources::find(services, pack).await?;
    for (k, candidates) in sources.usable() {
        let coding = Coding::new(k, pack.size())?;
        let goal =
            Goal { range: 0..coding.fragment_len(), enough: None, check: Some(&sources.ledger) };
        let Some(parts) = gather(services, candidates, goal).await else { continue };
        match blocking(move || Ok(Pack::verified(pack, coding.rebuild(parts)?)?)).await {
            Ok(pack) => return Ok(pack),
            Err(error) => {
                tracing::warn!("pack {} does not rebuild at k = {k}: {error}", pack.short())
            }
        }
    }
    Err(sources.not_yet(services))
}

/// One fragment as it is, checked, if it is here or a holder of it is in reach.
pub(crate) async fn fragment(
    services: &Arc<Services>,
    fragment: FragmentId,
) -> Result<Option<(Hash, Vec<u8>)>> {
    let sources = Sources::find(services, fragment.pack).await?;
    let mut candidates = sources.codes.get(&fragment.k).cloned().unwrap_or_default();
    candidates.retain(|candidate| fragment.k == 1 || candidate.fragment == fragment);
    let range = 0..crate::store::fragment_len(fragment);
    let goal = Goal { range, enough: Some(fragment.index), check: Some(&sources.ledger) };
    let bytes = gather(services, &candidates, goal).await.and_then(|mut parts| parts.pop());
    Ok(sources.ledger.hash(fragment).zip(bytes.map(|(_, bytes)| bytes)))
}

/// The devices that a read of `pack` waits for, or `None` if it can be read now. This blocks.
pub(crate) fn waits_for(services: &Services, ledger: Ledger) -> Option<Vec<DeviceId>> {
    if services.store.has_pack(ledger.pack) {
        return None;
    }
    let sources = Sources::of(services, ledger);
    sources.usable().is_empty().then(|| sources.absent(services))
}
