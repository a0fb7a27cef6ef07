//! The planner: from the local folder, the team's tree and the state at which they last agreed, to
//! the next steps. It does no I/O.
//!
//! It is given only the paths at which the three differ. Every step is safe on its own, so any
//! part of a plan may fail or be cut short by a crash, and the next plan starts from what is there.

mod moves;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashSet};

use packmule_bundle::Hash;
use packmule_directory::{NodeId, VersionId};
use serde::{Deserialize, Serialize};

pub(super) use self::moves::Move;
use crate::{
    api::{Mtime, RawPath},
    features::watch::volume::{Fingerprint, Identity},
};

/// A file, folder or symlink on the local disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Local {
    pub(super) folder: bool,
    pub(super) identity: Identity,
    /// With `None`, a file counts as changed.
    pub(super) fingerprint: Option<Fingerprint>,
    /// Of a file's content or a symlink's target, if it is known.
    pub(super) digest: Option<Hash>,
    pub(super) mode: u32,
    pub(super) mtime: Mtime,
    /// Whether it is an SQLite database, part of which is in other files.
    pub(super) database: bool,
    /// Whether it is a folder that a drive is mounted on.
    pub(super) mount: bool,
}

/// A file, folder or symlink in the team's tree.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Remote {
    pub(super) folder: bool,
    pub(super) node: NodeId,
    pub(super) version: Option<VersionId>,
    pub(super) digest: Option<Hash>,
    /// Whether it is a side of a conflict with the same content as the side that has the name.
    pub(super) duplicate: bool,
}

/// Both sides of a path, when they were last the same.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Agreed {
    pub(super) local: Local,
    pub(super) node: NodeId,
    pub(super) version: Option<VersionId>,
    /// The length of that version.
    pub(super) size: u64,
}

/// What must not be touched at a path, and under it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hold {
    #[default]
    Nothing,
    /// It is being written, or has only just gone. It may still be moved.
    Content,
    /// It is ignored, or one side cannot be looked at.
    All,
}

/// All that is known of one path.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Row {
    pub(super) agreed: Option<Agreed>,
    pub(super) local: Option<Local>,
    pub(super) remote: Option<Remote>,
    pub(super) hold: Hold,
    /// Whether the local file is an earlier version of the remote one, and later than any agreed.
    pub(super) outdated: bool,
}

/// By path below the two-way folder.
pub(super) type Rows = BTreeMap<RawPath, Row>;

/// What to do at one path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// Store the local side in place of the version `base`. Any other version stays, in conflict.
    Upload { base: Option<VersionId> },
    /// Put the remote side on the disk. A local file that it replaces is stored.
    Download,
    /// Delete a local file that is stored, or a folder if it is empty by then.
    DeleteLocal,
    /// The same in the tree.
    DeleteRemote,
    /// Delete the old local name of a file that was moved in the tree, but forget its row first. If
    /// a crash left the row, it could follow a move of its folder and have the file deleted there.
    DeleteMovedLocal,
    /// The same for the old name in the tree of a file that was moved on the disk.
    DeleteMovedRemote,
    /// Both sides have the same content. Take a new version's mode and time, and record that.
    Adopt,
    /// One side is a file and the other a folder. Give the local one another name.
    SetAside,
    /// Both sides are gone.
    Forget,
}

#[derive(Debug, PartialEq)]
pub(super) enum Plan {
    /// These come first, and then the paths are compared again.
    Moves(Vec<Move>),
    /// Each folder comes before what is in it.
    Actions(Vec<(RawPath, Action)>),
}

impl Row {
    /// Whether all three are the same, so that there is nothing to plan.
    pub(super) fn is_settled(&self) -> bool {
        match (self.agreed, self.local, self.remote) {
            (None, None, None) => true,
            (Some(_), Some(_), Some(_)) => !self.local_changed() && !self.remote_changed(),
            _ => false,
        }
    }

    pub(super) fn local_changed(&self) -> bool {
        let (Some(Agreed { local: old, .. }), Some(new)) = (self.agreed, self.local) else {
            return true;
        };
        match (old.folder, new.folder) {
            (true, true) => {
                (old.identity, old.mode, old.mount) != (new.identity, new.mode, new.mount)
            }
            (false, false) => new.fingerprint.is_none() || old.fingerprint != new.fingerprint,
            _ => true,
        }
    }

    pub(super) fn remote_changed(&self) -> bool {
        let both = self.agreed.zip(self.remote);
        both.is_none_or(|(old, new)| (old.node, old.version) != (new.node, new.version))
    }

    fn was_folder(&self) -> bool {
        self.agreed.is_some_and(|agreed| agreed.local.folder)
    }

    fn has_agreed_content(&self, digest: Option<Hash>) -> bool {
        digest.is_some() && self.agreed.is_some_and(|agreed| agreed.local.digest == digest)
    }
}

/// The folders above `path`, the nearest first, without the top.
pub(super) fn ancestors(path: &RawPath) -> impl Iterator<Item = RawPath> + use<> {
    std::iter::successors(Some(path.parent()), |path| Some(path.parent()))
        .take_while(|path| !path.is_empty())
}

/// The hold on `path`, or on a folder above it.
fn hold(rows: &Rows, path: &RawPath) -> Hold {
    let holds = ancestors(path).chain([path.clone()]).filter_map(|it| Some(rows.get(&it)?.hold));
    holds.max().unwrap_or_default()
}

/// The next steps.
pub(super) fn plan(rows: &Rows) -> Plan {
    let moves = moves::plan(rows);
    if !moves.is_empty() {
        return Plan::Moves(moves);
    }
    // From the bottom up, since a deleted folder comes back if anything in it has changed.
    let (mut actions, mut needed) = (BTreeMap::new(), HashSet::new());
    for (path, row) in rows.iter().rev().filter(|(path, _)| hold(rows, path) == Hold::Nothing) {
        let Some(action) = action(row, needed.contains(path)) else { continue };
        if matches!(action, Action::Upload { .. } | Action::Download) {
            needed.extend(ancestors(path));
        }
        actions.insert(path.clone(), action);
    }
    let has_place = |path: &RawPath, action: Action| {
        ancestors(path).all(|above| {
            let Some(row) = rows.get(&above) else { return true };
            actions.get(&above) != Some(&Action::SetAside)
                && match action {
                    Action::Upload { .. } => row.remote.is_none_or(|remote| remote.folder),
                    Action::Download => row.local.is_none_or(|local| local.folder),
                    _ => true,
                }
        })
    };
    let possible = actions.iter().filter(|(path, action)| has_place(path, **action));
    let mut actions = Vec::from_iter(possible.map(|(path, action)| (path.clone(), *action)));
    mark_moved(rows, &mut actions);
    Plan::Actions(actions)
}

/// Marks the deletions of files that live on at another path, to which they could not be moved.
fn mark_moved(rows: &Rows, actions: &mut [(RawPath, Action)]) {
    let on_disk: HashSet<_> = rows.values().filter_map(|row| Some(row.local?.identity)).collect();
    let in_tree: HashSet<_> = rows.values().filter_map(|row| Some(row.remote?.node)).collect();
    for (path, action) in actions {
        let agreed = rows.get(path).and_then(|row| row.agreed).filter(|it| !it.local.folder);
        let Some(Agreed { local, node, .. }) = agreed else { continue };
        match action {
            Action::DeleteLocal if in_tree.contains(&node) => *action = Action::DeleteMovedLocal,
            Action::DeleteRemote if on_disk.contains(&local.identity) => {
                *action = Action::DeleteMovedRemote;
            }
            _ => {}
        }
    }
}

/// `is_needed` says that something under this path is new or edited.
fn action(row: &Row, is_needed: bool) -> Option<Action> {
    // Whether a side may go, because the other has deleted it and it has nothing new.
    let may_go = |folder: bool, digest| match folder {
        true => row.was_folder() && !is_needed,
        false => row.has_agreed_content(digest),
    };
    let local_may_go = row.local.is_some_and(|it| may_go(it.folder, it.digest));
    let remote_may_go = row.remote.is_some_and(|it| {
        may_go(it.folder, it.digest) && row.agreed.is_some_and(|agreed| agreed.node == it.node)
    });
    Some(match (row.local, row.remote) {
        _ if row.is_settled() => return None,
        (None, None) => Action::Forget,
        (Some(_), None) if local_may_go => Action::DeleteLocal,
        (Some(_), None) => Action::Upload { base: None },
        (None, Some(remote)) if remote_may_go || remote.duplicate => Action::DeleteRemote,
        (None, Some(_)) => Action::Download,
        (Some(local), Some(remote)) => match (local.folder, remote.folder) {
            (true, true) => match row.agreed {
                Some(agreed) if !row.remote_changed() && agreed.local.mode != local.mode => {
                    Action::Upload { base: remote.version }
                }
                _ => Action::Adopt,
            },
            (false, false) => merge_files(row, local, remote),
            _ if local_may_go => Action::DeleteLocal,
            _ if remote_may_go => Action::DeleteRemote,
            _ => Action::SetAside,
        },
    })
}

fn merge_files(row: &Row, local: Local, remote: Remote) -> Action {
    let agreed = row.agreed.filter(|agreed| !agreed.local.folder);
    if local.digest.is_some() && local.digest == remote.digest {
        // SQLite sets the time of a database when it merely closes it.
        let has_new_attributes = agreed.is_some_and(|Agreed { local: old, .. }| {
            old.mode != local.mode || old.mtime != local.mtime && !local.database
        });
        return match has_new_attributes && !row.remote_changed() {
            true => Action::Upload { base: remote.version },
            false => Action::Adopt,
        };
    }
    if row.outdated || row.has_agreed_content(local.digest) {
        Action::Download
    } else if row.has_agreed_content(remote.digest) {
        Action::Upload { base: remote.version }
    } else {
        Action::Upload { base: agreed.and_then(|agreed| agreed.version) }
    }
}
