//! The packs that a station has yet to take. The log says which they are, so this queue is never
//! saved, and nothing in it can be lost. Every method may block.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use packmule_bundle::PackId;
use packmule_directory::View;
use packmule_env::time::Instant;

use super::scope::{Scope, Turn};
use crate::{
    api::Result,
    packs::fetch::{self, Fetcher},
    peers::Peers,
    state::{Local, pack_state::PackState, replica::Subscription},
};

/// Packs that are listed. Any more are counted, and listed once there is room.
const MAX_LISTED: usize = 32_768;
/// The limits of one batch: packs, and bytes.
const BATCH: (usize, usize) = (64, 8 << 20);
/// A fragment that is on its way here is waited for this long, so that it does not cross twice.
const ARRIVAL: Duration = Duration::from_secs(30);
/// A pack that could not be read is tried again after this long, or on news of it.
const RETRY: Duration = Duration::from_secs(5);
/// The same for a pack that the link's limits hold back.
const HELD_BACK: Duration = Duration::from_secs(300);
/// A lower level is passed over once it has brought nothing for this long. A whole pack takes that
/// at 40 kbit/s.
const STALLED: Duration = Duration::from_secs(30 * 60);
/// And for any one pack, after this long.
const OVERDUE: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Backlog {
    directory: Subscription,
    pub(super) scope: Scope,
    listed: BTreeMap<PackId, Waiting>,
    /// How many more there are, and their size.
    unlisted: (u64, u64),
    /// Whether the last recount has gone through every pack in the log.
    complete: bool,
    /// Whether something has changed since it began that only another recount can take in.
    is_stale: bool,
    misstated: BTreeSet<PackId>,
    /// When a lower level last took a pack that was left to it.
    progress: Instant,
    was_full: bool,
    /// Whether a pack in the bucket's trash has come to be needed again.
    pub(super) needs_trash: bool,
}

struct Waiting {
    since: Instant,
    stage: Stage,
    was_below: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Due,
    Resting(Instant),
    /// Its holders are out of reach.
    OutOfReach,
    /// Its holders are out of reach, and a request has been sent.
    Requested,
    /// It is whole on this device, and needs only the uplink.
    Gathered,
    /// These three are as in [`Turn`].
    Unclaimed,
    Below,
    Elsewhere,
}

/// What to do next.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) packs: Vec<PackId>,
    pub(super) to_request: Vec<PackId>,
    pub(super) to_withhold: Vec<PackId>,
    /// When the next postponed pack is due.
    pub(super) next: Option<Instant>,
}

impl Backlog {
    pub(super) fn new(peers: &Arc<Peers>) -> Self {
        Self {
            directory: peers.local.replica.subscribe(),
            scope: Scope::new(peers),
            listed: BTreeMap::new(),
            unlisted: (0, 0),
            complete: false,
            is_stale: false,
            misstated: BTreeSet::new(),
            progress: Instant::now(),
            was_full: false,
            needs_trash: false,
        }
    }

    /// How many packs wait, and their size.
    pub(super) fn size(&self) -> (u64, u64) {
        let own = self.listed.iter().filter(|(_, waiting)| waiting.stage != Stage::Elsewhere);
        own.fold(self.unlisted, |(packs, bytes), (pack, _)| (packs + 1, bytes + pack.size() as u64))
    }

    pub(super) fn is_complete(&self) -> bool {
        self.complete && !self.is_stale
    }

    /// Whether it is time to go through the whole log.
    pub(super) fn needs_recount(&self) -> bool {
        !self.is_complete() || self.unlisted.0 > 0 && self.listed.len() < MAX_LISTED / 2
    }

    /// Begins a count, in which every pack is [`note`](Self::note)d.
    pub(super) fn begin_recount(&mut self, view: &View) -> Result<()> {
        (self.unlisted, self.complete, self.is_stale) = ((0, 0), false, false);
        self.scope.folders.recount(view)
    }

    pub(super) fn end_recount(&mut self) {
        self.complete = true;
    }

    /// Takes in what the log has gained.
    pub(super) fn catch_up(&mut self, local: &Local) -> Result<()> {
        let changes = self.directory.take().unwrap_or_default();
        // It stays stale if this fails half way.
        let was_stale = std::mem::replace(&mut self.is_stale, true);
        let is_followed = local.replica.read_blocking(|view| {
            let is_same = !self.scope.refresh(view);
            let selected = self.scope.folders.follow(view, &changes)?;
            self.needs_trash |= super::trash::has_needed(local, view, &changes.packs)?;
            let unclaimed = self.listed.iter().filter(|(_, it)| it.stage == Stage::Unclaimed);
            let mut packs =
                Vec::from_iter(unclaimed.filter(|_| changes.tree).map(|(pack, _)| *pack));
            packs.extend(changes.packs.iter().chain(selected.iter().flatten()));
            packs.into_iter().try_for_each(|pack| self.note(view, pack))?;
            Ok(is_same && selected.is_some() && !changes.more_packs)
        })?;
        self.is_stale = was_stale || !is_followed;
        Ok(())
    }

    pub(super) fn note(&mut self, view: &View, pack: PackId) -> Result<()> {
        if self.misstated.len() < MAX_LISTED && self.scope.is_misstated(view, pack)? {
            self.misstated.insert(pack);
        }
        if !self.scope.is_waiting(view, pack)? {
            self.listed.remove(&pack);
        } else if let Some(waiting) = self.listed.get_mut(&pack) {
            waiting.stage = Stage::Due;
        } else if self.listed.len() < MAX_LISTED {
            let waiting = Waiting { since: Instant::now(), stage: Stage::Due, was_below: false };
            self.listed.insert(pack, waiting);
        } else {
            self.unlisted = (self.unlisted.0 + 1, self.unlisted.1 + pack.size() as u64);
        }
        Ok(())
    }

    /// The packs of which this station should take back what it has said.
    pub(super) fn take_misstated(&mut self) -> Vec<PackId> {
        std::mem::take(&mut self.misstated).into_iter().collect()
    }

    /// Marks packs as due again: `all` whose turn depends on who is in reach, or only those that were
    /// requested.
    pub(super) fn revive(&mut self, all: bool) {
        for waiting in self.listed.values_mut() {
            let goes_by_reach =
                matches!(waiting.stage, Stage::OutOfReach | Stage::Below | Stage::Elsewhere);
            if waiting.stage == Stage::Requested || all && goes_by_reach {
                waiting.stage = Stage::Due;
            }
        }
    }

    pub(super) fn put_off(&mut self, pack: PackId) {
        self.set(pack, Stage::Resting(Instant::now() + RETRY));
    }

    pub(super) fn hold_back(&mut self, pack: PackId) {
        self.set(pack, Stage::Resting(Instant::now() + HELD_BACK));
    }

    /// Makes every pack due that was put off or held back.
    pub(super) fn end_rests(&mut self) {
        for waiting in self.listed.values_mut().filter(|it| matches!(it.stage, Stage::Resting(_))) {
            waiting.stage = Stage::Due;
        }
    }

    pub(super) fn gathered(&mut self, pack: PackId) {
        self.set(pack, Stage::Gathered);
    }

    fn set(&mut self, pack: PackId, stage: Stage) {
        self.listed.entry(pack).and_modify(|waiting| waiting.stage = stage);
    }

    /// The next packs to take. While the uplink is not `up`, those that are gathered are left out.
    pub(super) fn next(&mut self, fetcher: &Fetcher, view: &View, up: bool) -> Result<Batch> {
        let (mut batch, mut bytes, now) = (Batch::default(), 0, Instant::now());
        let is_full = super::packs::shortfall(&fetcher.local.store) > 0;
        if is_full && !self.was_full {
            let parked = |it: &&mut Waiting| {
                matches!(it.stage, Stage::Unclaimed | Stage::Below | Stage::Elsewhere)
            };
            self.listed.values_mut().filter(parked).for_each(|waiting| waiting.stage = Stage::Due);
        }
        self.was_full = is_full;
        for (&pack, waiting) in &mut self.listed {
            let patience =
                (waiting.since.max(self.progress) + STALLED).min(waiting.since + OVERDUE);
            match waiting.stage {
                _ if batch.packs.len() == BATCH.0 || bytes > BATCH.1 => break,
                Stage::OutOfReach | Stage::Requested | Stage::Unclaimed | Stage::Elsewhere => {
                    continue;
                }
                Stage::Gathered if !up => continue,
                Stage::Resting(until) if until > now => {}
                Stage::Below if patience > now => {}
                _ => {
                    let pack_state = PackState::read(view, pack)?;
                    let turn = self.scope.turn(view, &pack_state, is_full)?;
                    if std::mem::replace(&mut waiting.was_below, turn == Turn::Below)
                        && turn != Turn::Below
                    {
                        self.progress = now;
                    }
                    waiting.stage = match turn {
                        // The selection may be out of date until the recount, which notes it again.
                        Turn::Withhold if !self.complete || self.is_stale => {
                            Stage::Resting(now + RETRY)
                        }
                        Turn::Withhold => {
                            batch.to_withhold.push(pack);
                            Stage::Resting(now + RETRY)
                        }
                        Turn::Unclaimed => Stage::Unclaimed,
                        Turn::Elsewhere => Stage::Elsewhere,
                        Turn::HeldBack => Stage::Resting(now + HELD_BACK),
                        Turn::Below if patience > now => Stage::Below,
                        Turn::Below | Turn::Take => {
                            stage_by_reach(fetcher, pack_state, waiting.since)
                        }
                    };
                }
            }
            let due = match waiting.stage {
                Stage::Due => {
                    batch.packs.push(pack);
                    bytes += pack.size();
                    continue;
                }
                Stage::Resting(until) => until,
                Stage::Below => patience,
                _ => continue,
            };
            batch.next = Some(batch.next.map_or(due, |at| at.min(due)));
        }
        batch.to_request = self.send_for(fetcher.local.store.room_for_others() / 2);
        Ok(batch)
    }

    /// The packs to ask for by bundle, so that no more is under way than `room`.
    fn send_for(&mut self, mut room: u64) -> Vec<PackId> {
        let under_way = self.listed.iter().filter(|(_, waiting)| waiting.stage == Stage::Requested);
        room = room.saturating_sub(under_way.map(|(pack, _)| pack.size() as u64).sum());
        let mut packs = Vec::new();
        for (&pack, waiting) in
            self.listed.iter_mut().filter(|(_, it)| it.stage == Stage::OutOfReach)
        {
            let Some(left) = room.checked_sub(pack.size() as u64) else { break };
            (room, waiting.stage) = (left, Stage::Requested);
            packs.push(pack);
        }
        packs
    }
}

/// The stage of a pack that this station is to take, and has known of `since` then.
fn stage_by_reach(fetcher: &Fetcher, pack_state: PackState, since: Instant) -> Stage {
    let local = &fetcher.local;
    let is_coming = since.elapsed() < ARRIVAL
        && pack_state.unsigned().any(|wanted| wanted.device == local.device)
        && !local.store.has_pack(pack_state.pack);
    match fetch::waits_for(fetcher, pack_state) {
        _ if is_coming => Stage::Resting(since + ARRIVAL),
        Some(_) => Stage::OutOfReach,
        None => Stage::Due,
    }
}
