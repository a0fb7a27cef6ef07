//! Letting a user's files follow them: once the device has settled among others, it fetches the
//! latest version of what its user reads most, unless those others can give it by themselves.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::{DeviceId, FragmentId, PackId, Priority};
use packmule_directory::{NodeId, View, db::Table};
use packmule_router::Millis;
use packmule_vault::caching::{Usage, prefetch};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    api::{ErrorKind, Result},
    daemon::Services,
    packs::{cache::now, fetch, prefetch},
    state::{
        pack_state::PackState,
        records::{Records, table},
        tasks::{blocking, lock},
    },
};

const HABITS: Table<(), HashMap<NodeId, FileUse>> = Table::new(table::HABITS);
/// Past this many files, the less used half is forgotten.
const MAX_FILES: usize = 2048;
const DEFAULT_SETTLE: Duration = Duration::from_secs(5 * 60);
/// The counts are saved this long after a read, and never while there is none.
const SAVE_DELAY: Duration = Duration::from_secs(30);

/// How often a file was read, and when last.
type FileUse = (u32, Millis);

/// The files that this device's user reads.
pub(crate) struct ReadHistory {
    files: Mutex<HashMap<NodeId, FileUse>>,
    changed: Notify,
}

impl ReadHistory {
    pub(crate) fn open(records: &Records) -> Result<Self> {
        let files = records.read(|rows| Ok(rows.get(&HABITS, &())?))?.unwrap_or_default();
        Ok(Self { files: Mutex::new(files), changed: Notify::new() })
    }

    /// Counts a read of `file`.
    pub(crate) fn note(&self, file: NodeId, now: Millis) {
        let mut files = lock(&self.files);
        if files.len() >= MAX_FILES {
            let mut all: Vec<_> = files.drain().collect();
            all.select_nth_unstable_by_key(MAX_FILES / 2, |(_, file_use)| Reverse(*file_use));
            files.extend(all.into_iter().take(MAX_FILES / 2));
        }
        let (uses, last) = files.entry(file).or_default();
        (*uses, *last) = (uses.saturating_add(1), now);
        self.changed.notify_one();
    }
}

/// Saves the counts, so that they outlast the restart that a journey usually brings.
pub(crate) async fn save(services: Arc<Services>) {
    let history = &services.cache.history;
    loop {
        tokio::select! {
            biased;
            () = history.changed.notified() => {}
            () = services.tasks.stopping() => return,
        }
        _ = tokio::time::timeout(SAVE_DELAY, services.tasks.stopping()).await;
        let (records, files) = (services.records.clone(), lock(&history.files).clone());
        _ = blocking(move || records.write(true, |tx| Ok(tx.put(&HABITS, &(), &files)?))).await;
    }
}

/// Prefetches, until the agent stops.
pub(crate) async fn run(services: Arc<Services>) {
    let settle = services.config.settle_after.unwrap_or(DEFAULT_SETTLE);
    let (mut contacts, mut reach) = (services.contacts.changes(), services.peers.reach());
    let (mut directory, mut arrivals) =
        (services.replica.subscribe(), services.courier.arrivals.subscribe());
    let (mut company, mut since) = (Vec::new(), Instant::now());
    let mut due = None;
    loop {
        let look_again = Instant::now() + settle / 10;
        tokio::select! {
            () = sleep_until(due.unwrap_or(look_again)), if due.is_some() => {
                let began = Instant::now();
                if let Err(error) = fetch_ahead(&services, since.elapsed(), settle).await {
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
        let neighbours = services.contacts.neighbours();
        let stayed_on = company.iter().filter(|device| neighbours.contains(device)).count();
        if 2 * stayed_on <= company.len() && neighbours != company {
            (company, since) = (neighbours, Instant::now());
        }
        let soon = Instant::now() + settle / 10;
        due = Some(due.map_or(soon, |due| due.min(soon)).max(since + settle));
    }
}

async fn fetch_ahead(services: &Arc<Services>, stayed: Duration, settle: Duration) -> Result<()> {
    let shared = services.clone();
    let packs = services.replica.read(move |view| choose(&shared, view, stayed, settle)).await?;
    let mut out_of_reach = Vec::new();
    for pack in packs {
        match prefetch::copy(services, pack).await {
            Err(error) if error.kind == ErrorKind::NotYet => out_of_reach.push(pack),
            outcome => outcome?,
        }
    }
    fetch::request_at(services, out_of_reach, Priority::Bulk).await
}

/// The packs to fetch, best first. Half the cache is left to what is being read now.
fn choose(
    services: &Services,
    view: &View,
    stayed: Duration,
    settle: Duration,
) -> Result<Vec<PackId>> {
    let mut history: Vec<_> = lock(&services.cache.history.files).clone().into_iter().collect();
    history.sort_unstable_by_key(|(_, file_use)| Reverse(*file_use));
    let (store, mut edge) = (&services.store, services.contacts.neighbours());
    edge.push(services.device);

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
            idle: services.records.clock.since(last),
        });
        files.push(packs);
    }
    // What is here already takes its share of the room, so that later files do not displace it.
    let room = store.index.limit().min(store.room_for_others()) / 2;
    let chosen = prefetch(&services.peers.team(), stayed, settle, &usages, room);
    let mut packs: Vec<_> = chosen.into_iter().flat_map(|file| &files[file]).copied().collect();
    packs.retain(|&pack| !store.has_pack(pack));
    packs.iter().for_each(|&pack| store.index.request(now(services), FragmentId::whole(pack)));
    Ok(packs)
}

fn is_held_among(pack_state: &PackState, devices: &[DeviceId]) -> bool {
    let held = pack_state.whereabouts.held.iter().filter(|(_, holder)| devices.contains(holder));
    let held: BTreeSet<_> = held.map(|(fragment, _)| (fragment.k, fragment.index)).collect();
    held.iter().any(|&(k, _)| held.range((k, 0)..=(k, u8::MAX)).count() >= k.into())
}
