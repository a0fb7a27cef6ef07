//! What a write was based on. A current version that it had not seen stays, as a conflict.

use packmule_bundle::Hash;
use packmule_directory::{Editor, Error as TreeError, Item, Version, VersionId, View};

use super::{Description, find, found::digest_of};
use crate::api::{Entry, Error, ErrorKind, Mtime, RawPath, Result};

/// What the writer of a new version had before.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Base {
    /// Nothing is said, so the write replaces whatever is there.
    Any,
    /// This version of the file, or none.
    Version(Option<VersionId>),
    /// A version with this content.
    Content(Hash),
}

fn digest(view: &View, version: &Version) -> Option<Hash> {
    digest_of(&Description::open(view, version).ok()?.form)
}

impl Base {
    /// The current versions of `file` that a write of the content `new` must not supersede.
    pub(crate) fn unseen(
        self,
        view: &View,
        file: &Item,
        new: Option<Hash>,
    ) -> Result<Vec<Version>, TreeError> {
        let mut versions = view.current_versions(file)?;
        let seen = match self {
            Self::Any => return Ok(Vec::new()),
            Self::Content(digest) => Some(digest),
            Self::Version(None) => None,
            Self::Version(Some(base)) if versions.iter().all(|it| it.id == base) => {
                return Ok(Vec::new());
            }
            Self::Version(Some(base)) => {
                versions.retain(|version| version.id != base);
                let mut all = view.versions(file)?;
                let base = all.find(|it| it.as_ref().map_or(true, |it| it.id == base));
                base.transpose()?.and_then(|base| digest(view, &base))
            }
        };
        // A version that differs only in its mode or time is not worth a conflict.
        versions.retain(|it| digest(view, it).is_none_or(|it| ![seen, new].contains(&Some(it))));
        Ok(versions)
    }

    /// Makes a move that may put the content of `from` in place of the file at `to`.
    pub(crate) fn guard_move(
        self,
        editor: &mut Editor,
        (from, to): (&RawPath, &RawPath),
        make: impl FnOnce(&mut Editor) -> Result<Entry>,
    ) -> Result<Entry> {
        let view = editor.view();
        let (source, target) = (find(&view, &from.into())?, find(&view, &to.into()).ok());
        let unseen = target.map(|it| self.unseen(&view, &it.item, source.digest())).transpose()?;
        let entry = make(editor)?;
        let (view, Self::Content(seen)) = (editor.view(), self) else { return Ok(entry) };
        let file = find(&view, &(&entry.path).into())?.item;
        // It was only renamed, or is the side of a conflict that the user has chosen.
        if file.is_folder() || file.nodes() == source.item.nodes() {
            return Ok(entry);
        }
        let mut unseen = match unseen {
            Some(unseen) => unseen,
            // The program had moved the old file aside, and that has come back as history.
            None => Vec::from_iter(view.versions(&file)?.nth(1).transpose()?),
        };
        unseen.retain(|version| {
            file.nodes() == [version.node]
                && ![Some(seen), source.digest()].contains(&digest(&view, version))
        });
        editor.keep_beside(&file, &unseen).map(|()| entry).map_err(Error::from)
    }
}

/// What to tell a user whose write of `new`, a file last modified at `mtime`, replaces the current
/// versions of `file`: each side of a conflict, and a version from another device that is newer.
pub(super) fn replaced(
    view: &View,
    file: &Item,
    (new, mtime): (Option<Hash>, Option<Mtime>),
) -> Result<Vec<Error>, TreeError> {
    let (versions, path) = (view.current_versions(file)?, RawPath::from(file.path()));
    let is_conflict = versions.len() > 1;
    let is_newer = |version: &Version, mtime: Mtime| {
        let theirs = Description::open(view, version).ok().and_then(|it| it.attributes().mtime);
        let written = mtime.s.saturating_mul(1000).saturating_add((mtime.ns / 1_000_000).into());
        version.device != view.device() && (theirs > Some(mtime) || version.time > written)
    };
    let told = versions.iter().filter(|version| {
        (is_conflict || mtime.is_some_and(|mtime| is_newer(version, mtime)))
            && digest(view, version) != new
    });
    let tell = |version: &Version| {
        let (id, by) = (version.id, view.roster().user_name(version.user));
        let what = match is_conflict {
            true => format!("the conflict at {path} is resolved, and {by}'s version is replaced"),
            false => format!("{path} had a newer version by {by}, which is replaced"),
        };
        Error::new(ErrorKind::Exists, format!("{what}; `packmule get --version {id}` fetches it"))
    };
    Ok(told.map(tell).collect())
}
