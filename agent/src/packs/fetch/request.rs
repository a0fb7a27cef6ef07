//! Sending for fragments whose holders are out of reach.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use packmule_bundle::{Cargo, Destination, DeviceId, FragmentId, PackId, Priority};
use packmule_env::time::Instant;

use super::{
    Fetcher,
    sources::{Sources, is_away},
};
use crate::{
    api::Result,
    state::{pack_state::PackState, policy::DEFAULT_TTL, tasks::lock},
};

/// If what was sent for has not come in this time, other holders are asked as well.
const ASK_OTHERS_AFTER: Duration = Duration::from_secs(3600);
/// The most requests that are remembered. A forgotten one is only sent again.
const REMEMBERED: usize = 50_000;

/// When each fragment was sent for.
#[derive(Default)]
pub(super) struct Asked(HashMap<FragmentId, (Instant, Priority)>);

/// Sends requests for enough fragments to read those of `packs` that cannot be read now. Asking
/// again for the same packs sends nothing more. `Local::arrivals` tells when fragments come.
pub(crate) async fn request(fetcher: &Arc<Fetcher>, packs: Vec<PackId>) -> Result<()> {
    request_at(fetcher, packs, Priority::Urgent).await
}

/// As [`request`], for what may be less urgent.
pub(crate) async fn request_at(
    fetcher: &Arc<Fetcher>,
    packs: Vec<PackId>,
    priority: Priority,
) -> Result<()> {
    for packs in packs.chunks(1024).map(<[PackId]>::to_vec) {
        let shared = fetcher.clone();
        let work = fetcher.courier.call(move |queue| {
            let fetcher = &shared;
            let under_way: HashSet<_> = queue.requested().collect();
            let mut wanted = BTreeMap::<_, Vec<_>>::new();
            for pack in packs.into_iter().filter(|&pack| !fetcher.local.store.has_pack(pack)) {
                let pack_state =
                    fetcher.local.replica.read_blocking(|view| PackState::read(view, pack))?;
                for (fragment, holder) in
                    choose(fetcher, &Sources::of(fetcher, pack_state), &under_way, priority)
                {
                    wanted.entry(holder).or_default().push(fragment);
                }
            }
            for (holder, fragments) in wanted {
                for fragments in fragments.chunks(Cargo::MAX_REQUEST) {
                    let options = (Destination::Device(holder), priority, DEFAULT_TTL);
                    queue.send(options, Cargo::Request(fragments.to_vec()), None)?;
                    let Asked(asked) = &mut *lock(&fetcher.asked);
                    if asked.len() >= REMEMBERED {
                        asked.clear();
                    }
                    asked.extend(
                        fragments.iter().map(|&fragment| (fragment, (Instant::now(), priority))),
                    );
                }
            }
            Ok(())
        });
        work.await?;
    }
    Ok(())
}

/// The fragments to request: those that are lacking and one spare, from the holders that were heard
/// of most recently.
fn choose(
    fetcher: &Fetcher,
    sources: &Sources,
    under_way: &HashSet<FragmentId>,
    priority: Priority,
) -> Vec<(FragmentId, DeviceId)> {
    let pack_state = &sources.pack_state;
    let Some(target) = pack_state.target().filter(|_| sources.usable().is_empty()) else {
        return Vec::new();
    };
    let is_away = |device| is_away(&fetcher.peers, device);
    let indices = |k| {
        let held = pack_state.whereabouts.held.iter().filter(|(fragment, _)| fragment.k == k);
        held.map(|(fragment, _)| fragment.index).collect::<BTreeSet<_>>().len()
    };
    let signed = pack_state.whereabouts.layouts.iter().rev().map(|(_, layout)| layout.k);
    let k = signed.into_iter().find(|&k| indices(k) >= k.into()).unwrap_or(target.k);

    let mut offers = pack_state.whereabouts.held.clone();
    offers.retain(|&(fragment, holder)| fragment.k == k && is_away(holder));

    // The layout's publisher has the whole pack, so it can make the fragments that nobody has
    // signed for yet.
    if let Some(custodian) =
        pack_state.publisher().filter(|&device| is_away(device) && k == target.k)
    {
        offers.extend(
            pack_state.unsigned().map(|unsigned| (pack_state.fragment(unsigned), custodian)),
        );
    }

    // And so can a station, from its disk or its bucket, and a device that the pack was pushed to.
    let whereabouts = &pack_state.whereabouts;
    let wholes = whereabouts.staged.iter().chain(&whereabouts.stations).chain(&whereabouts.got);
    for &device in wholes.filter(|&&device| is_away(device)) {
        offers.extend((0..k).map(|index| (FragmentId { pack: pack_state.pack, k, index }, device)));
    }

    offers
        .sort_by_cached_key(|&(_, holder)| fetcher.peers.silence(holder).unwrap_or(Duration::MAX));

    let Asked(asked) = &*lock(&fetcher.asked);
    let since = |fragment: &FragmentId| match asked.get(fragment) {
        None => under_way.contains(fragment).then_some(Duration::ZERO),
        // Somebody now waits for what was only being prefetched.
        Some((_, Priority::Bulk)) if priority != Priority::Bulk => None,
        Some((at, _)) => Some(at.elapsed()).filter(|&since| since < DEFAULT_TTL),
    };
    let at_hand = sources.codes.get(&k).into_iter().flatten();
    let mut covered: BTreeSet<_> = at_hand.map(|candidate| candidate.fragment.index).collect();
    let hoped_for =
        offers.iter().filter(|(id, _)| since(id).is_some_and(|since| since < ASK_OTHERS_AFTER));
    covered.extend(hoped_for.map(|(fragment, _)| fragment.index));
    offers.retain(|(fragment, _)| {
        since(fragment).is_none() && covered.len() <= k.into() && covered.insert(fragment.index)
    });
    offers
}
