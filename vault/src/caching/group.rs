//! Extra copies of a pack that a group reads.

use packmule_bundle::DeviceId;

use super::{can_take, copies_for, has_battery_to_spare};
use crate::placement::{Pack, Team};

/// One whole copy to make.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ExtraCopy {
    /// The device that is to cache the pack.
    pub to: DeviceId,
    /// The copy to take it from, or `None` for its k nearest holders.
    pub from: Option<DeviceId>,
}

/// Where to add copies, in the order to make them.
///
/// `reads` is how many reads of the whole pack each device is expected to make, for which the
/// recent past will do, and `cached` is who has a copy already. A copy is added wherever it saves
/// the most hops, for as long as it saves more than making it costs. A pack that is seldom read
/// gets none.
pub fn group_copies(
    team: &Team,
    pack: &Pack<'_>,
    reads: &[(DeviceId, f64)],
    cached: &[DeviceId],
) -> Vec<ExtraCopy> {
    let popular = copies_for(reads.iter().map(|(_, count)| count).sum()) > 0;
    if !popular || !team.device(team.me()).is_some_and(has_battery_to_spare) {
        return Vec::new();
    }
    let Some(map) = Map::new(team, pack, reads, cached) else { return Vec::new() };

    let mut chosen: Vec<usize> = Vec::new();
    let mut cost = map.cost(&chosen);
    // An early pick is a compromise between readers that later picks serve better, so once no
    // further copy pays, one may be given up or moved. The cost falls every round; the bound only
    // caps the work.
    for _ in 0..2 * map.sites.len() {
        let unused = || (0..map.sites.len()).filter(|site| !chosen.contains(site));
        let change = |out: Option<usize>, into: Option<usize>| {
            let kept = chosen.iter().copied().filter(|&site| Some(site) != out);
            let trial: Vec<usize> = kept.chain(into).collect();
            (map.cost(&trial), trial)
        };
        let best = |trials: &mut dyn Iterator<Item = (f64, Vec<usize>)>| {
            trials.min_by(|a, b| a.0.total_cmp(&b.0)).filter(|best| best.0 < cost - 1e-9)
        };
        let moved = |&out: &usize| unused().map(move |site| change(Some(out), Some(site)));
        let better = best(&mut unused().map(|site| change(None, Some(site))))
            .or_else(|| best(&mut chosen.iter().map(|&out| change(Some(out), None))))
            .or_else(|| best(&mut chosen.iter().flat_map(moved)));
        let Some(better) = better else { break };
        (cost, chosen) = better;
    }
    map.moves(&chosen).into_iter().map(|(copy, _)| copy).collect()
}

/// Only this many devices, those nearest the demand, are weighed as sites.
const MAX_SITES: usize = 24;

struct Site {
    id: DeviceId,
    place: usize,
    hops: Vec<u32>,
}

/// Distances for one pack.
struct Map {
    sites: Vec<Site>,
    /// Each reader's place and reads.
    readers: Vec<(usize, f64)>,
    /// For each device, the hops of one read as things stand, and the copy that it would use.
    today: Vec<(f64, Option<DeviceId>)>,
}

impl Map {
    /// `None` if the pack cannot be read.
    fn new(
        team: &Team,
        pack: &Pack<'_>,
        reads: &[(DeviceId, f64)],
        cached: &[DeviceId],
    ) -> Option<Self> {
        let k = pack.target()?.k;
        let held = pack.held_by(|device| team.is_live(device));
        let holders: Vec<_> =
            held.iter().filter(|r| r.k == k).map(|r| (r.index, team.hops(r.device))).collect();
        let mut today = Vec::new();
        for at in 0..team.devices().len() {
            let mut fragments: Vec<_> = holders.iter().map(|(i, hops)| (*i, hops[at])).collect();
            fragments.sort_unstable();
            fragments.dedup_by_key(|(index, _)| *index);
            fragments.sort_unstable_by_key(|&(_, hops)| hops);
            let total: u32 = fragments.get(..k.into())?.iter().map(|(_, hops)| hops).sum();
            today.push((f64::from(total) / f64::from(k), None));
        }
        for &copy in cached {
            for (best, hops) in today.iter_mut().zip(team.hops(copy)) {
                if f64::from(hops) < best.0 {
                    *best = (hops.into(), Some(copy));
                }
            }
        }
        let readers: Vec<(usize, f64)> =
            reads.iter().filter_map(|&(id, count)| Some((team.place(id)?, count))).collect();
        let devices = team.devices().iter().enumerate();
        let able = devices.filter(|(_, d)| can_take(d, pack.size) && !cached.contains(&d.id));
        let mut sites: Vec<Site> =
            able.map(|(place, d)| Site { id: d.id, place, hops: team.hops(d.id) }).collect();
        let density = |site: &Site| -> f64 {
            readers.iter().map(|&(at, count)| count / f64::from(site.hops[at] + 1)).sum()
        };
        sites.sort_by(|a, b| density(b).total_cmp(&density(a)));
        sites.truncate(MAX_SITES);
        Some(Self { sites, readers, today })
    }

    /// Hops to make the copies, and then to serve every read.
    fn cost(&self, chosen: &[usize]) -> f64 {
        let read = |&(at, count): &(usize, f64)| {
            let copies = chosen.iter().map(|&site| f64::from(self.sites[site].hops[at]));
            count * copies.fold(self.today[at].0, f64::min)
        };
        let making: f64 = self.moves(chosen).iter().map(|(_, hops)| hops).sum();
        making + self.readers.iter().map(read).sum::<f64>()
    }

    /// The cheapest way to make the copies, each from the nearest one made before (Prim's tree).
    fn moves(&self, chosen: &[usize]) -> Vec<(ExtraCopy, f64)> {
        let sites = chosen.iter().map(|&site| &self.sites[site]);
        let mut open: Vec<_> = sites.map(|site| (site, self.today[site.place])).collect();
        let mut moves = Vec::new();
        while let Some(next) = (0..open.len()).min_by(|&a, &b| open[a].1.0.total_cmp(&open[b].1.0))
        {
            let (made, (hops, from)) = open.swap_remove(next);
            moves.push((ExtraCopy { to: made.id, from }, hops));
            for (site, best) in &mut open {
                let hops = f64::from(made.hops[site.place]);
                if hops < best.0 {
                    *best = (hops, Some(made.id));
                }
            }
        }
        moves
    }
}
