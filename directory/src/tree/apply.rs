//! What one operation does to the tree.

use super::{
    Head, Journal, Life, Link, MAX_DEPTH, Node, NodeId, PushRow, Rules, Sealed, Seniority, TreeOp,
    VersionRow,
};
use crate::{
    Acl, Grants, Keep, Role,
    acl::MAX_USERS,
    error::Result,
    keys::{KeyOrigin, KeyRef},
    log::Stamp,
    tables::{CHILDREN, HEIGHTS, KEEPS, PUSHES, UNTENDED, USAGE, VERSIONS},
};

/// Applies one operation of a user whom the roster knows.
pub(crate) struct Applier<'a, 't> {
    pub(crate) journal: Journal<'a, 't>,
    /// `None` if the author had been removed, or lost the access that this needs, meanwhile.
    pub(crate) role: Option<Role>,
}

impl Applier<'_, '_> {
    fn rules(&self) -> Rules<'_> {
        Rules(self.journal.rows())
    }

    fn user(&self) -> packmule_bundle::UserId {
        self.journal.context.author.user
    }

    fn writes(&self, id: NodeId) -> Result<bool> {
        Ok(self.role.is_some() && self.rules().writes(self.user(), id)?)
    }

    fn unlinks(&self, id: NodeId, node: &Node) -> Result<bool> {
        Ok(self.role.is_some()
            && self.rules().unlinks(self.user(), self.role == Some(Role::Admin), id, node)?)
    }

    /// Returns whether `op` was allowed. A write that is not goes on its author's shelf.
    pub(crate) fn apply(&mut self, op: &TreeOp) -> Result<bool> {
        let stamp = self.journal.stamp();
        let (id, old) = match op {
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
            _ => match op.node(stamp) {
                Some(id) => (id, self.rules().node(id)?),
                None => return Ok(false),
            },
        };
        let Some(old) = old else { return Ok(false) };
        let mut new = old.clone();
        let allowed = match op {
            TreeOp::NewKey { key, .. } => {
                new.keys.push((*key, KeyOrigin::Made(self.journal.context.author)));
                !old.has_key(*key) && self.writes(id)?
            }
            TreeOp::Write { version, .. } => self.write(id, &mut new, version)?,
            TreeOp::Move { link, .. } => self.relink(id, &mut new, link)?,
            TreeOp::Delete { only, .. } => self.delete(id, &mut new, *only)?,
            TreeOp::Restore { version, .. } => self.restore(id, &mut new, version.as_ref())?,
            TreeOp::Purge { version: None, .. } => {
                new.life = Life::Hidden;
                let emptied =
                    old.folder || self.journal.rows().scan(&VERSIONS, &id)?.next().is_none();
                emptied
                    && old.life != Life::Live
                    && self.unlinks(id, &old)?
                    && self.is_childless(id, None)?
            }
            TreeOp::Purge { version: Some(at), .. } => return self.replace(id, &old, *at, None),
            TreeOp::Repack { at, version, .. } => {
                return self.replace(id, &old, *at, Some(version));
            }
            TreeOp::Keep { keep, .. } => return self.keep(id, &old, *keep),
            TreeOp::SetAcl { from, to, .. } => self.set_acl(id, &mut new, from, to.as_ref())?,
            TreeOp::Push { user, ttl_ms, priority, .. } => {
                let (context, allowed) = (self.journal.context, self.writes(id)?);
                let row = PushRow {
                    by: context.author,
                    stamp,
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
            TreeOp::Anchor(_) | TreeOp::Abandon(_) | TreeOp::Create { .. } => false,
        };
        if allowed {
            self.journal.set_node(id, Some(&old), &new)?;
            let moved = old.parent() != new.parent();
            if new.life == Life::Live && (moved || old.life != Life::Live) {
                new.link.as_ref().map(|link| self.adopt_folder_key(link)).transpose()?;
                self.revive(new.parent())?;
            }
            if moved || old.acl != new.acl || old.keys.len() != new.keys.len() {
                self.journal.tx.put(&UNTENDED, &id, &())?;
            }
        }
        Ok(allowed)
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
        let (allowed, twin) = (self.writes(link.parent)?, rules.node(id)?);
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
                (
                    KeyOrigin::Made(context.author),
                    Some(Acl { owner: Some(self.user()), grants: grants.clone() }),
                )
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
            keys: vec![(link.key, origin)],
            heads: Vec::new(),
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
    fn revive(&mut self, mut next: Option<NodeId>) -> Result<()> {
        while let Some(id) = next
            && let Some(old) = self.rules().node(id)?.filter(|node| node.life != Life::Live)
        {
            self.journal.set_node(id, Some(&old), &Node { life: Life::Live, ..old.clone() })?;
            // Its name may be filed under a key that was made without the right to, as it was.
            old.link.as_ref().map(|link| self.adopt_folder_key(link)).transpose()?;
            next = old.parent();
        }
        Ok(())
    }

    fn make_current(&self, node: &mut Node, version: Stamp) {
        let context = self.journal.context;
        node.heads.retain(|head| !context.clock.covers(head.since) && head.version != version);
        node.heads.push(Head { version, since: context.dot });
    }

    fn write(&mut self, id: NodeId, node: &mut Node, version: &Sealed) -> Result<bool> {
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
            node.acl.is_some() || rules.governing(from)?.0 == rules.governing(link.parent)?.0;
        let own = !node.folder && node.creator == Some(user) || rules.controls(user, id)?;
        let allowed = fits
            && (same_access || own)
            && self.unlinks(id, node)?
            && self.writes(id)?
            && self.writes(link.parent)?;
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

    fn is_childless(&self, id: NodeId, deleted: Option<bool>) -> Result<bool> {
        let rows = self.journal.rows();
        let mut children = deleted.map_or_else(
            || rows.scan(&CHILDREN, &id),
            |deleted| rows.scan(&CHILDREN, &(id, deleted)),
        )?;
        Ok(children.next().is_none())
    }

    fn delete(&mut self, id: NodeId, node: &mut Node, only: Option<Stamp>) -> Result<bool> {
        let context = self.journal.context;
        let allowed =
            self.unlinks(id, node)? || only.is_some() && node.heads.len() > 1 && self.writes(id)?;
        if !node.folder {
            node.heads.retain(|head| {
                !context.clock.covers(head.since) || only.is_some_and(|only| only != head.version)
            });
        }
        if node.life == Life::Live
            && if node.folder { self.is_childless(id, Some(false))? } else { node.heads.is_empty() }
        {
            node.life = Life::Deleted(context.time);
        }
        Ok(allowed)
    }

    fn restore(
        &mut self,
        id: NodeId,
        node: &mut Node,
        version: Option<&(Stamp, Sealed)>,
    ) -> Result<bool> {
        if !self.writes(id)? || node.folder != version.is_none() {
            return Ok(false);
        }
        if let Some((at, sealed)) = version {
            match self.journal.rows().get(&VERSIONS, &(id, *at))? {
                Some(row) if !row.shelved => self.make_current(node, *at),
                Some(_) => return Ok(false),
                None => return self.write(id, node, sealed),
            }
        }
        node.life = Life::Live;
        Ok(true)
    }

    fn keep(&mut self, id: NodeId, node: &Node, keep: Option<Keep>) -> Result<bool> {
        if !node.folder || self.role.is_none() || !self.rules().controls(self.user(), id)? {
            return Ok(false);
        }
        let context = self.journal.context;
        let mut keeps = self.journal.rows().get(&KEEPS, &id)?.unwrap_or_default();
        keeps.0.retain(|(dot, _)| !context.clock.covers(*dot));
        keeps.0.push((context.dot, keep));
        self.journal.set(&KEEPS, &id, Some(&keeps)).map(|()| true)
    }

    /// Purges or repacks a version. Neither can be taken back, so writing is not enough.
    fn replace(
        &mut self,
        id: NodeId,
        node: &Node,
        at: Stamp,
        with: Option<&Sealed>,
    ) -> Result<bool> {
        let Some(old) = self.journal.rows().get(&VERSIONS, &(id, at))? else { return Ok(false) };
        let (authored, current) =
            (old.author.user == self.user(), node.heads.iter().any(|head| head.version == at));
        let allowed = match with {
            None if current => false,
            Some(new) if node.folder || !node.has_key(new.key) || new.size != old.sealed.size => {
                false
            }
            _ if old.shelved => authored && self.role.is_some(),
            _ => {
                let (rules, user) = (self.rules(), self.user());
                self.writes(id)?
                    && (authored || rules.controls(user, id)? && !rules.has_taken(user, id)?)
            }
        };
        if allowed {
            let new = with.map(|sealed| VersionRow { sealed: sealed.clone(), ..old.clone() });
            if let Some(new) = new.as_ref().filter(|_| current) {
                self.journal.count(&old.sealed, false)?;
                self.journal.count(&new.sealed, true)?;
            }
            self.journal.set_version(id, at, Some(&old), new.as_ref())?;
        } else if let Some(copy) = with.filter(|_| self.role.is_none() && !node.folder) {
            // Holders that heard of it before its device was retired may have let the old packs go.
            self.write_as_of(id, &mut node.clone(), copy, old.time)?;
        }
        Ok(allowed)
    }

    fn set_acl(
        &mut self,
        id: NodeId,
        node: &mut Node,
        from: &Grants,
        to: Option<&Grants>,
    ) -> Result<bool> {
        let parent_takes_it = node.parent().map_or(Ok(false), |parent| self.writes(parent))?;
        let fits = to.map_or(parent_takes_it, |to| to.users.len() <= MAX_USERS);
        if !fits || self.role.is_none() || !self.rules().controls(self.user(), id)? {
            return Ok(false);
        }
        let now = self.rules().acl(id)?.grants;
        if let Some(parent) = node.parent().filter(|_| node.acl.is_none()) {
            self.journal.undo.relied_on.push((self.journal.index, parent));
        }
        node.acl = to.map(|to| Acl { owner: Some(self.user()), grants: now.merged(from, to) });
        Ok(true)
    }
}
