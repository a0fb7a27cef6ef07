//! The files on a drive: `packmule/TEAM/WRITER/NAME`.
//!
//! Names are short and lower-case, no file is over 10 MiB and no folder over 21,000 files, so
//! FAT32 can hold them. Anyone may have written to the drive, so links are never followed.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use packmule_bundle::{DeviceId, Hash, TeamId};
use packmule_env::fs::{self, File, TryLockError};

use crate::api::{Error, ErrorKind, Result};

const TOP: &str = "packmule";
/// Exports that are looked at.
const MAX_EXPORTS: usize = 256;
/// The length of an [`alias`].
pub(super) const ALIAS: usize = 16;
/// What a file's line in its folder takes.
const LINE: u64 = 128;

/// A team's folder on a drive, locked against other exports and imports.
pub(super) struct Drive {
    pub(super) team: TeamId,
    path: PathBuf,
    lock: File,
    cluster: u64,
    line: u64,
    /// The most that an export may take, if it leaves this folder as one file.
    pub(super) file_room: Option<u64>,
}

/// The folder of one export.
#[derive(Clone)]
pub(super) struct Folder(PathBuf);

/// Sixteen hex digits that stand for `parts`, to those who know the team's id.
pub(super) fn alias(team: TeamId, parts: &[&[u8]]) -> String {
    let hash = Hash::derive("packmule stick name", &[&[&team.as_bytes()[..]], parts].concat());
    format!("{:016x}", u64::from_be_bytes(hash.prefix()))
}

impl Drive {
    /// Opens the folder of `team` under `top`, or makes it.
    pub(super) fn create(top: &Path, team: TeamId) -> Result<Self> {
        // With more of the path missing, the drive is probably not mounted.
        if !fs::is_dir(top) {
            fs::create_dir(top)?;
        }
        make_folder(&top.join(TOP))?;
        let folder = top.join(TOP).join(alias(team, &[]));
        make_folder(&folder)?;
        [top, &top.join(TOP), &folder].into_iter().try_for_each(fs::create_dir_durably)?;
        Self::open(top, team)
    }

    pub(super) fn open(top: &Path, team: TeamId) -> Result<Self> {
        fs::read_dir(top)?;
        let path = top.join(TOP).join(alias(team, &[]));
        if !is_folder(&top.join(TOP)) || !is_folder(&path) {
            let whose = if is_folder(&top.join(TOP)) { "of this team" } else { "at all" };
            let next = "name the folder that `packmule bundles export` was given";
            return Err(Error::new(
                ErrorKind::NotFound,
                format!("it holds no export {whose}; {next}"),
            ));
        }
        let lock = fs::open_for_lock(&path)?;
        // Some file systems have no locks.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Error::failed("another export or import is using it; wait for that one"));
        }
        let cluster = lock.space()?.block.clamp(4 << 10, 1 << 20);
        Ok(Self { team, path, lock, cluster, line: LINE, file_room: None })
    }

    /// Counts sizes as they will be in one file of at most `room` bytes.
    pub(super) fn for_one_file(self, room: u64) -> Self {
        Self { cluster: 1, line: super::file::LINE as u64, file_room: Some(room), ..self }
    }

    pub(super) fn folder_of(&self, writer: DeviceId) -> Folder {
        self.folder_named(&alias(self.team, &[writer.as_bytes()]))
    }

    pub(super) fn folder_named(&self, alias: &str) -> Folder {
        Folder(self.path.join(alias))
    }

    pub(super) fn folders(&self) -> Result<Vec<Folder>> {
        let paths = fs::read_dir(&self.path)?.flatten().map(|entry| entry.path());
        Ok(paths.filter(|path| is_folder(path)).take(MAX_EXPORTS).map(Folder).collect())
    }

    /// What a file of `len` bytes takes, with its line in its folder.
    pub(super) fn cost(&self, len: u64) -> u64 {
        len.next_multiple_of(self.cluster) + self.line
    }

    /// The longest file that takes no more than `room`.
    pub(super) fn fits(&self, room: u64) -> u64 {
        room.saturating_sub(self.line) / self.cluster * self.cluster
    }

    /// What the export in `own` may take in all, with the team's folder under `max_size`.
    pub(super) fn room(&self, own: &Folder, max_size: Option<u64>) -> Result<u64> {
        if let Some(room) = self.file_room {
            return Ok(room);
        }
        let (mut ours, mut others) = (0, 4 * self.cluster);
        for folder in self.folders()? {
            let used: u64 = folder.files()?.map(|(_, len)| self.cost(len)).sum();
            *(if folder.0 == own.0 { &mut ours } else { &mut others }) += used + self.cluster;
        }
        let free = self.lock.space()?.free;
        let allowed = max_size.unwrap_or(u64::MAX).saturating_sub(others);
        Ok(free.saturating_add(ours).saturating_sub(2 * self.cluster).min(allowed))
    }
}

impl Folder {
    pub(super) fn is(&self, other: &Self) -> bool {
        self.0.as_os_str().eq_ignore_ascii_case(&other.0)
    }

    pub(super) fn make(&self) -> Result<()> {
        make_folder(&self.0)
    }

    /// Its files and their lengths.
    pub(super) fn files(&self) -> Result<impl Iterator<Item = (String, u64)> + use<>> {
        Ok(fs::read_dir(&self.0)?.flatten().filter_map(|entry| {
            let len = entry.metadata().ok().filter(fs::Metadata::is_file)?.len();
            Some((entry.file_name().to_str()?.to_ascii_lowercase(), len))
        }))
    }

    /// The file `name`, if it is there.
    pub(super) fn open(&self, name: &str) -> Result<Option<File>> {
        match self.open_with(name, false) {
            // With its folder gone too, the drive has been pulled out.
            Err(error) if error.kind() == io::ErrorKind::NotFound && is_folder(&self.0) => Ok(None),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => Ok(None),
            file => Ok(Some(file?)),
        }
    }

    /// The file `name`, to read and to write. It is made if need be.
    pub(super) fn edit(&self, name: &str) -> Result<File> {
        let open = || self.open_with(name, true);
        Ok(open().or_else(|error| if self.remove(name) { open() } else { Err(error) })?)
    }

    fn open_with(&self, name: &str, write: bool) -> io::Result<File> {
        let odd = || io::Error::new(io::ErrorKind::InvalidData, format!("{name} is not a file"));
        let mut options = File::options();
        options.read(true).write(write).create(write).no_follow(true);
        let file = options.open(self.0.join(name)).map_err(|error| {
            if fs::Cause::of(&error) == Some(fs::Cause::Symlink) { odd() } else { error }
        })?;
        file.metadata()?.is_file().then_some(file).ok_or_else(odd)
    }

    /// The first `limit` bytes of the file `name`, if it is there.
    pub(super) fn read(&self, name: &str, limit: usize) -> Result<Option<Vec<u8>>> {
        let Some(file) = self.open(name)? else { return Ok(None) };
        let mut bytes = Vec::new();
        file.read_up_to(limit as u64, &mut bytes)?;
        Ok(Some(bytes))
    }

    pub(super) fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let mut file = self.edit(name)?;
        file.set_len(0)?;
        file.write_all(bytes)?;
        Ok(file.sync_data()?)
    }

    pub(super) fn rename(&self, from: &str, to: &str) -> Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))?;
        self.sync();
        Ok(())
    }

    /// Says whether it did. The drive may be read-only, which is no reason to stop.
    pub(super) fn remove(&self, name: &str) -> bool {
        fs::remove_file(self.0.join(name)).is_ok()
    }

    /// Removes the files that `keep` does not want.
    pub(super) fn retain(&self, keep: impl Fn(&str) -> bool) -> Result<()> {
        self.files()?.filter(|(name, _)| !keep(name)).for_each(|(name, _)| _ = self.remove(&name));
        Ok(())
    }

    pub(super) fn remove_all(&self) {
        _ = fs::remove_dir_all(&self.0);
    }

    /// Makes its names durable, where the file system can.
    pub(super) fn sync(&self) {
        for folder in self.0.ancestors().take(4) {
            _ = fs::sync(folder);
        }
    }
}

fn is_folder(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|found| found.is_dir())
}

fn make_folder(path: &Path) -> Result<()> {
    match fs::create_dir(path) {
        Err(_) if is_folder(path) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            Err(Error::failed(format!("{} is in the way; move it", path.display())))
        }
        made => Ok(made?),
    }
}
