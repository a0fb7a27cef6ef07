//! Finding a cached copy of a pack that is nearer than its holders. The log does not record caches,
//! so the nearer devices are asked. If the holders are neighbours, nobody is asked.

use std::{collections::HashMap, time::Duration};

use futures_util::{StreamExt, stream::FuturesOrdered};
use packmule_bundle::{DeviceId, PackId};
use packmule_env::time::Instant;
use packmule_vault::caching::rank_sources;

use super::{Fetcher, Stock, stock};
use crate::state::tasks::lock;

/// The most devices that are asked: when holders are in reach, and when none is.
const MAX_ASKED: (usize, usize) = (8, 32);
/// How long an answer is reused, so that the ranges of one read do not each ask again.
const FRESH: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Answers(HashMap<PackId, (Instant, Option<DeviceId>)>);

/// The best device with all of `pack`, of those that are better to ask than `rival`.
pub(super) async fn whole_copy(
    fetcher: &Fetcher,
    pack: PackId,
    rival: Option<DeviceId>,
) -> Option<DeviceId> {
    let team = fetcher.peers.team();
    let others = team.devices().iter().filter(|it| it.in_reach && it.id != fetcher.local.device);
    let others = others.map(|device| device.id).filter(|&it| Some(it) != rival);
    // The sort is stable, so the rival stays ahead of its equals.
    let mut devices: Vec<_> = rival.into_iter().chain(others).collect();
    rank_sources(&team, &mut devices);
    devices.truncate(devices.iter().position(|&it| Some(it) == rival).unwrap_or(usize::MAX));
    devices.retain(|&device| !fetcher.is_disfavoured(device));
    devices.truncate(if rival.is_some() { MAX_ASKED.0 } else { MAX_ASKED.1 });
    if devices.is_empty() {
        return None;
    }
    if let Some(&(_, found)) =
        lock(&fetcher.answers).0.get(&pack).filter(|(at, _)| at.elapsed() < FRESH)
    {
        return found.filter(|found| devices.contains(found));
    }
    let ask = |device| async move { (device, stock(fetcher, device, pack).await) };
    let (mut answers, mut found) =
        (devices.into_iter().map(ask).collect::<FuturesOrdered<_>>(), None);
    while found.is_none()
        && let Some((device, stock)) = answers.next().await
    {
        found = (stock == Stock::Whole).then_some(device);
    }
    let Answers(known) = &mut *lock(&fetcher.answers);
    known.retain(|_, (at, _)| at.elapsed() < FRESH);
    known.insert(pack, (Instant::now(), found));
    found
}
