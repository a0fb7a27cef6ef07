//! The steps by which a parcel gets into the inbox once, wherever a crash falls. All of it blocks.
//!
//! It is written into a hidden `part` folder, which is renamed to `whole` once it is synced. What
//! is in that is then moved to the sender's folder. The empty `whole` folder stays until the log
//! says that the parcel is delivered, and shows after a crash that it need not be written again.
//!
//! The steps sync nothing themselves. The caller does that between them, for many parcels at once.

use std::{
    io,
    path::{Path, PathBuf},
};

use packmule_bundle::DeviceId;
use packmule_directory::NodeId;
use packmule_env::fs::{self, FileType, Space};

use crate::{
    api::{Error, RawPath, Result},
    client::place::numbered,
};

/// No user's name has a comma, so no sender's folder has one of these.
const PART: &str = ".part,";
const WHOLE: &str = ".whole,";

#[derive(Clone)]
pub(super) struct Landing {
    inbox: PathBuf,
    part: PathBuf,
    whole: PathBuf,
}

impl Landing {
    /// Several agents may be given one inbox, so each `device` has landings of its own.
    pub(super) fn new(inbox: &Path, device: DeviceId, parcel: NodeId) -> Self {
        let [part, whole] =
            [PART, WHOLE].map(|stage| inbox.join(format!("{stage}{},{parcel}", device.short())));
        Self { inbox: inbox.into(), part, whole }
    }

    /// The landings that `device` has begun in `inbox`.
    pub(super) fn left_in(inbox: &Path, device: DeviceId) -> impl Iterator<Item = (NodeId, Self)> {
        fs::read_dir(inbox).into_iter().flatten().flatten().filter_map(move |entry| {
            let name = entry.file_name().into_string().ok()?;
            let (by, parcel) =
                name.strip_prefix(PART).or(name.strip_prefix(WHOLE))?.split_once(',')?;
            let parcel = parcel.parse().ok().filter(|_| by == device.short())?;
            Some((parcel, Self::new(inbox, device, parcel)))
        })
    }

    pub(super) fn is_whole(&self) -> bool {
        fs::is_dir(&self.whole)
    }

    /// Whether nothing is left to hand over.
    pub(super) fn is_empty(&self) -> bool {
        fs::read_dir(&self.whole).is_ok_and(|mut entries| entries.next().is_none())
    }

    /// The folder to write the parcel as, which does not exist yet.
    pub(super) fn begin(&self) -> Result<&Path> {
        self.clear().map_err(|error| failed(&self.inbox, error))?;
        Ok(&self.part)
    }

    /// How much can be written to the inbox without going below `floor`, or its default.
    pub(super) fn room(&self, floor: Option<u64>) -> u64 {
        let Space { total, free, .. } = fs::space(&self.inbox).unwrap_or(Space::UNKNOWN);
        free.saturating_sub(floor.unwrap_or((total / 20).min(1 << 30)))
    }

    /// The files and folders that have to be synced before [`Self::seal`].
    pub(super) fn written(&self) -> Result<Vec<PathBuf>> {
        let list = || {
            let (mut folders, mut paths) = (vec![self.part.clone()], Vec::new());
            while let Some(folder) = folders.pop() {
                for entry in fs::read_dir(&folder)? {
                    let entry = entry?;
                    match entry.file_type()? {
                        FileType::Dir => folders.push(entry.path()),
                        FileType::File => paths.push(entry.path()),
                        _ => {}
                    }
                }
                paths.push(folder);
            }
            Ok(paths)
        };
        list().map_err(|error| failed(&self.inbox, error))
    }

    /// Marks the parcel as written. The inbox has to be synced before [`Self::hand_over`].
    pub(super) fn seal(&self) -> Result<()> {
        fs::rename(&self.part, &self.whole).map_err(|error| failed(&self.inbox, error))
    }

    /// Where the parcel lies once it is sealed.
    pub(super) fn whole(&self) -> &Path {
        &self.whole
    }

    /// Where the parcels of `sender` go.
    pub(super) fn folder_of(&self, sender: &str) -> PathBuf {
        // A hidden folder could be one that programs act on, such as `.ssh`.
        let name =
            sender.strip_prefix('.').map_or_else(|| sender.into(), |rest| format!("_{rest}"));
        self.inbox.join(fs::names::to_local(name.as_bytes()))
    }

    /// Moves what is in the parcel to the folder of `sender`, and says where it went.
    pub(super) fn hand_over(&self, sender: &str) -> Result<PathBuf> {
        let folder = self.folder_of(sender);
        let hand_over = || {
            _ = fs::create_dir(&folder);
            if !fs::symlink_metadata(&folder)?.is_dir() {
                let shown = RawPath::from(folder.as_path());
                return Err(io::Error::other(format!("{shown} is not a folder; move it away")));
            }
            let mut local = folder.clone();
            for entry in fs::read_dir(&self.whole)?.collect::<io::Result<Vec<_>>>()? {
                let name = RawPath::from(entry.file_name());
                let is_folder = entry.file_type()? == FileType::Dir;
                for nth in 1.. {
                    local = fs::names::join(&folder, &numbered(name.as_bytes(), nth, is_folder));
                    match fs::rename_no_replace(entry.path(), &local) {
                        Ok(()) => break,
                        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                        Err(error) => return Err(error),
                    }
                }
            }
            Ok(local)
        };
        hand_over().map_err(|error| failed(&self.inbox, error))
    }

    pub(super) fn clear(&self) -> io::Result<()> {
        [&self.part, &self.whole].into_iter().try_for_each(|folder| {
            match fs::remove_dir_all(folder) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                removed => removed,
            }
        })
    }
}

/// Makes the folder `inbox`, which its user may have removed.
pub(super) fn prepare(inbox: &Path) -> Result<()> {
    fs::create_dir_durably(inbox).map_err(|error| failed(inbox, error))
}

/// Syncs `paths`, which are in `inbox`.
pub(super) fn sync(inbox: &Path, paths: &[PathBuf]) -> Result<()> {
    fs::sync_many(paths).map_err(|error| failed(inbox, error))
}

/// Syncs the names in `inbox`. Unlike [`sync`] this follows a symlink, which the inbox may be.
pub(super) fn sync_inbox(inbox: &Path) -> Result<()> {
    fs::sync(inbox).map_err(|error| failed(inbox, error))
}

fn failed(inbox: &Path, error: io::Error) -> Error {
    Error::from(error).during(format_args!("cannot write to the inbox {}", RawPath::from(inbox)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEVICE: DeviceId = DeviceId::from_bytes([7; 16]);

    fn written(inbox: &Path, parcel: u8, name: &str) -> Landing {
        let landing = Landing::new(inbox, DEVICE, NodeId::from_bytes([parcel; 16]));
        let part = landing.begin().unwrap();
        fs::create_dir(part).unwrap();
        fs::write(part.join(name), [parcel]).unwrap();
        landing.seal().unwrap();
        landing
    }

    #[test]
    fn a_crash_after_the_move_does_not_bring_a_second_copy() {
        let inbox = tempfile::tempdir().unwrap();
        let local = written(inbox.path(), 1, "map.png").hand_over("ana").unwrap();
        // Even though the user has taken the file away meanwhile.
        fs::remove_file(&local).unwrap();
        let (_, resumed) = Landing::left_in(inbox.path(), DEVICE).next().unwrap();
        assert!(resumed.is_whole() && resumed.is_empty());
        resumed.hand_over("ana").unwrap();
        resumed.clear().unwrap();
        assert_eq!(fs::read_dir(inbox.path().join("ana")).unwrap().count(), 0);
        assert_eq!(Landing::left_in(inbox.path(), DEVICE).count(), 0);
    }

    #[test]
    fn a_name_that_is_taken_gets_a_number() {
        let inbox = tempfile::tempdir().unwrap();
        let long = "é".repeat(125) + ".txt";
        for (parcel, name, gets) in [
            (1, "map.png", "map.png".into()),
            (2, "map.png", "map (2).png".into()),
            (3, &long[..], long.clone()),
            (4, &long[..], "é".repeat(123) + " (2).txt"),
        ] {
            let local = written(inbox.path(), parcel, name).hand_over("ana").unwrap();
            assert_eq!(local, inbox.path().join("ana").join::<String>(gets));
            assert_eq!(fs::read(local).unwrap(), [parcel]);
        }
    }

    #[test]
    fn a_sender_gets_no_hidden_folder_and_no_symlink_is_followed() {
        let (inbox, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let local = written(inbox.path(), 1, "config").hand_over(".ssh").unwrap();
        assert_eq!(local, inbox.path().join("_ssh/config"));
        fs::symlink(outside.path(), inbox.path().join("ana")).unwrap();
        assert!(written(inbox.path(), 2, "x").hand_over("ana").is_err());
        assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
    }
}
