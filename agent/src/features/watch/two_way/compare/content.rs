//! Finding out whether a local file that has changed is at rest, and has content that is stored.

use packmule_env::time::Instant;

use super::Seen;
use crate::{
    api::{RawPath, Result},
    features::watch::{
        hints::{Hint, SETTLE},
        source::ReadMode,
        two_way::{disk, pass::Pass, plan::Hold, remote},
        volume,
    },
};

/// Holds the file if it is being written. Otherwise gives it a digest, if that could be one which
/// the planner knows.
pub(super) fn examine(pass: &mut Pass, path: &RawPath, seen: &mut Seen) -> Result<()> {
    let (job, local) = (pass.job, pass.job.local(path));
    let (Some(found), Some(mut now)) = (&seen.metadata, seen.row.local) else { return Ok(()) };
    let hint = pass.hints.get(path).copied().unwrap_or_default();
    let closed = job.watch.hints.newer(path).and_then(|it| it.closed).or(hint.closed);
    let hint = Hint { closed, deep: false, ..hint };
    let held_until = pass.schedule.held_until(path, Instant::now());
    let read_mode = match held_until {
        Some(_) => None,
        None if found.is_file() => pass.schedule.choose_mode(path, &local, found, hint),
        None => Some(ReadMode::AtRest),
    };
    let Some(read_mode) = read_mode else {
        pass.skipped.note_if_overdue(job, pass.schedule, path);
        job.watch.hints.again(path.clone(), hint, held_until.unwrap_or(Instant::now() + SETTLE));
        seen.row.hold = seen.row.hold.max(Hold::Content);
        return Ok(());
    };
    seen.read_mode = read_mode;

    let (row, size) = (seen.row, if found.is_file() { found.len() } else { 0 });
    let file = seen.found.as_ref().filter(|it| !it.item.is_folder());
    let earlier = match file.filter(|_| row.remote_changed()) {
        Some(file) => job.read(|view| {
            let until = row.agreed.and_then(|agreed| agreed.version);
            remote::earlier_digests(view, &file.item, until, (size, now.mtime))
        })?,
        None => Vec::new(),
    };
    let has_agreed_size = row.agreed.is_some_and(|it| it.size == size && it.local.digest.is_some());
    // With the tree unchanged and a new time, the file is stored whatever its content.
    let may_be_same = match row.agreed.filter(|_| !row.remote_changed()) {
        Some(agreed) => has_agreed_size && (now.database || agreed.local.mtime == now.mtime),
        None => has_agreed_size || file.is_some_and(|it| it.size() == size),
    };
    if read_mode != ReadMode::AtRest || !may_be_same && earlier.is_empty() {
        return Ok(());
    }
    // The upload reports a file that cannot be read, and tries again one that is changing.
    if let Ok((digest, database)) = disk::digest(job, &local, found) {
        now = disk::describe(&seen.volume, &local, found, database);
        now.digest = Some(digest);
        now.fingerprint
            .take_if(|_| database && !volume::database_fingerprint(&seen.volume, &local, found).1);
        seen.row.local = Some(now);
        seen.row.outdated = earlier.contains(&digest);
    }
    Ok(())
}
