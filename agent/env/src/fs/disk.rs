//! What a simulated disk has to provide.

use std::{
    ffi::OsString,
    fmt::Debug,
    io,
    path::{Path, PathBuf},
};

use super::{Metadata, OpenOptions, Space, Timestamp, TryLockError};

/// A machine's file system, as one process sees it. Errors carry the numbers that Linux gives.
pub trait Disk: Send + Sync {
    /// Opens a file or a folder.
    fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<Box<dyn OpenFile>>;
    /// What is at `path`. With `follow`, a symlink stands for its target.
    fn metadata(&self, path: &Path, follow: bool) -> io::Result<Metadata>;
    /// The absolute form of `path`, with every symlink resolved.
    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf>;
    /// The names in a folder.
    fn read_dir(&self, path: &Path) -> io::Result<Vec<OsString>>;
    /// The target of a symlink.
    fn read_link(&self, path: &Path) -> io::Result<PathBuf>;
    /// Makes a folder.
    fn create_dir(&self, path: &Path, mode: u32) -> io::Result<()>;
    /// Makes `link` a symlink to `target`.
    fn symlink(&self, target: &Path, link: &Path) -> io::Result<()>;
    /// Gives the file `original` the further name `link`.
    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()>;
    /// Renames `from`. Without `replace`, it fails if `to` exists.
    fn rename(&self, from: &Path, to: &Path, replace: bool) -> io::Result<()>;
    /// Removes a file or a symlink.
    fn remove_file(&self, path: &Path) -> io::Result<()>;
    /// Removes an empty folder.
    fn remove_dir(&self, path: &Path) -> io::Result<()>;
    /// Sets the mtime of what is at `path`, without following a symlink.
    fn set_modified(&self, path: &Path, time: Timestamp) -> io::Result<()>;
    /// The mounted volumes, in the format of `/proc/self/mounts`.
    fn mount_table(&self) -> Vec<u8>;
    /// Has `handler` told of changes in the folders that are added to the subscription.
    fn subscribe(&self, handler: EventHandler) -> Box<dyn Subscription>;
}

/// An open file or folder of a [`Disk`]. Dropping it closes it, and releases its lock.
pub trait OpenFile: Debug + Send + Sync {
    /// Reads from `offset`, and says how much there was.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Writes at `offset`, and says how much fitted.
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<usize>;
    /// Its metadata.
    fn metadata(&self) -> io::Result<Metadata>;
    /// Cuts it, or extends it with a hole.
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// Takes the space for its first `len` bytes.
    fn allocate(&self, len: u64) -> io::Result<()>;
    /// Sets its permissions.
    fn set_mode(&self, mode: u32) -> io::Result<()>;
    /// Sets its mtime.
    fn set_modified(&self, time: Timestamp) -> io::Result<()>;
    /// Makes a file's content, or the names in a folder, survive a power cut.
    fn sync(&self) -> io::Result<()>;
    /// Takes the exclusive lock on the whole file.
    fn try_lock(&self) -> Result<(), TryLockError>;
    /// Releases the lock, if this handle has it.
    fn unlock(&self);
    /// The space on its volume.
    fn space(&self) -> io::Result<Space>;
}

/// The folders that one handler is told about. Dropping it ends the events.
pub trait Subscription: Send + Sync {
    /// Adds `folder` and its entries, but not what is in the folders below.
    fn add(&self, folder: &Path);
}

/// Receives events. It must not block, nor use the disk.
pub type EventHandler = Box<dyn FnMut(Event) + Send>;

/// News of a watched folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Something happened to this path.
    Changed(PathBuf, Change),
    /// The kernel's queue overflowed, so events were lost.
    Overflow,
    /// Reading events failed, so some may be lost.
    Failed,
}

/// What happened to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// A file was made.
    Created,
    /// Its content changed.
    Written,
    /// A program that had it open for writing closed it.
    Closed,
    /// Its mode, times or the like changed.
    Attributes,
    /// Something was renamed to this path.
    MovedHere,
    /// Anything else, such as a removal, a rename away or a new folder.
    Other,
}
