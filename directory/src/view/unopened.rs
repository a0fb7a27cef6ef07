//! Names that the user may read, and whose keys have not reached this device.

use super::{Item, Spot, View, When};
use crate::{
    NodeId,
    error::Result,
    keys::KeyRef,
    tables::{CHILDREN, OWN_ACLS},
    tree::{Anchor, Life},
};

impl View<'_> {
    /// How many names a listing of `folder` leaves out for want of a key.
    pub fn unopened(&self, folder: &Item) -> Result<u64> {
        let mut count = 0;
        match &folder.spot {
            Spot::Folder(_) => {
                for parent in self.listed(folder) {
                    for row in self.rows.scan(&CHILDREN, parent)? {
                        count += u64::from(self.is_unopened(row?.0.3, folder.when)?);
                    }
                }
            }
            Spot::Shared | Spot::SharedBy(_) => {
                for row in self.rows.scan(&OWN_ACLS, &())? {
                    let id = row?.0;
                    count += u64::from(
                        self.is_unopened(id, folder.when)? && self.is_shared_in(id, folder)?,
                    );
                }
            }
            _ => {}
        }
        Ok(count)
    }

    pub(super) fn is_unopened(&self, id: NodeId, when: When) -> Result<bool> {
        let Some(node) = self.rules().node(id)? else { return Ok(false) };
        let is_listed = match when {
            When::Now => node.life == Life::Live,
            When::WithDeleted => node.life != Life::Hidden,
            When::At(time) => node.life != Life::Hidden && node.created <= time,
        };
        let Some(link) = node.link.filter(|_| is_listed) else { return Ok(false) };
        Ok(self.roster().file_user(self.me()).is_some()
            && self.right(id)?.is_some()
            && self.key(KeyRef(id, link.key))?.is_none())
    }

    /// Whether `id` belongs under `folder`, which is `/shared` or a folder in it.
    fn is_shared_in(&self, id: NodeId, folder: &Item) -> Result<bool> {
        let parent = self.parent_of(id)?;
        let (Some(owner), Some(parent)) = (self.sharer(id)?, parent) else {
            return Ok(false);
        };
        Ok([Spot::Shared, Spot::SharedBy(owner)].contains(&folder.spot)
            && parent != Anchor::Outbox.of(owner)
            && self.right(parent)?.is_none())
    }

    /// If `path` is not found: the last folder on the way to it, if the next name may be among
    /// that folder's unopened ones.
    pub fn unopened_on_way_to(&self, path: &[u8], when: When) -> Result<Option<Item>> {
        let mut folder = self.root(when);
        for name in self.absolute(path)? {
            match self.child(&folder, &name)? {
                Some(child) => folder = child,
                None => return Ok(self.may_be_unopened(&folder, &name)?.then_some(folder)),
            }
        }
        Ok(None)
    }

    /// With all of a folder's keys, a name's tag tells. That spares going through the folder.
    fn may_be_unopened(&self, folder: &Item, name: &[u8]) -> Result<bool> {
        if !matches!(folder.spot, Spot::Folder(_)) || self.lacks_key_of(folder)? {
            return Ok(self.unopened(folder)? > 0);
        }
        let mut tagged = self.tagged(folder, name)?.into_iter();
        tagged.try_fold(false, |any, id| Ok(any || self.is_unopened(id, folder.when)?))
    }

    /// Whether `/` has names that this device cannot open, as when a carrier has admitted it.
    pub fn awaits_team_keys(&self) -> Result<bool> {
        let root = self.root(When::Now);
        Ok(self.lacks_key_of(&root)? && self.unopened(&root)? > 0)
    }

    fn lacks_key_of(&self, folder: &Item) -> Result<bool> {
        for &id in folder.nodes() {
            for (key, _) in self.rules().node(id)?.map(|node| node.keys).unwrap_or_default() {
                if self.key(KeyRef(id, key))?.is_none() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
