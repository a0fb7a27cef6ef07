//! An open file.

use std::{
    io::{self, Read, Seek, SeekFrom, Write},
    panic::AssertUnwindSafe,
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use super::{FileExt, Metadata, OpenFile, OpenOptions, Space, Timestamp, TryLockError};
use crate::sys;

/// As [`std::fs::File`]. It stays with the disk on which it was opened.
#[derive(Debug)]
pub struct File {
    inner: Inner,
    /// These two count where the system keeps no position that can be relied on.
    position: AtomicU64,
    appends: bool,
}

#[derive(Debug)]
enum Inner {
    Real(sys::Opened),
    // Public types that hold a file are unwind safe, and have to stay so.
    Simulated(AssertUnwindSafe<Box<dyn OpenFile>>),
}

use Inner::{Real, Simulated};

/// For a file whose position is at its start.
impl From<std::fs::File> for File {
    fn from(file: std::fs::File) -> Self {
        Self::real(sys::from_std(file), false)
    }
}

impl File {
    pub(super) fn real(file: sys::Opened, appends: bool) -> Self {
        Self { inner: Real(file), position: 0.into(), appends }
    }

    pub(super) fn simulated(file: Box<dyn OpenFile>, appends: bool) -> Self {
        Self { inner: Simulated(AssertUnwindSafe(file)), position: 0.into(), appends }
    }

    /// The system's file, if the system keeps its position.
    fn as_stream(&self) -> Option<&std::fs::File> {
        self.as_real().filter(|_| sys::KEEPS_POSITION)
    }

    /// Opens a file or a folder for reading.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().read(true).open(path)
    }

    /// Makes or empties a file, and opens it for writing.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().write(true).create(true).truncate(true).open(path)
    }

    /// Options with nothing set.
    pub fn options() -> OpenOptions {
        OpenOptions { mode: 0o666, ..OpenOptions::default() }
    }

    /// The system's file, unless this one is simulated.
    pub fn as_real(&self) -> Option<&std::fs::File> {
        if let Real(file) = &self.inner { Some(file) } else { None }
    }

    /// The system's file, or this one back if it is simulated.
    pub fn into_real(self) -> Result<std::fs::File, Self> {
        self.into_opened().map(sys::into_std)
    }

    pub(super) fn as_opened(&self) -> Option<&sys::Opened> {
        if let Real(file) = &self.inner { Some(file) } else { None }
    }

    pub(super) fn into_opened(self) -> Result<sys::Opened, Self> {
        if let Real(file) = self.inner { Ok(file) } else { Err(self) }
    }

    /// Its metadata.
    pub fn metadata(&self) -> io::Result<Metadata> {
        match &self.inner {
            Real(file) => sys::metadata_of(file),
            Simulated(file) => file.metadata(),
        }
    }

    /// Cuts it, or extends it with a hole.
    pub fn set_len(&self, len: u64) -> io::Result<()> {
        match &self.inner {
            Real(file) => file.set_len(len),
            Simulated(file) => file.set_len(len),
        }
    }

    /// Takes the disk space for its first `len` bytes.
    pub fn allocate(&self, len: u64) -> io::Result<()> {
        match &self.inner {
            Real(file) => sys::allocate(file, len),
            Simulated(file) => file.allocate(len),
        }
    }

    /// Sets its permissions.
    pub fn set_mode(&self, mode: u32) -> io::Result<()> {
        match &self.inner {
            Real(file) => sys::set_mode(file, mode),
            Simulated(file) => file.set_mode(mode),
        }
    }

    /// Sets its mtime.
    pub fn set_modified(&self, time: impl Into<Timestamp>) -> io::Result<()> {
        match &self.inner {
            Real(file) => sys::set_modified(file, time.into()),
            Simulated(file) => file.set_modified(time.into()),
        }
    }

    /// Makes its content and metadata survive a power cut.
    pub fn sync_all(&self) -> io::Result<()> {
        match &self.inner {
            Real(file) => sys::sync(file, true),
            Simulated(file) => file.sync(),
        }
    }

    /// Makes its content survive a power cut.
    pub fn sync_data(&self) -> io::Result<()> {
        match &self.inner {
            Real(file) => sys::sync(file, false),
            Simulated(file) => file.sync(),
        }
    }

    /// Takes the exclusive lock on it, until it is closed or unlocked.
    pub fn try_lock(&self) -> Result<(), TryLockError> {
        match &self.inner {
            Real(file) => file.try_lock(),
            Simulated(file) => file.try_lock(),
        }
    }

    /// Releases the lock.
    pub fn unlock(&self) -> io::Result<()> {
        match &self.inner {
            Real(file) => return file.unlock(),
            Simulated(file) => file.unlock(),
        }
        Ok(())
    }

    /// Whether another process may hold a write lock on the byte at `offset`. No simulated
    /// process takes such locks.
    pub fn is_byte_write_locked(&self, offset: u64) -> bool {
        self.as_real().is_some_and(|file| sys::is_byte_write_locked(file, offset))
    }

    /// Takes a read lock on the byte at `offset`, unless another process is in the way.
    pub fn try_read_lock_byte(&self, offset: u32) {
        self.as_real().inspect(|file| sys::try_read_lock_byte(file, offset));
    }

    /// The space on its volume.
    pub fn space(&self) -> io::Result<Space> {
        match &self.inner {
            Real(file) => sys::space_of(file),
            Simulated(file) => file.space(),
        }
    }

    /// As `take(limit).read_to_end(bytes)`, which through this type would zero `bytes` first.
    pub fn read_up_to(&self, limit: u64, bytes: &mut Vec<u8>) -> io::Result<usize> {
        match self.as_stream() {
            Some(file) => file.take(limit).read_to_end(bytes),
            None => self.take(limit).read_to_end(bytes),
        }
    }

    /// Fills `buffer` from `offset`, but fails rather than wait for the disk.
    pub fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let len = buffer.len();
        let read = match &self.inner {
            Real(file) => sys::read_cached_at(file, buffer, offset)?,
            Simulated(file) => file.read_at(buffer, offset)?,
        };
        if read == len { Ok(()) } else { Err(io::ErrorKind::WouldBlock.into()) }
    }

    /// Has the system start to write out what it caches from `offset` on, and free what is written.
    pub fn drop_cache_from(&self, offset: u64) {
        self.as_real().inspect(|file| sys::drop_cache_from(file, offset));
    }

    /// Has the system read it into its cache from end to end.
    pub fn read_ahead(&self) -> io::Result<()> {
        self.as_real().map_or(Ok(()), sys::read_ahead)
    }
}

impl FileExt for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match &self.inner {
            Real(file) => file.read_at(buffer, offset),
            Simulated(file) => file.read_at(buffer, offset),
        }
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<usize> {
        match &self.inner {
            Real(file) => file.write_at(data, offset),
            Simulated(file) => file.write_at(data, offset),
        }
    }
}

impl Read for &File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(mut file) = self.as_stream() {
            return file.read(buffer);
        }
        let len = self.read_at(buffer, self.position.load(Relaxed))?;
        self.position.fetch_add(len as u64, Relaxed);
        Ok(len)
    }

    // Allocating once leaves no stray copy of a secret in memory.
    fn read_to_end(&mut self, bytes: &mut Vec<u8>) -> io::Result<usize> {
        if let Some(mut file) = self.as_stream() {
            return file.read_to_end(bytes);
        }
        let left =
            self.metadata().map_or(0, |it| it.len().saturating_sub(self.position.load(Relaxed)));
        _ = bytes.try_reserve(left.try_into().unwrap_or(0));
        self.read_up_to(u64::MAX, bytes)
    }
}

impl Write for &File {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if let Some(mut file) = self.as_stream() {
            return file.write(data);
        }
        let offset =
            if self.appends { self.metadata()?.len() } else { self.position.load(Relaxed) };
        let len = self.write_at(data, offset)?;
        self.position.store(offset + len as u64, Relaxed);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for &File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        if let Some(mut file) = self.as_stream() {
            return file.seek(to);
        }
        let offset = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(by) => self.position.load(Relaxed).checked_add_signed(by),
            SeekFrom::End(by) => self.metadata()?.len().checked_add_signed(by),
        };
        let offset = offset.ok_or(io::ErrorKind::InvalidInput)?;
        self.position.store(offset, Relaxed);
        Ok(offset)
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }

    fn read_to_end(&mut self, bytes: &mut Vec<u8>) -> io::Result<usize> {
        (&*self).read_to_end(bytes)
    }
}

impl Write for File {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        (&*self).write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        (&*self).seek(to)
    }
}
