//! The ways to open a file.

use std::{io, path::Path};

use super::{File, simulated};
use crate::sys;

/// As [`std::fs::OpenOptions`]. The fields are for a disk to read, and each has a method that sets it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the methods describe them")]
pub struct OpenOptions {
    pub read: bool,
    pub write: bool,
    pub append: bool,
    pub truncate: bool,
    pub create: bool,
    pub create_new: bool,
    pub no_follow: bool,
    pub no_atime: bool,
    pub folder: bool,
    pub mode: u32,
    /// Makes a file that only this account can read, also on a system without modes.
    pub(crate) private: bool,
}

macro_rules! switches {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        pub fn $name(&mut self, on: bool) -> &mut Self {
            self.$name = on;
            self
        }
    )*};
}

impl OpenOptions {
    switches! {
        /// Allows reading.
        read,
        /// Allows writing.
        write,
        /// Empties the file.
        truncate,
        /// Makes the file if it is missing.
        create,
        /// Makes the file, and fails if the name is taken.
        create_new,
        /// Fails on a symlink, and does not wait for the other end of a FIFO. For a name that
        /// another program may have replaced since it was looked at.
        no_follow,
        /// Leaves the time of access as it is, where the system can. It fails on another user's file.
        no_atime,
        /// Fails on anything but a folder.
        folder,
    }

    /// Allows writing, always at the end.
    pub fn append(&mut self, on: bool) -> &mut Self {
        (self.write, self.append) = (self.write || on, on);
        self
    }

    /// Sets the permissions of a new file, before the umask.
    pub fn mode(&mut self, mode: u32) -> &mut Self {
        self.mode = mode;
        self
    }

    /// Opens `path`.
    pub fn open(&self, path: impl AsRef<Path>) -> io::Result<File> {
        Ok(match simulated() {
            None => File::real(sys::open(path.as_ref(), self)?, self.append),
            Some(disk) => File::simulated(disk.open(path.as_ref(), self)?, self.append),
        })
    }
}
