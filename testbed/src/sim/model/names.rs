//! Which files a command on a folder may have acted on.
//!
//! Users see no identity of a folder, and the command may have been concurrent with writes and
//! moves. So the model goes by names, and errs towards "may have".

use std::collections::BTreeSet;

use super::screen::{Screen, parent, plain_name};
use crate::sim::plan::Content;

/// What a command named.
#[derive(Clone, Debug, Default)]
pub(super) struct Reach {
    /// The versions that were listed there.
    pub(super) contents: BTreeSet<Content>,
    /// Its name if it is a folder, which is empty for `/`.
    pub(super) folder: Option<String>,
}

impl Reach {
    pub(super) fn of(screen: &Screen, path: &str) -> Self {
        let is_file = screen.row(path).is_some_and(|row| row.content.is_some());
        Self {
            contents: screen.within(path).flat_map(|row| &row.versions).copied().collect(),
            folder: (!is_file).then(|| folder_name(path)),
        }
    }
}

/// Users who chose one name get a suffix once they meet, so homes are compared without it.
fn folder_name(path: &str) -> String {
    plain_name(path).split('-').next().unwrap_or_default().into()
}

/// The names of the folders above `path`.
pub(super) fn above(path: &str) -> impl Iterator<Item = String> {
    parent(path).split('/').map(folder_name).filter(|name| !name.is_empty())
}

/// For the name of a folder, the names of folders that it may be or lie in.
#[derive(Default)]
pub(super) struct Folders(BTreeSet<(String, String)>);

impl Folders {
    pub(super) fn note_move(&mut self, from: &str, to: &str) {
        let (old, new) = (folder_name(from), folder_name(to));
        self.0.extend(above(to).chain([new.clone()]).map(|name| (old.clone(), name)));
        self.0.extend(above(from).chain([old]).map(|name| (new.clone(), name)));
    }

    /// What is shared is listed without the folders above it.
    pub(super) fn note_folder(&mut self, path: &str) {
        self.0.extend(above(path).map(|name| (folder_name(path), name)));
    }

    pub(super) fn may_lie_in(&self, seen_in: &BTreeSet<String>, folder: &str) -> bool {
        let mut names: BTreeSet<_> = seen_in.iter().collect();
        while let Some((_, more)) =
            self.0.iter().find(|(one, other)| names.contains(one) && !names.contains(other))
        {
            names.insert(more);
        }
        names.iter().any(|name| *name == folder)
    }
}
