//! Versions that build on a pack which an earlier entry used, and who is known to have seen them.
//!
//! The writer of such a version may have had an old log, in which the receipts of a reclaimed pack
//! still stand. A holder takes a receipt back before it reclaims, and reclaims no pack that it knows
//! to be in use. So its receipts count for the version once it has written an entry that saw it.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::{DeviceId, PackId};
use serde::{Deserialize, Serialize};

use super::Whereabouts;
use crate::{
    EntryId, Level, NodeId, Version, View,
    db::Tx,
    error::Result,
    log::{Clock, Context, Dot},
    tables::{CUT, GROUPS, LAYOUTS, USAGE, USES},
    tree::{Anchor, Sealed, TreeOp},
    writer::Changes,
};

/// The entries that have named a pack in a version, whether or not they took effect.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Uses {
    /// Every other has seen this one, so it arrives first.
    first: Dot,
    later: Clock,
    /// The first rnode that used it.
    node: NodeId,
}

impl Uses {
    /// Whether the pack had been reclaimed and dropped from the log when it was used again.
    pub(super) fn was_dropped(&self) -> bool {
        self.first.lamport == 0
    }
}

/// The entry that made a version current.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Origin(pub(crate) Dot);

/// Some entries, with all that they had seen. It has a meaning only on the replica that gave it.
#[derive(Clone, Debug, Default)]
pub struct LogPoint(Clock);

impl LogPoint {
    /// Whether it has no entry.
    pub fn is_empty(&self) -> bool {
        self.0.latest() == 0
    }
}

/// How much of the log each device is known to have seen.
#[derive(Clone, Debug, Default)]
pub struct Witnesses {
    seen: BTreeMap<DeviceId, Vec<Clock>>,
    first_release: BTreeSet<DeviceId>,
}

impl Witnesses {
    /// Adds that `device` has had all of `point` at one time, and that this replica has all the
    /// receipts that it had written by then.
    pub fn add(&mut self, device: DeviceId, point: LogPoint) {
        self.seen.entry(device).or_default().push(point.0);
    }

    /// Whether `device` has seen `point`.
    pub fn has_seen(&self, device: DeviceId, point: &LogPoint) -> bool {
        let mut clocks = self.seen.get(&device).into_iter().flatten();
        point.is_empty() || clocks.any(|clock| clock.covers_all(&point.0))
    }

    /// Whether `device` runs the first release, which writes no entry to confirm its receipts.
    pub fn is_first_release(&self, device: DeviceId) -> bool {
        self.first_release.contains(&device)
    }
}

impl Whereabouts {
    /// What holders must have seen for their receipts to count for a version with this `origin`, or
    /// with `None` for every version. It is empty if the pack was new then.
    pub fn reuses(&self, origin: Option<Origin>) -> LogPoint {
        let mut clock = Clock::default();
        match (&self.uses, origin) {
            (Some(uses), None) => clock.join(&uses.later),
            (Some(uses), Some(Origin(dot))) if dot != uses.first && uses.later.covers(dot) => {
                clock.add(dot)
            }
            _ => {}
        }
        LogPoint(clock)
    }

    /// Whether `version`, which uses this pack, was written after the pack was first used.
    pub fn is_reused_by(&self, version: &Version) -> bool {
        self.uses.as_ref().is_some_and(|uses| version.stamp.lamport.0 > uses.first.lamport)
    }
}

fn version_in(op: &TreeOp) -> Option<(NodeId, &Sealed)> {
    match op {
        TreeOp::Write { node, version, .. }
        | TreeOp::Repack { node, version, .. }
        | TreeOp::Restore { node, version: Some((_, version)) } => Some((*node, version)),
        _ => None,
    }
}

/// Whether a checkpoint may have dropped all earlier uses of `pack`, unknown to this entry. While a
/// checkpoint is being loaded its cut is empty, and that may be so for any of its entries.
fn may_be_dropped(tx: &Tx, pack: PackId, context: &Context) -> Result<bool> {
    let cut = tx.rows().get(&CUT, &())?;
    Ok(cut.is_some_and(|cut| cut.latest() == 0 || !context.clock.covers_all(&cut))
        && tx.rows().scan(&LAYOUTS, &pack)?.next().is_none())
}

/// Notes the packs that `op` names.
pub(crate) fn note_uses(
    tx: &mut Tx,
    changes: &mut Changes,
    op: &TreeOp,
    context: &Context,
) -> Result<()> {
    let dot = context.dot;
    let Some((node, version)) = version_in(op) else { return Ok(()) };
    for (pack, _) in &version.packs {
        let uses = match tx.rows().get(&USES, pack)? {
            None if may_be_dropped(tx, *pack, context)? => {
                let mut later = Clock::default();
                later.add(dot);
                changes.add_pack(*pack);
                Uses { first: Dot { lamport: 0, ..dot }, later, node }
            }
            None => Uses { first: dot, later: Clock::default(), node },
            Some(uses) if uses.first == dot || uses.later.covers(dot) => continue,
            Some(mut uses) => {
                uses.later.add(dot);
                changes.add_pack(*pack);
                uses
            }
        };
        tx.put(&USES, pack, &uses)?;
    }
    Ok(())
}

impl View<'_> {
    /// The first file that was stored in `pack`, if it is live and the user may read it.
    pub fn first_file_in(&self, pack: PackId) -> Result<Option<crate::Item>> {
        self.rows.get(&USES, &pack)?.map_or(Ok(None), |uses| self.locate(uses.node))
    }

    /// Whether `pack` was made for a parcel. This needs no key.
    pub fn is_of_parcel(&self, pack: PackId) -> Result<bool> {
        let Some(uses) = self.rows.get(&USES, &pack)? else { return Ok(false) };
        let top =
            self.rules().climb(uses.node, |id, node| node.parent().is_none().then_some(id))?;
        let is_outbox = |top| self.roster().members().any(|it| Anchor::Outbox.of(it.id) == top);
        Ok(top.is_some_and(|top| top != NodeId::ROOT && is_outbox(top)))
    }

    /// What each device's latest entries had seen.
    pub fn witnesses(&self) -> Result<Witnesses> {
        let mut witnesses = Witnesses::default();
        for tip in &self.state.frontier.chains {
            let device = tip.author.device;
            witnesses.add(device, LogPoint(self.meta(tip.id)?.clock));
            if self.supported_by(device)? == Level::FIRST {
                witnesses.first_release.insert(device);
            }
        }
        Ok(witnesses)
    }

    /// Those of `entries` that this replica has.
    pub fn point_of(&self, entries: &[EntryId]) -> Result<LogPoint> {
        self.seen_by(entries.iter().copied()).map(LogPoint)
    }

    /// This device's own versions among the [`reuses`](Whereabouts::reuses) of a pack.
    pub fn own_reuses(&self, whereabouts: &Whereabouts) -> LogPoint {
        let (all, mut own) = (whereabouts.reuses(None).0, Clock::default());
        for (Dot { chain, .. }, tip) in self.state.frontier.tips() {
            if tip.author.device == self.device() {
                own.add(Dot { chain, lamport: all.get(chain) });
            }
        }
        LogPoint(own)
    }

    /// Visits the packs that a version has built on.
    pub fn each_reused_pack<E: From<crate::Error>>(
        &self,
        mut visit: impl FnMut(PackId) -> Result<(), E>,
    ) -> Result<(), E> {
        for row in self.rows.scan(&USES, &())? {
            let (pack, uses) = row?;
            let is_used =
                || Ok::<_, E>(self.rows.get(&USAGE, &pack)?.is_some_and(|it| it.versions > 0));
            if uses.later.latest() > 0 && (!uses.was_dropped() || is_used()?) {
                visit(pack)?;
            }
        }
        Ok(())
    }

    /// As [`each_group`](Self::each_group), with the origin that the files of each group share.
    pub fn each_group_with_origin<E: From<crate::Error>>(
        &self,
        mut visit: impl FnMut(&[PackId], Origin, u64) -> Result<(), E>,
    ) -> Result<(), E> {
        for row in self.rows.scan(&GROUPS, &())? {
            let (_, group) = row?;
            visit(&group.packs, Origin(group.since), group.files)?;
        }
        Ok(())
    }
}
