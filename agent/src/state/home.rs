//! The home folder, which one agent has to itself.

use std::{
    io,
    path::{Path, PathBuf},
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use packmule_env::fs::{self, File, Space, TryLockError};
use tokio_util::sync::CancellationToken;

use super::tasks::lock;
use crate::api::{Error, Result};

/// The size of a file that sets space aside for the log. It shrinks when the disk fills.
const BALLAST: u64 = 6 << 20;
/// The last of that space is for this device's own entries, so that `rm` and reclaiming work.
const RESERVE: u64 = 2 << 20;
/// The ballast shrinks to keep the first of these free, and grows only into what exceeds the second.
const KEPT_FREE: (u64, u64) = (2 << 20, 4 << 20);

/// A home folder, locked against other agents.
pub(crate) struct Home {
    path: PathBuf,
    folder: File,
    /// Held while the ballast changes.
    adjusting: Mutex<()>,
    /// How far the ballast is below its size.
    ballast_lacks: AtomicU64,
    /// The free space that the index needs to leave memory, or 0.
    index_needs: AtomicU64,
    /// Set when a database is found damaged. It is mended at the next start.
    pub(crate) damage: CancellationToken,
}

impl Home {
    pub(crate) fn lock(path: &Path) -> Result<Self> {
        let during = |error: io::Error| {
            Error::from(error).during(format_args!("cannot use {} as a home", path.display()))
        };
        let folder = fs::open_for_lock(path).map_err(during)?;
        match folder.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                return Err(Error::failed(format!(
                    "an agent is already running in {}; stop it, or give this one another --home",
                    path.display()
                )));
            }
            Err(TryLockError::Error(error)) => return Err(during(error)),
        }
        Ok(Self {
            path: fs::canonicalize(path).map_err(during)?,
            folder,
            adjusting: Mutex::default(),
            ballast_lacks: 0.into(),
            index_needs: 0.into(),
            damage: Default::default(),
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn disk(&self) -> Space {
        self.folder.space().unwrap_or(Space::UNKNOWN)
    }

    /// The free space that the log and its index want back after the disk was full.
    pub(crate) fn owed(&self) -> u64 {
        self.ballast_lacks.load(Relaxed) + self.index_needs.load(Relaxed)
    }

    /// Notes how much of the index is in memory only, and says whether the disk has room for that.
    pub(crate) fn note_index_in_memory(&self, bytes: Option<u64>) -> bool {
        let needs = bytes.map_or(0, |bytes| bytes + KEPT_FREE.1);
        self.index_needs.store(needs, Relaxed);
        needs > 0 && self.disk().free >= needs
    }

    /// Whether `bytes` of other devices' entries would leave the reserve alone.
    pub(crate) fn has_room_for_entries(&self, bytes: u64) -> bool {
        self.disk().free.saturating_add(self.ballast()) >= RESERVE + bytes
    }

    /// Frees enough of the ballast to write `bytes` to the log, or sets space aside again.
    pub(crate) fn adjust_ballast(&self, bytes: u64) {
        let _adjusting = lock(&self.adjusting);
        let (size, free) = (self.ballast(), self.disk().free);
        let lacking = KEPT_FREE.0.max(bytes + KEPT_FREE.0 / 2).saturating_sub(free);
        let spare = free.saturating_sub(KEPT_FREE.1 + bytes);
        let open =
            || File::options().write(true).create(true).truncate(false).open(self.ballast_path());
        if lacking > 0 && size > 0 {
            // Some file systems need room to shorten a file, and none to delete it.
            let shortened = open().and_then(|file| file.set_len(size.saturating_sub(lacking)));
            _ = shortened.or_else(|_| fs::remove_file(self.ballast_path()));
        } else if spare > 0 && size < BALLAST {
            _ = open().and_then(|file| file.allocate(BALLAST.min(size.saturating_add(spare))));
        } else {
            return self.ballast_lacks.store(BALLAST.saturating_sub(size), Relaxed);
        }
        self.ballast_lacks.store(BALLAST.saturating_sub(self.ballast()), Relaxed);
    }

    fn ballast(&self) -> u64 {
        fs::metadata(self.ballast_path()).map_or(0, |file| file.len())
    }

    fn ballast_path(&self) -> PathBuf {
        self.path.join("ballast")
    }
}
