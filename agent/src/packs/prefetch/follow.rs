//! Letting a user's files follow them: once the device has settled among others, it fetches the
//! latest version of what its user reads most, unless those others can give it by themselves.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use packmule_bundle::{DeviceId, FragmentId, PackId, Priority};
use packmule_directory::View;
use packmule_env::time::{Instant, sleep, sleep_until};
use packmule_vault::caching::{Usage, prefetch};

use super::Prefetcher;
use crate::{
    api::{ErrorKind, Result},
    packs::{cache::now, fetch, prefetch},
    state::{pack_state::PackState, tasks::lock},
};

const DEFAULT_SETTLE: Duration = Duration::from_secs(5 * 60);

/// Prefetches, until the agent stops.
pub(crate) async fn run(prefetcher: Arc<Prefetcher>) {
    let settle = prefetcher.local.config.settle_after.unwrap_or(DEFAULT_SETTLE);
    let (mut contacts, mut reach) = (prefetcher.peers.contacts.changes(), prefetcher.peers.reach());
    let (mut directory, mut arrivals) =
        (prefetcher.local.replica.subscribe(), prefetcher.local.arrivals.subscribe());
    let (mut company, mut since) = (Vec::new(), Instant::now());
    let mut due = None;
    loop {
        let look_again = Instant::now() + settle / 10;
        tokio::select! {
            () = sleep_until(due.unwrap_or(look_again)), if due.is_some() => {
                let began = Instant::now();
                if let Err(error) = fetch_ahead(&prefetcher, since.elapsed(), settle).await {
                    tracing::debug!("cannot prefetch: {error}");
                }
                sleep(began.elapsed().min(settle)).await;
                // A battery may have been charged, or room been freed, with no news of it.
                due = Some(Instant::now() + 10 * settle.max(Duration::from_secs(1)));
                continue;
            }
            _ = contacts.changed() => {}
            _ = reach.changed() => {}
            _ = arrivals.changed() => {}
            () = async { while !directory.next().await.tree {} } => {}
        }
        let neighbours = prefetcher.peers.contacts.neighbours();
        let stayed_on = company.iter().filter(|device| neighbours.contains(device)).count();
        if 2 * stayed_on <= company.len() && neighbours != company {
            (company, since) = (neighbours, Instant::now());
        }
        let soon = Instant::now() + settle / 10;
        due = Some(due.map_or(soon, |due| due.min(soon)).max(since + settle));
    }
}

async fn fetch_ahead(
    prefetcher: &Arc<Prefetcher>,
    stayed: Duration,
    settle: Duration,
) -> Result<()> {
    let shared = prefetcher.clone();
    let packs =
        prefetcher.local.replica.read(move |view| choose(&shared, view, stayed, settle)).await?;
    let mut out_of_reach = Vec::new();
    for pack in packs {
        match prefetch::copy(prefetcher, pack).await {
            Err(error) if error.kind == ErrorKind::NotYet => out_of_reach.push(pack),
            outcome => outcome?,
        }
    }
    fetch::request_at(&prefetcher.fetcher, out_of_reach, Priority::Bulk).await
}

/// The packs to fetch, best first. Half the cache is left to what is being read now.
fn choose(
    prefetcher: &Prefetcher,
    view: &View,
    stayed: Duration,
    settle: Duration,
) -> Result<Vec<PackId>> {
    let mut history: Vec<_> = lock(&prefetcher.cache.history.files).clone().into_iter().collect();
    history.sort_unstable_by_key(|(_, file_use)| Reverse(*file_use));
    let (store, mut edge) = (&prefetcher.local.store, prefetcher.peers.contacts.neighbours());
    edge.push(prefetcher.local.device);

    let (mut seen, mut files, mut usages) = (HashSet::new(), Vec::new(), Vec::new());
    for (node, (uses, last)) in history {
        let Some(item) = view.locate(node)? else { continue };
        let mut packs = Vec::new();
        for (pack, _) in view.version(&item)?.map(|version| version.packs).unwrap_or_default() {
            if seen.insert(pack) && !is_held_among(&PackState::read(view, pack)?, &edge) {
                packs.push(pack);
            }
        }
        let size = packs.iter().map(|pack| pack.size() as u64).sum();
        usages.push(Usage {
            key: files.len(),
            uses,
            size,
            idle: prefetcher.local.records.clock.since(last),
        });
        files.push(packs);
    }
    // What is here already takes its share of the room, so that later files do not displace it.
    let room = store.index.limit().min(store.room_for_others()) / 2;
    let chosen = prefetch(&prefetcher.peers.team(), stayed, settle, &usages, room);
    let mut packs: Vec<_> = chosen.into_iter().flat_map(|file| &files[file]).copied().collect();
    packs.retain(|&pack| !store.has_pack(pack));
    packs
        .iter()
        .for_each(|&pack| store.index.request(now(&prefetcher.local), FragmentId::whole(pack)));
    Ok(packs)
}

fn is_held_among(pack_state: &PackState, devices: &[DeviceId]) -> bool {
    let held = pack_state.whereabouts.held.iter().filter(|(_, holder)| devices.contains(holder));
    let held: BTreeSet<_> = held.map(|(fragment, _)| (fragment.k, fragment.index)).collect();
    held.iter().any(|&(k, _)| held.range((k, 0)..=(k, u8::MAX)).count() >= k.into())
}
