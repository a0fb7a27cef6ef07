//! Files and folders, on the real disk or on that of the simulated machine.
//!
//! What has the name of something in [`std::fs`] behaves like it.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this is the seam")]

mod disk;
mod file;
mod folder;
mod in_use;
mod list;
mod metadata;
pub mod names;
mod offsets;
mod options;
mod replace;
mod volume;
#[cfg(feature = "watch")]
mod watch;

pub use std::fs::TryLockError;
use std::{
    io::{self, Read, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

#[cfg(feature = "watch")]
pub use self::watch::{OutOfWatches, Watcher};
pub use self::{
    disk::{Change, Disk, Event, EventHandler, OpenFile, Subscription},
    file::File,
    folder::Folder,
    in_use::{Lease, has_writer, open_files},
    list::{DirEntry, ReadDir, read_dir},
    metadata::{FileType, Metadata, Timestamp},
    offsets::FileExt,
    options::OpenOptions,
    replace::{create_dir_durably, exchange, rename_no_replace, replace, sync, sync_many},
    volume::{FileSystem, Space, is_mount_point, space},
};
use crate::sys;

/// Whether this system has modes. Without them, every file shows the same one, and none can be set.
pub const HAS_MODES: bool = cfg!(unix);

/// Why a call failed, where [`io::ErrorKind`] has no word for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The disk has no such thing, as a memory card has no modes.
    Unsupported,
    /// It met a symlink that it was not to follow.
    Symlink,
    /// The disk cannot read or write there.
    Device,
    /// The process has too many files or watchers open.
    TooManyOpen,
}

impl Cause {
    /// That of `error`, if it is one of these.
    pub fn of(error: &io::Error) -> Option<Self> {
        sys::cause(error)
    }
}

/// The disk of the simulated machine whose code is running, if any.
fn simulated() -> Option<Arc<dyn Disk>> {
    crate::machine::current().map(|machine| machine.disk())
}

/// What is at `path`, following symlinks.
pub fn metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    match simulated() {
        None => sys::metadata(path.as_ref(), true),
        Some(disk) => disk.metadata(path.as_ref(), true),
    }
}

/// What is at `path`, which may be a symlink.
pub fn symlink_metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    match simulated() {
        None => sys::metadata(path.as_ref(), false),
        Some(disk) => disk.metadata(path.as_ref(), false),
    }
}

/// As [`Path::exists`].
pub fn exists(path: impl AsRef<Path>) -> bool {
    metadata(path).is_ok()
}

/// As [`Path::is_dir`].
pub fn is_dir(path: impl AsRef<Path>) -> bool {
    metadata(path).is_ok_and(|found| found.is_dir())
}

/// As [`Path::is_file`].
pub fn is_file(path: impl AsRef<Path>) -> bool {
    metadata(path).is_ok_and(|found| found.is_file())
}

/// The absolute form of `path`, with every symlink resolved.
pub fn canonicalize(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    match simulated() {
        None => sys::canonicalize(path.as_ref()),
        Some(disk) => disk.canonicalize(path.as_ref()),
    }
}

/// The target of a symlink.
pub fn read_link(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    match simulated() {
        None => std::fs::read_link(path),
        Some(disk) => disk.read_link(path.as_ref()),
    }
}

/// Opens what stands for `folder` in [`File::try_lock`]. Where the system can, that is the folder
/// itself, which takes no space and leaves nothing behind.
pub fn open_for_lock(folder: impl AsRef<Path>) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(true).no_follow(true);
    let file = sys::FOLDER_LOCK.and_then(|name| options.open(folder.as_ref().join(name)).ok());
    file.map_or_else(|| File::open(folder), Ok)
}

/// The content of a file.
pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The content of a file in UTF-8.
pub fn read_to_string(path: impl AsRef<Path>) -> io::Result<String> {
    io::read_to_string(File::open(path)?)
}

/// Writes a file in place, without syncing it. See [`replace`] for the durable way.
pub fn write(path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> io::Result<()> {
    File::create(path)?.write_all(content.as_ref())
}

/// Copies a file's content and mode, and gives its length.
pub fn copy(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<u64> {
    if simulated().is_none() {
        return std::fs::copy(from, to);
    }
    let (mut from, mut to) = (File::open(from)?, File::create(to)?);
    to.set_mode(from.metadata()?.mode())?;
    io::copy(&mut from, &mut to)
}

/// Renames `from`, replacing what is at `to`.
pub fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    match simulated() {
        None => sys::rename(from.as_ref(), to.as_ref()),
        Some(disk) => disk.rename(from.as_ref(), to.as_ref(), true),
    }
}

/// Gives the file `original` the further name `link`.
pub fn hard_link(original: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
    match simulated() {
        None => std::fs::hard_link(original, link),
        Some(disk) => disk.hard_link(original.as_ref(), link.as_ref()),
    }
}

/// Makes `link` a symlink to `target`.
pub fn symlink(target: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
    match simulated() {
        None => sys::symlink(target.as_ref(), link.as_ref()),
        Some(disk) => disk.symlink(target.as_ref(), link.as_ref()),
    }
}

/// Removes a file or a symlink.
pub fn remove_file(path: impl AsRef<Path>) -> io::Result<()> {
    match simulated() {
        None => std::fs::remove_file(path),
        Some(disk) => disk.remove_file(path.as_ref()),
    }
}

/// Makes a folder in one that exists.
pub fn create_dir(path: impl AsRef<Path>) -> io::Result<()> {
    match simulated() {
        None => std::fs::create_dir(path),
        Some(disk) => disk.create_dir(path.as_ref(), 0o777),
    }
}

/// Makes a folder and those above it, as far as they are missing.
pub fn create_dir_all(path: impl AsRef<Path>) -> io::Result<()> {
    create_dir_all_with_mode(path, 0o777)
}

/// As [`create_dir_all`], with `mode` for each folder that it makes.
pub fn create_dir_all_with_mode(path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
    let path = path.as_ref();
    let Some(disk) = simulated() else {
        return sys::create_dir_all(path, mode);
    };
    let missing: Vec<_> = path.ancestors().take_while(|folder| !is_dir(folder)).collect();
    missing.into_iter().rev().try_for_each(|folder| disk.create_dir(folder, mode))
}

/// Removes an empty folder.
pub fn remove_dir(path: impl AsRef<Path>) -> io::Result<()> {
    match simulated() {
        None => std::fs::remove_dir(path),
        Some(disk) => disk.remove_dir(path.as_ref()),
    }
}

/// Removes a folder with all that is in it, following no symlink.
pub fn remove_dir_all(path: impl AsRef<Path>) -> io::Result<()> {
    let path = path.as_ref();
    let Some(disk) = simulated() else { return std::fs::remove_dir_all(path) };
    if symlink_metadata(path)?.is_symlink() {
        return disk.remove_file(path);
    }
    for inner in disk.read_dir(path)?.into_iter().map(|name| path.join(name)) {
        match symlink_metadata(&inner)?.is_dir() {
            true => remove_dir_all(inner)?,
            false => disk.remove_file(&inner)?,
        }
    }
    disk.remove_dir(path)
}

/// A file with no name on the volume of `folder`. Closing it frees its space.
pub fn tempfile_in(folder: impl AsRef<Path>) -> io::Result<File> {
    if simulated().is_none() {
        return Ok(tempfile::tempfile_in(folder)?.into());
    }
    let path = folder.as_ref().join(".tmp");
    let file = File::options().read(true).write(true).create(true).truncate(true).open(&path)?;
    remove_file(path).map(|()| file)
}
