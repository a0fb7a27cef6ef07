//! What differs between two states of a tree.

use std::{collections::BTreeMap, ops::ControlFlow};

use packmule_directory::{Item, View, When};

use super::Found;
use crate::api::{Change, ChangeKind, Error, ErrorKind, RawPath, Result};

/// Rows that are compared in one view of the directory.
const BATCH: usize = 256;

/// What had one path in the earlier state, and in the later.
type Pair = [Option<Item>; 2];

/// Goes through both states by name, each folder before what is in it.
pub(crate) struct Diff {
    /// In reverse order, so that the next can be popped.
    due: Vec<Pair>,
}

impl Diff {
    pub(crate) fn new(view: &View, path: &RawPath, states: [When; 2]) -> Result<Self> {
        let [then, now] = states.map(|when| match view.resolve(path.as_bytes(), when) {
            Err(packmule_directory::Error::NotFound(_)) => Ok(None),
            found => found.map(Some),
        });
        match [then?, now?] {
            [None, None] => {
                Err(Error::new(ErrorKind::NotFound, format!("{path} did not exist at either time")))
            }
            pair => Ok(Self { due: vec![pair] }),
        }
    }

    /// The next changes, which may be none, or `None` at the end.
    pub(crate) fn next(&mut self, view: &View) -> Result<Option<Vec<Change>>> {
        let mut changes = Vec::new();
        for nth in 0..BATCH {
            let Some(pair) = self.due.pop() else { return Ok((nth > 0).then_some(changes)) };
            self.enter(view, &pair)?;
            let [then, now] = pair.map(|item| item.map(|it| Found::new(view, it)).transpose());
            match (then?, now?) {
                (Some(then), Some(now)) if then.item.is_folder() == now.item.is_folder() => {
                    let facts = |it: &Found| (it.digest(), it.entry().mode);
                    if !now.item.is_folder() && facts(&then) != facts(&now) {
                        changes.push(describe(view, &now, ChangeKind::Modified));
                    }
                }
                (then, now) => {
                    changes.extend(then.map(|it| describe(view, &it, ChangeKind::Deleted)));
                    changes.extend(now.map(|it| describe(view, &it, ChangeKind::Added)));
                }
            }
        }
        Ok(Some(changes))
    }

    fn enter(&mut self, view: &View, pair: &Pair) -> Result<()> {
        let mut inside = BTreeMap::<_, Pair>::new();
        for (side, folder) in pair.iter().enumerate() {
            let Some(folder) = folder.as_ref().filter(|it| it.is_folder()) else { continue };
            view.each(folder, |item| {
                let pair = inside.entry(item.name().to_vec()).or_default();
                pair[side] = Some(item);
                Ok::<_, Error>(ControlFlow::Continue(()))
            })?;
        }
        self.due.extend(inside.into_values().rev());
        Ok(())
    }
}

fn describe(view: &View, found: &Found, kind: ChangeKind) -> Change {
    let mut change = Change::new(found.path(), kind, found.item.is_folder());
    let Some(version) = found.version.as_ref().filter(|_| !change.folder) else { return change };
    change.version = Some(version.id);
    match kind {
        ChangeKind::Deleted => change,
        _ => change.by(view.roster(), version.user, version.device, version.time),
    }
}
