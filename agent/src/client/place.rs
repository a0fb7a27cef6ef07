//! Putting things on the local disk by descriptor and name, so that no symlink is ever followed and
//! no name shows a file that is not whole.

use std::{
    fs::File,
    io::{self, Write},
    os::fd::OwnedFd,
    sync::Arc,
};

use rustix::{
    fs::{self, AtFlags, FileType, Mode, OFlags, Timespec, Timestamps},
    io::Errno,
};

use crate::api::{Attributes, Entry, Kind, Mtime};

const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
const FILE: OFlags =
    OFlags::RDONLY.union(OFlags::NOFOLLOW).union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);

/// So much of a file may stay in memory for its user. The rest would push out everything else.
const KEPT_WARM: u64 = 256 << 20;
const STRETCH: u64 = 8 << 20;

/// An open local folder.
#[derive(Clone)]
pub(crate) struct Folder(Arc<OwnedFd>);

/// How what has a name compares with the entry that should have it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Present {
    Nothing,
    Same,
    /// The same content, with another mode or mtime.
    SameContent,
    Different,
    /// A folder where there should be none. It is never replaced.
    Folder,
}

impl Folder {
    /// The folder at a path that the user gave, and so may lead through symlinks.
    pub(crate) fn open(path: &std::path::Path) -> io::Result<Self> {
        Ok(Self(Arc::new(fs::open(path, FOLDER, Mode::empty())?)))
    }

    pub(crate) fn child(&self, name: &[u8]) -> io::Result<Self> {
        Ok(Self(Arc::new(fs::openat(
            &self.0,
            checked(name)?,
            FOLDER | OFlags::NOFOLLOW,
            Mode::empty(),
        )?)))
    }

    /// The folder `name`, made if it is missing. With `replace`, a file or symlink makes way.
    pub(crate) fn make_child(&self, name: &[u8], private: bool, replace: bool) -> io::Result<Self> {
        let mode = Mode::from_raw_mode(if private { 0o700 } else { 0o777 });
        match fs::mkdirat(&self.0, checked(name)?, mode) {
            Err(Errno::EXIST) if replace && self.kind(name)? != Some(FileType::Directory) => {
                fs::unlinkat(&self.0, name, AtFlags::empty())?;
                fs::mkdirat(&self.0, name, mode)?;
            }
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
        }
        self.child(name)
    }

    /// Lets its owner write in it, and returns the mode to go back to if that was a change.
    pub(crate) fn unlock(&self) -> Option<u32> {
        let mode = Mode::from_raw_mode(fs::fstat(&self.0).ok()?.st_mode);
        let changed = !mode.contains(Mode::RWXU) && fs::fchmod(&self.0, mode | Mode::RWXU).is_ok();
        changed.then_some(mode.bits())
    }

    pub(crate) fn set(&self, attributes: Attributes) -> io::Result<()> {
        set(&self.0, attributes)
    }

    fn kind(&self, name: &[u8]) -> io::Result<Option<FileType>> {
        match fs::statat(&self.0, checked(name)?, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(stat) => Ok(Some(FileType::from_raw_mode(stat.st_mode))),
            Err(Errno::NOENT) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    pub(crate) fn compare(&self, name: &[u8], entry: &Entry) -> io::Result<Present> {
        Ok(match (self.kind(name)?, entry.kind) {
            (None, _) => Present::Nothing,
            (Some(FileType::Directory), Kind::Folder) => Present::Same,
            (Some(FileType::Directory), _) => Present::Folder,
            (Some(FileType::Symlink), Kind::Symlink) => {
                let target = fs::readlinkat(&self.0, name, Vec::new())?;
                let same =
                    entry.target.as_ref().is_some_and(|to| to.as_bytes() == target.as_bytes());
                if same { Present::Same } else { Present::Different }
            }
            (Some(FileType::RegularFile), Kind::File) => {
                self.compare_file(name, entry).unwrap_or(Present::Different)
            }
            _ => Present::Different,
        })
    }

    fn compare_file(&self, name: &[u8], entry: &Entry) -> io::Result<Present> {
        let file = File::from(fs::openat(&self.0, name, FILE, Mode::empty())?);
        let metadata = file.metadata()?;
        if metadata.len() != entry.size || packmule_vault::digest(&file).ok() != entry.digest {
            return Ok(Present::Different);
        }
        let same = Attributes::from(&metadata) == Attributes::new(entry.mode, entry.mtime);
        Ok(if same { Present::Same } else { Present::SameContent })
    }

    /// Starts the file `name` under a name of its own, which a later attempt takes over.
    pub(crate) fn start_file(&self, name: &[u8]) -> io::Result<Partial> {
        let scratch = Scratch::new(self, name)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = fs::openat(&self.0, &scratch.name, flags, Mode::from_raw_mode(0o600))?;
        // Shows a second download that this is no leftover. Not every file system has locks.
        _ = fs::flock(&file, fs::FlockOperation::NonBlockingLockExclusive);
        Ok(Partial { file: file.into(), written: 0, scratch })
    }

    pub(crate) fn symlink(&self, name: &[u8], entry: &Entry, replace: bool) -> io::Result<()> {
        let scratch = Scratch::new(self, name)?;
        let target = entry.target.as_ref().map_or(&b""[..], |target| target.as_bytes());
        fs::symlinkat(target, &self.0, &scratch.name)?;
        if let Some(mtime) = entry.mtime {
            let nofollow = AtFlags::SYMLINK_NOFOLLOW;
            tolerant(fs::utimensat(&self.0, &scratch.name, &times(mtime), nofollow))?;
        }
        scratch.publish(replace)
    }
}

/// A file that is not whole yet. Dropped, it leaves nothing.
pub(crate) struct Partial {
    file: File,
    written: u64,
    scratch: Scratch,
}

impl Partial {
    pub(crate) fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.file.write_all(data)?;
        let before = self.written;
        self.written += data.len() as u64;
        // This starts to write the latest stretch out, and frees the earlier ones.
        #[cfg(target_os = "linux")]
        if self.written / STRETCH > before / STRETCH && self.written > KEPT_WARM {
            let from = self.written.saturating_sub(8 * STRETCH).max(KEPT_WARM);
            _ = fs::fadvise(&self.file, from, None, fs::Advice::DontNeed);
        }
        Ok(())
    }

    pub(crate) fn finish(self, attributes: Attributes, replace: bool) -> io::Result<()> {
        set(&self.file, attributes)?;
        // A power cut must not leave less than was there before.
        if replace && self.scratch.folder.kind(&self.scratch.target)?.is_some() {
            self.file.sync_data()?;
        }
        self.scratch.publish(replace)
    }
}

/// A hidden name beside the one that it is to get.
struct Scratch {
    folder: Folder,
    name: String,
    target: Vec<u8>,
    published: bool,
}

impl Scratch {
    fn new(folder: &Folder, target: &[u8]) -> io::Result<Self> {
        let name =
            format!(".packmule-{}.part", packmule_bundle::Hash::of(checked(target)?).short());
        // Each writer has a name of its own, or one could publish what another has half written.
        let name = match fs::openat(&folder.0, &name, FILE, Mode::empty()) {
            Err(Errno::NOENT) => name,
            Ok(left) if fs::flock(&left, fs::FlockOperation::NonBlockingLockExclusive).is_err() => {
                format!("{name}{}", rand::random::<u32>())
            }
            _ => fs::unlinkat(&folder.0, &name, AtFlags::empty()).map(|()| name)?,
        };
        Ok(Self { folder: folder.clone(), name, target: target.into(), published: false })
    }

    fn publish(mut self, replace: bool) -> io::Result<()> {
        let (folder, target) = (&self.folder.0, &self.target[..]);
        #[cfg(target_os = "linux")]
        if !replace {
            match fs::renameat_with(folder, &self.name, folder, target, fs::RenameFlags::NOREPLACE)
            {
                Err(Errno::INVAL | Errno::NOSYS) => {}
                done => return Ok(done.inspect(|()| self.published = true)?),
            }
        }
        if !replace && self.folder.kind(target)?.is_some() {
            return Err(Errno::EXIST.into());
        }
        Ok(fs::renameat(folder, &self.name, folder, target).inspect(|()| self.published = true)?)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if !self.published {
            _ = fs::unlinkat(&self.folder.0, &self.name, AtFlags::empty());
        }
    }
}

fn checked(name: &[u8]) -> io::Result<&[u8]> {
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') {
        return Err(io::Error::other("its name would lead out of its folder"));
    }
    Ok(name)
}

fn set(file: impl std::os::fd::AsFd, attributes: Attributes) -> io::Result<()> {
    if let Some(mode) = attributes.mode {
        tolerant(fs::fchmod(&file, Mode::from_raw_mode(mode)))?;
    }
    attributes.mtime.map_or(Ok(()), |mtime| tolerant(fs::futimens(&file, &times(mtime))))
}

/// A memory card has no modes, and another's folder keeps its own. The content is what counts.
fn tolerant(outcome: rustix::io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
        other => Ok(other?),
    }
}

fn times(mtime: Mtime) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        last_modification: Timespec { tv_sec: mtime.s, tv_nsec: mtime.nanos().into() },
    }
}
