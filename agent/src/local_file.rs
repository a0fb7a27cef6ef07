//! Reading a local file that a program may be writing to, for `put` and for watches.

pub(crate) mod sqlite;

use std::{io, path::Path, time::Duration};

use packmule_env::{
    fs::{File, Metadata},
    time,
};

use crate::api::Mtime;

/// A long read checks after this many bytes that the file has not changed.
pub(crate) const CHECK_EVERY: u64 = 4 << 20;
/// A file that has not changed for this long is taken to be complete.
pub(crate) const REST: Duration = Duration::from_millis(400);
/// FAT keeps times in steps of two seconds.
const COARSE_STEP: Duration = Duration::from_millis(2200);

pub(crate) fn torn() -> io::Error {
    io::Error::new(io::ErrorKind::ResourceBusy, "it changed while it was read")
}

pub(crate) fn is_torn(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::ResourceBusy
}

/// Opens a plain file. What was one a moment ago may be a symlink or a FIFO by now.
pub(crate) fn open(local: &Path) -> io::Result<File> {
    let open = |no_atime| File::options().read(true).no_follow(true).no_atime(no_atime).open(local);
    // Only its owner may leave the time of access as it is.
    let file = open(true).or_else(|_| open(false))?;
    if file.metadata()?.is_file() { Ok(file) } else { Err(torn()) }
}

pub(crate) fn is_unchanged(file: &File, before: &Metadata) -> io::Result<bool> {
    let marks =
        |of: &Metadata| (of.len(), of.ctime(), of.ctime_nsec(), of.mtime(), of.mtime_nsec());
    Ok(marks(&file.metadata()?) == marks(before))
}

/// Whether it changed within `span`. A write in the same tick of the clock would not show.
pub(crate) fn is_recent(of: &Metadata, span: Duration) -> bool {
    let coarse = of.mtime_nsec() % 10_000_000 == 0 && of.ctime_nsec() % 10_000_000 == 0;
    let (span, now) = (if coarse { span.max(COARSE_STEP) } else { span }, time::wall());
    let times = [(of.ctime(), of.ctime_nsec()), (of.mtime(), of.mtime_nsec())];
    let mut times = times.into_iter().filter_map(|(s, ns)| Mtime { s, ns: ns as u32 }.to_system());
    times.any(|time| now.duration_since(time).unwrap_or_else(|ahead| ahead.duration()) < span)
}
