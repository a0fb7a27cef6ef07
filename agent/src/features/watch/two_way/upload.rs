//! Storing the local side of paths, each in place of the version that it was based on.

use std::collections::HashMap;

use packmule_directory::{Item, VersionId, When};
use packmule_env::time::Instant;

use super::{
    agreed::Update,
    compare::Seen,
    names,
    pass::Pass,
    plan::{Agreed, Local},
    privacy, remote,
};
use crate::{
    api::{ErrorKind, RawPath, Result},
    features::watch::{
        hints::SETTLE,
        job::absent_if_refused,
        prune,
        store::{self, Change, MAX_BYTES},
    },
    files::access,
    local_file,
};

pub(super) struct Upload<'a> {
    pub(super) path: &'a RawPath,
    pub(super) seen: &'a Seen,
    pub(super) base: Option<VersionId>,
}

impl Upload<'_> {
    fn len(&self) -> u64 {
        self.seen.metadata.as_ref().filter(|it| it.is_file()).map_or(0, |it| it.len())
    }
}

pub(super) fn run(pass: &mut Pass, uploads: Vec<Upload>) -> Result<()> {
    let (job, mut batch, mut bytes) = (pass.job, Vec::new(), 0);
    for upload in admit(pass, uploads)? {
        let (path, len) = (upload.path, upload.len());
        let is_large = store::is_large(job, len);
        if is_large || bytes >= MAX_BYTES {
            store(pass, &std::mem::take(&mut batch))?;
            bytes = 0;
        }
        if !is_large {
            bytes += len;
            batch.push(upload);
            continue;
        }
        let is_known = upload.seen.item.is_some();
        let room = store::room_to_try(job, pass.skipped, path, len, is_known);
        match room.map(|room| (room, store(pass, &[upload]))) {
            Some((room, Err(error))) if error.kind == ErrorKind::Full => {
                pass.skipped.refuse(path, room)
            }
            Some((_, outcome)) => {
                outcome?;
                continue;
            }
            None => {}
        }
        pass.skipped.add(job, path, store::no_room(job, path));
    }
    store(pass, &batch)
}

/// Leaves out what may not be stored, before any of it is read.
fn admit<'a>(pass: &mut Pass, uploads: Vec<Upload<'a>>) -> Result<Vec<Upload<'a>>> {
    let (job, mut admitted, mut held) = (pass.job, Vec::new(), Vec::<&RawPath>::new());
    let mut folder: Option<(RawPath, Result<()>)> = None;
    for upload in uploads {
        let Upload { path, seen, .. } = upload;
        if held.iter().any(|above| path.below(above).is_some()) {
            continue;
        }
        let writable =
            |path: &RawPath| job.read(|view| Ok(access::check_writable(view, &job.in_tree(path))));
        let allowed = match (&seen.item, &mut folder) {
            (Some(_), _) => writable(path)?,
            (None, Some((known, allowed))) if *known == path.parent() => allowed.clone(),
            (None, folder) => folder.insert((path.parent(), writable(&path.parent())?)).1.clone(),
        };
        if let Err(error) = allowed {
            let shown = job.watch.settings.dir.join(path);
            let why = format_args!("your change to {shown} stays on this device");
            pass.skipped.add(job, path, error.during(why));
        } else if let Some(deleted) = deleted_with_own_access(pass, &upload)? {
            // Stored afresh, it would get the readers of its folder.
            match job.edit(|editor| super::apply::refusable(editor.restore(&deleted)))? {
                Ok(_) => pass.again(path, SETTLE),
                Err(error) => pass.failed(path, "store", error),
            }
            held.push(path);
        } else if let Some(item) = &seen.item
            && job.read(|view| remote::lost_name(view, item))?.is_some()
        {
            // A conflict copy that is edited becomes a file of its own, under its local name.
            let renamed = job.edit(|editor| {
                let folder = job.in_tree(&path.parent());
                let folder = absent_if_refused(editor.make_folders(folder.as_bytes()))?;
                let is_current = remote::is_current(&editor.view(), item)?;
                let folder = folder.filter(|_| is_current);
                super::apply::refusable(
                    folder.map_or(Ok(()), |it| editor.rename_row(item, &it, path.name())),
                )
            })?;
            match renamed {
                Ok(()) => pass.again(path, SETTLE),
                Err(error) => pass.failed(path, "store", error),
            }
        } else {
            admitted.push(upload);
        }
    }
    Ok(admitted)
}

/// The deleted file or folder that `upload` was, if it has an ACL or shares of its own.
fn deleted_with_own_access(pass: &Pass, upload: &Upload) -> Result<Option<Item>> {
    let (None, Some(agreed)) = (&upload.seen.item, upload.seen.row.agreed) else { return Ok(None) };
    pass.job.read(|view| {
        let folder = pass.job.in_tree(&upload.path.parent());
        let folder = absent_if_refused(view.resolve(folder.as_bytes(), When::WithDeleted))?;
        let rows = folder.map(|folder| view.rows_of(&folder, agreed.node)).transpose()?;
        let Some(row) = rows.into_iter().flatten().next() else { return Ok(None) };
        Ok((row.is_deleted() && !view.acl(&row)?.1).then_some(row))
    })
}

fn store(pass: &mut Pass, uploads: &[Upload]) -> Result<()> {
    if uploads.is_empty() {
        return Ok(());
    }
    let (job, mut taken, mut find) = (pass.job, Vec::new(), pass.job.finder_at(When::WithDeleted));
    let mut intake = job.intake()?;
    for &Upload { path, seen, base } in uploads {
        let (Some(found), Some(local)) = (&seen.metadata, seen.row.local) else { continue };
        let change = Change {
            path: path.clone(),
            volume: seen.volume.clone(),
            found: found.clone(),
            read_mode: seen.read_mode,
            new: seen.row.agreed.is_none(),
            mount: local.mount,
            lost: false,
        };
        // A disk that keeps no modes shows the same one for every file.
        let has_new_mode =
            seen.item.is_none() || seen.row.agreed.is_none_or(|it| it.local.mode != local.mode);
        let stored = store::Stored { base, is_present: false, takes_mode: has_new_mode };
        // If its row in the index was lost, a new file may be a deleted one, or a conflict copy.
        let original = path.parent().join(names::without_conflict(path.name()));
        let namesake = seen.item.is_none().then(|| job.read(|view| find(view, &original)));
        let namesake = namesake.transpose()?.flatten().and_then(|it| it.nodes().first().copied());
        intake.set_private(privacy::was_private(job, path, seen, namesake)?);
        let outcome = match found.is_file().then(|| local_file::open(&job.local(path))).transpose()
        {
            Ok(file) => store::take(job, &mut intake, &change, file, stored)?,
            Err(error) => Err(error),
        };
        job.check_wanted()?;
        match outcome {
            Ok(row) => taken.push((
                path,
                Local { fingerprint: row.fingerprint, database: row.database, ..local },
            )),
            Err(error) if local_file::is_torn(&error) => {
                pass.schedule.torn(path, Instant::now());
                pass.skipped.note_if_overdue(job, pass.schedule, path);
                job.check_again(path, SETTLE);
            }
            Err(error) if prune::is_absence(&error) => {}
            Err(error) => pass.unreadable(path, error),
        }
    }
    let (stored, written) = intake.finish_listing()?;
    store::note_failures(job, pass.skipped, stored.failed);
    let written: HashMap<_, _> = written.iter().map(|it| (&it.path, it)).collect();
    let mut updates = Vec::new();
    for (path, local) in taken {
        let Some(written) = written.get(&job.in_tree(path)) else { continue };
        if local.fingerprint.is_none() {
            job.check_again(path, SETTLE);
        }
        pass.schedule.stored(path, Instant::now());
        let (node, version, size) = (written.node, written.version, written.size);
        let local = Local { digest: written.digest, ..local };
        updates.push(Update::Set(path.clone(), Agreed { local, node, version, size }));
    }
    pass.record(&updates, false)
}
