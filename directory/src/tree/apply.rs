//! What one operation does to the tree.

use std::collections::BTreeMap;

use super::{
    Anchor, Carried, Cause, Head, Journal, Life, Link, MAX_DEPTH, Node, NodeId, PushRow, Rules,
    Sealed, Seniority, TreeOp, VersionRow,
};
use crate::{
    Acl, Grants, Role,
    acl::{Guests, MAX_USERS},
    error::Result,
    keys::{KeyOrigin, KeyRef},
    log::Stamp,
    tables::{HEIGHTS, PUSHES, UNTENDED, USAGE, VERSIONS},
};

/// Applies one operation of a user whom the roster knows.
pub(crate) struct Applier<'a, 't> {
    pub(crate) journal: Journal<'a, 't>,
    pub(crate) guests: &'a Guests,
    /// `None` if the author had been removed, or lost the access that this needs, meanwhile.
    pub(crate) role: Option<Role>,
    /// The latest [`TreeOp::Cause`] of the entry.
    pub(crate) cause: Option<Cause>,
}

impl Applier<'_, '_> {
    pub(super) fn rules(&self) -> Rules<'_> {
        Rules(self.journal.rows(), self.guests)
    }

    pub(super) fn user(&self) -> packmule_bundle::UserId {
        self.journal.context.author.user
    }

    pub(super) fn writes(&self, id: NodeId) -> Result<bool> {
        Ok(self.role.is_some() && self.rules().writes(self.user(), id)?)
    }

    pub(super) fn unlinks(&self, id: NodeId, node: &Node) -> Result<bool> {
        Ok(self.role.is_some()
            && self.rules().unlinks(self.user(), self.role == Some(Role::Admin), id, node)?)
    }

    /// Returns whether `op` was allowed. A write that is not goes on its author's shelf.
    pub(crate) fn apply(&mut self, op: &TreeOp) -> Result<bool> {
        let stamp = self.journal.stamp();
        let (id, old) = match op {
            TreeOp::Anchor(Anchor::Home) if self.guests.contains(self.user()) => return Ok(false),
            TreeOp::Anchor(anchor) => {
                let id = anchor.of(self.user());
                if self.rules().node(id)?.is_none() {
                    self.journal.set_node(id, None, &Node::top(Some(self.user())))?;
                }
                return Ok(self.role.is_some());
            }
            TreeOp::Abandon(pack) => {
                if self.role.is_some() && self.journal.rows().get(&USAGE, pack)?.is_none() {
                    self.journal.release(*pack, 0)?;
                }
                return Ok(self.role.is_some());
            }
            TreeOp::Create { link, folder, grants } => {
                let id = NodeId::created(stamp, link.parent, *folder, grants.as_ref());
                return self.create(id, link, *folder, grants.as_ref());
            }
            TreeOp::Cause(cause) => return self.start_removal(*cause),
            _ => match op.node(stamp) {
                Some(id) => (id, self.rules().node(id)?),
                None => return Ok(false),
            },
        };
        let Some(old) = old else { return Ok(false) };
        if !op.shows_want(&old) {
            return self.change(id, &old, op);
        }
        let is_undelete = matches!(op, TreeOp::Restore { .. });
        let (mut old, mut unseen) = (old, self.unseen_removals(id)?);
        // An undelete needs its version back first. Other changes may decide what comes back.
        if is_undelete
            && self.writes(id)?
            && let Some(unseen) = unseen.take()
        {
            self.reverse_removals(id, &unseen, true)?;
            old = self.rules().node(id)?.unwrap_or(old);
        }
        if !self.change(id, &old, op)? {
            return Ok(false);
        }
        if !matches!(op, TreeOp::Write { .. }) {
            self.note_want(id)?;
        }
        unseen.map_or(Ok(()), |unseen| self.reverse_removals(id, &unseen, false)).map(|()| true)
    }

    /// Applies `op` to the rnode `id`, which exists.
    fn change(&mut self, id: NodeId, old: &Node, op: &TreeOp) -> Result<bool> {
        let mut new = old.clone();
        let allowed = match op {
            TreeOp::NewKey { key, .. } => {
                new.keys.push((*key, KeyOrigin::Made(self.journal.context.author)));
                !old.has_key(*key) && self.writes(id)?
            }
            TreeOp::Write { version, .. } => self.write(id, &mut new, version)?,
            TreeOp::Move { link, .. } => self.relink(id, &mut new, link)?,
            TreeOp::Restore { version, .. } => self.restore(id, &mut new, version.as_ref())?,
            TreeOp::Keep { keep, .. } => self.keep(id, &mut new, *keep)?,
            TreeOp::SetAcl { from, to, .. } => self.set_acl(id, &mut new, from, to.as_ref())?,
            TreeOp::Share { user, right, .. } => self.share(id, &mut new, *user, *right)?,
            TreeOp::Delete { only, .. } => return self.delete(id, old, *only),
            TreeOp::Purge { version: None, .. } => return self.purge_node(id, old),
            TreeOp::Purge { version: Some(at), .. } => return self.purge_version(id, old, *at),
            TreeOp::Repack { at, version, .. } => return self.repack(id, old, *at, version),
            TreeOp::Push { user, ttl_ms, priority, .. } => {
                let (context, allowed) = (self.journal.context, self.writes(id)?);
                let row = PushRow {
                    by: context.author,
                    stamp: self.journal.stamp(),
                    time: context.time,
                    ttl_ms: *ttl_ms,
                    priority: *priority,
                };
                return if allowed {
                    self.journal.set(&PUSHES, &(id, *user), Some(&row)).map(|()| true)
                } else {
                    Ok(false)
                };
            }
            TreeOp::Anchor(_) | TreeOp::Abandon(_) | TreeOp::Cause(_) | TreeOp::Create { .. } => {
                false
            }
        };
        if !allowed {
            return Ok(false);
        }
        let moved = old.parent() != new.parent();
        if moved || old.acl != new.acl || old.shares != new.shares {
            self.change_access(id, old, &mut new, self.journal.context.dot)?;
        } else {
            self.journal.set_node(id, Some(old), &new)?;
        }
        if new.life == Life::Live && (moved || old.life != Life::Live) {
            new.link.as_ref().map(|link| self.adopt_folder_key(link)).transpose()?;
            self.revive(new.parent())?;
        }
        if old.keys.len() != new.keys.len() {
            self.journal.tx.put(&UNTENDED, &id, &())?;
        }
        Ok(true)
    }

    fn create(
        &mut self,
        id: NodeId,
        link: &Link,
        folder: bool,
        grants: Option<&Grants>,
    ) -> Result<bool> {
        let (rules, context) = (self.rules(), self.journal.context);
        let Some(parent) = rules.node(link.parent)?.filter(|parent| parent.folder) else {
            return Ok(false);
        };
        // A guest who owned something in another's folder would keep it when their share ends.
        let may_own = !self.guests.contains(self.user())
            || rules.is_within(link.parent, Anchor::Outbox.of(self.user()))?;
        let allowed = self.writes(link.parent)? && (grants.is_none() || may_own);
        let twin = rules.node(id)?;
        // An entry that was not allowed must not keep the id from one that is.
        let yields = |twin: &Node| {
            allowed && twin.life == Life::Hidden && twin.parent() == Some(link.parent)
        };
        // Its author kept to the limit, but a move on another edge may have sunk the parent since.
        let is_too_deep = folder && rules.depth(link.parent)? >= 2 * MAX_DEPTH;
        if !twin.as_ref().is_none_or(yields) || is_too_deep {
            return Ok(false);
        }
        let (origin, acl) = match grants {
            None => (KeyOrigin::Derived(KeyRef(link.parent, link.under)), None),
            Some(grants) if grants.users.len() > MAX_USERS => return Ok(false),
            // Without an owner or a grant, nothing can be written under it to bring it to life.
            Some(_) if !allowed => (KeyOrigin::Made(context.author), Some(Acl::default())),
            Some(grants) => {
                self.journal.tx.put(&UNTENDED, &id, &())?;
                (KeyOrigin::Made(context.author), Some(Acl::new(Some(self.user()), grants.clone())))
            }
        };
        // A file comes to life with its first version.
        let live = allowed && folder;
        let node = Node {
            link: Some(link.clone()),
            folder,
            life: if live { Life::Live } else { Life::Hidden },
            creator: Some(self.user()),
            created: context.time,
            taken_by: None,
            named: Seniority::of(context),
            acl,
            shares: BTreeMap::new(),
            carried: None,
            keys: vec![(link.key, origin)],
            heads: Vec::new(),
            dropped: Vec::new(),
        };
        self.journal.set_node(id, twin.as_ref(), &node)?;
        if allowed && !parent.has_key(link.under) {
            self.adopt_folder_key(link)?;
        }
        if live {
            self.raise(link.parent, 1)?;
        }
        if live && parent.life != Life::Live {
            self.revive(Some(link.parent))?;
        }
        Ok(allowed)
    }

    /// Notes that `folder` has at least `height` levels of folders below it.
    fn raise(&mut self, folder: NodeId, mut height: usize) -> Result<()> {
        let mut next = Some(folder);
        while let Some(id) = next
            && height <= MAX_DEPTH
            && self.rules().height(id)? < height
        {
            self.journal.set(&HEIGHTS, &id, Some(&height))?;
            (next, height) = (self.rules().node(id)?.and_then(|node| node.parent()), height + 1);
        }
        Ok(())
    }

    fn adopt_folder_key(&mut self, link: &Link) -> Result<()> {
        let Some(old) =
            self.rules().node(link.parent)?.filter(|folder| !folder.has_key(link.under))
        else {
            return Ok(());
        };
        let mut new = old.clone();
        new.adopt(link.under);
        self.journal.tx.put(&UNTENDED, &link.parent, &())?;
        self.journal.set_node(link.parent, Some(&old), &new)
    }

    /// An edit beats a concurrent delete, of the file or of the folders above it.
    pub(super) fn revive(&mut self, mut next: Option<NodeId>) -> Result<()> {
        while let Some(id) = next
            && let Some(old) = self.rules().node(id)?.filter(|node| node.life != Life::Live)
        {
            self.journal.set_node(id, Some(&old), &Node { life: Life::Live, ..old.clone() })?;
            self.note_folder_kept(id)?;
            // Its name may be filed under a key that was made without the right to, as it was.
            old.link.as_ref().map(|link| self.adopt_folder_key(link)).transpose()?;
            next = old.parent();
        }
        Ok(())
    }

    pub(super) fn make_current(&self, node: &mut Node, version: Stamp) {
        let context = self.journal.context;
        node.heads.retain(|head| !context.clock.covers(head.since) && head.version != version);
        node.dropped.retain(|dropped| !context.clock.covers(dropped.head.since));
        node.heads.push(Head { version, since: context.dot });
    }

    pub(super) fn write(&mut self, id: NodeId, node: &mut Node, version: &Sealed) -> Result<bool> {
        self.write_as_of(id, node, version, self.journal.context.time)
    }

    fn write_as_of(
        &mut self,
        id: NodeId,
        node: &mut Node,
        version: &Sealed,
        time: i64,
    ) -> Result<bool> {
        let (context, at, allowed) = (self.journal.context, self.journal.stamp(), self.writes(id)?);
        let twin = self.journal.rows().get(&VERSIONS, &(id, at))?;
        if node.folder && (!allowed || !version.packs.is_empty())
            || twin.as_ref().is_some_and(|twin| !(allowed && twin.shelved))
        {
            return Ok(false);
        }
        let row =
            VersionRow { author: context.author, time, shelved: !allowed, sealed: version.clone() };
        self.journal.set_version(id, at, twin.as_ref(), Some(&row))?;
        self.make_current(node, at);
        node.adopt(version.key);
        if !node.folder {
            node.life = Life::Live;
        }
        Ok(allowed)
    }

    fn relink(&mut self, id: NodeId, node: &mut Node, link: &Link) -> Result<bool> {
        let (rules, user) = (self.rules(), self.user());
        let Some(from) = node.parent() else { return Ok(false) };
        let fits = rules.node(link.parent)?.is_some_and(|parent| parent.folder)
            && !rules.is_within(link.parent, id)?
            && !rules.sinks_too_deep(id, link.parent)?;
        // Moving a thing to where another ACL holds is as good as setting that ACL.
        let same_access =
            node.acl.is_some() || rules.access_source(from)? == rules.access_source(link.parent)?;
        let own = !node.folder && node.creator == Some(user) || rules.controls(user, id)?;
        let allowed = fits
            && (same_access || own || self.lost_control_meanwhile(id)?)
            && self.unlinks(id, node)?
            && self.writes(id)?
            && self.writes(link.parent)?
            && !self.yields_to_narrower(id, node, link.parent)?;
        if from != link.parent {
            let (keep, since) = (rules.retention(id)?.1, self.journal.context.dot);
            node.carried = Some(Carried { keep, since });
        }
        let gains = node.acl.is_none()
            && !rules.controls(user, id)?
            && rules.controls(user, link.parent)?;
        if gains || rules.has_taken(user, id)? {
            node.taken_by = Some(user);
        }
        if allowed && node.acl.as_ref().is_none_or(|acl| acl.owner != Some(user)) {
            self.journal.undo.relied_on.push((self.journal.index, from));
        }
        if allowed {
            self.adopt_folder_key(link)?;
        }
        if allowed && node.folder {
            self.raise(link.parent, self.rules().height(id)? + 1)?;
        }
        node.adopt(link.key);
        node.link = Some(link.clone());
        node.named = Seniority::of(self.journal.context);
        Ok(allowed)
    }

    fn repack(&mut self, id: NodeId, node: &Node, at: Stamp, copy: &Sealed) -> Result<bool> {
        let Some(old) = self.journal.rows().get(&VERSIONS, &(id, at))? else { return Ok(false) };
        let fits = !node.folder && node.has_key(copy.key) && copy.size == old.sealed.size;
        let allowed = fits && self.may_replace(id, &old)?;
        if allowed {
            if let Some(head) = node.heads.iter().find(|head| head.version == at) {
                self.journal.count(&old.sealed, head, false)?;
                self.journal.count(copy, head, true)?;
            }
            let new = VersionRow { sealed: copy.clone(), ..old.clone() };
            self.journal.set_version(id, at, Some(&old), Some(&new))?;
        } else if self.role.is_none() && !node.folder {
            // Holders that heard of it before its device was retired may have let the old packs go.
            self.write_as_of(id, &mut node.clone(), copy, old.time)?;
        }
        Ok(allowed)
    }
}
