//! Keeps the tree equal to the entries applied in order, whatever order they arrived in.
//!
//! A user who is losing access can date an entry before the loss by leaving it out of what the
//! entry has seen, and no replica can tell that from an honest write on another edge. So an
//! operation that takes access away also voids the earlier ones that it had not seen and that
//! used that access. The fold then goes back to the first of them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    Applier, Journal, NodeId, TreeOp, Undo,
    denied::{Denial, Denied},
};
use crate::{
    Acl,
    db::Be,
    error::Result,
    log::{Clock, Context, Dot, Op, Order},
    tables::{CHAINS, TREE_ENTRIES, UNDO, VOIDS},
    writer::Writer,
};

type Voids = BTreeMap<Order, Vec<(u16, Lost)>>;

/// Where the author of a voided operation can no longer write.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Lost {
    /// Only in the folder that it put the rnode in.
    Destination,
    /// At the rnode, or in the folder that it came from.
    Source,
}

/// The operations of one entry that lost their access.
#[derive(Default)]
struct Voided {
    ops: Vec<(u16, Lost)>,
    /// The entries that took it.
    by: Vec<Dot>,
    /// Those, with all that they had seen.
    causes: Clock,
}

impl Writer<'_, '_> {
    /// Whether folding now would mean undoing anything.
    pub(crate) fn must_rewind(&self) -> Result<bool> {
        let Some(from) = self.state.frontier.unfolded else { return Ok(false) };
        Ok(self.tx.rows().scan_from(&UNDO, &(), &from)?.next().is_some())
    }

    pub(crate) fn fold(&mut self) -> Result<()> {
        let Some(mut from) = self.state.frontier.unfolded.take() else { return Ok(()) };
        self.changes.tree = true;
        // What the entries to be folded again had voided must be judged again too.
        let mut voids =
            self.tx.rows().scan(&VOIDS, &())?.map(|row| Ok(row?.0)).collect::<Result<Vec<_>>>()?;
        while let Some(at) = voids.iter().position(|(_, by)| *by >= from) {
            let void = voids.swap_remove(at);
            from = from.min(void.0);
            self.tx.remove(&VOIDS, &void)?;
        }
        self.rewind(from)?;
        let mut done = None;
        loop {
            let mut entries =
                self.tx.rows().scan_from(&TREE_ENTRIES, &(), &from)?.map(|row| Ok(row?.0));
            let next: Option<Result<Order>> =
                entries.find(|order| order.as_ref().ok() != done.as_ref() || order.is_err());
            drop(entries);
            let Some(order) = next.transpose()? else { return Ok(()) };
            let voids = self.fold_entry(order)?;
            (from, done) = match voids.first_key_value() {
                None => (order, Some(order)),
                Some((&first, _)) => (first, None),
            };
            for (victim, mut ops) in voids {
                ops.extend(self.tx.rows().get(&VOIDS, &(victim, order))?.unwrap_or_default());
                self.tx.put(&VOIDS, &(victim, order), &ops)?;
            }
            if done.is_none() {
                self.rewind(from)?;
            }
        }
    }

    fn rewind(&mut self, to: Order) -> Result<()> {
        loop {
            let last = self.tx.rows().scan_from(&UNDO, &(), &to)?.next_back().transpose()?;
            let Some((order, undo)) = last else { return Ok(()) };
            undo.released.iter().for_each(|pack| self.changes.add_pack(*pack));
            undo.run(self.tx)?;
            self.tx.remove(&UNDO, &order)?;
        }
    }

    /// Applies an entry, up to the first operation that voids earlier ones.
    fn fold_entry(&mut self, order: Order) -> Result<Voids> {
        let (entry, context) = self.view().entry(order.1)?;
        let standing = self.state.roster.standing_at(context.author, context.dot);
        let (mut undo, mut voids) = (Undo::default(), Voids::new());
        let Voided { ops: voided, by: mut voiders, causes } = self.voided(order)?;
        voiders.extend(self.state.roster.cuts_of(context.author, context.dot));
        let mut narrowings = Denied::for_entry(self.view().rules(), &context)?;
        Journal { tx: self.tx, undo: &mut undo, context: &context, index: 0 }
            .note_decisive(&causes)?;
        let mut cause = None;
        for (index, op) in entry.ops() {
            let Op::Tree(op) = op else { continue };
            if let TreeOp::Cause(new) = op {
                cause = Some(new);
            }
            self.changes.touch(op.node(context.stamp(index)));
            let Some(standing) = standing.filter(|standing| standing.role.uses_files()) else {
                undo.denied.push(index);
                continue;
            };
            let lost = match context.dot.lamport > standing.until {
                true => Some(Lost::Source),
                false => voided.iter().filter(|it| it.0 == index).map(|it| it.1).max(),
            };
            let denial = match narrowings.needed_by(self.view().rules(), &op)? {
                Some(needed) => Denial::Needed(needed),
                None => lost.map_or(Denial::Refused, |lost| Denial::Voided(&voiders, lost)),
            };
            let role = matches!(denial, Denial::Refused).then_some(standing.role);
            let before = match op {
                TreeOp::Move { node, .. } | TreeOp::SetAcl { node, .. } => {
                    Some((node, self.view().rules().acl(node)?))
                }
                _ => None,
            };
            self.changes.add_applied(&op);
            let journal = Journal { tx: self.tx, undo: &mut undo, context: &context, index };
            let mut applier = Applier { journal, guests: &self.state.roster.guests, role, cause };
            if !applier.apply(&op)? {
                applier.role = Some(standing.role);
                applier.note_denied(&op, denial, &mut narrowings)?;
                undo.denied.push(index);
            } else if let Some((node, before)) = before {
                voids = self.victims(&context, node, &before)?;
                if !voids.is_empty() {
                    break;
                }
                if matches!(op, TreeOp::Move { .. }) {
                    let journal =
                        Journal { tx: self.tx, undo: &mut undo, context: &context, index };
                    Applier { journal, guests: &self.state.roster.guests, role, cause }
                        .uphold_voided(node, &narrowings.voided)?;
                }
            }
        }
        Journal { tx: self.tx, undo: &mut undo, context: &context, index: 0 }
            .note_if_rival(order)?;
        undo.reused.iter().for_each(|pack| self.changes.add_pack(*pack));
        self.tx.put(&UNDO, &order, &undo)?;
        Ok(voids)
    }

    fn voided(&self, order: Order) -> Result<Voided> {
        let mut voided = Voided::default();
        for row in self.tx.rows().scan(&VOIDS, &order)? {
            let ((_, by), ops) = row?;
            let meta = self.view().meta(by.1)?;
            voided.ops.extend(ops);
            voided.by.push(meta.dot);
            voided.causes.join(&meta.clock);
        }
        Ok(voided)
    }

    /// The operations, applied already but unseen by `by`, whose authors could write at `node`
    /// under the ACL `before` and no longer can.
    fn victims(&self, by: &Context, node: NodeId, before: &Acl) -> Result<Voids> {
        let (rows, mut voids) = (self.tx.rows(), Voids::new());
        let rules = self.view().rules();
        let after = rules.acl(node)?;
        let lost = |user| before.writes(user) && !after.writes(user);
        for (dot, _) in self.state.frontier.tips().filter(|(_, tip)| lost(tip.author.user)) {
            let chain = Be(dot.chain.into());
            for row in rows.scan_from(&CHAINS, &chain, &(chain, Be(by.clock.get(dot.chain) + 1)))? {
                let ((_, lamport), id) = row?;
                if lamport.0 > by.dot.lamport {
                    break;
                }
                let Some(undo) = rows.get(&UNDO, &Order(lamport, id))? else { continue };
                let (entry, context) = self.view().entry(id)?;
                for (index, op) in entry.ops() {
                    let Op::Tree(op) = op else { continue };
                    let left = undo.relied_on.iter().find(|it| it.0 == index).map(|it| it.1);
                    let used = match &op {
                        // If it was a narrowing, it may have been upheld where the rnode was.
                        _ if undo.denied.contains(&index) => [left, None, None],
                        TreeOp::Create { link, .. } | TreeOp::Move { link, .. } => {
                            [left, Some(link.parent), op.node(context.stamp(index))]
                        }
                        _ => [left, None, op.node(context.stamp(index))],
                    };
                    let places = [Lost::Source, Lost::Destination, Lost::Source];
                    for (used, place) in used.into_iter().zip(places) {
                        // A share further down may give the access still.
                        if let Some(used) = used
                            && rules.follows(used, node)?
                            && !rules.writes(context.author.user, used)?
                        {
                            voids.entry(Order(lamport, id)).or_default().push((index, place));
                            break;
                        }
                    }
                }
            }
        }
        Ok(voids)
    }
}
