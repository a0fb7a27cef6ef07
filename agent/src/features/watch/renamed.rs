//! A watched folder that is added again under a new name keeps its backup and its history.

use packmule_directory::db::Db;
use packmule_env::fs;

use super::{Watches, check_place, list::Settings, volume};
use crate::{
    api::{NewWatch, RawPath, Result},
    files::change,
};

/// The watch whose folder is now the one that `new` names, and that folder's real path.
pub(super) fn find(watches: &Watches, new: &NewWatch) -> Option<(Settings, RawPath)> {
    let dir = fs::canonicalize(&new.dir).ok()?;
    check_place(watches.local.home.path(), &dir).ok()?;
    // Without a time of birth, the identity could be that of a deleted folder or another drive's.
    let found = fs::metadata(&dir).ok().filter(|found| found.created().is_ok())?;
    let (identity, dir, all) = (volume::identity(&found), dir.as_path().into(), watches.list.all());
    let absolute = |path| watches.local.replica.read_blocking(|view| change::absolute(view, path));
    let is_old = |old: &&Settings| {
        old.found == Some(identity)
            && !fs::exists(&old.dir)
            && new.path.as_ref().is_none_or(|path| absolute(path).is_ok_and(|it| it == old.path))
    };
    let old = all.iter().find(is_old).filter(|_| all.iter().all(|other| other.dir != dir))?;
    Some((old.clone(), dir))
}

/// Gives the stopped watch `old` the folder `dir`.
pub(super) fn follow(watches: &Watches, old: &Settings, dir: RawPath) -> Result<Settings> {
    let (home, new) = (watches.local.home.path(), Settings { dir, ..old.clone() });
    let (from, to) = (old.index_path(home), new.index_path(home));
    Db::remove(&to)?;
    // A watch that loses its index only reads its files once more.
    _ = fs::rename(&from, &to);
    Db::remove(&from)?;
    watches.list.replace(&old.dir, new.clone())?;
    Ok(new)
}
