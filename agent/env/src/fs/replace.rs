//! Changes that have to happen whole, or to survive a power cut.

use std::{
    io::{self, Write},
    os::fd::AsFd,
    path::{Path, PathBuf},
};

use rustix::{fs::AtFlags, io::Errno};

use super::{File, create_dir_all, is_dir, remove_file, rename, simulated};

/// Makes a file's content, or the names in a folder, survive a power cut.
pub fn sync(path: impl AsRef<Path>) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// As [`sync`] for each of `paths`, but for symlinks and what is gone or cannot be opened.
pub fn sync_many(paths: &[PathBuf]) -> io::Result<()> {
    /// With more than these, one call for a whole volume is quicker.
    const FEW: usize = 32;
    let mut synced_volumes = Vec::new();
    for path in paths {
        let Ok(file) = File::options().read(true).no_follow(true).open(path) else { continue };
        let volume = file.metadata()?.dev();
        if synced_volumes.contains(&volume) {
            continue;
        } else if paths.len() > FEW && sync_volume(&file)? {
            synced_volumes.push(volume);
            continue;
        }
        match file.sync_all() {
            // Not every file system can sync a folder.
            Err(error)
                if matches!(Errno::from_io_error(&error), Some(Errno::INVAL | Errno::ROFS)) => {}
            synced => synced?,
        }
    }
    Ok(())
}

/// Syncs the whole volume that `file` is on, and says whether it could.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
fn sync_volume(file: &File) -> io::Result<bool> {
    #[cfg(target_os = "linux")]
    if let Some(file) = file.as_real() {
        // The kernel does not pass the call on to a FUSE file system.
        const FUSE: u32 = 0x6573_5546;
        if rustix::fs::fstatfs(file)?.f_type as u32 != FUSE {
            return Ok(rustix::fs::syncfs(file).map(|()| true)?);
        }
    }
    Ok(false)
}

/// Swaps two names in one step. It fails with `Unsupported` where the file system cannot.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub fn exchange(one: &Path, other: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    if simulated().is_none() {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        match renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => {}
            done => return Ok(done?),
        }
    }
    Err(io::ErrorKind::Unsupported.into())
}

/// Makes a folder and those above it, as far as they are missing, so that they survive a power cut.
pub fn create_dir_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|folder| !is_dir(folder)).count();
    create_dir_all(&path)?;
    // A folder that is there may have been made just before a crash, and never synced.
    path.ancestors().skip(1).take(missing.max(1)).try_for_each(|above| match sync(above) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        synced => synced,
    })
}

/// Gives the file `name` in `folder` new content, durably. After a crash it has the old content or
/// the new. Callers take turns, since the draft is always `NAME.new`.
pub fn replace(folder: &Path, name: &str, mode: u32, content: &[u8]) -> io::Result<()> {
    let draft = folder.join(format!("{name}.new"));
    let write = || {
        let mut options = File::options();
        options.write(true).create(true).truncate(true).no_follow(true).mode(mode);
        let mut file = options.open(&draft)?;
        file.write_all(content)?;
        file.sync_all()?;
        rename(&draft, folder.join(name))
    };
    write().inspect_err(|_| _ = remove_file(&draft))?;
    sync(folder)
}

/// Renames `from`, and fails with `AlreadyExists` if `to` is taken.
pub fn rename_no_replace(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    match simulated() {
        None => rename_no_replace_at(rustix::fs::CWD, from.as_ref(), to.as_ref()),
        Some(disk) => disk.rename(from.as_ref(), to.as_ref(), false),
    }
}

pub(super) fn rename_no_replace_at(folder: impl AsFd, from: &Path, to: &Path) -> io::Result<()> {
    let folder = folder.as_fd();
    #[cfg(target_os = "linux")]
    match rustix::fs::renameat_with(folder, from, folder, to, rustix::fs::RenameFlags::NOREPLACE) {
        // This file system cannot do it in one step.
        Err(Errno::INVAL | Errno::NOSYS) => {}
        done => return Ok(done?),
    }
    match rustix::fs::statat(folder, to, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => Ok(rustix::fs::renameat(folder, from, folder, to)?),
        found => Err(found.err().unwrap_or(Errno::EXIST).into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs;

    #[test]
    fn replacing_leaves_no_draft_whether_it_works_or_not() {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        fs::write(folder.join("list"), "old and longer").unwrap();
        replace(folder, "list", 0o600, b"new").unwrap();
        assert_eq!(fs::read(folder.join("list")).unwrap(), b"new");
        assert_eq!(fs::metadata(folder.join("list")).unwrap().mode() & 0o777, 0o600);

        fs::create_dir(folder.join("taken")).unwrap();
        replace(folder, "taken", 0o600, b"new").unwrap_err();
        assert_eq!(fs::read_dir(folder).unwrap().count(), 2);
    }

    #[test]
    fn a_name_that_is_taken_is_not_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let [from, taken, free] = ["from", "taken", "free"].map(|name| folder.path().join(name));
        fs::write(&from, "content").unwrap();
        fs::symlink("nowhere", &taken).unwrap();
        let refused = rename_no_replace(&from, &taken).unwrap_err();
        assert_eq!(refused.kind(), io::ErrorKind::AlreadyExists);
        rename_no_replace(&from, &free).unwrap();
        assert_eq!(fs::read(free).unwrap(), b"content");
    }
}
