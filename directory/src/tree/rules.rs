//! Who may do what to an rnode. Every replica asks these of every operation.

use std::sync::Arc;

use packmule_bundle::UserId;

use super::{MAX_DEPTH, Node, NodeId};
use crate::{
    Acl,
    acl::Guests,
    db::Rows,
    error::Result,
    tables::{HEIGHTS, NODES},
};

/// The tree's shape and ACLs, which need no key to read.
#[derive(Clone, Copy)]
pub(crate) struct Rules<'a>(pub(crate) Rows<'a>, pub(crate) &'a Guests);

impl Rules<'_> {
    pub(crate) fn node(self, id: NodeId) -> Result<Option<Node>> {
        Ok(self.shared(id)?.map(Arc::unwrap_or_clone))
    }

    /// As [`node`](Self::node), without making a copy.
    pub(crate) fn shared(self, id: NodeId) -> Result<Option<Arc<Node>>> {
        let node = self.0.shared(&NODES, &id)?;
        let mut node = node.or_else(|| (id == NodeId::ROOT).then(|| Node::top(None).into()));
        if let Some(node) = node.as_mut().filter(|node| node.acl.is_some())
            && self.1.iter().next().is_some()
        {
            let node = Arc::make_mut(node);
            node.acl = node.acl.take().map(|acl| self.with_guests(acl));
        }
        Ok(node)
    }

    /// `acl`, which was stored or just made, told whom `WORLD` leaves out.
    pub(crate) fn with_guests(self, acl: Acl) -> Acl {
        Acl { guests: self.1.clone(), ..acl }
    }

    /// Goes up from `id`, itself first, until `find` gives something.
    pub(crate) fn climb<T>(
        self,
        id: NodeId,
        mut find: impl FnMut(NodeId, &Node) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut next = Some(id);
        // Folders that were made on another edge, or without the right to, may add to the limit.
        for _ in 0..4 * MAX_DEPTH {
            let Some(id) = next else { break };
            let Some(node) = self.shared(id)? else { break };
            if let Some(found) = find(id, &node) {
                return Ok(Some(found));
            }
            next = node.parent();
        }
        Ok(None)
    }

    /// The ACL in force for `id` with the shares on the way, and the rnode that the ACL belongs to.
    pub(crate) fn governing(self, id: NodeId) -> Result<(NodeId, Acl)> {
        let mut shares = Vec::new();
        let found = self.climb(id, |id, node| {
            shares.extend(node.shares.iter().map(|(user, right)| (*user, *right)));
            Some((id, node.acl.clone()?))
        })?;
        let (governor, mut acl) = found.unwrap_or((id, Acl::default()));
        shares.into_iter().for_each(|(user, right)| acl.grants.add(user, right));
        Ok((governor, acl))
    }

    /// The ACL that would be in force for `node`, which need not be stored.
    pub(crate) fn acl_for(self, node: &Node) -> Result<Acl> {
        let mut acl = match (&node.acl, node.parent()) {
            (None, Some(parent)) => self.acl(parent)?,
            (own, _) => self.with_guests(own.clone().unwrap_or_default()),
        };
        node.shares.iter().for_each(|(user, right)| acl.grants.add(*user, *right));
        Ok(acl)
    }

    /// The nearest rnode, from `id` up, that has an ACL or shares of its own.
    pub(crate) fn access_source(self, id: NodeId) -> Result<Option<NodeId>> {
        self.climb(id, |id, node| node.has_own_access().then_some(id))
    }

    pub(crate) fn acl(self, id: NodeId) -> Result<Acl> {
        Ok(self.governing(id)?.1)
    }

    pub(crate) fn writes(self, user: UserId, id: NodeId) -> Result<bool> {
        Ok(self.acl(id)?.writes(user))
    }

    pub(crate) fn is_within(self, id: NodeId, folder: NodeId) -> Result<bool> {
        Ok(self.climb(id, |id, _| (id == folder).then_some(()))?.is_some())
    }

    pub(crate) fn depth(self, id: NodeId) -> Result<usize> {
        let mut depth = 0;
        self.climb(id, |_, _| {
            depth += 1;
            None::<()>
        })?;
        Ok(depth)
    }

    pub(super) fn height(self, id: NodeId) -> Result<usize> {
        Ok(self.0.get(&HEIGHTS, &id)?.unwrap_or(0))
    }

    /// Whether moving `id` into `parent` would take a folder further down, and past the limit.
    pub(crate) fn sinks_too_deep(self, id: NodeId, parent: NodeId) -> Result<bool> {
        if !self.node(id)?.is_some_and(|node| node.folder) {
            return Ok(false);
        }
        let depth = self.depth(parent)? + 1;
        Ok(depth + self.height(id)? > MAX_DEPTH && depth > self.depth(id)?)
    }

    /// Whether `id` is `folder` or takes its ACL through it.
    pub(crate) fn follows(self, id: NodeId, folder: NodeId) -> Result<bool> {
        let stop = |id, node: &Node| (id == folder || node.acl.is_some()).then_some(id == folder);
        Ok(self.climb(id, stop)? == Some(true))
    }

    /// Whether `user` may set the ACL: as its owner or, where it is that of `/`, as the creator of
    /// the rnode or of a folder above it. A guest's rights end with their share, so that is no guest.
    pub(crate) fn controls(self, user: UserId, id: NodeId) -> Result<bool> {
        let (governor, acl) = self.governing(id)?;
        let created = |_, node: &Node| (node.creator == Some(user)).then_some(());
        Ok(acl.owner == Some(user)
            || governor == NodeId::ROOT
                && !self.1.contains(user)
                && self.climb(id, created)?.is_some())
    }

    /// Whether `user` controls the rnode only for having moved it, or a folder above it. Any writer
    /// can do that, so it gives no right to destroy what others wrote.
    pub(crate) fn has_taken(self, user: UserId, id: NodeId) -> Result<bool> {
        Ok(self.climb(id, |_, node| (node.taken_by == Some(user)).then_some(()))?.is_some())
    }

    /// Whether `user` may purge the versions that others wrote.
    pub(crate) fn owns_history(self, user: UserId, id: NodeId) -> Result<bool> {
        Ok(self.controls(user, id)? && !self.has_taken(user, id)?)
    }

    /// Whether `user` may take the rnode out of its folder, or give it another name.
    pub(crate) fn unlinks(
        self,
        user: UserId,
        admin: bool,
        id: NodeId,
        node: &Node,
    ) -> Result<bool> {
        let Some(parent) = node.parent() else { return Ok(false) };
        let allowed = match &node.acl {
            Some(acl) if acl.owner == Some(user) => true,
            _ if parent == NodeId::ROOT => node.acl.is_none() && node.creator == Some(user),
            Some(acl) => acl.writes(user) && self.writes(user, parent)?,
            None => self.writes(user, parent)?,
        };
        Ok(allowed || admin && self.is_within(id, NodeId::ROOT)?)
    }
}
