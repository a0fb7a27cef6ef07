//! Deletes, purges and expiries, and how they give way to what was done meanwhile.
//!
//! From level 2 a removal acts only on what its author saw. It gives way to a concurrent operation
//! that shows the rnode to be wanted. If that operation was folded first, the removal finds it in
//! [`WANTED`] and does nothing. Otherwise the operation finds the removal in [`REMOVALS`] and puts
//! back what it took ([`reversal`](super::reversal)). Neither order makes the fold go back.

use packmule_bundle::UserId;
use serde::{Deserialize, Serialize};

use super::{Applier, Dropped, Head, Life, Node, NodeId, Sealed, TreeOp, VersionRow};
use crate::{
    Keep, Level,
    db::Be,
    error::Result,
    log::{Dot, Stamp},
    tables::{CHILDREN, FORMER, KEPT, LAST_REMOVALS, PURGED, REMOVALS, VERSIONS, WANTED},
};

/// Why rnodes or versions are removed, which decides what the removal gives way to.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Cause {
    /// A user named this rnode, which is the removed one or a folder above it. The removal gives
    /// way to a change at any rnode from the one to the other.
    Named(NodeId),
    /// This retention has ended. The removal gives way to a longer one.
    Expired(Keep),
}

/// What one operation took from an rnode.
#[derive(Serialize, Deserialize)]
pub(crate) struct Removal {
    pub(super) by: UserId,
    pub(super) time: i64,
    pub(super) cause: Cause,
    pub(super) took: Took,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Took {
    /// Nothing yet: the removal of what is under this folder has begun.
    Start,
    /// Current versions, or the life of a folder.
    Heads(Vec<Head>),
    /// A version, which is in [`PURGED`].
    Version(Stamp),
    /// The rnode's row among the deleted.
    Listing,
}

/// By rnode, chain, Lamport time and position in the entry.
pub(crate) type RemovalKey = (NodeId, Be, Be, [u8; 2]);

/// The latest change in one chain that shows an rnode to be wanted.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Want {
    pub(crate) lamport: u64,
    pub(crate) by: UserId,
    pub(crate) time: i64,
}

/// Tells a user that their removal gave way.
#[derive(Serialize, Deserialize)]
pub(crate) struct KeptRow {
    pub(crate) want: Want,
    /// When they made the removal.
    pub(crate) removed: i64,
}

impl TreeOp {
    /// Whether it shows that `node`, which it is about, is wanted.
    pub(super) fn shows_want(&self, node: &Node) -> bool {
        match self {
            // Programs set a folder's attributes as a side effect.
            Self::Write { .. } => !node.folder,
            Self::Push { ttl_ms, .. } => *ttl_ms > 0,
            Self::Move { .. }
            | Self::Restore { .. }
            | Self::SetAcl { .. }
            | Self::Share { .. }
            | Self::Keep { .. } => true,
            _ => false,
        }
    }
}

impl Applier<'_, '_> {
    pub(super) fn delete(&mut self, id: NodeId, old: &Node, only: Option<Stamp>) -> Result<bool> {
        let context = self.journal.context;
        let allowed =
            self.unlinks(id, old)? || only.is_some() && old.heads.len() > 1 && self.writes(id)?;
        if !allowed || self.gives_way(id, old)? {
            return Ok(false);
        }
        let mut new = old.clone();
        let is_named = |head: &Head| {
            context.clock.covers(head.since) && only.is_none_or(|only| only == head.version)
        };
        if !new.folder {
            let heads = new.heads.extract_if(.., |head| is_named(head));
            new.dropped.extend(heads.map(|head| Dropped { head, time: context.time }));
        }
        let is_empty =
            if new.folder { self.live_child(id)?.is_none() } else { new.heads.is_empty() };
        if new.life == Life::Live && is_empty {
            new.life = Life::Deleted(context.time);
        } else if new.folder && self.is_reversible() && self.cause_for(id) == Cause::Named(id) {
            self.note_contents_kept(id)?;
        }
        // A checkpoint drops the versions of a purged file, which then never comes to life.
        if old.life == Life::Hidden && !old.folder {
            self.journal.note_vacated(id, old)?;
        }
        // This includes what a concurrent delete took first, in case that one gives way.
        let heads = new.dropped.iter().map(|dropped| dropped.head).filter(is_named);
        self.note_removal(id, Took::Heads(heads.collect()))?;
        self.settle_contest(id)?;
        if !self.is_reversible() && old.life == Life::Live && (new.folder || is_empty) {
            self.note_first_level_delete(id)?;
        }
        self.journal.set_node(id, Some(old), &new).map(|()| true)
    }

    fn live_child(&self, id: NodeId) -> Result<Option<NodeId>> {
        let first = self.journal.rows().scan(&CHILDREN, &(id, false))?.next().transpose()?;
        Ok(first.map(|(key, ())| key.3))
    }

    /// The `folder` that the user named stays, as something was put or kept in it meanwhile.
    fn note_contents_kept(&mut self, folder: NodeId) -> Result<()> {
        let mut id = folder;
        while let Some(child) = self.live_child(id)? {
            id = child;
        }
        let Some(node) = self.rules().node(id)?.filter(|_| id != folder) else { return Ok(()) };
        let made = |by| Want { lamport: node.named.lamport, by, time: node.created };
        let changed = self.unseen_want(id, &node, folder)?.map(|(_, want)| want);
        changed.or(node.named.by.map(made)).map_or(Ok(()), |want| self.note_kept(folder, want))
    }

    fn note_kept(&mut self, id: NodeId, want: Want) -> Result<()> {
        let row = KeptRow { want, removed: self.journal.context.time };
        self.journal.set(&KEPT, &(self.user(), id), Some(&row))
    }

    /// Stops listing a deleted rnode that has no versions or children left.
    pub(super) fn purge_node(&mut self, id: NodeId, old: &Node) -> Result<bool> {
        let rows = self.journal.rows();
        let is_empty = (old.folder || rows.scan(&VERSIONS, &id)?.next().is_none())
            && rows.scan(&CHILDREN, &id)?.next().is_none();
        let allowed = is_empty && old.life != Life::Live && self.unlinks(id, old)?;
        if !allowed || self.gives_way(id, old)? {
            return Ok(false);
        }
        self.note_removal(id, Took::Listing)?;
        if let Some(parent) = old.parent().filter(|_| self.is_reversible()) {
            self.journal.set(&FORMER, &(parent, id), Some(&()))?;
        }
        let new = Node { life: Life::Hidden, ..old.clone() };
        self.journal.set_node(id, Some(old), &new).map(|()| true)
    }

    pub(super) fn purge_version(&mut self, id: NodeId, node: &Node, at: Stamp) -> Result<bool> {
        let rows = self.journal.rows();
        let Some(row) = rows.get(&VERSIONS, &(id, at))? else {
            // A concurrent purge was first. This one still counts if that one gives way.
            if let Some(row) = rows.get(&PURGED, &(id, at))?
                && self.may_replace(id, &row)?
            {
                self.note_removal(id, Took::Version(at))?;
            }
            return Ok(false);
        };
        let is_current = node.heads.iter().any(|head| head.version == at);
        if is_current || !self.may_replace(id, &row)? || !row.shelved && self.gives_way(id, node)? {
            return Ok(false);
        }
        if !row.shelved && self.is_reversible() {
            self.note_removal(id, Took::Version(at))?;
            self.journal.set(&PURGED, &(id, at), Some(&row))?;
        } else if !row.shelved && node.life != Life::Live {
            self.note_first_level_purge(id, at, &row.sealed)?;
        }
        self.settle_contest(id)?;
        self.journal.set_version(id, at, Some(&row), None).map(|()| true)
    }

    /// Purging or repacking a version destroys it, so the right to write is not enough.
    pub(super) fn may_replace(&self, id: NodeId, row: &VersionRow) -> Result<bool> {
        let authored = row.author.user == self.user();
        Ok(match row.shelved {
            true => authored && self.role.is_some(),
            false => {
                self.writes(id)? && (authored || self.rules().owns_history(self.user(), id)?)
            }
        })
    }

    pub(super) fn restore(
        &mut self,
        id: NodeId,
        node: &mut Node,
        version: Option<&(Stamp, Sealed)>,
    ) -> Result<bool> {
        if !self.writes(id)? || node.folder != version.is_none() {
            return Ok(false);
        }
        self.settle_contest(id)?;
        if let Some((at, sealed)) = version {
            match self.journal.rows().get(&VERSIONS, &(id, *at))? {
                Some(row) if row.shelved => return Ok(false),
                Some(_) if self.journal.context.level > Level::FIRST => {
                    // It goes beside the current versions, and the newest of those keeps the name.
                    node.heads.retain(|head| head.version != *at);
                    node.heads.insert(0, Head { version: *at, since: self.journal.context.dot });
                }
                Some(_) => self.make_current(node, *at),
                None => return self.write(id, node, sealed),
            }
            node.dropped.retain(|dropped| dropped.head.version != *at);
        }
        node.life = Life::Live;
        Ok(true)
    }

    fn is_reversible(&self) -> bool {
        self.journal.context.level > Level::FIRST
    }

    fn cause_for(&self, id: NodeId) -> Cause {
        self.cause.unwrap_or(Cause::Named(id))
    }

    pub(super) fn start_removal(&mut self, cause: Cause) -> Result<bool> {
        let allowed = self.role.is_some() && self.is_reversible();
        if let (true, Cause::Named(top)) = (allowed, cause) {
            self.note_removal(top, Took::Start)?;
        }
        Ok(allowed)
    }

    fn note_removal(&mut self, id: NodeId, took: Took) -> Result<()> {
        if !self.is_reversible() {
            return Ok(());
        }
        let (dot, stamp) = (self.journal.context.dot, self.journal.stamp());
        let removal = Removal {
            by: self.user(),
            time: self.journal.context.time,
            cause: self.cause_for(id),
            took,
        };
        let key = (id, Be(dot.chain.into()), stamp.lamport, stamp.index);
        self.journal.set(&REMOVALS, &key, Some(&removal))?;
        self.journal.add_to_clock(&LAST_REMOVALS, self.journal.context.dot)
    }

    /// Whether a removal from `node` must do nothing. If a user asked for it, they will be told.
    fn gives_way(&mut self, id: NodeId, node: &Node) -> Result<bool> {
        let top = match self.cause_for(id) {
            _ if !self.is_reversible() => return Ok(false),
            Cause::Expired(keep) => return Ok(self.rules().retention(id)?.1 > keep),
            Cause::Named(top) => top,
        };
        let Some((wanted, want)) = self.unseen_want(id, node, top)? else { return Ok(false) };
        self.note_kept(wanted, want).map(|()| true)
    }

    /// A change that this entry had not seen, at `id` or at a folder from there up to `top`.
    fn unseen_want(&self, id: NodeId, node: &Node, top: NodeId) -> Result<Option<(NodeId, Want)>> {
        let (rows, seen) = (self.journal.rows(), &self.journal.context.clock);
        // An edit has no row in `WANTED`, since the version that it made current stands for it.
        for head in node.heads.iter().filter(|head| !node.folder && !seen.covers(head.since)) {
            if let Some(row) = rows.get(&VERSIONS, &(id, head.version))? {
                let (lamport, by) = (head.since.lamport, row.author.user);
                return Ok(Some((id, Want { lamport, by, time: row.time })));
            }
        }
        let mut way = Vec::new();
        self.rules().climb(id, |id, _| {
            way.push(id);
            (id == top).then_some(())
        })?;
        for id in way {
            for row in rows.scan(&WANTED, &id)? {
                let ((_, Be(chain)), want) = row?;
                if !seen.covers(Dot { chain: chain as u32, lamport: want.lamport }) {
                    return Ok(Some((id, want)));
                }
            }
        }
        Ok(None)
    }

    pub(super) fn own_want(&self) -> Want {
        let context = self.journal.context;
        Want { lamport: context.dot.lamport, by: context.author.user, time: context.time }
    }

    pub(super) fn note_want(&mut self, id: NodeId) -> Result<()> {
        self.contest_unseen_delete(id)?;
        let chain = Be(self.journal.context.dot.chain.into());
        self.journal.set(&WANTED, &(id, chain), Some(&self.own_want()))
    }
}
