//! Following files and folders that were moved, so that they keep their history and send nothing.

use packmule_bundle::Hash;
use packmule_directory::{Editor, Item, NodeId};
use packmule_env::fs::{self, Metadata};

use super::{
    hints::Hint,
    job::{Job, absent_if_refused},
    volume,
};
use crate::api::{RawPath, Result};

/// The item in the backup that the local file or folder at `path` was moved from, if any.
pub(super) fn origin(job: &Job, path: &RawPath, found: &Metadata) -> Result<Option<Item>> {
    let identity = volume::identity(found);
    let Some(node) = job.index.node(identity)? else { return Ok(None) };
    let item =
        job.watches.local.replica.read_blocking(|view| absent_if_refused(view.locate(node)))?;
    let Some(item) = item.flatten().filter(|item| item.is_folder() == found.is_dir()) else {
        return Ok(None);
    };
    let Some(old) = job.path_of(&item).filter(|old| !old.is_empty() && old != path) else {
        return Ok(None);
    };
    let lower = |path: &RawPath| fs::names::fold(path.as_bytes());
    let has_left = match fs::symlink_metadata(job.local(&old)) {
        Err(error) => super::prune::is_absence(&error),
        // Some file systems find a name in any case, or either Unicode form.
        Ok(there) if volume::identity(&there) == identity => {
            lower(&old) == lower(path) && (found.is_dir() || found.nlink() == 1)
        }
        // If a new file has the old name, the history stays with that name, because editors save by
        // renaming the old file away.
        Ok(there) => found.is_dir() || there.is_dir(),
    };
    Ok(has_left.then_some(item))
}

/// Moves `node` to `path`, and says whether it could. If not, it is stored there afresh.
pub(super) fn apply(job: &Job, editor: &mut Editor, node: NodeId, path: &RawPath) -> Result<bool> {
    let to = job.in_tree(path);
    job.target.check(&editor.view())?;
    let mut attempt = || {
        let view = editor.view();
        let Some(item) = view.locate(node)? else { return Ok(false) };
        let folder = editor.make_folders(to.parent().as_bytes())?;
        editor.rename(&item, &folder, to.name()).map(|()| true)
    };
    Ok(absent_if_refused(attempt())? == Some(true))
}

/// Moves the folder `origin` to `path`. A folder that is `in_the_way` is renamed. The next scan
/// then either finds where it was moved to, or deletes it.
pub(super) fn folder(
    job: &Job,
    origin: &Item,
    path: &RawPath,
    in_the_way: Option<&Item>,
) -> Result<()> {
    let (Some(from), Some(&node)) = (job.path_of(origin), origin.nodes().first()) else {
        return Ok(());
    };
    if path.below(&from).is_some() {
        return Ok(());
    }
    let aside = in_the_way.and_then(|item| item.nodes().first()).map(|&other| {
        let (stem, id) =
            (&path.name()[..path.name().len().min(200)], Hash::of(other.as_bytes()).short());
        (other, path.parent().join([stem, b".replaced-", id.as_bytes()].concat()))
    });
    job.watches.local.replica.edit_blocking(|editor| {
        aside.iter().try_for_each(|(other, to)| apply(job, editor, *other, to).map(drop))?;
        apply(job, editor, node, path)
    })?;
    // Something else may have the old name by now.
    for path in aside.map(|(_, path)| path).into_iter().chain([from]) {
        job.watch.hints.event(path, Hint { deep: true, ..Hint::default() });
    }
    Ok(())
}
