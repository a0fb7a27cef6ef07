//! Working on a name in an open folder, by way of the path that the folder was opened with.

use std::{
    ffi::{OsStr, OsString},
    fs, io,
};

use windows_sys::Win32::Storage::FileSystem::FILE_WRITE_ATTRIBUTES;

use super::files::{self, Opened};
use crate::fs::{FileType, OpenOptions, Timestamp};

pub(crate) fn open(folder: &Opened, name: &OsStr, options: &OpenOptions) -> io::Result<Opened> {
    files::open(&folder.path.join(name), options)
}

pub(crate) fn file_type(folder: &Opened, name: &OsStr) -> io::Result<FileType> {
    Ok(folder.path.join(name).symlink_metadata()?.file_type().into())
}

pub(crate) fn read_link(folder: &Opened, name: &OsStr) -> io::Result<OsString> {
    Ok(folder.path.join(name).read_link()?.into())
}

/// It inherits the access of `folder`, since no mode can open it up later.
pub(crate) fn create_dir(folder: &Opened, name: &OsStr, _mode: u32) -> io::Result<()> {
    fs::create_dir(folder.path.join(name))
}

pub(crate) fn symlink(_: &Opened, target: &OsStr, name: &OsStr) -> io::Result<()> {
    files::symlink(target.as_ref(), name.as_ref())
}

pub(crate) fn set_modified(folder: &Opened, name: &OsStr, time: Timestamp) -> io::Result<()> {
    let file = files::open_for(&folder.path.join(name), FILE_WRITE_ATTRIBUTES, 0, false)?;
    file.set_modified(time.to_system().ok_or(io::ErrorKind::Unsupported)?)
}

pub(crate) fn remove_file(folder: &Opened, name: &OsStr) -> io::Result<()> {
    fs::remove_file(folder.path.join(name))
}

pub(crate) fn rename(folder: &Opened, from: &OsStr, to: &OsStr, replace: bool) -> io::Result<()> {
    let rename = if replace { files::rename } else { files::rename_no_replace };
    rename(&folder.path.join(from), &folder.path.join(to))
}
