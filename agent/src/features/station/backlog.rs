//! The packs that wait for the uplink. The log says which they are, so this queue is never saved,
//! and nothing in it can be lost. Every method may block.

use std::{collections::BTreeMap, time::Duration};

use packmule_bundle::PackId;
use packmule_directory::{Need, View};
use packmule_env::time::Instant;

use crate::{
    api::Result,
    packs::fetch::{self, Fetcher},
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

pub(super) struct Backlog {
    directory: Subscription,
    listed: BTreeMap<PackId, Waiting>,
    /// How many more there are, and their size.
    unlisted: (u64, u64),
    /// Whether `listed` and `unlisted` cover every pack in the log.
    complete: bool,
    /// Whether a pack in the bucket's trash has come to be needed again.
    pub(super) needs_trash: bool,
}

struct Waiting {
    since: Instant,
    stage: Stage,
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
}

/// What to do next.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) packs: Vec<PackId>,
    pub(super) to_request: Vec<PackId>,
    /// When the next postponed pack is due.
    pub(super) next: Option<Instant>,
}

/// Whether `pack` belongs in the bucket and is not there.
pub(super) fn is_waiting(view: &View, pack: PackId) -> Result<bool> {
    let wanted = matches!(view.need(pack)?, Need::Used(_) | Need::Unclaimed);
    let whereabouts = view.whereabouts(pack)?;
    Ok(wanted && whereabouts.target().is_some() && !whereabouts.stations.contains(&view.device()))
}

impl Backlog {
    pub(super) fn new(directory: Subscription) -> Self {
        Self {
            directory,
            listed: BTreeMap::new(),
            unlisted: (0, 0),
            complete: false,
            needs_trash: false,
        }
    }

    /// How many packs wait, and their size.
    pub(super) fn size(&self) -> (u64, u64) {
        let bytes: u64 = self.listed.keys().map(|pack| pack.size() as u64).sum();
        (self.listed.len() as u64 + self.unlisted.0, bytes + self.unlisted.1)
    }

    pub(super) fn is_complete(&self) -> bool {
        self.complete
    }

    /// Whether it is time to go through the whole log.
    pub(super) fn needs_recount(&self) -> bool {
        !self.complete || self.unlisted.0 > 0 && self.listed.len() < MAX_LISTED / 2
    }

    /// Begins a count, in which every pack is [`note`](Self::note)d.
    pub(super) fn begin_recount(&mut self) {
        (self.unlisted, self.complete) = ((0, 0), false);
    }

    pub(super) fn end_recount(&mut self) {
        self.complete = true;
    }

    /// Takes in what the log has gained.
    pub(super) fn catch_up(&mut self, local: &Local) -> Result<()> {
        let Some(changes) = self.directory.take() else { return Ok(()) };
        let complete = std::mem::take(&mut self.complete) && !changes.more_packs;
        local.replica.read_blocking(|view| {
            self.needs_trash |= super::trash::has_needed(local, view, &changes.packs)?;
            changes.packs.iter().try_for_each(|&pack| self.note(view, pack))
        })?;
        self.complete = complete;
        Ok(())
    }

    pub(super) fn note(&mut self, view: &View, pack: PackId) -> Result<()> {
        if !is_waiting(view, pack)? {
            self.listed.remove(&pack);
        } else if let Some(waiting) = self.listed.get_mut(&pack) {
            waiting.stage = Stage::Due;
        } else if self.listed.len() < MAX_LISTED {
            self.listed.insert(pack, Waiting { since: Instant::now(), stage: Stage::Due });
        } else {
            self.unlisted = (self.unlisted.0 + 1, self.unlisted.1 + pack.size() as u64);
        }
        Ok(())
    }

    /// Marks packs that were out of reach as due again: `all` of them, or only those that were
    /// requested.
    pub(super) fn revive(&mut self, all: bool) {
        for waiting in self.listed.values_mut() {
            if waiting.stage == Stage::Requested || all && waiting.stage == Stage::OutOfReach {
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

    /// The next packs to upload, or to gather if the uplink is not `up`.
    pub(super) fn next(&mut self, fetcher: &Fetcher, view: &View, up: bool) -> Result<Batch> {
        let (mut batch, mut bytes, now) = (Batch::default(), 0, Instant::now());
        for (&pack, Waiting { since, stage }) in &mut self.listed {
            match *stage {
                _ if batch.packs.len() == BATCH.0 || bytes > BATCH.1 => break,
                Stage::OutOfReach | Stage::Requested => continue,
                Stage::Gathered if !up => continue,
                Stage::Resting(until) if until > now => {}
                _ => {
                    let pack_state = PackState::read(view, pack)?;
                    let is_coming = now < *since + ARRIVAL
                        && pack_state
                            .unsigned()
                            .any(|wanted| wanted.device == fetcher.local.device)
                        && !fetcher.local.store.has_pack(pack);
                    *stage = match fetch::waits_for(fetcher, pack_state) {
                        _ if is_coming => Stage::Resting(*since + ARRIVAL),
                        Some(_) => Stage::OutOfReach,
                        None => Stage::Due,
                    };
                }
            }
            match *stage {
                Stage::Due => {
                    batch.packs.push(pack);
                    bytes += pack.size();
                }
                Stage::Resting(until) => {
                    batch.next = Some(batch.next.map_or(until, |at| at.min(until)))
                }
                _ => {}
            }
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
