//! Carrying out a plan. A step that fails is reported or tried again, and the others go on.

use std::{io, time::Duration};

use packmule_directory::{Editor, Item};
use packmule_env::fs;

use super::{
    Job,
    agreed::Update,
    compare::Seen,
    disk::{self, Disk, Refusal},
    download, names,
    pass::{Pass, Round},
    plan::{Action, Local, Move},
    remote,
    upload::{self, Upload},
};
use crate::{
    api::{Attributes, Error, ErrorKind, RawPath, Result},
    features::watch::hints::SETTLE,
    files::{access, change},
};

/// The inner error is about one path. The outer one ends the pass.
pub(super) fn refusable<T>(result: Result<T, packmule_directory::Error>) -> Result<Result<T>> {
    use packmule_directory::Error::{Damaged, Io, Locked};
    match result {
        Err(error @ (Io(_) | Damaged(_) | Locked)) => Err(error.into()),
        result => Ok(result.map_err(Error::from)),
    }
}

/// Says whether any of `moves` has changed the paths.
pub(super) fn moves(pass: &mut Pass, round: &Round, moves: &[Move]) -> Result<bool> {
    let (job, mut disk, mut updates) = (pass.job, Disk::new(pass.job), Vec::new());
    let in_tree = |editor: &mut Editor, Move { to, remote, .. }: &Move| {
        let item = remote.as_ref().and_then(|path| round.get(path)?.item.as_ref());
        item.map_or(Ok(Ok(true)), |item| move_remote(job, editor, item, to))
    };
    let outcomes: Vec<_> = match moves.iter().any(|it| it.remote.is_some()) {
        true => job.edit(|editor| moves.iter().map(|it| in_tree(editor, it)).collect())?,
        false => moves.iter().map(|_| Ok(true)).collect(),
    };
    for (step @ Move { from, to, local, .. }, outcome) in moves.iter().zip(outcomes) {
        let on_disk = local.as_ref().and_then(|path| Some((path, round.get(path)?)));
        match (outcome, on_disk.map(|(path, seen)| (path, disk.rename(path, seen, to)))) {
            (Ok(false), _) => step.paths().for_each(|path| pass.again(path, SETTLE)),
            (Ok(true), Some((path, Err(refusal)))) => {
                refusal.handle(pass, path, &format!("move to {to} the file or folder"));
            }
            (Ok(true), _) => {
                updates.push(Update::Move { from: from.clone(), to: to.clone() });
                step.paths().for_each(|path| pass.again(path, Duration::ZERO));
            }
            // It comes back under its old name, and the new one is listed as not stored.
            (Err(_), _)
                if job
                    .read(|view| Ok(access::check_writable(view, &job.in_tree(to))))?
                    .is_err() =>
            {
                updates.push(Update::Forget(from.clone()));
                step.paths().for_each(|path| pass.again(path, Duration::ZERO));
            }
            // Storing it afresh could give it more readers.
            (Err(error), _) => {
                let (dir, from) = (&job.watch.settings.dir, from);
                let why = format!(
                    "{} is not synced until you move it back to {}",
                    dir.join(to),
                    dir.join(from)
                );
                pass.skipped.add(job, to, error.during(why));
            }
        }
    }
    pass.record(&updates, true).map(|()| !updates.is_empty())
}

/// Says whether `item` was still as it was seen.
fn move_remote(job: &Job, editor: &mut Editor, item: &Item, to: &RawPath) -> Result<Result<bool>> {
    let (view, to) = (editor.view(), job.in_tree(to));
    if !remote::is_current(&view, item)? {
        return Ok(Ok(false));
    } else if RawPath::from(item.path()).parent() != to.parent()
        && let Err(error) = change::check_destination(&view, &to)
    {
        return Ok(Err(error));
    }
    let folder = editor.make_folders(to.parent().as_bytes());
    refusable(folder.and_then(|folder| editor.rename_row(item, &folder, to.name())).map(|()| true))
}

pub(super) fn actions(pass: &mut Pass, round: &Round, actions: &[(RawPath, Action)]) -> Result<()> {
    let seen =
        || actions.iter().filter_map(|(path, action)| Some((path, round.get(path)?, *action)));
    let all = |wanted| seen().filter(move |it| it.2 == wanted).map(|(path, seen, _)| (path, seen));
    let uploads = seen().filter_map(|(path, seen, action)| match action {
        Action::Upload { base } => Some(Upload { path, seen, base }),
        _ => None,
    });
    // With no room to store, deletions and downloads still go on.
    let uploaded = match upload::run(pass, uploads.collect()) {
        Err(error) if error.kind != ErrorKind::Full => return Err(error),
        uploaded => uploaded,
    };
    download::run(pass, round, &Vec::from_iter(all(Action::Download).map(|(path, _)| path)))?;

    let (job, mut disk) = (pass.job, Disk::new(pass.job));
    let mut updates = Vec::from_iter(all(Action::Forget).map(|it| Update::Forget(it.0.clone())));
    for (path, seen) in all(Action::Adopt) {
        match adopt(job, path, seen) {
            Ok(local) => updates.extend(download::agree(path, seen, local)),
            Err(error) => Refusal::from(error).handle(pass, path, "update"),
        }
    }
    job.check_present()?;
    let moved = all(Action::DeleteMovedLocal).chain(all(Action::DeleteMovedRemote));
    let moved = moved.map(|(path, _)| Update::Forget(path.clone()));
    pass.record(&Vec::from_iter(moved), false)?;
    let gone = all(Action::DeleteMovedRemote).chain(all(Action::DeleteRemote).rev());
    let mut deleted = delete_remote(pass, &Vec::from_iter(gone))?;
    for (path, seen) in all(Action::DeleteMovedLocal).chain(all(Action::DeleteLocal).rev()) {
        job.check_wanted()?;
        let outcome = match seen.row.local.is_some_and(|it| it.folder) {
            true => fs::remove_dir(job.local(path)).map_err(Refusal::from),
            false => disk.displace(path, seen, None),
        };
        match outcome {
            Ok(()) => deleted.push(path),
            Err(Refusal::Io(error)) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {
                pass.report(
                    path,
                    "was deleted in the tree, and stays because it is not empty here",
                );
            }
            Err(refusal) => refusal.handle(pass, path, "delete"),
        }
    }
    for path in deleted {
        let row = round.get(path).map(|seen| seen.row).unwrap_or_default();
        updates.push(Update::Forget(path.clone()));
        // Something of the other kind is waiting for the name.
        if row.local.is_some() && row.remote.is_some() {
            pass.again(path, Duration::ZERO);
        }
    }
    for (path, seen) in all(Action::SetAside) {
        let user = job.watches.local.replica.roster().user_name(job.watches.local.user);
        let aside = names::aside(path, &user);
        match disk.rename(path, seen, &aside) {
            Ok(()) => [path, &aside].into_iter().for_each(|it| pass.again(it, Duration::ZERO)),
            Err(refusal) => refusal.handle(pass, path, "rename"),
        }
    }
    pass.record(&updates, false).and(uploaded)
}

/// Gives the local side the mode and time of a new version, and says how it looks then.
fn adopt(job: &Job, path: &RawPath, seen: &Seen) -> io::Result<Local> {
    let (Some(before), Some(known), Some(found)) = (&seen.metadata, seen.row.local, &seen.found)
    else {
        return Err(io::ErrorKind::NotFound.into());
    };
    let (local, entry) = (job.local(path), found.entry());
    let (old, new) = (Attributes::of(before), Attributes::new(entry.mode, entry.mtime));
    let is_same =
        new.mode.is_none_or(|_| new.mode == old.mode) && (known.folder || new.mtime == old.mtime);
    if is_same || !seen.row.remote_changed() {
        return Ok(known);
    }
    disk::set_attributes(&local, before, new)?;
    let now = fs::symlink_metadata(&local)?;
    let mut described = disk::describe(&seen.volume, &local, &now, known.database);
    // A write at the same moment would hide behind the time just set, so the file is read again.
    described.fingerprint.take_if(|_| !known.folder);
    job.check_again(path, SETTLE);
    Ok(Local { mount: known.mount, ..described })
}

/// Gives the paths that need no row any more: they were deleted, or have to come back.
fn delete_remote<'a>(pass: &mut Pass, paths: &[(&'a RawPath, &Seen)]) -> Result<Vec<&'a RawPath>> {
    let job = pass.job;
    let is_back = |path: &RawPath, seen: &Seen| {
        seen.metadata.is_none()
            && fs::symlink_metadata(job.local(path)).is_ok()
            && Disk::new(job).is_listed(path).unwrap_or(true)
    };
    let gone = paths.iter().filter(|(path, seen)| !is_back(path, seen));
    let gone: Vec<_> =
        gone.filter_map(|(path, seen)| Some((*path, *seen, seen.found.as_ref()?))).collect();
    if gone.is_empty() {
        return Ok(Vec::new());
    }
    let outcomes = job.edit(|editor| {
        // All are checked first, because deleting one side of a conflict renames the others.
        let (view, mut outcomes) = (editor.view(), Vec::new());
        for (_, seen, found) in &gone {
            let was_duplicate = seen.row.agreed.is_none();
            let is_same = remote::is_current(&view, &found.item)?
                && (!was_duplicate || remote::is_duplicate(&view, found)?);
            outcomes.push(Ok(is_same));
        }
        for ((_, _, found), outcome) in gone.iter().zip(&mut outcomes) {
            let item = &found.item;
            if *outcome == Ok(true)
                && item.is_folder()
                && editor.view().has_children(item, false)?
            {
                *outcome = Ok(false);
            } else if *outcome == Ok(true) {
                *outcome = refusable(editor.remove(item, false).map(|()| true))?;
            }
        }
        Ok(outcomes)
    })?;
    let mut done = Vec::new();
    for ((path, seen, found), outcome) in gone.into_iter().zip(outcomes) {
        match outcome {
            Ok(true) => done.push(path),
            Ok(false) if found.item.is_folder() => {
                pass.report(path, "stays in the tree, because it is not empty there");
            }
            // The news of that change brings another pass.
            Ok(false) => {}
            // A duplicate stays hidden.
            Err(_) if seen.row.agreed.is_none() => {}
            Err(error) => {
                tracing::debug!("a deletion in a two-way folder is undone: {error}");
                pass.again(path, Duration::ZERO);
                done.push(path);
            }
        }
    }
    Ok(done)
}
