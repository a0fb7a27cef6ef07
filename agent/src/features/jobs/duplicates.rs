//! Leaving one result where a task ran on two devices that could not hear each other.
//!
//! The two show as a conflict. Every device keeps the version with the lowest id, so any number of
//! them can do this at once and never remove both.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::ControlFlow,
};

use packmule_bundle::PackId;
use packmule_directory::{Editor, Item, NodeId, Version, VersionId, View};

use super::{progress::Progress, reach::Reach};
use crate::{api::Result, files::Found};

/// One row of a listing that is to go.
pub(super) struct Duplicate {
    folder: Item,
    version: Version,
    kept: Version,
}

/// The duplicates among the results of a job that can go now. For the others, the packs of the result
/// to keep are out of reach, and are added to `awaited`.
pub(super) fn find(
    view: &View,
    progress: &Progress,
    reach: &mut Reach,
    awaited: &mut BTreeSet<PackId>,
) -> Result<Vec<Duplicate>> {
    let mut parents = BTreeSet::<NodeId>::new();
    for (_, _, output) in progress.outputs() {
        parents.extend(view.ancestry(output.node)?.get(1).map(|(parent, _)| parent));
    }
    let mut duplicates = Vec::new();
    for parent in parents {
        let Some(folder) = view.follow(parent)?.filter(Item::is_folder) else { continue };
        let mut alike = BTreeMap::<_, BTreeMap<VersionId, Version>>::new();
        view.each(&folder, |item| -> Result<_> {
            let node = item.nodes().first().filter(|_| item.is_conflict());
            if let Some(name) = node.map(|node| view.own_name(*node)).transpose()?.flatten() {
                // The row that wins a clash of names is not marked as a conflict.
                for row in [Some(item), view.child(&folder, &name)?].into_iter().flatten() {
                    let found = Found::new(view, row)?;
                    if let Some((origin, version)) = found.origin().zip(found.version) {
                        alike
                            .entry((name.clone(), origin))
                            .or_default()
                            .insert(version.id, version);
                    }
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
        for mut versions in alike.into_values().filter(|versions| versions.len() > 1) {
            let Some((_, kept)) = versions.pop_first() else { continue };
            let packs = kept.packs.iter().map(|(pack, _)| *pack);
            if reach.has_all(packs.clone())? {
                let duplicate =
                    |version| Duplicate { folder: folder.clone(), version, kept: kept.clone() };
                duplicates.extend(versions.into_values().map(duplicate));
            } else {
                awaited.extend(packs);
            }
        }
    }
    Ok(duplicates)
}

impl Duplicate {
    /// Deletes it, if it still is one and this user may.
    pub(super) fn remove(&self, editor: &mut Editor) -> Result<()> {
        let kept = editor.view().version_by_id(self.kept.node, self.kept.id)?;
        if !kept.is_some_and(|(version, _)| version.current) {
            return Ok(());
        }
        for row in editor.view().rows_of(&self.folder, self.version.node)? {
            if editor.view().version(&row)?.is_some_and(|it| it.id == self.version.id) {
                return match editor.remove(&row, false) {
                    Err(packmule_directory::Error::Denied(_)) => Ok(()),
                    removed => Ok(removed?),
                };
            }
        }
        Ok(())
    }
}
