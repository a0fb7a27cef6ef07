//! From rnodes that have one name to items that each have their own.

use std::{cmp::Reverse, sync::Arc};

use packmule_bundle::Hash;

use super::{Item, Spot, VersionId, View, When};
use crate::{
    Error, NodeId,
    error::Result,
    keys::{KeyRef, Purpose},
    tree::{Life, Link, MAX_NAME, Node},
};

/// The folders in `/` that are not rnodes.
pub(crate) const RESERVED: [&[u8]; 3] = [b"home", b"shared", b"shelved"];
pub(super) const SUFFIX: &[u8] = b".conflict-";

pub(crate) fn check_name(name: &[u8]) -> Result<&[u8]> {
    if matches!(name, b"" | b"." | b"..")
        || name.len() > MAX_NAME
        || name.contains(&b'/')
        || name.contains(&0)
    {
        let shown = String::from_utf8_lossy(&name[..name.len().min(MAX_NAME)]);
        return Err(Error::Invalid(format!(
            "{shown:?} cannot be a name; use 1 to {MAX_NAME} bytes without / or NUL"
        )));
    }
    Ok(name)
}

pub(crate) fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    [folder.strip_suffix(b"/").unwrap_or(folder), b"/", name].concat()
}

/// `map.png` as `map.conflict-1a2b3c4d.png`, which programs still open.
fn with_suffix(name: &[u8], id: &str) -> Vec<u8> {
    let dot = name
        .iter()
        .rposition(|byte| *byte == b'.')
        .filter(|dot| *dot > 0 && name.len() - dot <= 16);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let mut room = stem.len().min(MAX_NAME - SUFFIX.len() - id.len() - extension.len());
    // Cut between characters, if the name is UTF-8.
    while room > 0 && stem.get(room).is_some_and(|byte| byte & 0xc0 == 0x80) {
        room -= 1;
    }
    [&stem[..room], SUFFIX, id.as_bytes(), extension].concat()
}

/// An rnode that the user may read, as it was at the time looked at.
pub(super) struct Found {
    pub(super) id: NodeId,
    pub(super) node: Arc<Node>,
}

impl View<'_> {
    /// The name in `link`, if this device has the key. A writer can seal any bytes as a name, so
    /// one that could lead out of its folder is replaced.
    pub(super) fn name(&self, id: NodeId, link: &Link) -> Result<Option<Vec<u8>>> {
        let name = self.unseal(KeyRef(id, link.key), Purpose::Name(id), &link.sealed)?;
        Ok(name.map(|name| {
            if check_name(&name).is_ok() { name } else { format!("unnamed-{id}").into_bytes() }
        }))
    }

    /// The name that `id` has, without any suffix that a listing adds.
    pub fn own_name(&self, id: NodeId) -> Result<Option<Vec<u8>>> {
        let node = self.rules().shared(id)?;
        node.as_ref().and_then(|node| node.link.as_ref()).map_or(Ok(None), |it| self.name(id, it))
    }

    /// The items for the rnodes that have `name` in `folder`. The first gets the name itself,
    /// unless that is `taken`. Among live ones that is the one with the fewest readers, so that no
    /// clock can send writes that were meant for a private folder to an open one.
    pub(super) fn items(
        &self,
        folder: &Item,
        name: &[u8],
        found: Vec<Found>,
        taken: bool,
    ) -> Result<Vec<Item>> {
        let taken = taken || folder.nodes() == [NodeId::ROOT] && RESERVED.contains(&name);
        let (mut ranked, is_clash) = (Vec::new(), found.len() > 1);
        for found in found {
            let (id, node) = (found.id, &found.node);
            let (deleted, readers) = match node.life {
                Life::Deleted(time) => (Some(Reverse(time)), 0),
                _ if is_clash => (None, self.rules().acl_for(node)?.breadth()),
                _ => (None, 0),
            };
            ranked
                .push(((deleted.is_some(), !node.folder, deleted, readers, node.named, id), found));
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        let mut items: Vec<(Item, Option<&Node>)> = Vec::new();
        for (_, Found { id, node }) in &ranked {
            let twin = items.iter_mut().find(|(_, other)| {
                node.folder
                    && other.is_some_and(|other| {
                        (&other.acl, &other.shares) == (&node.acl, &node.shares)
                    })
            });
            if let Some((Item { spot: Spot::Folder(nodes), .. }, _)) = twin {
                nodes.push(*id);
                continue;
            }
            let spots = match node.folder {
                true => vec![(Spot::Folder(vec![*id]), node.life != Life::Live)],
                false => self.shown_versions(*id, node, folder.when)?,
            };
            let has_sides = spots.iter().filter(|(_, deleted)| !deleted).count() > 1;
            for (spot, deleted) in spots {
                let plain = items.is_empty() && !taken;
                let name = match spot {
                    _ if plain => name.to_vec(),
                    Spot::File { version, aside: true, .. } => {
                        self.free_name(folder, name, VersionId::of(version).short())?
                    }
                    _ => self.name_aside(folder, name, *id)?,
                };
                let conflict = !deleted && (has_sides || !plain);
                let item = Item {
                    path: join(&folder.path, &name),
                    spot,
                    when: folder.when,
                    deleted,
                    conflict,
                };
                items.push((item, node.folder.then_some(node)));
            }
        }
        Ok(items.into_iter().map(|(item, _)| item).collect())
    }

    /// What the rnode `id` is listed as while another has its `name`.
    pub(crate) fn name_aside(&self, folder: &Item, name: &[u8], id: NodeId) -> Result<Vec<u8>> {
        self.free_name(folder, name, Hash::of(id.as_bytes()).short())
    }

    /// Whether an rnode in `folder` has `name` as its own, and not only in listings.
    pub fn is_name_taken(&self, folder: &Item, name: &[u8]) -> Result<bool> {
        Ok(!self.tagged(folder, name)?.is_empty())
    }

    /// `name` with a suffix. A restored folder that is stored again has real files named so.
    pub(crate) fn free_name(&self, folder: &Item, name: &[u8], mut id: String) -> Result<Vec<u8>> {
        // Deleted ones count too, so that a row has one name with `--deleted` and without.
        let whole = Item { when: When::WithDeleted, ..folder.clone() };
        loop {
            let name = with_suffix(name, &id);
            if id.len() > 32
                || matches!(folder.when, When::At(_))
                || self.tagged(&whole, &name)?.is_empty()
            {
                return Ok(name);
            }
            id.push('x');
        }
    }
}
