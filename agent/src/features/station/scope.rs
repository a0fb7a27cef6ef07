//! Which packs a station takes, and which it leaves to another level. Every method may block.
//!
//! These choices only save traffic and room. If two stations disagree, a pack crosses a link twice or
//! goes up late.

use std::{collections::BTreeSet, sync::Arc};

use packmule_bundle::{DeviceId, FragmentId, PackId};
use packmule_directory::{Need, View, Whereabouts};

use super::folders::Folders;
use crate::{
    api::Result,
    peers::{
        Peers,
        levels::Levels,
        route::{first_hop, is_much_farther},
    },
    state::pack_state::PackState,
};

pub(super) struct Scope {
    peers: Arc<Peers>,
    levels: Arc<Levels>,
    me: DeviceId,
    has_bucket: bool,
    pub(super) folders: Folders,
}

/// What to do about a pack that is waiting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    Take,
    /// Say in the log that it does not go up from here.
    Withhold,
    /// No version uses it yet, so it may turn out to be a parcel's, or in another folder.
    Unclaimed,
    /// A lower level is to take it first, so that it crosses each link once.
    Below,
    /// The budget of the link towards it has too little left.
    HeldBack,
    /// It is not for this station as things are.
    Elsewhere,
}

/// Whether a level on the way up from `station` has said that the pack goes no further.
pub(super) fn is_withheld_above(levels: &Levels, at: &Whereabouts, station: DeviceId) -> bool {
    levels.chain(station).iter().any(|&upper| {
        at.withheld.iter().any(|&it| it == upper || levels.are_on_one_level(it, upper))
            && !at.staged.contains(&upper)
    })
}

impl Scope {
    pub(super) fn new(peers: &Arc<Peers>) -> Self {
        let config = &peers.local.config;
        Self {
            peers: peers.clone(),
            levels: peers.levels(),
            me: peers.local.device,
            has_bucket: config.bucket.is_some(),
            folders: Folders::new(config.upload_folders.clone()),
        }
    }

    /// Takes in changes to the levels, and to what the folders' paths mean. Says if there were any.
    pub(super) fn refresh(&mut self, view: &View) -> bool {
        let before = std::mem::replace(&mut self.levels, self.peers.levels());
        self.folders.resolve(view) | !Arc::ptr_eq(&before, &self.levels)
    }

    /// Whether `pack` has yet to pass this station's level.
    pub(super) fn is_waiting(&self, view: &View, pack: PackId) -> Result<bool> {
        let (need, at) = (view.need(pack)?, view.whereabouts(pack)?);
        let is_done = match self.has_bucket {
            true => at.stations.contains(&self.me),
            false => {
                at.withheld.contains(&self.me)
                    || is_withheld_above(&self.levels, &at, self.me)
                    || self.has_passed(&at)
            }
        };
        if !matches!(need, Need::Used(_) | Need::Unclaimed) || at.target().is_none() || is_done {
            return Ok(false);
        }
        if self.is_withheld_below(&at) || view.is_of_parcel(pack)? {
            return Ok(self.offers_bucket_room() && at.held.iter().any(|(_, by)| *by == self.me));
        }
        Ok(!self.has_bucket || need == Need::Unclaimed || self.folders.selects(pack))
    }

    /// Whether what this station has said of `pack` in the log is no longer true.
    pub(super) fn is_misstated(&self, view: &View, pack: PackId) -> Result<bool> {
        if self.has_bucket {
            return Ok(false);
        }
        let (at, staged) = (view.whereabouts(pack)?, &self.peers.local.store.staged);
        Ok(at.staged.contains(&self.me) && !staged.contains(&FragmentId::whole(pack))
            || at.withheld.contains(&self.me) && self.folders.selects(pack))
    }

    /// Decides on a pack that was listed as waiting.
    pub(super) fn turn(&self, view: &View, pack: &PackState, is_full: bool) -> Result<Turn> {
        let (id, at) = (pack.pack, &pack.whereabouts);
        let is_unclaimed = view.need(id)? == Need::Unclaimed;
        let from_below = Vec::from_iter(at.staged.iter().copied().filter(|&it| self.is_below(it)));
        // A base station has promised room for fragments, and can make that only in its bucket.
        let needs_room = is_full && self.offers_bucket_room();
        Ok(match () {
            // The view may be newer than the changes that the backlog has taken in.
            () if !self.is_waiting(view, id)? => Turn::Elsewhere,
            () if needs_room && (is_unclaimed || pack.signed_by(self.me).next().is_some()) => {
                Turn::Take
            }
            () if !self.has_bucket && !self.is_for_this_level(pack, &from_below) => Turn::Elsewhere,
            () if is_unclaimed => Turn::Unclaimed,
            () if self.is_withheld_below(at) || view.is_of_parcel(id)? => Turn::Elsewhere,
            () if !self.folders.selects(id) && self.has_bucket => Turn::Elsewhere,
            () if !self.folders.selects(id) => Turn::Withhold,
            () if self.comes_from_below(pack, &from_below) => Turn::Below,
            () if !self.fits_budget(pack, from_below.last().copied()) => Turn::HeldBack,
            () => Turn::Take,
        })
    }

    /// Whether this station tells the team of room beyond its disk while its bucket is up.
    fn offers_bucket_room(&self) -> bool {
        self.has_bucket && self.folders.is_everything()
    }

    fn is_below(&self, station: DeviceId) -> bool {
        self.levels.is_above(self.me, station)
    }

    /// Whether a lower level has withheld the pack, and none passes it up by another way.
    fn is_withheld_below(&self, at: &Whereabouts) -> bool {
        let mut from_below = at.staged.iter().filter(|&&it| self.is_below(it));
        at.withheld.iter().any(|&it| self.is_below(it))
            && from_below.all(|&it| is_withheld_above(&self.levels, at, it))
    }

    /// Whether a bucket has the pack, or a station on this level or a higher one that is not absent.
    fn has_passed(&self, at: &Whereabouts) -> bool {
        let (team, me) = (self.peers.team(), self.me);
        let is_as_high =
            |it| it == me || self.levels.are_on_one_level(it, me) || self.levels.is_above(it, me);
        at.stations.iter().any(|&it| team.is_live(it))
            || at.staged.iter().any(|&it| is_as_high(it) && team.is_live(it))
    }

    /// Whether the pack is on this side of the upstream, and is this station's share of its pool.
    fn is_for_this_level(&self, pack: &PackState, from_below: &[DeviceId]) -> bool {
        let (me, pool) = (self.me, self.peers.pool(self.me));
        let feeds = |&lower: &DeviceId| {
            self.levels.chain(lower).iter().any(|it| pool.contains(it)) || self.is_near(lower)
        };
        let has_near_holders = || {
            let k = pack.target().map_or(1, |target| target.k);
            let near =
                pack.whereabouts.held.iter().filter(|(id, by)| id.k == k && self.is_near(*by));
            near.map(|(id, _)| id.index).collect::<BTreeSet<_>>().len() >= k.into()
        };
        let is_writer_in_reach = self.peers.is_in_reach(pack.writer());
        self.levels.has_upstream(me)
            && self.peers.owner(me, pack.pack) == me
            && (from_below.iter().any(feeds)
                || self.is_near(pack.writer())
                || !is_writer_in_reach && has_near_holders())
    }

    /// Whether `device` is in reach by another way than that to the higher levels.
    fn is_near(&self, device: DeviceId) -> bool {
        let (peers, me) = (&*self.peers, self.me);
        let Some(hop) = peers.next_hop(device) else { return device == me };
        let is_behind = |&upper: &DeviceId| match hop == device {
            // IP may route a contact over the uplink.
            true => {
                peers.are_neighbours(device, upper)
                    && is_much_farther(peers, device, me)
                    && is_much_farther(peers, upper, me)
                    && !is_much_farther(peers, upper, device)
            }
            false => peers.next_hop(upper) == Some(hop),
        };
        !self.levels.is_above(device, me)
            && !peers.are_camps_apart(device, me)
            && !self.levels.chain(me).iter().any(is_behind)
    }

    /// Whether a lower level in reach lies between this station and where the pack has got to.
    fn comes_from_below(&self, pack: &PackState, from_below: &[DeviceId]) -> bool {
        let (peers, writer) = (&self.peers, pack.writer());
        let is_beside = |device, lower| {
            peers.next_hop(device) == Some(lower) || peers.are_neighbours(device, lower)
        };
        let is_next = |lower: DeviceId| match from_below {
            [] if writer == lower => true,
            [] => {
                peers.is_in_reach(writer)
                    && !self.levels.is_above(writer, lower)
                    && !peers.are_camps_apart(writer, lower)
                    && !is_much_farther(peers, lower, writer)
                    && is_beside(writer, lower)
            }
            signers => signers.iter().all(|&signer| {
                self.levels.is_above(lower, signer)
                    && (self.levels.chain(signer).contains(&lower) || is_beside(signer, lower))
            }),
        };
        let mut lower = self.levels.stations().filter(|&it| self.is_below(it));
        writer != self.me
            && pack.whereabouts.stations.is_empty()
            && lower.any(|it| peers.is_in_reach(it) && is_next(it))
    }

    /// Whether all of the pack may cross the first hop towards it. A part would be sent in vain.
    fn fits_budget(&self, pack: &PackState, lower: Option<DeviceId>) -> bool {
        let local = &self.peers.local;
        let Some(contact) = lower.and_then(|it| first_hop(&self.peers, it).ok()) else {
            return true;
        };
        let bytes = super::packs::with_overhead(pack.pack);
        local.links.has_room(contact.way(), pack.storage.priority, bytes)
            || local.store.has_pack(pack.pack)
    }
}
