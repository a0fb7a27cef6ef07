//! What lies outside the user's own folders: `/home`, `/shared` and `/shelved`.

use std::collections::BTreeSet;

use packmule_bundle::UserId;

use super::{Item, RESERVED, Spot, VersionId, View, When, join, names::Found};
use crate::{
    NodeId,
    error::Result,
    keys::KeyOrigin,
    tables::{CONFLICTS, OWN_ACLS, PASTS, SHELVED, VERSIONS},
    tree::{Anchor, Life},
};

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
                    if self.own_anchor(home).is_some() || self.right(home)?.is_some() {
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
            let Some((name, found)) = self.readable(id, node.map(Into::into))? else { continue };
            if let (Some(owner), Some(parent)) = (self.sharer(id)?, found.node.parent())
                && self.right(id)?.is_some()
                && parent != Anchor::Outbox.of(owner)
                && self.right(parent)?.is_none()
            {
                shared.push((owner, (name, found)));
            }
        }
        Ok(shared)
    }

    /// Under whose name `id` shows in `/shared`. What is open to the team has no owner, so a guest
    /// finds it under its creator.
    pub(super) fn sharer(&self, id: NodeId) -> Result<Option<UserId>> {
        match self.rules().acl(id)?.owner {
            None => Ok(self.rules().node(id)?.and_then(|node| node.creator)),
            owner => Ok(owner),
        }
    }

    /// The versions that the user wrote while losing the right to.
    fn shelf(&self, folder: &Item) -> Result<Vec<Item>> {
        let (mut items, mut taken) = (Vec::new(), BTreeSet::new());
        let mut shelved = Vec::new();
        for row in self.rows.scan(&SHELVED, &self.me())? {
            let ((_, id, version), ()) = row?;
            shelved.push((
                id,
                self.rows.get(&VERSIONS, &(id, version))?.map(|it| it.time),
                version,
            ));
        }
        // The newest gets the plain name. By stamp alone, that could be a compacted old version.
        shelved.sort_unstable();
        for (id, _, version) in shelved.into_iter().rev() {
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

    /// What lies under `folder` and is shut to `user` by an ACL that it got only after it was made.
    /// The folder's keys open the names and versions that it had until then.
    pub fn shut_too_late(&self, folder: &Item, user: UserId) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        for row in self.rows.scan(&OWN_ACLS, &())? {
            let id = row?.0;
            let Some(node) = self.rules().node(id)? else { continue };
            let Some((_, KeyOrigin::Derived(from))) = node.keys.first() else { continue };
            for &top in folder.nodes() {
                if self.rules().follows(from.0, top)? && self.rules().acl(id)?.right(user).is_none()
                {
                    items.extend(self.locate(id)?);
                }
            }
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
            return Ok((!self.is_guest()).then(|| self.root(When::Now)));
        }
        let Some(node) = node else { return Ok(None) };
        let acl = self.rules().acl_for(&node)?;
        if acl.right(self.me()).is_none() {
            return Ok(None);
        }
        let owner = acl.owner.or(node.creator);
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
        let Some((name, found)) = self.readable(id, Some(node.into()))? else { return Ok(None) };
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
}
