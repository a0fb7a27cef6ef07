//! Working in a folder by its descriptor, so that a symlink put in its path changes nothing.

use std::{
    ffi::{OsStr, OsString},
    io,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::{self as at, AtFlags, Mode, OFlags};

use super::{Disk, File, FileType, OpenOptions, Timestamp, replace, simulated};

/// An open folder. No method follows a symlink that has the given name.
pub struct Folder {
    file: File,
    /// A simulated disk has no descriptors, so there the folder is found by its path each time.
    simulated: Option<(Arc<dyn Disk>, PathBuf)>,
}

enum Handle<'a> {
    Real(&'a std::fs::File),
    Simulated(&'a dyn Disk, &'a Path),
}

use Handle::{Real, Simulated};

impl Folder {
    /// Opens the folder at `path`, which may lead through symlinks.
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().read(true).set(OFlags::DIRECTORY, true).open(path)?;
        Ok(Self { file, simulated: simulated().map(|disk| (disk, path.into())) })
    }

    /// Opens the folder `name`.
    pub fn child(&self, name: &OsStr) -> io::Result<Self> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW;
        let file = self.open_file(name, File::options().read(true).set(flags, true))?;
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
            Real(folder) => {
                let mode = Mode::from_raw_mode(options.mode as _);
                Ok(std::fs::File::from(at::openat(folder, name, options.all_flags(), mode)?).into())
            }
            Simulated(_, path) => options.open(path.join(name)),
        }
    }

    /// The kind of `name`.
    pub fn file_type(&self, name: &OsStr) -> io::Result<FileType> {
        let stat = match self.handle() {
            Real(folder) => at::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?,
            Simulated(disk, path) => return Ok(disk.metadata(&path.join(name), false)?.file_type),
        };
        Ok(match at::FileType::from_raw_mode(stat.st_mode) {
            at::FileType::RegularFile => FileType::File,
            at::FileType::Directory => FileType::Dir,
            at::FileType::Symlink => FileType::Symlink,
            at::FileType::Fifo => FileType::Fifo,
            at::FileType::Socket => FileType::Socket,
            _ => FileType::Device,
        })
    }

    /// The target of the symlink `name`.
    pub fn read_link(&self, name: &OsStr) -> io::Result<OsString> {
        Ok(match self.handle() {
            Real(folder) => OsString::from_vec(at::readlinkat(folder, name, Vec::new())?.into()),
            Simulated(disk, path) => disk.read_link(&path.join(name))?.into(),
        })
    }

    /// Makes the folder `name`.
    pub fn create_dir(&self, name: &OsStr, mode: u32) -> io::Result<()> {
        match self.handle() {
            Real(folder) => Ok(at::mkdirat(folder, name, Mode::from_raw_mode(mode as _))?),
            Simulated(disk, path) => disk.create_dir(&path.join(name), mode),
        }
    }

    /// Makes `name` a symlink to `target`.
    pub fn symlink(&self, target: &OsStr, name: &OsStr) -> io::Result<()> {
        match self.handle() {
            Real(folder) => Ok(at::symlinkat(target, folder, name)?),
            Simulated(disk, path) => disk.symlink(target.as_ref(), &path.join(name)),
        }
    }

    /// Sets the mtime of `name`.
    pub fn set_modified(&self, name: &OsStr, time: Timestamp) -> io::Result<()> {
        match self.handle() {
            Real(folder) => {
                Ok(at::utimensat(folder, name, &time.as_mtime(), AtFlags::SYMLINK_NOFOLLOW)?)
            }
            Simulated(disk, path) => disk.set_modified(&path.join(name), time),
        }
    }

    /// Removes the file or symlink `name`.
    pub fn remove_file(&self, name: &OsStr) -> io::Result<()> {
        match self.handle() {
            Real(folder) => Ok(at::unlinkat(folder, name, AtFlags::empty())?),
            Simulated(disk, path) => disk.remove_file(&path.join(name)),
        }
    }

    /// Renames `from`. Without `replace`, it fails with `AlreadyExists` if `to` is taken.
    pub fn rename(&self, from: &OsStr, to: &OsStr, replace: bool) -> io::Result<()> {
        match self.handle() {
            Real(folder) if replace => Ok(at::renameat(folder, from, folder, to)?),
            Real(folder) => replace::rename_no_replace_at(folder, from.as_ref(), to.as_ref()),
            Simulated(disk, path) => disk.rename(&path.join(from), &path.join(to), replace),
        }
    }

    fn handle(&self) -> Handle<'_> {
        match (&self.simulated, self.file.as_real()) {
            (Some((disk, path)), _) => Simulated(&**disk, path),
            (None, real) => Real(real.expect("a folder that is not simulated is real")),
        }
    }
}
