//! Finding what was moved, so that it keeps its history and its ACL, and nothing is sent.
//!
//! A move that is not found, or cannot be made, is planned as a new file and a deletion.

use std::collections::{HashMap, HashSet};

use packmule_bundle::Hash;

use super::{Agreed, Hold, Row, Rows, ancestors, hold};
use crate::api::RawPath;

/// Gives what was agreed at `from` the path `to`, on the side that does not have it there.
#[derive(Clone, Debug, PartialEq)]
pub(in super::super) struct Move {
    pub(in super::super) from: RawPath,
    pub(in super::super) to: RawPath,
    /// Where it is on the disk, unless that is `to`.
    pub(in super::super) local: Option<RawPath>,
    /// Where it is in the tree, unless that is `to`.
    pub(in super::super) remote: Option<RawPath>,
}

impl Move {
    pub(in super::super) fn paths(&self) -> impl Iterator<Item = &RawPath> {
        [&self.from, &self.to].into_iter().chain(&self.local).chain(&self.remote)
    }
}

/// Moves that can be made in any order.
pub(super) fn plan(rows: &Rows) -> Vec<Move> {
    let (mut by_identity, mut by_node) = (HashMap::new(), HashMap::new());
    for (path, row) in rows {
        let agreed = row.agreed.map(|agreed| (agreed.local.identity, agreed.node));
        if let Some(local) = row.local.filter(|it| agreed.is_none_or(|old| old.0 != it.identity)) {
            by_identity.insert((local.folder, local.identity), path);
        }
        if let Some(remote) = row.remote.filter(|it| agreed.is_none_or(|old| old.1 != it.node)) {
            by_node.insert(remote.node, path);
        }
    }
    let (mut folders, mut files, mut clearing) = (Vec::new(), Vec::new(), Vec::new());
    for (from, row) in rows {
        let Some(Agreed { local: old, node, .. }) = row.agreed else { continue };
        // If a new file has the old name, the history stays with that name, because editors save by
        // renaming the old file away. A folder is followed wherever it goes.
        let place = |here: Option<(bool, bool)>, elsewhere: Option<&&'_ RawPath>| match here {
            Some((folder, is_same)) if folder == old.folder => match elsewhere {
                Some(path) if folder && !is_same => Some((*path).clone()),
                _ => Some(from.clone()),
            },
            _ => elsewhere.map(|path| (*path).clone()),
        };
        let local = row.local.map(|it| (it.folder, it.identity == old.identity));
        let remote = row.remote.map(|it| (it.folder, it.node == node));
        // A move beats a delete: the side that remains is planned as new.
        let (Some(local), Some(remote)) = (
            place(local, by_identity.get(&(old.folder, old.identity))),
            place(remote, by_node.get(&node)),
        ) else {
            continue;
        };
        // If both sides have moved it, the tree decides.
        let to = if remote != *from { remote.clone() } else { local.clone() };
        let [local, remote] = [local, remote].map(|path| Some(path).filter(|path| *path != to));
        let found = Move { from: from.clone(), to, local, remote };
        if found.to == *from || !has_way(rows, &found) {
            continue;
        } else if is_free(rows, &found) {
            if old.folder { &mut folders } else { &mut files }.push(found);
        } else if old.folder && found.remote.is_some() {
            clearing.extend(clear_way(rows, &found.to));
        }
    }
    // What is moved into a folder that has to make way would go along with it.
    folders.retain(|found| clearing.iter().all(|it: &Move| found.to.below(&it.from).is_none()));
    let first = [folders, clearing, files].into_iter().find(|moves| !moves.is_empty());
    independent(first.unwrap_or_default())
}

/// Whether nothing forbids the move, leaving aside what has its new path now.
fn has_way(rows: &Rows, found: &Move) -> bool {
    let Move { from, to, local, remote } = found;
    let is_file_in_way = |row: &Row| {
        local.is_some() && row.local.is_some_and(|it| !it.folder)
            || remote.is_some() && row.remote.is_some_and(|it| !it.folder)
    };
    let is_agreed = |path: &RawPath| rows.get(path).is_some_and(|row| row.agreed.is_some());
    found.paths().all(|path| hold(rows, path) < Hold::All)
        && [from].into_iter().chain(local).chain(remote).all(|source| to.below(source).is_none())
        && local.as_ref().is_none_or(|local| local == from || !is_agreed(local))
        && !ancestors(to).any(|above| rows.get(&above).is_some_and(is_file_in_way))
}

fn is_free(rows: &Rows, Move { from, to, local, remote }: &Move) -> bool {
    rows.get(to).is_some_and(|row| {
        row.agreed.is_none()
            && from.below(to).is_none()
            && (local.is_none() || row.local.is_none())
            && (remote.is_none() || row.remote.is_none())
    })
}

/// Renames the folder in the tree whose place on the disk another has taken. The next plan finds
/// where it has gone, or deletes it.
fn clear_way(rows: &Rows, path: &RawPath) -> Option<Move> {
    let row = rows.get(path)?;
    let node = row.agreed.filter(|it| it.local.folder && !row.remote_changed())?.node;
    let (stem, id) = (&path.name()[..path.name().len().min(200)], Hash::of(node.as_bytes()));
    let to = path.parent().join([stem, b".replaced-", id.short().as_bytes()].concat());
    (!rows.contains_key(&to)).then(|| Move {
        from: path.clone(),
        to,
        local: None,
        remote: Some(path.clone()),
    })
}

/// Leaves out each move that has a path at, above or under that of an earlier one.
fn independent(moves: Vec<Move>) -> Vec<Move> {
    let (mut taken, mut above_taken) = (HashSet::new(), HashSet::new());
    let is_apart = |found: &Move| {
        let meets = |path: &RawPath| {
            taken.contains(path)
                || above_taken.contains(path)
                || ancestors(path).any(|above| taken.contains(&above))
        };
        let is_apart = !found.paths().any(meets);
        taken.extend(found.paths().cloned());
        above_taken.extend(found.paths().flat_map(ancestors));
        is_apart
    };
    moves.into_iter().filter(is_apart).collect()
}
