//! The ways to open a file.

use std::{io, os::unix::fs::OpenOptionsExt, path::Path};

use rustix::fs::OFlags;

use super::{File, simulated};

/// As [`std::fs::OpenOptions`]. The fields are for a simulated disk to read.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpenOptions {
    /// For reading.
    pub read: bool,
    /// For writing.
    pub write: bool,
    /// Every flag but the access mode.
    pub flags: OFlags,
    /// The permissions of a new file, before the umask.
    pub mode: u32,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self { read: false, write: false, flags: OFlags::CLOEXEC, mode: 0o666 }
    }
}

impl OpenOptions {
    /// Allows reading.
    pub fn read(&mut self, on: bool) -> &mut Self {
        self.read = on;
        self
    }

    /// Allows writing.
    pub fn write(&mut self, on: bool) -> &mut Self {
        self.write = on;
        self
    }

    /// Allows writing, always at the end.
    pub fn append(&mut self, on: bool) -> &mut Self {
        self.write |= on;
        self.set(OFlags::APPEND, on)
    }

    /// Empties the file.
    pub fn truncate(&mut self, on: bool) -> &mut Self {
        self.set(OFlags::TRUNC, on)
    }

    /// Makes the file if it is missing.
    pub fn create(&mut self, on: bool) -> &mut Self {
        self.set(OFlags::CREATE, on)
    }

    /// Makes the file, and fails if the name is taken.
    pub fn create_new(&mut self, on: bool) -> &mut Self {
        self.set(OFlags::CREATE | OFlags::EXCL, on)
    }

    /// Fails on a symlink, and does not wait for the other end of a FIFO. For a name that another
    /// program may have replaced since it was looked at.
    pub fn no_follow(&mut self, on: bool) -> &mut Self {
        self.set(OFlags::NOFOLLOW | OFlags::NONBLOCK, on)
    }

    /// Leaves the time of access as it is, where the system can. It fails on another user's file.
    pub fn no_atime(&mut self, on: bool) -> &mut Self {
        #[cfg(target_os = "linux")]
        let flag = OFlags::NOATIME;
        #[cfg(not(target_os = "linux"))]
        let flag = OFlags::empty();
        self.set(flag, on)
    }

    /// Sets the permissions of a new file.
    pub fn mode(&mut self, mode: u32) -> &mut Self {
        self.mode = mode;
        self
    }

    /// Opens `path`.
    pub fn open(&self, path: impl AsRef<Path>) -> io::Result<File> {
        if let Some(disk) = simulated() {
            let appends = self.flags.contains(OFlags::APPEND);
            return Ok(File::simulated(disk.open(path.as_ref(), self)?, appends));
        }
        let mut real = std::fs::File::options();
        real.read(self.read).write(self.write).custom_flags(self.flags.bits() as i32);
        Ok(real.mode(self.mode).open(path)?.into())
    }

    pub(super) fn set(&mut self, flags: OFlags, on: bool) -> &mut Self {
        self.flags.set(flags, on);
        self
    }

    /// The flags for `openat`.
    pub(super) fn all_flags(&self) -> OFlags {
        self.flags
            | match (self.read, self.write) {
                (true, true) => OFlags::RDWR,
                (false, true) => OFlags::WRONLY,
                (_, false) => OFlags::RDONLY,
            }
    }
}
