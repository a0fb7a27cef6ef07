//! Working on a name in an open folder.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io,
    os::{fd::AsFd, unix::ffi::OsStringExt},
    sync::Mutex,
};

use rustix::{
    fs::{self, AtFlags, Mode, OFlags, RenameFlags, Timespec, Timestamps, UTIME_OMIT},
    io::{Errno, retry_on_intr},
};

use crate::{
    fs::{FileType, OpenOptions, Timestamp},
    sync::lock,
};

pub(crate) fn open(folder: impl AsFd, name: &OsStr, options: &OpenOptions) -> io::Result<File> {
    let mut flags = match (options.read, options.write) {
        (true, true) => OFlags::RDWR,
        (false, true) => OFlags::WRONLY,
        (_, false) => OFlags::RDONLY,
    };
    flags.insert(OFlags::CLOEXEC);
    flags.set(OFlags::APPEND, options.append);
    flags.set(OFlags::TRUNC, options.truncate);
    flags.set(OFlags::CREATE, options.create || options.create_new);
    flags.set(OFlags::EXCL, options.create_new);
    flags.set(OFlags::NOFOLLOW | OFlags::NONBLOCK, options.no_follow);
    flags.set(OFlags::DIRECTORY, options.folder);
    flags.set(crate::sys::NO_ATIME, options.no_atime);
    let mode = Mode::from_raw_mode(options.mode as _);
    Ok(retry_on_intr(|| fs::openat(&folder, name, flags, mode))?.into())
}

pub(crate) fn file_type(folder: &File, name: &OsStr) -> io::Result<FileType> {
    let found = fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?;
    Ok(match fs::FileType::from_raw_mode(found.st_mode) {
        fs::FileType::RegularFile => FileType::File,
        fs::FileType::Directory => FileType::Dir,
        fs::FileType::Symlink => FileType::Symlink,
        fs::FileType::Fifo => FileType::Fifo,
        fs::FileType::Socket => FileType::Socket,
        _ => FileType::Device,
    })
}

pub(crate) fn read_link(folder: &File, name: &OsStr) -> io::Result<OsString> {
    Ok(OsString::from_vec(fs::readlinkat(folder, name, Vec::new())?.into()))
}

pub(crate) fn create_dir(folder: &File, name: &OsStr, mode: u32) -> io::Result<()> {
    Ok(fs::mkdirat(folder, name, Mode::from_raw_mode(mode as _))?)
}

pub(crate) fn symlink(folder: &File, target: &OsStr, name: &OsStr) -> io::Result<()> {
    Ok(fs::symlinkat(target, folder, name)?)
}

pub(crate) fn set_modified(folder: &File, name: &OsStr, time: Timestamp) -> io::Result<()> {
    Ok(fs::utimensat(folder, name, &only_mtime(time), AtFlags::SYMLINK_NOFOLLOW)?)
}

pub(crate) fn remove_file(folder: &File, name: &OsStr) -> io::Result<()> {
    Ok(fs::unlinkat(folder, name, AtFlags::empty())?)
}

pub(crate) fn rename(folder: impl AsFd, from: &OsStr, to: &OsStr, replace: bool) -> io::Result<()> {
    /// Keeps two threads from both finding a name free, which they may spell differently.
    static CHECKING: Mutex<()> = Mutex::new(());
    let folder = folder.as_fd();
    if replace {
        return Ok(fs::renameat(folder, from, folder, to)?);
    }
    match fs::renameat_with(folder, from, folder, to, RenameFlags::NOREPLACE) {
        Err(errno) if lacks_flag(errno) => {}
        done => return Ok(done?),
    }
    let _checking = lock(&CHECKING);
    match fs::statat(folder, to, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => Ok(fs::renameat(folder, from, folder, to)?),
        found => Err(found.err().unwrap_or(Errno::EXIST).into()),
    }
}

/// Whether a rename failed because the file system cannot do it in that way.
pub(super) fn lacks_flag(errno: Errno) -> bool {
    [Errno::INVAL, Errno::NOSYS, Errno::OPNOTSUPP, Errno::NOTSUP].contains(&errno)
}

pub(super) fn only_mtime(time: Timestamp) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() },
    }
}
