//! The devices that keep a folder in sync, and so want its new versions.

use packmule_bundle::{DeviceId, PackId, UserId};

use super::{Item, View};
use crate::{
    Error, NodeId,
    error::Result,
    log::Clock,
    tables::{FOLLOWS, VERSIONS},
    tree::Life,
};

/// A device that follows a folder which its user may read.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Follower {
    /// The folder.
    pub node: NodeId,
    /// The device.
    pub device: DeviceId,
    user: UserId,
    is_for_jobs: bool,
    /// It fetches by itself what it had seen when it began to follow.
    seen: Clock,
}

impl View<'_> {
    /// Whether this device has said that it follows the folder `node`.
    pub fn is_following(&self, node: NodeId) -> Result<bool> {
        Ok(self.rows.get(&FOLLOWS, &(node, self.device(), false))?.is_some_and(|row| row.1))
    }

    /// Whether this device has said that it collects the results of jobs in the folder `node`.
    pub fn is_collecting(&self, node: NodeId) -> Result<bool> {
        Ok(self.rows.get(&FOLLOWS, &(node, self.device(), true))?.is_some_and(|row| row.1))
    }

    /// The devices that follow `folder`.
    pub fn followers(&self, folder: &Item) -> Result<Vec<DeviceId>> {
        let mut devices = Vec::new();
        for node in folder.nodes() {
            let followers = self.followers_at(node)?;
            devices.extend(followers.iter().filter(|it| !it.is_for_jobs).map(|it| it.device));
        }
        devices.sort_unstable();
        devices.dedup();
        Ok(devices)
    }

    /// The followers of all folders. Folders of one name that were made apart show as one, and
    /// whoever follows one of them wants all, even before they have heard of the others.
    pub fn all_followers(&self) -> Result<Vec<Follower>> {
        let mut all = self.followers_at(&())?;
        for known in all.clone() {
            let merged = match self.follow(known.node) {
                Err(error @ (Error::Io(_) | Error::Damaged(_))) => return Err(error),
                // A device that cannot open the name has written no files there.
                merged => merged.ok().flatten(),
            };
            for &node in merged.iter().flat_map(|folder| folder.nodes()) {
                if all.iter().all(|it| (it.node, it.device) != (node, known.device)) {
                    all.push(Follower { node, ..known.clone() });
                }
            }
        }
        Ok(all)
    }

    /// Those who follow `id` or a folder above it, and may read all the way down to it.
    pub fn followers_over(&self, id: NodeId) -> Result<Vec<Follower>> {
        Ok(self.followers_among(&self.all_followers()?, id)?.into_iter().cloned().collect())
    }

    /// The same from [`all_followers`](Self::all_followers), which is quicker for many rnodes.
    pub fn followers_among<'f>(
        &self,
        all: &'f [Follower],
        id: NodeId,
    ) -> Result<Vec<&'f Follower>> {
        let (mut followers, mut above) = (Vec::<&Follower>::new(), Vec::new());
        if all.is_empty() {
            return Ok(followers);
        }
        self.rules().climb(id, |id, node| {
            above.push((id, node.acl.clone()));
            None::<()>
        })?;
        for (id, acl) in above.into_iter().rev() {
            followers.retain(|it| acl.as_ref().is_none_or(|acl| acl.right(it.user).is_some()));
            followers.extend(all.iter().filter(|it| it.node == id));
        }
        Ok(followers)
    }

    fn followers_at(&self, prefix: &impl serde::Serialize) -> Result<Vec<Follower>> {
        let mut followers = Vec::new();
        for row in self.rows.scan(&FOLLOWS, prefix)? {
            let ((node, device, is_for_jobs), (_, follows, seen)) = row?;
            let active = self.roster().active(device).filter(|it| follows && it.role.uses_files());
            if let Some(user) = active.map(|device| device.user)
                && self.rules().node(node)?.is_some_and(|it| it.folder && it.life == Life::Live)
                && self.rules().acl(node)?.right(user).is_some()
            {
                followers.push(Follower { node, device, user, is_for_jobs, seen });
            }
        }
        Ok(followers)
    }

    /// Visits the packs of the current versions at or under `top` that are new to `follower`, each
    /// with the device that wrote it. A pack may come more than once.
    pub fn each_followed<E: From<Error>>(
        &self,
        follower: &Follower,
        top: NodeId,
        mut visit: impl FnMut(PackId, DeviceId) -> Result<(), E>,
    ) -> Result<(), E> {
        self.each_head(top, follower.user, |id, head| {
            if !follower.seen.covers(head.since)
                && let Some(row) = self.rows.get(&VERSIONS, &(id, head.version))?
                && row.author.device != follower.device
            {
                row.sealed
                    .packs
                    .iter()
                    .try_for_each(|(pack, _)| visit(*pack, row.author.device))?;
            }
            Ok(())
        })
    }
}
