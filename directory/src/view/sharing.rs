//! What lies outside the user's own folders: `/home`, `/shared`, `/shelved`, pushes and parcels.

use std::{collections::BTreeSet, time::Duration};

use packmule_bundle::{DeviceId, PackId, Priority, UserId};

use super::{Item, RESERVED, Spot, VersionId, View, When, join, names::Found};
use crate::{
    NodeId,
    error::Result,
    tables::{CHILDREN, CONFLICTS, OWN_ACLS, PASTS, PUSHES, SHELVED, VERSIONS},
    tree::{Anchor, Life},
};

/// A standing wish that an rnode's content be carried to a user.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Push {
    /// The file or folder.
    pub node: NodeId,
    /// Who wishes it.
    pub from: UserId,
    /// On which device.
    pub by: DeviceId,
    /// For whom.
    pub to: UserId,
    /// When, in milliseconds since 1970 by that device's clock.
    pub time: i64,
    /// The TTL of its bundles.
    pub ttl: Duration,
    /// Their priority.
    pub priority: Priority,
    /// Whether the rnode is a parcel for the inbox, outside the tree.
    pub parcel: bool,
    lamport: u64,
}

impl View<'_> {
    /// The folders in `folder` that are not rnodes. An empty shelf is there only if `asked` for.
    pub(super) fn built_in(&self, folder: &Item, asked: bool) -> Result<Vec<Item>> {
        if folder.nodes() != [NodeId::ROOT] {
            return Ok(Vec::new());
        }
        let count =
            if asked || self.rows.scan(&SHELVED, &self.me())?.next().is_some() { 3 } else { 2 };
        let folders =
            RESERVED.into_iter().zip([Spot::Homes, Spot::Shared, Spot::Shelf]).take(count);
        Ok(folders.map(|(name, spot)| Item::new(join(b"/", name), spot, folder.when)).collect())
    }

    /// The items of a folder that is not an rnode.
    pub(super) fn gathered(&self, folder: &Item) -> Result<Vec<Item>> {
        let named = |user, spot| {
            Item::new(
                join(&folder.path, self.roster().user_name(user).as_bytes()),
                spot,
                folder.when,
            )
        };
        let mut items = Vec::new();
        match folder.spot {
            Spot::Homes => {
                for member in self.roster().members() {
                    let home = Anchor::Home.of(member.id);
                    if member.id == self.me() || self.right(home)?.is_some() {
                        items.push(named(member.id, Spot::Folder(vec![home])));
                    }
                }
            }
            Spot::Shared => {
                let owners: BTreeSet<_> =
                    self.shared(folder.when)?.into_iter().map(|(owner, _)| owner).collect();
                items.extend(owners.into_iter().map(|owner| named(owner, Spot::SharedBy(owner))));
            }
            Spot::SharedBy(user) => {
                let shared =
                    self.shared(folder.when)?.into_iter().filter(|(owner, _)| *owner == user);
                items = self.grouped(folder, shared.map(|(_, found)| found).collect())?;
            }
            Spot::Shelf => items = self.shelf(folder)?,
            Spot::Folder(_) | Spot::File { .. } => {}
        }
        Ok(items)
    }

    /// What the user may read in folders that they may not, with its owner.
    #[expect(clippy::type_complexity, reason = "an owner beside what `grouped` takes")]
    fn shared(&self, when: When) -> Result<Vec<(UserId, (Vec<u8>, Found))>> {
        let mut shared = Vec::new();
        for row in self.rows.scan(&OWN_ACLS, &())? {
            let id = row?.0;
            let node = self
                .rules()
                .node(id)?
                .filter(|node| node.life == Life::Live || when == When::WithDeleted);
            let Some((name, found)) = self.readable(id, node)? else { continue };
            if let (Some(owner), Some(parent)) =
                (found.node.acl.as_ref().and_then(|acl| acl.owner), found.node.parent())
                && parent != Anchor::Outbox.of(owner)
                && self.right(parent)?.is_none()
            {
                shared.push((owner, (name, found)));
            }
        }
        Ok(shared)
    }

    /// The versions that the user wrote while losing the right to.
    fn shelf(&self, folder: &Item) -> Result<Vec<Item>> {
        let (mut items, mut taken) = (Vec::new(), BTreeSet::new());
        for row in self.rows.scan(&SHELVED, &self.me())?.rev() {
            let ((_, id, version), ()) = row?;
            // The file may since have got a name that the user cannot read.
            let past = self.rows.scan(&PASTS, &id)?.rev().map(|row| row.map(|(_, past)| past.link));
            let mut name = None;
            for link in
                self.rules().node(id)?.and_then(|node| node.link).map(Ok).into_iter().chain(past)
            {
                name = self.name(id, &link?)?;
                if name.is_some() {
                    break;
                }
            }
            let mut name = name.unwrap_or_else(|| id.to_string().into_bytes());
            if !taken.insert(name.clone()) {
                name = self.free_name(folder, &name, VersionId::of(version).short())?;
            }
            items.push(Item::new(
                join(&folder.path, &name),
                Spot::File { node: id, version, aside: true },
                folder.when,
            ));
        }
        Ok(items)
    }

    /// How many versions are on the user's shelf.
    pub fn shelved(&self) -> Result<usize> {
        Ok(self.rows.scan(&SHELVED, &self.me())?.count())
    }

    /// The live rnode `id`, if the user may read it. A parcel's path is its name alone.
    pub fn locate(&self, id: NodeId) -> Result<Option<Item>> {
        let node = self.rules().node(id)?.filter(|node| node.life == Life::Live);
        if id == NodeId::ROOT {
            return Ok(Some(self.root(When::Now)));
        }
        let Some(node) = node.filter(|_| self.right(id).is_ok_and(|right| right.is_some())) else {
            return Ok(None);
        };
        let owner = self.rules().acl(id)?.owner;
        let under = |top: &[u8]| {
            join(
                top,
                owner.map(|owner| self.roster().user_name(owner)).unwrap_or_default().as_bytes(),
            )
        };
        let folder = match node.parent() {
            None => return Ok(Some(Item::new(under(b"/home"), Spot::Folder(vec![id]), When::Now))),
            Some(parent) if owner.is_some_and(|owner| parent == Anchor::Outbox.of(owner)) => {
                Vec::new()
            }
            Some(parent) => {
                self.locate(parent)?.map_or_else(|| under(b"/shared"), |folder| folder.path)
            }
        };
        let Some((name, found)) = self.readable(id, Some(node))? else { return Ok(None) };
        Ok(self
            .items(&Item::new(folder, Spot::Shared, When::Now), &name, vec![found], false)?
            .into_iter()
            .next())
    }

    /// Up to `limit` files of the user's that have concurrent versions.
    pub fn conflicts(&self, limit: usize) -> Result<Vec<Item>> {
        let found = self
            .rows
            .scan(&CONFLICTS, &())?
            .filter_map(|row| row.and_then(|(id, ())| self.locate(id)).transpose());
        found.take(limit).collect()
    }

    /// The team's pushes whose rnode is live and open to the recipient.
    pub fn pushes(&self) -> Result<Vec<Push>> {
        let mut pushes = Vec::new();
        for row in self.rows.scan(&PUSHES, &())? {
            let ((id, to), push) = row?;
            let Some(node) = self.rules().node(id)?.filter(|node| node.life == Life::Live) else {
                continue;
            };
            if self.rules().acl(id)?.right(to).is_some() {
                pushes.push(Push {
                    node: id,
                    from: push.by.user,
                    by: push.by.device,
                    to,
                    time: push.time,
                    ttl: Duration::from_millis(push.ttl_ms),
                    priority: push.priority,
                    parcel: node.parent() == Some(Anchor::Outbox.of(push.by.user)),
                    lamport: push.stamp.lamport.0,
                });
            }
        }
        Ok(pushes)
    }

    /// Visits the packs of the current versions that `push` covers, each with the device that
    /// should send it: the one that pushed or, for a later version, the one that wrote it. A pack
    /// may come more than once. This needs no key.
    pub fn each_pushed(&self, push: &Push, mut visit: impl FnMut(PackId, DeviceId)) -> Result<()> {
        let mut levels = Vec::new();
        let mut next = Some(push.node);
        while let Some(id) = next {
            let node = self.rules().node(id)?;
            if let Some(node) =
                node.filter(|node| node.acl.as_ref().is_none_or(|acl| acl.right(push.to).is_some()))
            {
                for head in &node.heads {
                    let Some(row) = self.rows.get(&VERSIONS, &(id, head.version))? else {
                        continue;
                    };
                    let sender = if head.version.lamport.0 < push.lamport {
                        push.by
                    } else {
                        row.author.device
                    };
                    row.sealed.packs.iter().for_each(|(pack, _)| visit(*pack, sender));
                }
                if node.folder {
                    levels.push(self.rows.scan(&CHILDREN, &(id, false))?);
                }
            }
            next = None;
            while next.is_none()
                && let Some(level) = levels.last_mut()
            {
                next = level.next().transpose()?.map(|(key, ())| key.3);
                if next.is_none() {
                    levels.pop();
                }
            }
        }
        Ok(())
    }
}
