//! Files and folders, by path or by descriptor.

use std::{
    fs::{self, File},
    io,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd},
        unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt},
    },
    path::{Path, PathBuf},
};
pub(crate) use std::{
    fs::{canonicalize, rename},
    os::unix::fs::symlink,
};

use rustix::{
    fs::{CWD, FallocateFlags, Mode, RenameFlags, StatVfs},
    io::Errno,
    process::{Flock, FlockType, fcntl_getlk},
};

use super::at;
use crate::fs::{Cause, FileType, Metadata, OpenOptions, Space, Timestamp};

pub(crate) type Opened = File;

pub(crate) fn from_std(file: File) -> Opened {
    file
}

pub(crate) fn into_std(file: Opened) -> File {
    file
}

/// Reading or writing at an offset leaves a file's position as it is.
pub(crate) const KEEPS_POSITION: bool = true;
/// The file that is locked in place of its folder, where a folder cannot be.
pub(crate) const FOLDER_LOCK: Option<&str> = None;

pub(crate) fn cause(error: &io::Error) -> Option<Cause> {
    match Errno::from_io_error(error)? {
        Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS => Some(Cause::Unsupported),
        // A number of its own on macOS.
        errno if errno == Errno::NOTSUP => Some(Cause::Unsupported),
        Errno::LOOP => Some(Cause::Symlink),
        Errno::IO => Some(Cause::Device),
        Errno::MFILE => Some(Cause::TooManyOpen),
        _ => None,
    }
}

pub(crate) fn open(path: &Path, options: &OpenOptions) -> io::Result<File> {
    at::open(CWD, path.as_os_str(), options)
}

pub(crate) fn special_type(kind: fs::FileType) -> FileType {
    match kind {
        _ if kind.is_fifo() => FileType::Fifo,
        _ if kind.is_socket() => FileType::Socket,
        _ => FileType::Device,
    }
}

pub(crate) fn describe(real: &fs::Metadata) -> Metadata {
    Metadata {
        file_type: real.file_type().into(),
        len: real.len(),
        mode: real.mode(),
        dev: real.dev(),
        ino: real.ino(),
        nlink: real.nlink(),
        mtime: Timestamp { seconds: real.mtime(), nanos: real.mtime_nsec() as u32 },
        ctime: Timestamp { seconds: real.ctime(), nanos: real.ctime_nsec() as u32 },
        created: real.created().ok(),
    }
}

pub(crate) fn metadata(path: &Path, follow: bool) -> io::Result<Metadata> {
    let found = if follow { fs::metadata(path) } else { fs::symlink_metadata(path) }?;
    Ok(with_birth(&found, CWD, || path.into(), follow))
}

pub(crate) fn metadata_of(file: &File) -> io::Result<Metadata> {
    Ok(with_birth(&file.metadata()?, file.as_fd(), PathBuf::new, true))
}

pub(crate) fn metadata_of_entry(entry: &fs::DirEntry) -> io::Result<Metadata> {
    Ok(with_birth(&entry.metadata()?, CWD, || entry.path(), false))
}

#[cfg(not(target_env = "musl"))]
fn with_birth(found: &fs::Metadata, _: BorrowedFd, _: impl Fn() -> PathBuf, _: bool) -> Metadata {
    describe(found)
}

/// A file is told from a later one with its number by when it was made. With musl, std does not ask.
#[cfg(target_env = "musl")]
fn with_birth(
    found: &fs::Metadata,
    at: BorrowedFd,
    path: impl Fn() -> PathBuf,
    follow: bool,
) -> Metadata {
    use rustix::fs::{AtFlags, StatxFlags, statx};
    let flags = if follow { AtFlags::EMPTY_PATH } else { AtFlags::SYMLINK_NOFOLLOW };
    let more = statx(at, path(), flags, StatxFlags::BTIME | StatxFlags::INO).ok();
    let more =
        more.filter(|it| it.stx_mask & StatxFlags::BTIME.bits() != 0 && it.stx_ino == found.ino());
    let born =
        more.map(|it| Timestamp { seconds: it.stx_btime.tv_sec, nanos: it.stx_btime.tv_nsec });
    Metadata { created: born.and_then(Timestamp::to_system), ..describe(found) }
}

pub(crate) fn create_dir_all(path: &Path, mode: u32) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(mode).create(path)
}

pub(crate) fn rename_no_replace(from: &Path, to: &Path) -> io::Result<()> {
    at::rename(CWD, from.as_os_str(), to.as_os_str(), false)
}

pub(crate) fn exchange(one: &Path, other: &Path) -> io::Result<()> {
    match rustix::fs::renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE) {
        Err(errno) if at::lacks_flag(errno) => Err(io::ErrorKind::Unsupported.into()),
        done => Ok(done?),
    }
}

pub(crate) fn allocate(file: &File, len: u64) -> io::Result<()> {
    Ok(rustix::fs::fallocate(file, FallocateFlags::empty(), 0, len)?)
}

pub(crate) fn set_mode(file: &File, mode: u32) -> io::Result<()> {
    Ok(rustix::fs::fchmod(file, Mode::from_raw_mode(mode as _))?)
}

pub(crate) fn set_modified(file: &File, time: Timestamp) -> io::Result<()> {
    Ok(rustix::fs::futimens(file, &at::only_mtime(time))?)
}

pub(crate) fn sync(file: &File, with_metadata: bool) -> io::Result<()> {
    match if with_metadata { file.sync_all() } else { file.sync_data() } {
        // There std also has the drive empty its cache, which a network share cannot do.
        Err(error) if cfg!(target_os = "macos") && cause(&error) == Some(Cause::Unsupported) => {
            Ok(rustix::fs::fsync(file)?)
        }
        synced => synced,
    }
}

pub(crate) fn is_byte_write_locked(file: &File, offset: u64) -> bool {
    let read = Flock { start: offset, length: 1, ..FlockType::ReadLock.into() };
    !matches!(fcntl_getlk(file, &read), Ok(None))
}

#[expect(unsafe_code, reason = "neither std nor rustix locks a range of bytes")]
pub(crate) fn try_read_lock_byte(file: &File, offset: u32) {
    // SAFETY: `flock` is plain numbers, and `fcntl` only reads it, for a descriptor that is open.
    unsafe {
        let mut range: libc::flock = std::mem::zeroed();
        (range.l_type, range.l_whence) = (libc::F_RDLCK as _, libc::SEEK_SET as _);
        (range.l_start, range.l_len) = (offset as _, 1);
        libc::fcntl(file.as_raw_fd(), libc::F_SETLK, &raw const range);
    }
}

pub(crate) fn space(path: &Path) -> io::Result<Space> {
    Ok(space_from(&rustix::fs::statvfs(path)?))
}

pub(crate) fn space_of(file: &File) -> io::Result<Space> {
    Ok(space_from(&rustix::fs::fstatvfs(file)?))
}

fn space_from(volume: &StatVfs) -> Space {
    let block = volume.f_frsize;
    match [volume.f_blocks, volume.f_bavail].map(|blocks| blocks.saturating_mul(block)) {
        [0, _] => Space { block, ..Space::UNKNOWN },
        [total, free] => Space { total, free, block },
    }
}
