//! Putting things on the local disk by descriptor and name, so that no symlink is ever followed and
//! no name shows a file that is not whole.

use std::{
    borrow::Cow,
    collections::HashSet,
    ffi::OsStr,
    io::{self, ErrorKind, Seek, SeekFrom, Write},
    path::Path,
    sync::Arc,
};

use packmule_bundle::Hash;
use packmule_env::fs::{self, Cause, File, FileType, Timestamp, names};

use crate::api::{Attributes, Entry, Kind, Mtime, RawPath};

/// So much of a file may stay in memory for its user. The rest would push out everything else.
const KEPT_WARM: u64 = 256 << 20;
const STRETCH: u64 = 8 << 20;
/// The shortest run of zeros that becomes a hole.
const HOLE: usize = 16 << 10;
const MAX_NAME: usize = 255;

/// An open local folder.
#[derive(Clone)]
pub(crate) struct Folder(Arc<fs::Folder>);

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
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(Arc::new(fs::Folder::open(path)?)))
    }

    pub(crate) fn child(&self, name: &[u8]) -> io::Result<Self> {
        Ok(Self(Arc::new(self.0.child(&checked(name)?)?)))
    }

    /// The folder `name`, made if it is missing. With `replace`, a file or symlink makes way.
    pub(crate) fn make_child(&self, name: &[u8], private: bool, replace: bool) -> io::Result<Self> {
        let (checked, mode) = (checked(name)?, if private { 0o700 } else { 0o777 });
        match self.0.create_dir(&checked, mode) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            Err(_) if replace && self.kind(name)? != Some(FileType::Dir) => {
                self.0.remove_file(&checked)?;
                self.0.create_dir(&checked, mode)?;
            }
            _ => {}
        }
        self.child(name)
    }

    /// Lets its owner write in it, and returns the mode to go back to if that was a change.
    pub(crate) fn unlock(&self) -> Option<u32> {
        let folder = self.0.as_file();
        let mode = folder.metadata().ok()?.mode() & 0o7777;
        (mode & 0o700 != 0o700 && folder.set_mode(mode | 0o700).is_ok()).then_some(mode)
    }

    pub(crate) fn set(&self, attributes: Attributes) -> io::Result<()> {
        set(self.0.as_file(), attributes)
    }

    fn kind(&self, name: &[u8]) -> io::Result<Option<FileType>> {
        match self.0.file_type(&checked(name)?) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            kind => kind.map(Some),
        }
    }

    /// Whether the disk finds anything under `name`.
    pub(crate) fn has(&self, name: &[u8]) -> bool {
        self.kind(name).is_ok_and(|kind| kind.is_some())
    }

    /// `name` if this disk can hold it beside what is here, or else one like it.
    pub(crate) fn usable_name(&self, name: &[u8], is_folder: bool) -> io::Result<Vec<u8>> {
        let (checked, mut usable) = (checked(name)?, portable(name));
        if usable != name
            && self.0.open_file(&checked, File::options().write(true).create_new(true)).is_ok()
        {
            self.0.remove_file(&checked)?;
            usable = name.into();
        }
        let mut names = (1..).map(|nth| numbered(&usable, nth, is_folder));
        Ok(names.find(|name| !self.has(name)).unwrap_or_default())
    }

    fn open_file(&self, name: &OsStr) -> io::Result<File> {
        self.0.open_file(name, File::options().read(true).no_follow(true))
    }

    pub(crate) fn compare(&self, name: &[u8], entry: &Entry) -> io::Result<Present> {
        Ok(match (self.kind(name)?, entry.kind) {
            (None, _) => Present::Nothing,
            (Some(FileType::Dir), Kind::Folder) => Present::Same,
            (Some(FileType::Dir), _) => Present::Folder,
            (Some(FileType::Symlink), Kind::Symlink) => {
                let target = self.0.read_link(&checked(name)?)?;
                let same = entry
                    .target
                    .as_ref()
                    .is_some_and(|to| *to == RawPath::from(Path::new(&target)));
                if same { Present::Same } else { Present::Different }
            }
            (Some(FileType::File), Kind::File) => {
                self.compare_file(name, entry).unwrap_or(Present::Different)
            }
            _ => Present::Different,
        })
    }

    fn compare_file(&self, name: &[u8], entry: &Entry) -> io::Result<Present> {
        let file = self.open_file(&checked(name)?)?;
        let metadata = file.metadata()?;
        if metadata.len() != entry.size || packmule_vault::digest(&file).ok() != entry.digest {
            return Ok(Present::Different);
        }
        let same = Attributes::new(entry.mode, entry.mtime).are_on(&metadata);
        Ok(if same { Present::Same } else { Present::SameContent })
    }

    /// Whether `name` is a file that was modified later than `entry`.
    pub(crate) fn is_newer(&self, name: &[u8], entry: &Entry) -> bool {
        let found = checked(name).and_then(|name| self.open_file(&name)?.metadata());
        found.is_ok_and(|found| found.is_file() && Attributes::of(&found).mtime > entry.mtime)
    }

    /// Starts the file `name` under a name of its own, which a later attempt takes over.
    pub(crate) fn start_file(&self, name: &[u8]) -> io::Result<Partial> {
        let scratch = Scratch::new(self, name)?;
        let mut options = File::options();
        options.write(true).create_new(true).mode(0o600);
        let file = self.0.open_file(scratch.name.as_ref(), &options)?;
        // Shows a second download that this is no leftover. Not every file system has locks.
        _ = file.try_lock();
        Ok(Partial { file, written: 0, scratch })
    }

    pub(crate) fn set_link_time(&self, name: &OsStr, mtime: Option<Mtime>) -> io::Result<()> {
        mtime.map_or(Ok(()), |mtime| tolerant(self.0.set_modified(name, timestamp(mtime))))
    }

    pub(crate) fn symlink(&self, name: &[u8], entry: &Entry, replace: bool) -> io::Result<()> {
        let scratch = Scratch::new(self, name)?;
        let target = entry.target.as_ref().map_or(&b""[..], |target| target.as_bytes());
        self.0.symlink(names::path_from_bytes(target).as_os_str(), scratch.name.as_ref())?;
        self.set_link_time(scratch.name.as_ref(), entry.mtime)?;
        scratch.publish(replace)
    }
}

/// Whether `error` says that the disk has no such thing as modes or symlinks.
pub(crate) fn is_unsupported(error: &io::Error) -> bool {
    Cause::of(error) == Some(Cause::Unsupported)
}

/// A file that is not whole yet. Dropped, it leaves nothing.
pub(crate) struct Partial {
    file: File,
    written: u64,
    scratch: Scratch,
}

impl Partial {
    pub(crate) fn write(&mut self, data: &[u8]) -> io::Result<()> {
        append(&self.file, data)?;
        let before = self.written;
        self.written += data.len() as u64;
        // This starts to write the latest stretch out, and frees the earlier ones.
        if self.written / STRETCH > before / STRETCH && self.written > KEPT_WARM {
            let from = self.written.saturating_sub(8 * STRETCH).max(KEPT_WARM);
            self.file.drop_cache_from(from);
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
        checked(target)?;
        let name = format!(".packmule-{}.part", Hash::of(target).short());
        // Each writer has a name of its own, or one could publish what another has half written.
        let name = match folder.open_file(name.as_ref()) {
            Err(error) if error.kind() == ErrorKind::NotFound => name,
            Ok(left) if left.try_lock().is_err() => {
                format!("{name}{}", u32::from_le_bytes(packmule_env::random::bytes()))
            }
            _ => folder.0.remove_file(name.as_ref()).map(|()| name)?,
        };
        Ok(Self { folder: folder.clone(), name, target: target.into(), published: false })
    }

    fn publish(mut self, replace: bool) -> io::Result<()> {
        self.folder.0.rename(self.name.as_ref(), &names::to_local(&self.target), replace)?;
        self.published = true;
        Ok(())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if !self.published {
            _ = self.folder.0.remove_file(self.name.as_ref());
        }
    }
}

pub(crate) type NameHash = [u8; 12];

pub(crate) fn name_hash(name: &[u8]) -> NameHash {
    Hash::of(name).prefix()
}

/// Whether a [`list`] has `name`, in the form that this system lists it in.
pub(crate) fn is_among(listed: &HashSet<NameHash>, name: &[u8]) -> bool {
    listed.contains(&name_hash(&names::from_local(&names::to_local(name))))
}

/// The names in `folder`. Some disks find a name in any letter case, so only this tells.
pub(crate) fn list(folder: &Path) -> io::Result<HashSet<NameHash>> {
    fs::read_dir(folder)?
        .map(|it| Ok(name_hash(RawPath::from(it?.file_name()).as_bytes())))
        .collect()
}

/// Writes `data` at the end of `file`, with holes for its long runs of zeros.
pub(crate) fn append(mut file: &File, data: &[u8]) -> io::Result<()> {
    let is_hole = |piece: &[u8]| piece.len() == HOLE && piece.iter().all(|byte| *byte == 0);
    let mut rest = data;
    while !rest.is_empty() {
        let starts_with_hole = rest.get(..HOLE).is_some_and(is_hole);
        let alike = rest.chunks(HOLE).take_while(|piece| is_hole(piece) == starts_with_hole);
        let (run, after) = rest.split_at(alike.map(<[u8]>::len).sum());
        if starts_with_hole {
            let end = file.seek(SeekFrom::Current(run.len() as i64))?;
            file.set_len(end)?;
        } else {
            file.write_all(run)?;
        }
        rest = after;
    }
    Ok(())
}

/// `name` with `_` for all that FAT and NTFS refuse.
fn portable(name: &[u8]) -> Vec<u8> {
    let is_refused = |c: char| c.is_control() || r#"\:*?"<>|"#.contains(c);
    let mut name = String::from_utf8_lossy(name).replace(is_refused, "_").replace('\u{fffd}', "_");
    if name.ends_with(['.', ' ']) {
        name.replace_range(name.len() - 1.., "_");
    }
    name.into()
}

/// `map.png` the first time, and then `map (2).png`.
pub(crate) fn numbered(name: &[u8], nth: u64, is_folder: bool) -> Vec<u8> {
    if nth == 1 {
        return name.into();
    }
    let number = format!(" ({nth})");
    let dot = name
        .iter()
        .rposition(|byte| *byte == b'.')
        .filter(|dot| *dot > 0 && name.len() - dot <= 16 && !is_folder);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let mut room = stem.len().min(MAX_NAME - number.len() - extension.len());
    while room > 0 && stem.get(room).is_some_and(|byte| byte & 0xc0 == 0x80) {
        room -= 1;
    }
    [&stem[..room], number.as_bytes(), extension].concat()
}

fn checked(name: &[u8]) -> io::Result<Cow<'_, OsStr>> {
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') {
        return Err(io::Error::other("its name would lead out of its folder"));
    }
    Ok(names::to_local(name))
}

pub(crate) fn set(file: &File, attributes: Attributes) -> io::Result<()> {
    if let Some(mode) = attributes.mode {
        tolerant(file.set_mode(mode))?;
    }
    attributes.mtime.map_or(Ok(()), |mtime| tolerant(file.set_modified(timestamp(mtime))))
}

/// A memory card has no modes, and another's folder keeps its own. The content is what counts.
fn tolerant(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if is_unsupported(&error) { Ok(()) } else { Err(error) })
}

fn timestamp(mtime: Mtime) -> Timestamp {
    Timestamp { seconds: mtime.s, nanos: mtime.nanos() }
}
