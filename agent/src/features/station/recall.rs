//! Reading packs back from the bucket, through the cache.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::{Cargo, FragmentId, PackId, Payload, Priority};
use packmule_env::time::{sleep, timeout};
use packmule_vault::Pack;
use tokio::sync::Notify;

use super::{Station, packs};
use crate::{
    api::{Error, ErrorKind, Result},
    packs::{cache, cold::ColdStore, courier::Courier, fetch},
    state::{
        policy::SendOptions,
        tasks::{blocking, lock},
    },
};

/// Packs that the cache would not take stay in memory, this many for this long, since one read
/// comes as several requests.
const RECENT: (usize, Duration) = (3, Duration::from_secs(5));
/// Further orders are dropped. A device that gets no answer asks again.
const MAX_ORDERS: usize = 16_384;

/// A fragment to send in answer to a bundle: to whom, how soon, and with what TTL.
type Order = (SendOptions, FragmentId);

#[derive(Default)]
pub(super) struct Recall {
    /// Held during a download, so that each pack crosses the uplink once.
    recent: tokio::sync::Mutex<VecDeque<Arc<Pack>>>,
    orders: Mutex<VecDeque<Order>>,
    wake: Notify,
}

impl Recall {
    pub(super) fn order(&self, order: Order) {
        let mut orders = lock(&self.orders);
        if orders.len() < MAX_ORDERS {
            orders.push_back(order);
            self.wake.notify_one();
        }
    }
}

/// `id` from this device's bucket, checked, or `None` if the log does not say that it is there.
pub(super) async fn recall(station: &Station, id: PackId) -> Result<Option<Arc<Pack>>> {
    let stations =
        station.local.replica.read(move |view| Ok(view.whereabouts(id)?.stations)).await?;
    if !stations.contains(&station.local.device) {
        return Ok(None);
    }
    let mut recent = station.recall.recent.lock().await;
    if let Some(pack) = recent.iter().find(|pack| pack.id() == id) {
        return Ok(Some(pack.clone()));
    }
    let store = station.local.store.clone();
    let cached = move || {
        let bytes = store.source(FragmentId::whole(id)).map(|source| source.read(0..id.size()));
        Ok(bytes.and_then(|bytes| Pack::verified(id, bytes.ok()?).ok()))
    };
    if let Some(pack) = blocking(cached).await? {
        return Ok(Some(Arc::new(pack)));
    }
    let Some(pack) = download(station, id).await?.map(Arc::new) else { return Ok(None) };
    let (cache, copy) = (station.cache.clone(), pack.clone());
    let keep = move || {
        Ok(cache::takes(&cache.peers, id)
            && cache.local.store.cache_pack(id, copy.hash(), copy.bytes()))
    };
    if !blocking(keep).await? {
        recent.truncate(RECENT.0 - 1);
        recent.push_front(pack.clone());
        station.recall.wake.notify_one();
    }
    Ok(Some(pack))
}

async fn download(station: &Station, id: PackId) -> Result<Option<Pack>> {
    let bucket = &station.bucket;
    let down = |why: Option<String>| {
        let why = why.map(|why| format!(" ({why})")).unwrap_or_default();
        Error::new(ErrorKind::NotYet, format!("waiting for the uplink to {}{why}", bucket.name()))
    };
    if !station.is_up() {
        return Err(down(station.link.borrow().trouble.clone()));
    }
    if !packs::may_cross(&station.local, id, Priority::Normal).await? {
        return Err(down(Some("the limits of its link hold this back".into())));
    }
    let bytes = bucket.get(&packs::name(id), id.size()).await.map_err(|error| {
        station.check.notify_one();
        down(Some(error.message))
    })?;
    let is_there = bytes.is_some();
    let pack = blocking(move || Ok(bytes.and_then(|bytes| Pack::verified(id, bytes).ok()))).await?;
    if pack.is_none() {
        let flaw = if is_there { "damaged in" } else { "missing from" };
        tracing::warn!("pack {} is {flaw} {}", id.short(), bucket.name());
        if is_there {
            // It is renamed, or the next listing would count it as sound.
            _ = bucket.rename(&packs::name(id), &packs::damaged_name(id)).await;
        }
        station.link.send_modify(|link| link.forget(id));
        packs::sign(&station.local, vec![(id, false)]).await?;
        station.check.notify_one();
    }
    Ok(pack)
}

/// Sends what was ordered, and frees the packs in memory, until the agent stops.
pub(super) async fn run(station: Arc<Station>, courier: Arc<Courier>) {
    let (recall, mut link) = (&station.recall, station.link.subscribe());
    loop {
        let next = lock(&recall.orders).pop_front();
        let Some(order) = next else {
            if timeout(RECENT.1, recall.wake.notified()).await.is_err() {
                recall.recent.lock().await.clear();
                recall.wake.notified().await;
            }
            continue;
        };
        _ = link.wait_for(|link| link.up).await;
        match send(&station, &courier, order).await {
            Ok(()) => {}
            Err(error) if matches!(error.kind, ErrorKind::NotYet | ErrorKind::Full) => {
                lock(&recall.orders).push_back(order);
                sleep(RECENT.1).await;
            }
            Err(error) => tracing::warn!("cannot send fragment {}: {error}", order.1),
        }
    }
}

async fn send(station: &Station, courier: &Courier, (options, fragment): Order) -> Result<()> {
    let Some(pack) = recall(station, fragment.pack).await? else { return Ok(()) };
    let code = move || {
        let bytes = fetch::cut(&pack, fragment, 0..crate::state::store::fragment_len(fragment))?;
        Ok((packmule_bundle::Hash::of(&bytes), bytes))
    };
    let (hash, bytes) = blocking(code).await?;
    let cargo = Cargo::Reply(Payload { fragment, hash, len: bytes.len() as u32 });
    courier.call(move |queue| queue.send(options, cargo, Some(&bytes))).await
}
