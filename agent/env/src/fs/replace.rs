//! Changes that have to happen whole, or to survive a power cut.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use super::{Cause, File, create_dir_all, is_dir, remove_file, rename, simulated};
use crate::sys;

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
        if !synced_volumes.is_empty()
            && super::symlink_metadata(path).is_ok_and(|it| synced_volumes.contains(&it.dev()))
        {
            continue;
        }
        let file = match File::options().read(true).no_follow(true).open(path) {
            Ok(file) => file,
            // These say nothing about the path, which would then pass for synced.
            Err(error) if matches!(Cause::of(&error), Some(Cause::TooManyOpen | Cause::Device)) => {
                return Err(error);
            }
            Err(_) => continue,
        };
        if paths.len() > FEW && file.as_real().map_or(Ok(false), sys::sync_volume)? {
            synced_volumes.push(file.metadata()?.dev());
            continue;
        }
        match file.sync_all() {
            // Not every file system can sync a folder.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::InvalidInput | io::ErrorKind::ReadOnlyFilesystem
                ) => {}
            // Windows syncs only what may be written to now.
            Err(error)
                if cfg!(windows)
                    && matches!(
                        error.kind(),
                        io::ErrorKind::PermissionDenied | io::ErrorKind::WouldBlock
                    ) => {}
            synced => synced?,
        }
    }
    Ok(())
}

/// Swaps two names in one step. It fails with `Unsupported` where the file system cannot.
pub fn exchange(one: &Path, other: &Path) -> io::Result<()> {
    match simulated() {
        None => sys::exchange(one, other),
        Some(_) => Err(io::ErrorKind::Unsupported.into()),
    }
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
        options.private = mode & 0o077 == 0;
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
        None => sys::rename_no_replace(from.as_ref(), to.as_ref()),
        Some(disk) => disk.rename(from.as_ref(), to.as_ref(), false),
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
