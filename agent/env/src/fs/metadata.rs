//! What the file system says about a file, as plain data that a simulated disk can make too.

use std::{
    io,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use crate::sys;

/// The kind of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileType {
    /// A regular file.
    File,
    /// A folder.
    Dir,
    /// A symlink.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A block or character device.
    Device,
}

impl From<std::fs::FileType> for FileType {
    fn from(kind: std::fs::FileType) -> Self {
        match kind {
            _ if kind.is_file() => Self::File,
            _ if kind.is_dir() => Self::Dir,
            _ if kind.is_symlink() => Self::Symlink,
            _ => sys::special_type(kind),
        }
    }
}

/// A time as the file system keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timestamp {
    /// Whole seconds since 1970, rounded down.
    pub seconds: i64,
    /// Nanoseconds after that second.
    pub nanos: u32,
}

impl Timestamp {
    /// The same time, unless it is out of range.
    pub fn to_system(self) -> Option<SystemTime> {
        let seconds = Duration::from_secs(self.seconds.unsigned_abs());
        let whole = match self.seconds {
            0.. => UNIX_EPOCH.checked_add(seconds),
            _ => UNIX_EPOCH.checked_sub(seconds),
        };
        whole?.checked_add(Duration::from_nanos(self.nanos.into()))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        const SECOND: i128 = 1_000_000_000;
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self { seconds: nanos.div_euclid(SECOND) as i64, nanos: nanos.rem_euclid(SECOND) as u32 }
    }
}

/// As [`std::fs::Metadata`], with the methods of its Unix extension.
#[derive(Clone, Debug)]
pub struct Metadata {
    /// Its kind.
    pub file_type: FileType,
    /// Its length.
    pub len: u64,
    /// `st_mode`: its kind and permissions.
    pub mode: u32,
    /// The number of its volume.
    pub dev: u64,
    /// Its number on that volume.
    pub ino: u64,
    /// How many names it has.
    pub nlink: u64,
    /// When its content last changed, unless a program has set another time.
    pub mtime: Timestamp,
    /// When anything about it last changed.
    pub ctime: Timestamp,
    /// When it was made, if the file system knows.
    pub created: Option<SystemTime>,
}

impl From<&std::fs::Metadata> for Metadata {
    fn from(real: &std::fs::Metadata) -> Self {
        sys::describe(real)
    }
}

#[expect(missing_docs, clippy::len_without_is_empty, reason = "each is as in std")]
impl Metadata {
    pub fn file_type(&self) -> FileType {
        self.file_type
    }

    pub fn is_file(&self) -> bool {
        self.file_type == FileType::File
    }

    pub fn is_dir(&self) -> bool {
        self.file_type == FileType::Dir
    }

    pub fn is_symlink(&self) -> bool {
        self.file_type == FileType::Symlink
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn mode(&self) -> u32 {
        self.mode
    }

    pub fn dev(&self) -> u64 {
        self.dev
    }

    pub fn ino(&self) -> u64 {
        self.ino
    }

    pub fn nlink(&self) -> u64 {
        self.nlink
    }

    pub fn mtime(&self) -> i64 {
        self.mtime.seconds
    }

    pub fn mtime_nsec(&self) -> i64 {
        self.mtime.nanos.into()
    }

    pub fn ctime(&self) -> i64 {
        self.ctime.seconds
    }

    pub fn ctime_nsec(&self) -> i64 {
        self.ctime.nanos.into()
    }

    pub fn modified(&self) -> io::Result<SystemTime> {
        self.mtime.to_system().ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    pub fn created(&self) -> io::Result<SystemTime> {
        self.created.ok_or_else(|| io::ErrorKind::Unsupported.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_before_1970_rounds_down_and_converts_back() {
        let time = UNIX_EPOCH - Duration::from_millis(1250);
        assert_eq!(Timestamp::from(time), Timestamp { seconds: -2, nanos: 750_000_000 });
        assert_eq!(Timestamp::from(time).to_system(), Some(time));
    }
}
