//! Where a pack can be had now.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use packmule_bundle::{DeviceId, FragmentId, PackId, Priority};
use packmule_vault::caching::rank_sources;

use super::{Fetcher, gather::Candidate, level, nearest};
use crate::{
    api::{Error, ErrorKind, Result},
    peers::{Peers, route::least_towards},
    state::pack_state::PackState,
};

pub(super) struct Sources {
    pub(super) pack_state: PackState,
    /// For each k, the best first.
    pub(super) codes: BTreeMap<u8, Vec<Candidate>>,
    /// A whole copy that is nearer than those, once it has been looked for.
    copy: Option<Candidate>,
    /// A cache level that is nearer than all that has the pack, and is to fetch it.
    pub(super) level: Option<DeviceId>,
    /// The base stations in reach whose buckets have it. Their uplinks are the last resort.
    stations: Vec<Candidate>,
}

impl Sources {
    pub(super) async fn find(fetcher: &Arc<Fetcher>, pack: PackId) -> Result<Self> {
        let shared = fetcher.clone();
        fetcher
            .local
            .replica
            .read(move |view| Ok(Self::of(&shared, PackState::read(view, pack)?)))
            .await
    }

    /// This blocks.
    pub(super) fn of(fetcher: &Fetcher, pack_state: PackState) -> Self {
        let (whereabouts, team) = (&pack_state.whereabouts, fetcher.peers.team());
        let mut devices: Vec<_> = whereabouts.held.iter().map(|(_, device)| *device).collect();
        devices.retain(|&device| fetcher.peers.is_in_reach(device));
        rank_sources(&team, &mut devices);
        devices.sort_by_key(|&device| fetcher.is_disfavoured(device));

        let mut codes = BTreeMap::<_, Vec<_>>::new();
        let assigned = whereabouts.layouts.iter().flat_map(|(_, layout)| layout.assignments());
        for fragment in assigned.map(|(fragment, ..)| fragment).collect::<BTreeSet<_>>() {
            if fetcher.local.store.has_fragment(fragment) {
                codes.entry(fragment.k).or_default().push(Candidate { fragment, device: None });
            }
        }
        let mut held: Vec<_> = (whereabouts.held.iter())
            .filter_map(|&(fragment, holder)| {
                let slow = fetcher.is_disfavoured(holder);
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
        if pack_state.unsigned().next().is_some() {
            let whole = FragmentId::whole(pack_state.pack);
            for publisher in publishers.filter(|&device| fetcher.peers.is_in_reach(device)) {
                let candidate = Candidate { fragment: whole, device: Some(publisher) };
                let wholes = codes.entry(1).or_default();
                wholes.extend((!wholes.contains(&candidate)).then_some(candidate));
            }
        }
        let stations = whereabouts.stations.iter().filter(|&&it| fetcher.peers.is_in_reach(it));
        let whole = |&device| Candidate {
            fragment: FragmentId::whole(pack_state.pack),
            device: Some(device),
        };
        let stations = stations.map(whole).collect();
        // The last to sign is as a rule the highest level, and so the farthest.
        for station in whereabouts.staged.iter().filter(|&&it| fetcher.peers.is_in_reach(it)) {
            let wholes = codes.entry(1).or_default();
            if wholes.iter().all(|it| it.device != Some(*station)) {
                wholes.push(whole(station));
            }
        }
        Self { pack_state, codes, copy: None, level: None, stations }
    }

    /// Whether this device has k fragments of its own.
    pub(super) fn is_all_here(&self) -> bool {
        self.usable().first().is_some_and(|&(k, all)| farthest(k, all).is_none())
    }

    /// Looks for a cached copy that is nearer than the holders.
    pub(super) async fn with_nearest_copy(mut self, fetcher: &Fetcher) -> Self {
        if !self.is_all_here() {
            self.find_copy(fetcher, self.farthest_holder()).await;
        }
        self
    }

    /// Looks for such a copy, and for a cache level that is nearer still.
    pub(super) async fn with_nearest_level(mut self, fetcher: &Fetcher) -> Self {
        if !self.is_all_here() {
            let (pack, holder) = (self.pack_state.pack, self.farthest_holder());
            let nearer_than = |rival: Option<DeviceId>| level::nearer_than(fetcher, pack, rival?);
            let level = nearer_than(holder.or(self.stations.first().and_then(|it| it.device)));
            // A level knows of the copies behind it, so nobody there is asked from here.
            self.level = match self.find_copy(fetcher, level.or(holder)).await {
                Some(copy) => nearer_than(Some(copy)),
                None => level,
            };
        }
        self
    }

    async fn find_copy(&mut self, fetcher: &Fetcher, rival: Option<DeviceId>) -> Option<DeviceId> {
        let fragment = FragmentId::whole(self.pack_state.pack);
        let device = nearest::whole_copy(fetcher, fragment.pack, rival).await;
        self.copy = device.map(|_| Candidate { fragment, device });
        device
    }

    fn farthest_holder(&self) -> Option<DeviceId> {
        self.usable().first().and_then(|&(k, all)| farthest(k, all))
    }

    /// The device to ask first, if that one can send all of the pack by itself.
    pub(super) fn single(&self) -> Option<DeviceId> {
        self.level.or_else(|| self.ways().first().filter(|(k, _)| *k == 1)?.1.first()?.device)
    }

    /// The ways to read the pack, in the order to try them.
    pub(super) fn ways(&self) -> Vec<(u8, &[Candidate])> {
        let mut ways = vec![(1, self.copy.as_slice())];
        ways.extend(self.usable());
        ways.push((1, &self.stations));
        ways.retain(|(_, candidates)| !candidates.is_empty());
        ways
    }

    /// Whether a read is likely to work.
    pub(super) fn is_readable(&self, fetcher: &Fetcher) -> bool {
        let works =
            |station: &Candidate| !station.device.is_some_and(|it| fetcher.is_disfavoured(it));
        !self.usable().is_empty() || self.stations.iter().any(works)
    }

    /// The codes that have k different fragments to offer, those with the most here first.
    pub(super) fn usable(&self) -> Vec<(u8, &[Candidate])> {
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
    pub(super) fn absent(&self, peers: &Peers) -> Vec<DeviceId> {
        let holders = self.pack_state.whereabouts.held.iter().map(|(_, device)| *device);
        let custodian =
            self.pack_state.publisher().filter(|_| self.pack_state.unsigned().next().is_some());
        let whereabouts = &self.pack_state.whereabouts;
        let stations = whereabouts.stations.iter().chain(&whereabouts.staged).copied();
        let all: BTreeSet<_> = holders.chain(custodian).chain(stations).collect();

        all.into_iter().filter(|&device| is_away(peers, device)).collect()
    }

    /// What to say when no way has worked.
    pub(super) fn failure(&self, fetcher: &Fetcher) -> Error {
        self.stations
            .iter()
            .filter_map(|station| station.device)
            .for_each(|it| fetcher.disfavour(it));
        let roster = fetcher.local.replica.roster();
        let names: Vec<_> =
            self.absent(&fetcher.peers).into_iter().map(|id| roster.device_name(id)).collect();
        let holders = self.codes.values().flatten().filter_map(|candidate| candidate.device);
        let mut limited =
            holders.filter(|&it| least_towards(&fetcher.peers, it) == Priority::Urgent);
        Error::new(
            ErrorKind::NotYet,
            match names[..] {
                _ if let Some(holder) = limited.next() => format!(
                    "the link to {} carries only urgent data; see `packmule link`",
                    roster.device_name(holder)
                ),
                _ if let Some(station) =
                    self.stations.first().and_then(|station| station.device) =>
                {
                    format!("waiting for the uplink of {}", roster.device_name(station))
                }
                [] => "the devices in reach cannot supply enough of it just now; try again later"
                    .into(),
                _ => format!(
                    "the devices in reach have too little of it; waiting for {}",
                    names.join(", ")
                ),
            },
        )
    }
}

/// Whether `device` is out of reach, and may come back.
pub(super) fn is_away(peers: &Peers, device: DeviceId) -> bool {
    let is_retired = peers.local.replica.roster().device(device).is_some_and(|it| it.retired);
    !is_retired && device != peers.local.device && !peers.is_in_reach(device)
}

/// The last device that a read of the best `k` of `candidates` needs, unless they are all here.
fn farthest(k: u8, candidates: &[Candidate]) -> Option<DeviceId> {
    let mut indices = BTreeSet::new();
    let distinct = candidates.iter().filter(|candidate| indices.insert(candidate.fragment.index));
    distinct.take(k.into()).last()?.device
}
