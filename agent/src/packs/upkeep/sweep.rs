//! Going through everything stored, when the team has changed in a way that may concern any pack.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::Duration,
};

use packmule_bundle::PackId;
use packmule_directory::{Need, View};
use packmule_env::time::Instant;
use packmule_vault::{
    placement::Team,
    repair::{self, HAND_OVER_BATTERY},
};

use super::{Schedule, Upkeep, deletion};
use crate::{
    api::Result,
    peers::Peers,
    state::{Local, pack_state::PackState, store::plain, tasks::blocking},
};

/// Packs put on the work queue at a time.
const PAGE: usize = 4096;
/// There is a sweep this often even if nothing seems to have changed.
const ROUTINE: Duration = Duration::from_secs(3600);
/// The least time between two looks at whether one is due.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Sweep {
    /// The last pack put on the work queue, while a sweep is under way.
    cursor: Option<Option<PackId>>,
    began: Instant,
    /// No sweep begins before this, which keeps sweeping to a tenth of the time.
    rested: Instant,
    polled: Instant,
    /// Whether something may have changed since the last poll.
    stale: bool,
    /// The team and the releases that the last sweep went by.
    basis: Option<(u64, packmule_bundle::Hash)>,
    overdue: bool,
    interval: Duration,
}

impl Sweep {
    pub(super) fn new(local: &Local) -> Self {
        let now = Instant::now();
        let interval =
            (local.config.absent_after() / 20).clamp(POLL_INTERVAL, Duration::from_secs(10));
        Self {
            cursor: None,
            began: now,
            rested: now,
            polled: now,
            stale: true,
            basis: None,
            overdue: false,
            interval,
        }
    }

    /// How often time alone can make a sweep due.
    pub(super) fn interval(&self) -> Duration {
        self.interval
    }

    /// Whether every pack has been put on the work queue, since the start and by the latest sweep.
    pub(super) fn is_through(&self) -> bool {
        self.basis.is_some() && self.cursor.is_none()
    }

    /// When to call [`Self::advance`], if nothing else happens.
    pub(super) fn due(&self) -> Instant {
        match self.cursor {
            Some(_) => Instant::now(),
            None => self
                .rested
                .max(self.polled + if self.stale { POLL_INTERVAL } else { self.interval }),
        }
    }

    /// Begins a sweep if one is due, and feeds the work queue while one is under way.
    pub(super) async fn advance(
        &mut self,
        upkeep: &Arc<Upkeep>,
        schedule: &mut Schedule,
    ) -> Result<()> {
        self.overdue |= upkeep.local.work_queue.take_overflow();
        self.stale = true;
        if self.cursor.is_none() && self.due() <= Instant::now() {
            (self.polled, self.stale) = (Instant::now(), false);
            self.consider(upkeep, schedule).await?;
        }
        if let Some(after) = self.cursor.take_if(|_| upkeep.local.work_queue.is_short()) {
            let shared = upkeep.clone();
            let last =
                upkeep.local.replica.read(move |view| feed(&shared.peers, view, after)).await?;
            self.cursor = last.map(Some);
            self.rested = Instant::now() + 9 * self.began.elapsed().min(ROUTINE / 60);
        }
        Ok(())
    }

    async fn consider(&mut self, upkeep: &Arc<Upkeep>, schedule: &mut Schedule) -> Result<()> {
        let shared = upkeep.clone();
        // Another program may be filling the disk, or may have freed it.
        let follow_disk = blocking(move || {
            shared.local.store.make_way(0);
            shared.local.replica.take_room_back_blocking()
        });
        follow_disk.await.unwrap_or_else(|error| tracing::debug!("cannot save the index: {error}"));
        let shared = upkeep.clone();
        let look = move |view: &View| {
            Ok((shape(&shared.peers.team()), view.release_mark()?, shared.local.store.excess()))
        };
        let (team, releases, excess) = upkeep.local.replica.read(look).await?;
        let since = self.began.elapsed();
        let routine = self.overdue || since > ROUTINE || (excess > 0 && since > self.interval);
        let before = self.basis.replace((team, releases));
        if routine || before.is_none_or(|(_, earlier)| earlier != releases) {
            let (shared, began) = (upkeep.clone(), Instant::now());
            blocking(move || {
                shared.local.replica.read_blocking(|view| clear_shelves(&shared.local, view))
            })
            .await?;
            // A stream of small writes releases packs every second.
            self.rested = Instant::now() + 9 * began.elapsed().min(ROUTINE / 600);
            upkeep.courier.tell(|queue| queue.review_all()).await;
        }
        if routine || before.is_none_or(|(earlier, _)| earlier != team) {
            (self.cursor, self.began, self.overdue) = (Some(None), Instant::now(), false);
            schedule.excess = excess;
        }
        Ok(())
    }
}

/// A hash of the facts about the team that repair depends on, without the figures that change all
/// the time.
fn shape(team: &Team) -> u64 {
    let mut hasher = DefaultHasher::new();
    for device in team.devices() {
        let silence = (5.0 * device.silent.div_duration_f64(team.absent_after())).min(5.0) as u8;
        let has_room = device.free.is_none_or(|free| free > packmule_vault::Pack::MAX_LEN as u64);
        let going_flat = device.battery.is_below(HAND_OVER_BATTERY);
        let (id, live) = (device.id, team.is_live(device.id));
        (id, live, device.in_reach, silence, has_room, going_flat, team.edge(id)).hash(&mut hasher);
    }
    hasher.finish()
}

/// Puts the next packs on the work queue, and gives the last of them unless that was the end.
fn feed(peers: &Peers, view: &View, after: Option<PackId>) -> Result<Option<PackId>> {
    let (team, mut packs) = (peers.team(), view.packs(after, PAGE)?);
    let last = packs.last().copied().filter(|_| packs.len() == PAGE);
    let going_flat =
        team.device(team.me()).is_some_and(|me| me.battery.is_below(HAND_OVER_BATTERY));
    if going_flat || peers.local.store.excess() > 0 {
        let urgency = |pack| {
            PackState::read(view, pack)
                .map(|pack_state| repair::urgency(&team, &pack_state.as_pack()))
        };
        packs.sort_by_cached_key(|&pack| urgency(pack).unwrap_or(0));
    }
    packs.into_iter().for_each(|pack| peers.local.work_queue.add(pack));
    Ok(last)
}

/// Clears away what no device can refer to any more, and finds loose packs, and fragments that lack
/// a receipt or are needed back from the trash.
fn clear_shelves(local: &Local, view: &View) -> Result<()> {
    let store = &local.store;
    for name in store.held.names()? {
        let held = view.whereabouts(name.pack)?.held;
        let is_signed = held.iter().any(|&(id, by)| by == local.device && plain(id) == name);
        match (deletion::is_reclaimable(view.need(name.pack)?), is_signed) {
            // Its round takes the receipt back first.
            (true, true) => local.work_queue.add(name.pack),
            (true, false) => store.trash.take(&store.held, name)?,
            (false, true) => {}
            (false, false) => local.work_queue.add_found(name),
        }
    }
    let others = store.shelves().into_iter().filter(|&shelf| !std::ptr::eq(shelf, &store.held));
    for shelf in others.chain([&store.damaged]) {
        for name in shelf.names()? {
            if deletion::is_reclaimable(view.need(name.pack)?) {
                if std::ptr::eq(shelf, &store.custody) {
                    store.trash.take(shelf, name)?;
                }
                shelf.remove(&name)?;
                local.work_queue.add(name.pack);
            }
        }
    }
    // A sweep finds only the packs that have a layout.
    for name in store.custody.names()? {
        if view.need(name.pack)? != Need::Released
            && view.whereabouts(name.pack)?.layouts.is_empty()
        {
            local.work_queue.add(name.pack);
        }
    }
    for name in store.trash.names()? {
        if matches!(view.need(name.pack)?, Need::Used(_)) {
            local.work_queue.add(name.pack);
        }
    }
    store.clear_stale();
    store.make_way(0);
    Ok(())
}
