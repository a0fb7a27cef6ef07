//! The tree's side of a two-way folder: its rows, under the names that they have on the disk.

use packmule_bundle::Hash;
use packmule_directory::{Item, NodeId, VersionId, View, When};

use super::names;
use crate::{
    api::{Mtime, RawPath, Result},
    features::watch::job::absent_if_refused,
    files::Found,
};

/// The versions of a file that a local one is compared with.
const RECENT_VERSIONS: usize = 64;

/// The name that `item` has in the tree, if it is a file that is listed under another because it
/// is in conflict.
pub(super) fn lost_name(view: &View, item: &Item) -> Result<Option<Vec<u8>>> {
    match item.nodes() {
        [node] if item.is_conflict() && !item.is_folder() => {
            Ok(view.own_name(*node)?.filter(|own| own != item.name()))
        }
        _ => Ok(None),
    }
}

pub(super) fn local_name(view: &View, item: &Item) -> Result<Vec<u8>> {
    let Some(name) = lost_name(view, item)? else { return Ok(item.name().into()) };
    let (Some(version), Some(folder)) = (view.version(item)?, folder_of(view, item)?) else {
        return Ok(item.name().into());
    };
    let (author, mut id) = (view.roster().user_name(version.user), version.id.short());
    loop {
        // An edited copy becomes a file of this name, and the conflict may outlast that.
        let local = names::conflict(&name, &author, version.time, &id);
        if id.len() > 32 || !view.is_name_taken(&folder, &local)? {
            return Ok(local);
        }
        id.push('x');
    }
}

fn folder_of(view: &View, item: &Item) -> Result<Option<Item>> {
    absent_if_refused(view.resolve(RawPath::from(item.path()).parent().as_bytes(), When::Now))
}

/// Finds where the tree lists rnodes, quickly if they come folder by folder, as their ids do.
pub(super) struct Places<'a> {
    view: &'a View<'a>,
    top: &'a Item,
    /// The folder of the latest rnode, and its row if it is in the two-way folder.
    latest: Option<(NodeId, Option<Item>)>,
}

impl<'a> Places<'a> {
    pub(super) fn new(view: &'a View<'a>, top: &'a Item) -> Self {
        Self { view, top, latest: None }
    }

    /// The paths in the two-way folder that the rows of `node` have, with their local names.
    pub(super) fn of(&mut self, node: NodeId) -> Result<Vec<RawPath>> {
        let Self { view, top, latest } = self;
        let Some(parent) = view.parent_of(node)? else { return Ok(Vec::new()) };
        if latest.as_ref().is_none_or(|(known, _)| *known != parent) {
            let is_inside = view.ancestry(parent)?.iter().any(|it| top.nodes().contains(&it.0));
            let folder = if is_inside { absent_if_refused(view.follow(parent))? } else { None };
            *latest = Some((parent, folder.flatten()));
        }
        let Some((_, Some(folder))) = latest else { return Ok(Vec::new()) };
        let Some(path) = RawPath::from(folder.path()).below(&top.path().into()) else {
            return Ok(Vec::new());
        };
        let place = |row: &Item| Ok(path.join(local_name(view, row)?));
        view.rows_of(folder, node)?.iter().map(place).collect()
    }
}

/// Whether `item` is still listed just so.
pub(super) fn is_current(view: &View, item: &Item) -> Result<bool> {
    let (Some(folder), Some(node)) = (folder_of(view, item)?, item.nodes().first()) else {
        return Ok(false);
    };
    Ok(view.rows_of(&folder, *node)?.contains(item))
}

/// Whether `found` has lost its name to a file with the same content and the same readers.
pub(super) fn is_duplicate(view: &View, found: &Found) -> Result<bool> {
    let Some(name) = lost_name(view, &found.item)? else { return Ok(false) };
    let Some(folder) = folder_of(view, &found.item)? else { return Ok(false) };
    let Some(other) = absent_if_refused(view.child(&folder, &name))?.flatten() else {
        return Ok(false);
    };
    let same_access = view.acl(&other)?.0 == view.acl(&found.item)?.0;
    Ok(same_access
        && found.digest().is_some()
        && Found::new(view, other)?.digest() == found.digest())
}

/// The digests of the versions of `item` with this size and time, back to the version `until`.
pub(super) fn earlier_digests(
    view: &View,
    item: &Item,
    until: Option<VersionId>,
    (size, mtime): (u64, Mtime),
) -> Result<Vec<Hash>> {
    let mut digests = Vec::new();
    for version in view.versions(item)?.take(RECENT_VERSIONS) {
        let version = version?;
        if Some(version.id) == until {
            break;
        } else if version.size == size && !view.is_shelved(version.node, version.id)? {
            let found = Found::of_version(view, item.clone(), Some(version));
            digests.extend(found.digest().filter(|_| found.entry().mtime == Some(mtime)));
        }
    }
    Ok(digests)
}
