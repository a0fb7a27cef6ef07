//! Finding an rnode again after moves and clashes of names.

use std::ops::ControlFlow;

use packmule_bundle::UserId;

use super::{Item, View, When};
use crate::{Acl, Error, NodeId, error::Result, tree::Life};

impl View<'_> {
    /// The live rnode `id` as listings show it, if the user may read it. Unlike the path that
    /// [`locate`](Self::locate) gives, this one leads to it even where it has lost a name in a clash.
    pub fn follow(&self, id: NodeId) -> Result<Option<Item>> {
        let Some(located) = self.locate(id)? else { return Ok(None) };
        let at = |path: &[u8]| match self.resolve(path, When::Now) {
            Err(error @ (Error::Io(_) | Error::Damaged(_) | Error::Locked)) => Err(error),
            found => Ok(found.ok()),
        };
        if let Some(item) = at(located.path())?.filter(|item| item.nodes().contains(&id)) {
            return Ok(Some(item));
        }
        let parent = self.parent_of(id)?;
        let folder = match parent.map(|parent| self.follow(parent)).transpose()?.flatten() {
            Some(folder) => Some(folder),
            // It is listed under `/shared`.
            None => at(&located.path[..located.path.len() - located.name().len()])?,
        };
        let Some(folder) = folder.filter(Item::is_folder) else { return Ok(None) };
        let mut found = None;
        self.each(&folder, |item| {
            found = Some(item).filter(|item| item.nodes().contains(&id));
            Ok::<_, Error>(
                found.as_ref().map_or(ControlFlow::Continue(()), |_| ControlFlow::Break(())),
            )
        })?;
        Ok(found)
    }

    /// Whether the rnode `id` is live, but the user may not read it or lacks the key to its path.
    pub fn is_out_of_sight(&self, id: NodeId) -> Result<bool> {
        if self.rules().node(id)?.is_none_or(|node| node.life != Life::Live) {
            return Ok(false);
        }
        for (nth, (above, _)) in self.ancestry(id)?.into_iter().enumerate() {
            if self.right(above)?.is_none() {
                return Ok(nth == 0);
            }
            let link = self.rules().node(above)?.and_then(|node| node.link);
            if link.map(|link| self.name(above, &link)).transpose()? == Some(None) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The ACL that the rnode `id` has of its own, or had when it was deleted or purged.
    pub fn own_acl(&self, id: NodeId) -> Result<Option<Acl>> {
        Ok(self.rules().node(id)?.and_then(|node| node.acl))
    }

    /// The ACL in force for the rnode `id`, whether or not the user may read it.
    pub fn acl_of(&self, id: NodeId) -> Result<Acl> {
        self.rules().acl(id)
    }

    /// The folder that the rnode `id` is in.
    pub fn parent_of(&self, id: NodeId) -> Result<Option<NodeId>> {
        Ok(self.rules().shared(id)?.and_then(|node| node.parent()))
    }

    /// `id` and the folders above it, each with the user who last put it where it is.
    pub fn ancestry(&self, id: NodeId) -> Result<Vec<(NodeId, Option<UserId>)>> {
        let mut ancestry = Vec::new();
        self.rules().climb(id, |id, node| {
            ancestry.push((id, node.named.by));
            None::<()>
        })?;
        Ok(ancestry)
    }
}
