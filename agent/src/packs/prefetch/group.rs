//! Extra copies of a pack that several devices keep coming here for.

use std::{collections::HashMap, sync::Arc};

use futures_util::future::join_all;
use packmule_bundle::{DeviceId, PackId};
use packmule_vault::{
    caching::{copies_for, group_copies, rank_sources},
    placement::Team,
};

use crate::{
    api::Result,
    daemon::Services,
    packs::{
        cache::{has_battery_to_spare, takes},
        fetch::{self, Stock},
        prefetch,
    },
    state::{pack_state::PackState, tasks::lock},
};

/// Past this many packs, counting starts again.
const MAX_PACKS: usize = 4096;
/// The readers counted for one pack, and the devices weighed as its keepers.
const MAX_DEVICES: usize = 32;

/// Who has read each pack from this device since copies of it were last placed.
#[derive(Default)]
pub(crate) struct Readers(HashMap<PackId, Vec<(DeviceId, f64)>>);

impl Readers {
    /// Counts a read, and says whether the pack has just earned another copy.
    pub(crate) fn count(&mut self, pack: PackId, reader: DeviceId) -> bool {
        if self.0.len() >= MAX_PACKS {
            self.0.clear();
        }
        let reads = self.0.entry(pack).or_default();
        let before: f64 = reads.iter().map(|(_, count)| count).sum();
        match reads.iter().position(|(known, _)| *known == reader) {
            Some(at) => reads[at].1 += 1.0,
            None if reads.len() < MAX_DEVICES => reads.push((reader, 1.0)),
            None => return false,
        }
        copies_for(before + 1.0) > copies_for(before)
    }
}

/// Asks the devices in reach what they have and would take, and has the copies made that pay.
pub(crate) async fn place_copies(services: &Arc<Services>, pack: PackId) -> Result<()> {
    let reads = lock(&services.cache.readers).0.get(&pack).cloned();
    let Some(reads) = reads.filter(|_| has_battery_to_spare(services)) else { return Ok(()) };
    let team = services.peers.team();
    let others = team.devices().iter().filter(|device| device.in_reach && device.id != team.me());
    let mut others: Vec<_> = others.map(|device| device.id).collect();
    rank_sources(&team, &mut others);
    others.sort_by_key(|device| reads.iter().all(|(reader, _)| reader != device));
    others.truncate(MAX_DEVICES);
    let answers = join_all(others.iter().map(|&device| fetch::stock(services, device, pack))).await;
    let mut stocks: HashMap<_, _> = others.into_iter().zip(answers).collect();

    let shared = services.clone();
    let decide = services.replica.read(move |view| {
        let own = Stock::new(shared.store.has_pack(pack), takes(&shared, pack));
        stocks.insert(shared.device, own);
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
        lock(&services.cache.readers).0.remove(&pack);
        prefetch::place(services, pack, extra.to).await?;
    }
    Ok(())
}
