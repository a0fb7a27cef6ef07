//! Telling a private file from a new one, when its content is to be stored as another rnode.
//!
//! That happens to an editor's backup, to what is moved over another file, and to what was purged,
//! replaced or moved to a private place in the tree meanwhile.

use std::collections::HashMap;

use packmule_directory::{Acl, NodeId, View, When};

use super::{Job, compare::Seen, pass::Round, plan::ancestors};
use crate::{
    api::{RawPath, Result},
    features::watch::job::absent_if_refused,
    files::readers::Readers,
};

/// Notes what each moved file was. Its old name may lose its row before the new one can be stored.
pub(super) fn keep_origins(job: &Job, round: &Round) -> Result<()> {
    let agreed = round.iter().filter_map(|(path, seen)| Some((path, seen.row.agreed?)));
    let by_identity: HashMap<_, _> = agreed.map(|it| (it.1.local.identity, it)).collect();
    let moved = round.iter().filter_map(|(path, seen)| {
        by_identity.get(&seen.row.local?.identity).filter(|it| it.0 != path).copied()
    });
    job.index.keep_origins(&Vec::from_iter(moved))
}

/// Whether `seen` was another file or folder in the tree, which shuts out some who read at `path`.
/// `namesake` is one that it may have been, for all that the index says.
pub(super) fn was_private(
    job: &Job,
    path: &RawPath,
    seen: &Seen,
    namesake: Option<NodeId>,
) -> Result<bool> {
    let Some(local) = seen.row.local.filter(|it| !it.folder || seen.item.is_none()) else {
        return Ok(false);
    };
    let here = seen.row.agreed.map(|it| it.node).or(namesake);
    let mut origins = Vec::from_iter(here.map(|node| (node, path.clone())));
    origins.extend(job.index.origins_of(local.identity)?);
    origins.retain(|(origin, _)| seen.row.remote.is_none_or(|remote| remote.node != *origin));
    if origins.is_empty() {
        return Ok(false);
    }
    job.read(|view| {
        let readers = readers_at(job, view, path, seen)?;
        for (origin, from) in &origins {
            let limit = limit_of(job, view, *origin, from, path)?;
            if limit.is_some_and(|acl| !readers.are_among(&Readers::from(&acl))) {
                return Ok(true);
            }
        }
        Ok(false)
    })
}

/// Who reads what is stored at `path` with no ACL given.
fn readers_at(job: &Job, view: &View, path: &RawPath, seen: &Seen) -> Result<Readers> {
    let mut nearest = seen.item.clone();
    for folder in ancestors(path) {
        if nearest.is_none() {
            nearest = absent_if_refused(view.resolve(job.in_tree(&folder).as_bytes(), When::Now))?;
        }
    }
    Readers::of(view, nearest.as_ref().unwrap_or(&job.top))
}

/// The ACL that content keeps which was `origin`, at `from`, and is now at `to`.
fn limit_of(
    job: &Job,
    view: &View,
    origin: NodeId,
    from: &RawPath,
    to: &RawPath,
) -> Result<Option<Acl>> {
    let Some(parent) = view.parent_of(origin)? else { return Ok(None) };
    if from.parent() != to.parent() {
        let left = view.resolve(job.in_tree(&from.parent()).as_bytes(), When::WithDeleted);
        // The user has moved it out of the folder that it is in, and so gives up that one's ACL.
        if absent_if_refused(left)?.is_some_and(|folder| folder.nodes().contains(&parent)) {
            return Ok(view.own_acl(origin)?);
        }
    }
    Ok(Some(view.acl_of(origin)?))
}
