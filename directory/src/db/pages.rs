//! A database's file, with a checksum of every page in memory.
//!
//! redb checks its pages only in one pass over the whole file. With these sums each page is checked
//! when it is read, so damage is also found while the file is open, and a large file whose sums were
//! saved needs no such pass.
//!
//! Saved sums also hold after a crash. Until the header names a later commit, redb writes only to
//! pages that are free in the saved one, and it reads none of those before writing it again.

use std::{
    io,
    ops::Bound,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use packmule_env::{
    fs::{self, File, FileExt},
    sync::lock,
};
use redb::{BackendError, StorageBackend, backends::FileBackend};

use super::{overflow::Overflow, simulated::SimulatedBackend};
use crate::{Error, error::Result};

const PAGE: usize = 4096;
/// The sum of a page that has been neither read nor written.
const UNKNOWN: u32 = 0;
const MISMATCH: &str = "a page is not as it was written";

/// The sums of one database's pages. The first page is left out: it is the header, which redb
/// writes in parts and reads only when it opens the file.
#[derive(Debug)]
pub(super) struct Sums {
    path: PathBuf,
    /// A file of up to this length is checked quickly enough to go without saved sums.
    small: u64,
    pages: Mutex<Vec<u32>>,
    /// Every page in use has its sum, from a moment when it was known to be right.
    is_complete: AtomicBool,
    has_failed: AtomicBool,
    is_damaged: AtomicBool,
}

impl Sums {
    /// None yet, for the database at `path`. They are learnt as redb's own check reads the pages.
    pub(super) fn new(path: &Path, small: u64) -> Self {
        Self {
            path: path.into(),
            small,
            pages: Mutex::default(),
            is_complete: false.into(),
            has_failed: false.into(),
            is_damaged: false.into(),
        }
    }

    /// Where the sums of the database at `path` are saved.
    pub(super) fn file(path: &Path) -> PathBuf {
        path.with_extension("sums")
    }

    /// Takes in the saved sums, if they are of the commit that the database will open at.
    pub(super) fn load(&self) -> bool {
        let Ok(saved) = fs::read(Self::file(&self.path)) else { return false };
        self.discard();
        let Some((sums, sealed)) = saved.split_last_chunk::<32>() else { return false };
        // The file may have grown since. If it was cut short, pages in use would pass for free.
        let least = (sums.len() / 4 * PAGE) as u64;
        let is_current = self.header().is_ok_and(|header| seal(&header, sums) == *sealed)
            && fs::metadata(&self.path).is_ok_and(|file| file.len() >= least);
        if is_current {
            *lock(&self.pages) =
                sums.as_chunks().0.iter().map(|&it| u32::from_le_bytes(it)).collect();
        }
        is_current
    }

    /// They are not synced, since losing them costs only a check of the whole file.
    pub(super) fn save(&self, overflow: &Overflow) {
        let is_sound = self.is_complete.load(SeqCst) && !self.has_failed.load(SeqCst);
        if is_sound && overflow.size().is_none() && self.is_large() {
            _ = self.write();
        }
    }

    fn write(&self) -> io::Result<()> {
        // The header comes first, so that the sums cannot be older than its commit.
        let header = self.header()?;
        let mut saved: Vec<_> = lock(&self.pages).iter().flat_map(|it| it.to_le_bytes()).collect();
        saved.extend(seal(&header, &saved).as_bytes());
        // ext4 writes a file out as it is closed if it was emptied first.
        let mut options = File::options();
        let file = options.write(true).create(true).truncate(false).open(Self::file(&self.path))?;
        file.write_all_at(&saved, 0)?;
        file.set_len(saved.len() as u64)
    }

    /// Has the next start check the whole file.
    fn discard(&self) {
        _ = fs::remove_file(Self::file(&self.path));
    }

    fn header(&self) -> io::Result<[u8; PAGE]> {
        let mut header = [0; PAGE];
        File::open(&self.path)?.read_exact_at(&mut header, 0).map(|()| header)
    }

    pub(super) fn is_large(&self) -> bool {
        fs::metadata(&self.path).is_ok_and(|file| file.len() > self.small)
    }

    /// Says that the database has been opened with these sums loaded, or with its own check.
    pub(super) fn complete(&self) {
        self.is_complete.store(true, SeqCst);
    }

    /// Fails once any page has been found damaged.
    pub(super) fn check(&self) -> Result<()> {
        if self.is_damaged.load(SeqCst) { Err(Error::Damaged(MISMATCH.into())) } else { Ok(()) }
    }

    /// Gives `with` the sum that is kept and the sum of `data`, for each page that `data` touches.
    fn each(&self, offset: u64, data: &[u8], mut with: impl FnMut(&mut u32, u32)) {
        let (first, within) = ((offset / PAGE as u64) as usize, (offset % PAGE as u64) as usize);
        let (head, rest) = data.split_at(data.len().min((PAGE - within) % PAGE));
        let parts = [head].into_iter().filter(|head| !head.is_empty()).chain(rest.chunks(PAGE));
        for (page, part) in (first..).zip(parts).filter(|&(page, _)| page > 0) {
            let sum = if part.len() == PAGE { crc32fast::hash(part).max(1) } else { UNKNOWN };
            let mut pages = lock(&self.pages);
            if pages.len() <= page {
                pages.resize(page + 1, UNKNOWN);
            }
            with(&mut pages[page], sum);
        }
    }

    fn noted<T>(&self, result: Result<T, BackendError>) -> Result<T, BackendError> {
        result.inspect_err(|_| {
            self.has_failed.store(true, SeqCst);
            self.discard();
        })
    }
}

/// Ties `sums` to a header, which changes with each durable commit, opening and closing.
fn seal(header: &[u8; PAGE], sums: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(header).update(sums).finalize()
}

/// The file as redb sees it.
#[derive(Debug)]
pub(super) struct Pages {
    file: Box<dyn StorageBackend>,
    sums: Arc<Sums>,
    overflow: Arc<Overflow>,
}

impl Pages {
    pub(super) fn open(sums: Arc<Sums>, overflow: Arc<Overflow>) -> io::Result<Self> {
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).truncate(false).open(&sums.path)?;
        let file: Box<dyn StorageBackend> = match file.into_real() {
            Ok(real) => Box::new(FileBackend::new(real)),
            Err(simulated) => Box::new(SimulatedBackend(simulated)),
        };
        Ok(Self { file, sums, overflow })
    }
}

type Edge = Bound<u64>;

impl StorageBackend for Pages {
    fn len(&self) -> Result<u64, BackendError> {
        self.sums.noted(self.overflow.len(&*self.file))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.sums.noted(self.overflow.read(&*self.file, offset, out))?;
        let mut differs = false;
        self.sums.each(offset, out, |kept, sum| match *kept {
            UNKNOWN => *kept = sum,
            kept => differs |= sum != UNKNOWN && sum != kept,
        });
        if differs {
            self.sums.is_damaged.store(true, SeqCst);
            return self
                .sums
                .noted(Err(io::Error::new(io::ErrorKind::InvalidData, MISMATCH).into()));
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        lock(&self.sums.pages).truncate((len / PAGE as u64) as usize);
        self.sums.noted(self.overflow.set_len(&*self.file, len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.sums.noted(self.overflow.sync(&*self.file))
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let written = self.sums.noted(self.overflow.write(&*self.file, offset, data));
        self.sums
            .each(offset, data, |kept, sum| *kept = if written.is_ok() { sum } else { UNKNOWN });
        written
    }

    fn close(&self) -> Result<(), BackendError> {
        self.sums.save(&self.overflow);
        self.file.close()
    }

    fn try_lock_range(&self, start: Edge, end: Edge) -> Result<bool, BackendError> {
        self.file.try_lock_range(start, end)
    }

    fn try_lock_shared_range(&self, start: Edge, end: Edge) -> Result<bool, BackendError> {
        self.file.try_lock_shared_range(start, end)
    }

    fn lock_range(&self, start: Edge, end: Edge) -> Result<(), BackendError> {
        self.file.lock_range(start, end)
    }

    fn lock_shared_range(&self, start: Edge, end: Edge) -> Result<(), BackendError> {
        self.file.lock_shared_range(start, end)
    }

    fn unlock_range(&self, start: Edge, end: Edge) -> Result<(), BackendError> {
        self.file.unlock_range(start, end)
    }

    fn query_lock_range(&self, start: Edge, end: Edge) -> Result<bool, BackendError> {
        self.file.query_lock_range(start, end)
    }
}
