//! Choosing the operations that a checkpoint keeps.
//!
//! Only the proposer does this, and every device [compares](super::compare) the outcome with what it
//! has. So a mistake here costs a checkpoint and never a file, and a release may change these rules.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::PackId;

use super::{
    trust::TeamAtCut,
    write::{Covered, Kept},
};
use crate::{
    Need, NodeId, Record, View,
    db::{Be, encode},
    error::Result,
    keys::Recipient,
    log::{Body, Clock, Context, Dot, Op, Stamp},
    tables::{FOLLOWS, NOTES, RECEIPTS, REMOVALS, STAGED, UPLOADED, VERSIONS},
    tree::{Anchor, Life, Sealed, TreeOp},
};

/// That a bundle has arrived is kept this long, in case a copy is still on a stick.
const SETTLED_MS: i64 = 30 * 86_400_000;
/// The most that the entries about one pack usually take.
const PER_PACK: usize = 4096;

/// What a checkpoint keeps, and how many bytes of the log it leaves out.
pub(crate) struct Selection {
    pub(crate) kept: Vec<u8>,
    pub(crate) dead: u64,
    /// At most about this many more will be dead once the packs that are released are reclaimed.
    pub(crate) dying: u64,
}

/// Chooses again and again, keeping more each time that it is told of a difference.
pub(crate) struct Selector<'a> {
    view: View<'a>,
    now: i64,
    /// Purged rnodes that are kept, without their versions.
    needed: BTreeSet<NodeId>,
    /// Rnodes that keep every operation.
    pinned: BTreeSet<NodeId>,
    /// Folders with their removals. What was done under one and met such a removal is pinned.
    contested: BTreeMap<NodeId, Vec<(Dot, Clock)>>,
    /// Folders under which all is pinned.
    whole: BTreeSet<NodeId>,
    /// Purged versions whose writes are kept, so that their purges must be too.
    purged: BTreeSet<(NodeId, Stamp)>,
    dead_packs: BTreeMap<PackId, bool>,
    dying: u64,
}

impl<'a> Selector<'a> {
    pub(crate) fn new(view: View<'a>, now: i64) -> Self {
        let (needed, pinned, whole) = Default::default();
        let (contested, purged, dead_packs) = Default::default();
        Self { view, now, needed, pinned, contested, whole, purged, dead_packs, dying: 0 }
    }

    /// Keeps more of what may have shaped `node`, which came out differently.
    pub(crate) fn pin(&mut self, node: NodeId) -> Result<()> {
        if self.contested.contains_key(&node) {
            self.whole.insert(node);
        }
        let mut removals = Vec::new();
        for row in self.view.rows.scan(&REMOVALS, &node)? {
            let ((_, Be(chain), Be(lamport), _), _) = row?;
            let dot = Dot { chain: chain as u32, lamport };
            removals.push((dot, self.view.meta(self.view.entry_at(dot)?)?.clock));
        }
        self.contested.insert(node, removals);
        self.pinned.insert(node);
        Ok(())
    }

    /// `covered` must be all that the view has.
    pub(crate) fn select(&mut self, covered: &Covered) -> Result<Selection> {
        let tips = covered.tips(&self.view)?;
        let team = TeamAtCut::of(&self.view, &self.view.seen_by(self.view.heads().into_iter())?);
        loop {
            let (known, mut kept, mut dead) = (self.known(), Vec::new(), 0);
            for (&position, &id) in &covered.present {
                let (body, context) = self.view.entry(id)?;
                let is_whole = body.needs_signature() || !team.knows(context.author);
                let ops = self.kept_ops(&body, &context, is_whole)?;
                if is_whole {
                    kept.push(Kept::whole(position));
                } else if !ops.is_empty() || tips.contains(&position) {
                    let dropped = body.frames().filter(|(at, _)| ops.binary_search(at).is_err());
                    dead += dropped
                        .filter(|it| !Op::is_step(it.1))
                        .map(|it| it.1.len() as u64)
                        .sum::<u64>();
                    kept.push(Kept::new(position, &ops));
                } else if !body.frames().any(|(_, op)| Op::is_step(op)) {
                    // What one checkpoint leaves behind is no reason for the next.
                    let meta = self.view.meta(id)?;
                    let is_left = meta.check.is_some() && body.ops.is_empty();
                    dead += if is_left { 0 } else { u64::from(meta.place.len) };
                }
            }
            if self.known() == known {
                return Ok(Selection {
                    kept: Kept::write(kept.into_iter()),
                    dead,
                    dying: self.dying,
                });
            }
        }
    }

    fn known(&self) -> usize {
        self.needed.len() + self.pinned.len()
    }

    fn kept_ops(&mut self, body: &Body, context: &Context, is_whole: bool) -> Result<Vec<u16>> {
        let (mut kept, mut causes, mut removes) = (Vec::new(), Vec::new(), false);
        for (at, bytes) in body.frames().filter(|(_, bytes)| !bytes.is_empty()) {
            let (op, stamp) = (Op::decode(bytes), context.stamp(at));
            let is_kept = match &op {
                Some(Op::Tree(TreeOp::Cause(_))) if !is_whole => {
                    causes.push(at);
                    false
                }
                Some(Op::Tree(op)) => self.keeps_change(op, stamp, context)? || is_whole,
                Some(Op::Wrap(wrap)) => self.is_needed(wrap.key.0)?,
                Some(Op::Record(record)) => self.keeps_record(record, stamp, context)?,
                Some(Op::Checkpoint(_)) => false,
                Some(Op::Team(_) | Op::Level(_)) | None => true,
            };
            if is_kept || is_whole {
                removes |=
                    matches!(op, Some(Op::Tree(TreeOp::Delete { .. } | TreeOp::Purge { .. })));
                op.map(|op| self.keep_what_it_needs(&op, stamp)).transpose()?;
                kept.push(at);
            }
        }
        kept.extend(causes.into_iter().filter(|_| removes));
        kept.sort_unstable();
        Ok(kept)
    }

    fn keep_what_it_needs(&mut self, op: &Op, stamp: Stamp) -> Result<()> {
        let nodes = match op {
            Op::Tree(op @ (TreeOp::Create { link, .. } | TreeOp::Move { link, .. })) => {
                [op.node(stamp), Some(link.parent)]
            }
            Op::Tree(TreeOp::Write { node, .. } | TreeOp::Restore { node, .. }) => {
                if !self.has_version(*node, stamp)? {
                    self.purged.insert((*node, stamp));
                }
                [Some(*node), None]
            }
            Op::Tree(op) => [op.node(stamp), None],
            Op::Wrap(wrap) => match wrap.to {
                Recipient::Key(under) => [Some(wrap.key.0), Some(under.0)],
                Recipient::User(..) => [Some(wrap.key.0), None],
            },
            _ => [None; 2],
        };
        for node in nodes.into_iter().flatten() {
            if !self.is_needed(node)? {
                self.needed.insert(node);
            }
        }
        Ok(())
    }

    fn is_needed(&self, id: NodeId) -> Result<bool> {
        Ok(self.needed.contains(&id) || self.pinned.contains(&id) || self.view.is_in_use(id)?)
    }

    fn has_version(&self, node: NodeId, at: Stamp) -> Result<bool> {
        Ok(self.view.rows.get(&VERSIONS, &(node, at))?.is_some())
    }

    fn keeps_change(&mut self, op: &TreeOp, stamp: Stamp, context: &Context) -> Result<bool> {
        let id = match (op, op.node(stamp)) {
            (TreeOp::Abandon(pack), _) => return Ok(!self.is_dead(*pack)?),
            (_, Some(id)) => id,
            (_, None) => return Ok(true),
        };
        if self.is_pinned(id, context)? {
            self.pinned.insert(id);
            return Ok(true);
        }
        let is_kept = |this: &Self, at| {
            Ok::<_, crate::Error>(this.purged.contains(&(id, at)) || this.has_version(id, at)?)
        };
        Ok(match op {
            TreeOp::Write { version, .. } => is_kept(self, stamp)? || self.is_stored(version)?,
            TreeOp::Restore { version: Some((at, version)), .. } => {
                is_kept(self, *at)? || is_kept(self, stamp)? || self.is_stored(version)?
            }
            TreeOp::Repack { at, version, .. } => {
                let row = self.view.rows.get(&VERSIONS, &(id, *at))?;
                let is_present = row.is_some_and(|row| encode(&row.sealed) == encode(version));
                let is_stored = self.is_stored(version)?;
                // Its packs are released only if the version that it replaces is there.
                if is_stored && !is_kept(self, *at)? {
                    self.pinned.insert(id);
                }
                is_present || is_stored || self.has_version(id, stamp)?
            }
            TreeOp::Purge { version: Some(at), .. } => self.purged.contains(&(id, *at)),
            TreeOp::Delete { .. } | TreeOp::Purge { .. } => {
                self.is_needed(id)? && !self.precedes_versions(id, stamp)?
            }
            // A path that was private must not come to mean something more open in silence.
            TreeOp::Create { grants: Some(_), .. } | TreeOp::SetAcl { .. } => {
                self.is_needed(id)? || !self.is_parcel(id)?
            }
            _ => self.is_needed(id)?,
        })
    }

    fn is_pinned(&self, id: NodeId, context: &Context) -> Result<bool> {
        if self.pinned.contains(&id) || self.contested.is_empty() {
            return Ok(self.pinned.contains(&id));
        }
        let meets =
            |(dot, seen): &(Dot, Clock)| !context.clock.covers(*dot) && !seen.covers(context.dot);
        let pins = |id, _: &_| {
            let is_met = self.contested.get(&id).is_some_and(|it| it.iter().any(meets));
            (is_met || self.whole.contains(&id)).then_some(())
        };
        Ok(self.view.rules().climb(id, pins)?.is_some())
    }

    /// Whether `id` is a live file, and all the versions that it keeps come after `stamp`.
    fn precedes_versions(&self, id: NodeId, stamp: Stamp) -> Result<bool> {
        let is_live_file =
            self.view.rules().node(id)?.is_some_and(|it| !it.folder && it.life == Life::Live);
        let first = self.view.rows.scan(&VERSIONS, &id)?.next().transpose()?;
        let keeps_purged =
            self.purged.range(..(id, stamp)).next_back().is_some_and(|it| it.0 == id);
        Ok(is_live_file && !keeps_purged && first.is_some_and(|((_, first), _)| stamp < first))
    }

    fn is_parcel(&self, id: NodeId) -> Result<bool> {
        let top = self.view.rules().climb(id, |id, node| {
            node.parent()
                .is_none()
                .then(|| node.creator.map(|it| Anchor::Outbox.of(it)) == Some(id))
        });
        // What has no place in the tree has no path either.
        Ok(top?.unwrap_or(true))
    }

    /// Whether one of its packs is released, and not yet reclaimed.
    fn is_stored(&mut self, version: &Sealed) -> Result<bool> {
        for (pack, _) in &version.packs {
            let is_released = matches!(self.view.need(*pack)?, Need::Released | Need::Reclaimable);
            if is_released && !self.is_dead(*pack)? {
                self.dying += (version.secret.len() + PER_PACK * version.packs.len()) as u64;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn is_dead(&mut self, pack: PackId) -> Result<bool> {
        if let Some(is_dead) = self.dead_packs.get(&pack) {
            return Ok(*is_dead);
        }
        let is_dead = self.view.need(pack)? == Need::Reclaimable && {
            let it = self.view.whereabouts(pack)?;
            it.held.len() + it.disputed.len() + it.stations.len() + it.staged.len() == 0
        };
        if self.dead_packs.len() == 4096 {
            self.dead_packs.clear();
        }
        self.dead_packs.insert(pack, is_dead);
        Ok(is_dead)
    }

    fn keeps_record(&mut self, record: &Record, stamp: Stamp, context: &Context) -> Result<bool> {
        let (view, device) = (self.view, context.author.device);
        if let Some(pack) = record.pack()
            && (self.is_dead(pack)? || !view.has_layout(pack)?)
        {
            return Ok(false);
        }
        let latest = match record {
            Record::Layout(layout) => {
                let counts = view.roster().role_at(context.author, context.dot).is_some();
                let read = view.whereabouts(layout.pack)?.layouts;
                return Ok(!counts || read.iter().any(|(by, it)| (*by, it) == (device, layout)));
            }
            Record::Settled(_) => return Ok(context.time > self.now.saturating_sub(SETTLED_MS)),
            Record::Receipt(id, _) => view.rows.get(&RECEIPTS, &(*id, device))?.map(|it| it.0),
            Record::Uploaded(pack, _) => view.rows.get(&UPLOADED, &(*pack, device))?.map(|it| it.0),
            Record::Staged(pack, _) => view.rows.get(&STAGED, &(*pack, device))?.map(|it| it.0),
            Record::Note(topic, _) => view.rows.get(&NOTES, &(device, *topic))?.map(|it| it.0),
            Record::Follows(node, _) | Record::Collects(node, _) => {
                let key = (*node, device, matches!(record, Record::Collects(..)));
                view.rows.get(&FOLLOWS, &key)?.map(|it| it.0)
            }
            // Its sender lists a parcel as delivered long after purging it.
            Record::Delivered(_)
            | Record::Got(_)
            | Record::Unproven(..)
            | Record::Supports(_)
            | Record::Job(_)
            | Record::JobReport(..) => return Ok(true),
        };
        Ok(latest == Some(stamp))
    }
}
