//! An open file.

use std::{
    io::{self, Read, Seek, SeekFrom, Write},
    os::{fd::AsRawFd, unix::fs::FileExt},
    panic::AssertUnwindSafe,
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use rustix::{
    fs::{FallocateFlags, Mode},
    process::{Flock, FlockType, fcntl_getlk},
};

use super::{Metadata, OpenFile, OpenOptions, Space, Timestamp, TryLockError};

/// As [`std::fs::File`]. It stays with the disk on which it was opened.
#[derive(Debug)]
pub struct File(Inner);

#[derive(Debug)]
enum Inner {
    Real(std::fs::File),
    // Public types that hold a file are unwind safe, and have to stay so.
    Simulated { file: AssertUnwindSafe<Box<dyn OpenFile>>, position: AtomicU64, appends: bool },
}

use Inner::{Real, Simulated};

impl From<std::fs::File> for File {
    fn from(file: std::fs::File) -> Self {
        Self(Real(file))
    }
}

impl File {
    pub(super) fn simulated(file: Box<dyn OpenFile>, appends: bool) -> Self {
        Self(Simulated { file: AssertUnwindSafe(file), position: 0.into(), appends })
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
        OpenOptions::default()
    }

    /// The system's file, unless this one is simulated.
    pub fn as_real(&self) -> Option<&std::fs::File> {
        if let Real(file) = &self.0 { Some(file) } else { None }
    }

    /// The system's file, or this one back if it is simulated.
    pub fn into_real(self) -> Result<std::fs::File, Self> {
        if let Real(file) = self.0 { Ok(file) } else { Err(self) }
    }

    /// Its metadata.
    pub fn metadata(&self) -> io::Result<Metadata> {
        match &self.0 {
            Real(file) => Ok((&file.metadata()?).into()),
            Simulated { file, .. } => file.metadata(),
        }
    }

    /// Cuts it, or extends it with a hole.
    pub fn set_len(&self, len: u64) -> io::Result<()> {
        match &self.0 {
            Real(file) => file.set_len(len),
            Simulated { file, .. } => file.set_len(len),
        }
    }

    /// Takes the disk space for its first `len` bytes.
    pub fn allocate(&self, len: u64) -> io::Result<()> {
        match &self.0 {
            Real(file) => Ok(rustix::fs::fallocate(file, FallocateFlags::empty(), 0, len)?),
            Simulated { file, .. } => file.allocate(len),
        }
    }

    /// Sets its permissions.
    pub fn set_mode(&self, mode: u32) -> io::Result<()> {
        match &self.0 {
            Real(file) => Ok(rustix::fs::fchmod(file, Mode::from_raw_mode(mode as _))?),
            Simulated { file, .. } => file.set_mode(mode),
        }
    }

    /// Sets its mtime.
    pub fn set_modified(&self, time: impl Into<Timestamp>) -> io::Result<()> {
        match &self.0 {
            Real(file) => Ok(rustix::fs::futimens(file, &time.into().as_mtime())?),
            Simulated { file, .. } => file.set_modified(time.into()),
        }
    }

    /// Makes its content and metadata survive a power cut.
    pub fn sync_all(&self) -> io::Result<()> {
        match &self.0 {
            Real(file) => file.sync_all(),
            Simulated { file, .. } => file.sync(),
        }
    }

    /// Makes its content survive a power cut.
    pub fn sync_data(&self) -> io::Result<()> {
        match &self.0 {
            Real(file) => file.sync_data(),
            Simulated { file, .. } => file.sync(),
        }
    }

    /// Takes the exclusive lock on it, until it is closed or unlocked.
    pub fn try_lock(&self) -> Result<(), TryLockError> {
        match &self.0 {
            Real(file) => file.try_lock(),
            Simulated { file, .. } => file.try_lock(),
        }
    }

    /// Releases the lock.
    pub fn unlock(&self) -> io::Result<()> {
        match &self.0 {
            Real(file) => return file.unlock(),
            Simulated { file, .. } => file.unlock(),
        }
        Ok(())
    }

    /// Whether another process may hold a POSIX write lock on the byte at `offset`. No simulated
    /// process takes such locks.
    pub fn is_byte_write_locked(&self, offset: u64) -> bool {
        let read = Flock { start: offset, length: 1, ..FlockType::ReadLock.into() };
        self.as_real().is_some_and(|file| !matches!(fcntl_getlk(file, &read), Ok(None)))
    }

    /// Takes a POSIX read lock on the byte at `offset`, unless another process is in the way.
    #[expect(unsafe_code, reason = "neither std nor rustix locks a range of bytes")]
    pub fn try_read_lock_byte(&self, offset: u32) {
        let Some(file) = self.as_real() else { return };
        // SAFETY: `flock` is plain numbers, and `fcntl` only reads it, for a descriptor that is open.
        unsafe {
            let mut range: libc::flock = std::mem::zeroed();
            (range.l_type, range.l_whence) = (libc::F_RDLCK as _, libc::SEEK_SET as _);
            (range.l_start, range.l_len) = (offset as _, 1);
            libc::fcntl(file.as_raw_fd(), libc::F_SETLK, &raw const range);
        }
    }

    /// The space on its volume.
    pub fn space(&self) -> io::Result<Space> {
        match &self.0 {
            Real(file) => Ok(Space::of(&rustix::fs::fstatvfs(file)?)),
            Simulated { file, .. } => file.space(),
        }
    }

    /// As `take(limit).read_to_end(bytes)`, which through this type would zero `bytes` first.
    pub fn read_up_to(&self, limit: u64, bytes: &mut Vec<u8>) -> io::Result<usize> {
        match &self.0 {
            Real(file) => file.take(limit).read_to_end(bytes),
            Simulated { .. } => self.take(limit).read_to_end(bytes),
        }
    }

    /// Fills `buffer` from `offset`, but fails rather than wait for the disk.
    pub fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let len = buffer.len();
        let read = match &self.0 {
            #[cfg(target_os = "linux")]
            Real(file) => {
                let flags = rustix::io::ReadWriteFlags::NOWAIT;
                rustix::io::preadv2(file, &mut [io::IoSliceMut::new(buffer)], offset, flags)?
            }
            #[cfg(not(target_os = "linux"))]
            Real(_) => 0,
            Simulated { file, .. } => file.read_at(buffer, offset)?,
        };
        if read == len { Ok(()) } else { Err(io::ErrorKind::WouldBlock.into()) }
    }

    /// Has the system start to write out what it caches from `offset` on, and free what is written.
    #[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
    pub fn drop_cache_from(&self, offset: u64) {
        #[cfg(target_os = "linux")]
        if let Real(file) = &self.0 {
            _ = rustix::fs::fadvise(file, offset, None, rustix::fs::Advice::DontNeed);
        }
    }

    /// Has the system read it into its cache from end to end.
    pub fn read_ahead(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        if let Real(file) = &self.0 {
            // The system ignores what is asked beyond its own window, which is rarely less than this.
            const STEP: u64 = 128 << 10;
            for offset in (0..file.metadata()?.len()).step_by(STEP as usize) {
                let advice = rustix::fs::Advice::WillNeed;
                rustix::fs::fadvise(file, offset, STEP.try_into().ok(), advice)?;
            }
        }
        Ok(())
    }
}

impl FileExt for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match &self.0 {
            Real(file) => file.read_at(buffer, offset),
            Simulated { file, .. } => file.read_at(buffer, offset),
        }
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<usize> {
        match &self.0 {
            Real(file) => file.write_at(data, offset),
            Simulated { file, .. } => file.write_at(data, offset),
        }
    }
}

impl Read for &File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &self.0 {
            Real(file) => (&*file).read(buffer),
            Simulated { file, position, .. } => {
                let len = file.read_at(buffer, position.load(Relaxed))?;
                position.fetch_add(len as u64, Relaxed);
                Ok(len)
            }
        }
    }

    // The system's file allocates once, which leaves no stray copy of a secret in memory.
    fn read_to_end(&mut self, bytes: &mut Vec<u8>) -> io::Result<usize> {
        match &self.0 {
            Real(file) => (&*file).read_to_end(bytes),
            Simulated { .. } => self.read_up_to(u64::MAX, bytes),
        }
    }
}

impl Write for &File {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        match &self.0 {
            Real(file) => (&*file).write(data),
            Simulated { file, position, appends } => {
                let offset = if *appends { file.metadata()?.len() } else { position.load(Relaxed) };
                let len = file.write_at(data, offset)?;
                position.store(offset + len as u64, Relaxed);
                Ok(len)
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for &File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        match &self.0 {
            Real(file) => (&*file).seek(to),
            Simulated { file, position, .. } => {
                let offset = match to {
                    SeekFrom::Start(offset) => Some(offset),
                    SeekFrom::Current(by) => position.load(Relaxed).checked_add_signed(by),
                    SeekFrom::End(by) => file.metadata()?.len().checked_add_signed(by),
                };
                let offset = offset.ok_or(rustix::io::Errno::INVAL)?;
                position.store(offset, Relaxed);
                Ok(offset)
            }
        }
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
