//! The pages of a database that its disk had no room for.
//!
//! From the first such page on, nothing more is written to the file. It stays as a crash at that
//! moment would have left it, and the database goes on in memory until it is closed.

use std::{collections::BTreeMap, io, ops::Range, sync::RwLock};

use redb::{BackendError, StorageBackend};

const PAGE: u64 = 4096;
/// Beyond this many bytes in memory, a write fails as it would have on the disk.
const LIMIT: u64 = 256 << 20;

type Result<T> = std::result::Result<T, BackendError>;

#[derive(Debug, Default)]
pub(super) struct Overflow(RwLock<Option<Changed>>);

/// How the database differs from its file.
#[derive(Debug, Default)]
struct Changed {
    pages: BTreeMap<u64, Box<[u8]>>,
    /// Its length, if that has been set.
    len: Option<u64>,
    /// The least length that it has had. The file's bytes beyond that no longer count.
    cut: Option<u64>,
}

fn is_full(error: &BackendError) -> bool {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    matches!(error, BackendError::Io(error) if matches!(error.kind(), StorageFull | QuotaExceeded))
}

/// For each page that `len` bytes at `offset` touch: its number, where they start in it, and which
/// of the bytes those are.
fn parts(offset: u64, len: usize) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let end = offset + len as u64;
    (offset / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let (from, to) = (offset.max(page * PAGE), end.min((page + 1) * PAGE));
        (page, (from % PAGE) as usize, (from - offset) as usize..(to - offset) as usize)
    })
}

impl Overflow {
    /// Keeps every later write in memory.
    pub(super) fn begin(&self) {
        self.change(|_| ());
    }

    /// The bytes in memory, once it has begun.
    pub(super) fn size(&self) -> Option<u64> {
        self.with(|changed| changed.map(|changed| changed.pages.len() as u64 * PAGE))
    }

    pub(super) fn len(&self, file: &dyn StorageBackend) -> Result<u64> {
        self.with(|changed| changed.and_then(|changed| changed.len).map_or_else(|| file.len(), Ok))
    }

    pub(super) fn read(
        &self,
        file: &dyn StorageBackend,
        offset: u64,
        out: &mut [u8],
    ) -> Result<()> {
        self.with(|changed| match changed {
            None => file.read(offset, out),
            Some(changed) => changed.read(file, offset, out),
        })
    }

    pub(super) fn write(&self, file: &dyn StorageBackend, offset: u64, data: &[u8]) -> Result<()> {
        self.on_disk_or(|| file.write(offset, data), |changed| changed.write(file, offset, data))
    }

    pub(super) fn set_len(&self, file: &dyn StorageBackend, len: u64) -> Result<()> {
        let in_memory = |changed: &mut Changed| {
            changed.pages.split_off(&len.div_ceil(PAGE));
            (changed.len, changed.cut) = (Some(len), Some(changed.cut.unwrap_or(len).min(len)));
            Ok(())
        };
        self.on_disk_or(|| file.set_len(len), in_memory)
    }

    pub(super) fn sync(&self, file: &dyn StorageBackend) -> Result<()> {
        if self.size().is_some() { Ok(()) } else { file.sync_data() }
    }

    fn on_disk_or(
        &self,
        on_disk: impl FnOnce() -> Result<()>,
        in_memory: impl FnOnce(&mut Changed) -> Result<()>,
    ) -> Result<()> {
        match self.with(|changed| changed.is_none().then(on_disk)) {
            Some(outcome) if !outcome.as_ref().is_err_and(is_full) => outcome,
            _ => self.change(in_memory),
        }
    }

    fn with<T>(&self, work: impl FnOnce(Option<&Changed>) -> T) -> T {
        work(self.0.read().unwrap_or_else(|poisoned| poisoned.into_inner()).as_ref())
    }

    fn change<T>(&self, work: impl FnOnce(&mut Changed) -> T) -> T {
        work(
            self.0.write().unwrap_or_else(|poisoned| poisoned.into_inner()).get_or_insert_default(),
        )
    }
}

impl Changed {
    fn read(&self, file: &dyn StorageBackend, offset: u64, out: &mut [u8]) -> Result<()> {
        let file_len = file.len()?;
        if offset + out.len() as u64 > self.len.unwrap_or(file_len) {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        self.read_padded(file, file_len, offset, out)
    }

    /// What lies beyond the end reads as zeros.
    fn read_padded(
        &self,
        file: &dyn StorageBackend,
        file_len: u64,
        offset: u64,
        out: &mut [u8],
    ) -> Result<()> {
        let valid = self.cut.unwrap_or(file_len).min(file_len).saturating_sub(offset);
        let (stored, beyond) = out.split_at_mut(valid.min(out.len() as u64) as usize);
        if !stored.is_empty() {
            file.read(offset, stored)?;
        }
        beyond.fill(0);
        for (page, within, part) in parts(offset, out.len()) {
            if let Some(page) = self.pages.get(&page) {
                out[part.clone()].copy_from_slice(&page[within..][..part.len()]);
            }
        }
        Ok(())
    }

    fn write(&mut self, file: &dyn StorageBackend, offset: u64, data: &[u8]) -> Result<()> {
        if self.pages.len() as u64 * PAGE + data.len() as u64 > LIMIT {
            return Err(io::Error::from(io::ErrorKind::StorageFull).into());
        }
        for (number, within, part) in parts(offset, data.len()) {
            let mut page = vec![0; PAGE as usize].into_boxed_slice();
            if part.len() < page.len() {
                self.read_padded(file, file.len()?, number * PAGE, &mut page)?;
            }
            page[within..][..part.len()].copy_from_slice(&data[part]);
            self.pages.insert(number, page);
        }
        Ok(())
    }
}
