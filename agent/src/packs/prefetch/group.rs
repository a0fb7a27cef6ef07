//! Extra copies of a pack that several devices keep coming here for.

use std::{collections::HashMap, sync::Arc};

use futures_util::future::join_all;
use packmule_bundle::PackId;
use packmule_vault::{
    caching::{group_copies, rank_sources},
    placement::Team,
};

use super::Prefetcher;
use crate::{
    api::Result,
    packs::{
        cache::{has_battery_to_spare, readers::MAX_DEVICES, takes},
        fetch::{self, Stock},
        prefetch,
    },
    state::{pack_state::PackState, tasks::lock},
};

/// Asks the devices in reach what they have and would take, and places the copies that save enough
/// traffic.
pub(crate) async fn place_copies(prefetcher: &Arc<Prefetcher>, pack: PackId) -> Result<()> {
    let reads = lock(&prefetcher.cache.readers).0.get(&pack).cloned();
    let Some(reads) = reads.filter(|_| has_battery_to_spare(&prefetcher.peers)) else {
        return Ok(());
    };
    let team = prefetcher.peers.team();
    let others = team.devices().iter().filter(|device| device.in_reach && device.id != team.me());
    let mut others: Vec<_> = others.map(|device| device.id).collect();
    rank_sources(&team, &mut others);
    others.sort_by_key(|device| reads.iter().all(|(reader, _)| reader != device));
    others.truncate(MAX_DEVICES);
    let answers =
        join_all(others.iter().map(|&device| fetch::stock(&prefetcher.fetcher, device, pack)))
            .await;
    let mut stocks: HashMap<_, _> = others.into_iter().zip(answers).collect();

    let shared = prefetcher.clone();
    let decide = prefetcher.local.replica.read(move |view| {
        let own = Stock::new(shared.local.store.has_pack(pack), takes(&shared.peers, pack));
        stocks.insert(shared.local.device, own);
        let mut devices = team.devices().to_vec();
        for device in devices.iter_mut().filter(|it| stocks.get(&it.id) != Some(&Stock::Room)) {
            device.free = Some(0);
        }
        let team = Team::new(team.me(), devices).with_absent_after(team.absent_after());
        stocks.retain(|_, stock| *stock == Stock::Whole);
        let cached: Vec<_> = stocks.into_keys().collect();
        Ok(group_copies(&team, &PackState::read(view, pack)?.as_pack(), &reads, &cached))
    });
    for extra in decide.await? {
        lock(&prefetcher.cache.readers).0.remove(&pack);
        prefetch::place(prefetcher, pack, extra.to).await?;
    }
    Ok(())
}
