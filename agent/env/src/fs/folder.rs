//! Working in a folder by its descriptor, so that a symlink put in its path changes nothing.

use std::{
    ffi::{OsStr, OsString},
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{Disk, File, FileType, OpenOptions, Timestamp, simulated};
use crate::sys::{self, at};

/// An open folder. No method follows a symlink that has the given name.
pub struct Folder {
    file: File,
    /// A simulated disk has no descriptors, so there the folder is found by its path each time.
    simulated: Option<(Arc<dyn Disk>, PathBuf)>,
}

enum Handle<'a> {
    Real(&'a sys::Opened),
    Simulated(&'a dyn Disk, &'a Path),
}

use Handle::{Real, Simulated};

impl Folder {
    /// Opens the folder at `path`, which may lead through symlinks.
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().read(true).folder(true).open(path)?;
        Ok(Self { file, simulated: simulated().map(|disk| (disk, path.into())) })
    }

    /// Opens the folder `name`.
    pub fn child(&self, name: &OsStr) -> io::Result<Self> {
        let file = self.open_file(name, File::options().read(true).folder(true).no_follow(true))?;
        let simulated = self.simulated.as_ref().map(|(disk, path)| (disk.clone(), path.join(name)));
        Ok(Self { file, simulated })
    }

    /// The folder itself, for its metadata.
    pub fn as_file(&self) -> &File {
        &self.file
    }

    /// Opens the file `name`. It is up to `options` to refuse a symlink.
    pub fn open_file(&self, name: &OsStr, options: &OpenOptions) -> io::Result<File> {
        match self.handle() {
            Real(folder) => Ok(File::real(at::open(folder, name, options)?, options.append)),
            Simulated(_, path) => options.open(path.join(name)),
        }
    }

    /// The kind of `name`.
    pub fn file_type(&self, name: &OsStr) -> io::Result<FileType> {
        match self.handle() {
            Real(folder) => at::file_type(folder, name),
            Simulated(disk, path) => Ok(disk.metadata(&path.join(name), false)?.file_type),
        }
    }

    /// The target of the symlink `name`.
    pub fn read_link(&self, name: &OsStr) -> io::Result<OsString> {
        Ok(match self.handle() {
            Real(folder) => at::read_link(folder, name)?,
            Simulated(disk, path) => disk.read_link(&path.join(name))?.into(),
        })
    }

    /// Makes the folder `name`.
    pub fn create_dir(&self, name: &OsStr, mode: u32) -> io::Result<()> {
        match self.handle() {
            Real(folder) => at::create_dir(folder, name, mode),
            Simulated(disk, path) => disk.create_dir(&path.join(name), mode),
        }
    }

    /// Makes `name` a symlink to `target`.
    pub fn symlink(&self, target: &OsStr, name: &OsStr) -> io::Result<()> {
        match self.handle() {
            Real(folder) => at::symlink(folder, target, name),
            Simulated(disk, path) => disk.symlink(target.as_ref(), &path.join(name)),
        }
    }

    /// Sets the mtime of `name`.
    pub fn set_modified(&self, name: &OsStr, time: Timestamp) -> io::Result<()> {
        match self.handle() {
            Real(folder) => at::set_modified(folder, name, time),
            Simulated(disk, path) => disk.set_modified(&path.join(name), time),
        }
    }

    /// Removes the file or symlink `name`.
    pub fn remove_file(&self, name: &OsStr) -> io::Result<()> {
        match self.handle() {
            Real(folder) => at::remove_file(folder, name),
            Simulated(disk, path) => disk.remove_file(&path.join(name)),
        }
    }

    /// Renames `from`. Without `replace`, it fails with `AlreadyExists` if `to` is taken.
    pub fn rename(&self, from: &OsStr, to: &OsStr, replace: bool) -> io::Result<()> {
        match self.handle() {
            Real(folder) => at::rename(folder, from, to, replace),
            Simulated(disk, path) => disk.rename(&path.join(from), &path.join(to), replace),
        }
    }

    fn handle(&self) -> Handle<'_> {
        match (&self.simulated, self.file.as_opened()) {
            (Some((disk, path)), _) => Simulated(&**disk, path),
            (None, real) => Real(real.expect("a folder that is not simulated is real")),
        }
    }
}
