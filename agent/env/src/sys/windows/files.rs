//! Files and folders, by path or by handle.

use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    os::windows::{
        fs::OpenOptionsExt,
        io::{AsRawHandle, FromRawHandle},
    },
    path::{Component, Path, PathBuf, Prefix},
    ptr::null_mut,
    time::Duration,
};

use windows_sys::Win32::{
    Foundation::{
        ERROR_ACCESS_DENIED, ERROR_CRC, ERROR_FILE_CORRUPT, ERROR_INVALID_FUNCTION,
        ERROR_IO_DEVICE, ERROR_LOCK_VIOLATION, ERROR_NOT_SUPPORTED, ERROR_SHARING_VIOLATION,
        ERROR_STOPPED_ON_SYMLINK, ERROR_TOO_MANY_OPEN_FILES, GENERIC_READ, GENERIC_WRITE,
        INVALID_HANDLE_VALUE,
    },
    Storage::FileSystem::{
        CREATE_NEW, CreateDirectoryW, CreateFileW, FILE_ATTRIBUTE_NORMAL, FILE_BASIC_INFO,
        FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT, FILE_READ_ATTRIBUTES,
        FILE_SHARE_DELETE, FILE_SHARE_READ, FILE_SHARE_WRITE, FILE_WRITE_ATTRIBUTES, FileBasicInfo,
        GetFileInformationByHandleEx, LOCKFILE_FAIL_IMMEDIATELY, LockFileEx,
        MOVEFILE_WRITE_THROUGH, MoveFileExW, UnlockFile,
    },
    System::IO::OVERLAPPED,
};

use super::{access::privately, check, wide};
use crate::fs::{Cause, FileType, Metadata, OpenOptions, Timestamp};

pub(crate) const KEEPS_POSITION: bool = false;
pub(crate) const FOLDER_LOCK: Option<&str> = Some(".lock");
const SHARE_ALL: u32 = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;

/// An open file, with the path that it had then. Much here can be done only by path.
#[derive(Debug)]
pub(crate) struct Opened {
    file: File,
    pub(super) path: PathBuf,
}

impl std::ops::Deref for Opened {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

pub(crate) fn from_std(file: File) -> Opened {
    Opened { file, path: PathBuf::new() }
}

pub(crate) fn into_std(opened: Opened) -> File {
    opened.file
}

fn code(error: &io::Error) -> u32 {
    error.raw_os_error().unwrap_or(0) as u32
}

fn failure(code: u32) -> io::Error {
    io::Error::from_raw_os_error(code as i32)
}

pub(crate) fn cause(error: &io::Error) -> Option<Cause> {
    match code(error) {
        ERROR_NOT_SUPPORTED | ERROR_INVALID_FUNCTION => Some(Cause::Unsupported),
        ERROR_STOPPED_ON_SYMLINK => Some(Cause::Symlink),
        ERROR_CRC | ERROR_IO_DEVICE | ERROR_FILE_CORRUPT => Some(Cause::Device),
        ERROR_TOO_MANY_OPEN_FILES => Some(Cause::TooManyOpen),
        _ => (error.kind() == io::ErrorKind::Unsupported).then_some(Cause::Unsupported),
    }
}

/// Gives the kind `WouldBlock` to an error that says that a file is in use.
fn if_locked(error: io::Error) -> io::Error {
    match code(&error) {
        ERROR_SHARING_VIOLATION | ERROR_LOCK_VIOLATION => {
            io::Error::new(io::ErrorKind::WouldBlock, "another program has it locked")
        }
        _ => error,
    }
}

/// Tries `change` for about half a second, since virus scanners open each new file for a moment.
fn patiently(mut change: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    for pause in [5, 20, 100, 400] {
        match change() {
            Err(error) if matches!(code(&error), ERROR_SHARING_VIOLATION | ERROR_ACCESS_DENIED) => {
                std::thread::sleep(Duration::from_millis(pause));
            }
            done => return done,
        }
    }
    change().map_err(if_locked)
}

/// `path` in the form that may be longer than 260 characters.
pub(super) fn verbatim(path: &Path) -> io::Result<Vec<u16>> {
    let path = std::path::absolute(path)?;
    let (start, skipped) = match path.components().next() {
        Some(Component::Prefix(prefix)) => match prefix.kind() {
            Prefix::Disk(_) => (r"\\?\", 0),
            Prefix::UNC(..) => (r"\\?\UNC", 1),
            _ => ("", 0),
        },
        _ => ("", 0),
    };
    Ok(start.encode_utf16().chain(wide(path).into_iter().skip(skipped)).collect())
}

/// Opens a file or a folder with exactly these rights.
pub(super) fn open_for(path: &Path, rights: u32, share: u32, follow: bool) -> io::Result<File> {
    let flags = FILE_FLAG_BACKUP_SEMANTICS | if follow { 0 } else { FILE_FLAG_OPEN_REPARSE_POINT };
    let mut options = File::options();
    options.access_mode(rights).share_mode(share).custom_flags(flags).open(path).map_err(if_locked)
}

/// A handle has only the rights that it was opened with, so some changes take another.
fn reopen(file: &Opened, rights: u32) -> io::Result<File> {
    open_for(&file.path, rights, SHARE_ALL, true)
}

pub(crate) fn open(path: &Path, options: &OpenOptions) -> io::Result<Opened> {
    Ok(Opened { file: open_handle(path, options)?, path: path.into() })
}

fn open_handle(path: &Path, options: &OpenOptions) -> io::Result<File> {
    // Opening with the system's own flag for this would give the stub of a file that OneDrive keeps.
    if options.no_follow && path.is_symlink() {
        return Err(failure(ERROR_STOPPED_ON_SYMLINK));
    }
    if options.private {
        return create_private(path);
    }
    let mut real = File::options();
    real.read(options.read).write(options.write).truncate(options.truncate);
    real.create(options.create).create_new(options.create_new);
    let flags = if options.write { 0 } else { FILE_FLAG_BACKUP_SEMANTICS };
    let file = real.custom_flags(flags).open(path).map_err(if_locked)?;
    match options.folder && !file.metadata()?.is_dir() {
        true => Err(io::ErrorKind::NotADirectory.into()),
        false => Ok(file),
    }
}

fn create_private(path: &Path) -> io::Result<File> {
    // One that is there would keep its own rules.
    _ = fs::remove_file(path);
    let (path, rights) = (verbatim(path)?, GENERIC_READ | GENERIC_WRITE);
    // SAFETY: the path ends in NUL, the attributes outlive the call, and nothing else owns the handle.
    privately(|attributes| unsafe {
        let plain = FILE_ATTRIBUTE_NORMAL;
        match CreateFileW(
            path.as_ptr(),
            rights,
            SHARE_ALL,
            attributes,
            CREATE_NEW,
            plain,
            null_mut(),
        ) {
            INVALID_HANDLE_VALUE => Err(io::Error::last_os_error()),
            handle => Ok(File::from_raw_handle(handle)),
        }
    })
}

/// With a `mode` that shuts others out, the last folder is this account's alone.
pub(crate) fn create_dir_all(path: &Path, mode: u32) -> io::Result<()> {
    if mode & 0o077 != 0 || path.is_dir() {
        return fs::create_dir_all(path);
    }
    std::path::absolute(path)?.parent().map(fs::create_dir_all).transpose()?;
    let name = verbatim(path)?;
    // SAFETY: the path ends in NUL, and the attributes outlive the call.
    let made =
        privately(|attributes| check(unsafe { CreateDirectoryW(name.as_ptr(), attributes) }));
    made.or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) })
}

pub(crate) fn special_type(_: fs::FileType) -> FileType {
    FileType::Device
}

/// Without a handle, there is no telling which file it is.
pub(crate) fn describe(real: &fs::Metadata) -> Metadata {
    let mtime = real.modified().map(Timestamp::from).unwrap_or_default();
    Metadata {
        file_type: real.file_type().into(),
        len: real.len(),
        mode: if real.is_dir() { 0o755 } else { 0o644 },
        dev: 0,
        ino: 0,
        nlink: 1,
        mtime,
        ctime: mtime,
        created: real.created().ok(),
    }
}

pub(crate) fn metadata(path: &Path, follow: bool) -> io::Result<Metadata> {
    match open_for(path, FILE_READ_ATTRIBUTES, SHARE_ALL, follow) {
        Ok(file) => metadata_of(&file),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(error),
        // Its folder's listing may still describe it.
        Err(_) => Ok(describe(&if follow { path.metadata() } else { path.symlink_metadata() }?)),
    }
}

pub(crate) fn metadata_of(file: &File) -> io::Result<Metadata> {
    /// Windows counts in tenths of a microsecond, from so many seconds before 1970.
    const EPOCH: i64 = 11_644_473_600;
    let (mut found, id) = (describe(&file.metadata()?), winapi_util::file::information(file)?);
    (found.dev, found.ino) = (id.volume_serial_number(), id.file_index());
    found.nlink = id.number_of_links();
    let (mut times, len) = (FILE_BASIC_INFO::default(), size_of::<FILE_BASIC_INFO>() as u32);
    // SAFETY: the handle is open, and `times` is what this class of information fills in.
    unsafe {
        GetFileInformationByHandleEx(
            file.as_raw_handle(),
            FileBasicInfo,
            (&raw mut times).cast(),
            len,
        )
    };
    // FAT keeps no such time.
    if let ticks @ 1.. = times.ChangeTime {
        let nanos = (ticks % 10_000_000) as u32 * 100;
        found.ctime = Timestamp { seconds: ticks / 10_000_000 - EPOCH, nanos };
        // A rename or a program can change that time. NTFS gives no number twice, so it is not needed.
        found.created = None;
    }
    Ok(found)
}

pub(crate) fn metadata_of_entry(entry: &fs::DirEntry) -> io::Result<Metadata> {
    metadata(&entry.path(), false)
}

pub(crate) fn canonicalize(path: &Path) -> io::Result<PathBuf> {
    dunce::canonicalize(path)
}

/// Few accounts may make one, and it would have to say whether its target is a folder.
pub(crate) fn symlink(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "Packmule makes no symlinks on Windows"))
}

/// As everywhere, it is durable once its folder is synced.
pub(crate) fn rename(from: &Path, to: &Path) -> io::Result<()> {
    patiently(|| fs::rename(from, to))
}

pub(crate) fn rename_no_replace(from: &Path, to: &Path) -> io::Result<()> {
    let (from, to) = (verbatim(from)?, verbatim(to)?);
    // SAFETY: both paths end in NUL.
    patiently(|| check(unsafe { MoveFileExW(from.as_ptr(), to.as_ptr(), MOVEFILE_WRITE_THROUGH) }))
}

pub(crate) fn exchange(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// A longer file takes its space at once.
pub(crate) fn allocate(file: &File, len: u64) -> io::Result<()> {
    file.set_len(len.max(file.metadata()?.len()))
}

pub(crate) fn set_mode(_: &File, _: u32) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn set_modified(file: &Opened, time: Timestamp) -> io::Result<()> {
    // A time that Windows cannot hold is left out, like a mode.
    let time = time.to_system().ok_or(io::ErrorKind::Unsupported)?;
    file.set_modified(time).or_else(|_| reopen(file, FILE_WRITE_ATTRIBUTES)?.set_modified(time))
}

/// Flushing takes the right to write, also for a folder.
pub(crate) fn sync(file: &Opened, _with_metadata: bool) -> io::Result<()> {
    let synced = match file.sync_all() {
        Err(error) if code(&error) == ERROR_ACCESS_DENIED => {
            reopen(file, GENERIC_WRITE).and_then(|file| file.sync_all())
        }
        synced => synced,
    };
    let is_refused = |error: &io::Error| {
        code(error) == ERROR_ACCESS_DENIED
            || error.kind() == io::ErrorKind::WouldBlock
            || cause(error) == Some(Cause::Unsupported)
    };
    match synced {
        // A share cannot flush a folder, and an ordinary account cannot flush the top of a drive.
        Err(error) if is_refused(&error) && file.metadata()?.is_dir() => Ok(()),
        synced => synced,
    }
}

/// Only trying tells, which is also how SQLite asks.
pub(crate) fn is_byte_write_locked(file: &File, offset: u64) -> bool {
    let is_free = read_lock_byte(file, offset);
    // SAFETY: the handle is open, and the rest are plain numbers.
    is_free.then(|| unsafe {
        UnlockFile(file.as_raw_handle(), offset as u32, (offset >> 32) as u32, 1, 0)
    });
    !is_free
}

pub(crate) fn try_read_lock_byte(file: &File, offset: u32) {
    read_lock_byte(file, offset.into());
}

fn read_lock_byte(file: &File, offset: u64) -> bool {
    let mut at = OVERLAPPED::default();
    at.Anonymous.Anonymous.Offset = offset as u32;
    at.Anonymous.Anonymous.OffsetHigh = (offset >> 32) as u32;
    // SAFETY: the handle is open and synchronous, so the call is done with `at` when it returns.
    unsafe {
        LockFileEx(file.as_raw_handle(), LOCKFILE_FAIL_IMMEDIATELY, 0, 1, 0, &raw mut at) != 0
    }
}

/// The new handle shares the file only for renaming and deleting.
pub(crate) fn take_lease(Opened { file, path }: Opened) -> io::Result<File> {
    drop(file);
    open_for(&path, GENERIC_READ, FILE_SHARE_DELETE, true)
}

/// A program that comes meanwhile is refused, and does not wait.
pub(crate) fn is_wanted_by_writer(_: &File) -> bool {
    false
}

pub(crate) fn check_no_writer(file: &Opened) -> io::Result<()> {
    open_for(&file.path, GENERIC_READ, FILE_SHARE_READ | FILE_SHARE_DELETE, true).map(drop)
}

/// A lease can be taken on any volume, so nothing needs this.
pub(crate) fn open_files() -> HashSet<PathBuf> {
    HashSet::new()
}
