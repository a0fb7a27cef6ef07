//! A live SQLite database, read as the one file that holds its last commit.
//!
//! Its `-wal` or `-journal` file is laid over its pages as SQLite itself would after a crash. Each
//! version so stands alone, and no two files have to be restored as a matching pair.

mod follow;
mod overlay;

use std::{
    io::{self, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use packmule_env::fs::{self, File, FileExt, Metadata};

pub(crate) use self::follow::follow;
use self::overlay::{Overlay, hot_journal};
use super::{CHECK_EVERY, REST, is_recent, is_unchanged, open, torn};
use crate::api::RawPath;

/// How long a busy database is tried before other files get their turn.
pub(crate) const PATIENCE: Duration = Duration::from_secs(1);
const MAGIC: &[u8; 16] = b"SQLite format 3\0";
/// The byte of the `-shm` file that a checkpoint must lock before it writes to the database.
const CHECKPOINT_BYTE: u32 = 123;
/// One of the bytes that a writer locks before it changes a database with a rollback journal.
const LOCKED_BYTE: u64 = (1 << 30) + 2;
/// This much of a database is copied to memory before any of it is sealed.
const AT_ONCE: u64 = 16 << 20;
/// Writes that are closer together than this may leave a file with the same times.
const TICK: Duration = Duration::from_millis(20);

/// The database that `path` is a side file of, going by its name.
pub(crate) fn database_of(path: &RawPath) -> Option<RawPath> {
    let suffixes = [&b"-wal"[..], b"-shm", b"-journal"];
    let stem = suffixes.into_iter().find_map(|suffix| path.as_bytes().strip_suffix(suffix))?;
    stem.last().is_some_and(|last| *last != b'/').then(|| stem.into())
}

pub(crate) fn is_database(file: &File) -> bool {
    bytes(file, 0).as_ref() == Some(MAGIC)
}

/// Whether `local` is the `-wal`, `-shm` or `-journal` file of a database.
pub(crate) fn is_side_file(local: &Path) -> bool {
    let database = database_of(&local.into()).and_then(|path| open(path.as_ref()).ok());
    database.as_ref().is_some_and(is_database) && !fs::is_dir(local)
}

/// Whether SQLite would lay pages from a side file over a database at `local`.
pub(crate) fn has_journal(local: &Path) -> bool {
    fs::symlink_metadata(beside(local, "-wal")).is_ok_and(|wal| wal.len() > 0)
        || !matches!(hot_journal(local), Ok(None))
}

pub(crate) fn beside(local: &Path, suffix: &str) -> PathBuf {
    let mut name = local.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn bytes<const N: usize>(file: &File, offset: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
}

fn number(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn has_rollback_journal(file: &File) -> bool {
    bytes(file, 18) == Some([1])
}

fn is_locked(file: &File) -> bool {
    file.is_byte_write_locked(LOCKED_BYTE)
}

/// Whether a writer that keeps no journal file may have left pages that are not committed.
fn is_written_without_journal(local: &Path, file: &File) -> bool {
    has_rollback_journal(file) && is_locked(file) && !fs::exists(beside(local, "-journal"))
}

/// Blocks checkpoints until it is dropped, as any reader of the database does. Writers go on.
pub(crate) struct CheckpointLock {
    shared_memory: Option<File>,
}

impl CheckpointLock {
    pub(crate) fn new(local: &Path) -> Self {
        Self { shared_memory: open(&beside(local, "-shm")).ok() }
    }

    /// This fails while a checkpoint is under way. The read notices that, and is tried again.
    pub(crate) fn take(&self) {
        if let Some(file) = &self.shared_memory {
            file.try_read_lock_byte(CHECKPOINT_BYTE);
        }
    }
}

/// The content of a database. It ends in an error unless the main file stayed as it was.
pub(crate) fn read<'a>(local: &'a Path, file: &'a File) -> io::Result<impl Read + 'a> {
    // Copying is quicker than sealing, and so fits between two commits of a busy writer.
    let (mut snapshot, mut start) = (Snapshot::new(local, file)?, Vec::new());
    let len = snapshot.by_ref().take(AT_ONCE).read_to_end(&mut start)?;
    Ok(io::Cursor::new(start).chain(snapshot.take(if (len as u64) < AT_ONCE {
        0
    } else {
        u64::MAX
    })))
}

struct Snapshot<'a> {
    local: &'a Path,
    file: &'a File,
    before: Metadata,
    /// It counts commits, two of which may fall in one tick of the clock.
    header: Option<[u8; 100]>,
    journal: Option<[u8; 32]>,
    overlay: Option<Overlay>,
    offset: u64,
}

impl<'a> Snapshot<'a> {
    fn new(local: &'a Path, file: &'a File) -> io::Result<Self> {
        let (before, header, journal) = (file.metadata()?, bytes(file, 0), hot_journal(local)?);
        // Nothing else would show that an open transaction wrote more pages during the read.
        if journal.is_some() && is_recent(&before, TICK) {
            return Err(torn());
        }
        if is_written_without_journal(local, file) {
            let locked = "its writer keeps no journal, and has it locked; close it there";
            let is_passing = is_recent(&file.metadata()?, REST);
            return Err(if is_passing { torn() } else { io::Error::other(locked) });
        }
        let overlay = Overlay::of_journal(local)?
            .map_or_else(|| Overlay::of_wal(local), |found| Ok(Some(found)))?;
        // Every page is in one of the two files, but for the one that SQLite keeps for its locks.
        if overlay.as_ref().is_some_and(|it| {
            it.database_len > before.len() + (it.pages.len() as u64 + 1024) * it.page_len
        }) {
            return Err(torn());
        }
        Ok(Self { local, file, before, header, journal, overlay, offset: 0 })
    }

    fn is_still_valid(&self) -> io::Result<bool> {
        Ok(self.overlay.as_ref().is_none_or(Overlay::is_still_valid)
            && hot_journal(self.local)? == self.journal
            && bytes(self.file, 0) == self.header
            && is_unchanged(self.file, &self.before)?)
    }
}

impl Read for Snapshot<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut end = self.overlay.as_ref().map_or(self.before.len(), |it| it.database_len);
        if self.offset >= end {
            return if self.is_still_valid()? { Ok(0) } else { Err(torn()) };
        }
        let (mut file, mut from) = (self.file, self.offset);
        if let Some(overlay) = &self.overlay {
            let page = (self.offset / overlay.page_len + 1) as u32;
            let start = |page: u32| u64::from(page - 1) * overlay.page_len;
            match overlay.pages.range(page..).next() {
                Some((&next, place)) if next == page => {
                    (file, from) = (&overlay.file, place + self.offset % overlay.page_len);
                    end = end.min(start(page) + overlay.page_len);
                }
                Some((&next, _)) => end = end.min(start(next)),
                None => {}
            }
        }
        let wanted = (end - self.offset).min(buffer.len() as u64) as usize;
        let len = match file.read_at(&mut buffer[..wanted], from)? {
            0 if !self.is_still_valid()? => return Err(torn()),
            // A page that was never written reads as zeros.
            0 => {
                buffer[..wanted].fill(0);
                wanted
            }
            len => len,
        };
        let from = self.offset;
        self.offset += len as u64;
        if from / CHECK_EVERY != self.offset / CHECK_EVERY && !self.is_still_valid()? {
            return Err(torn());
        }
        Ok(len)
    }
}
