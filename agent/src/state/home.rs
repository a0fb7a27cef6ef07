//! The home folder, which one agent has to itself.

use std::{
    io,
    path::{Path, PathBuf},
};

use packmule_env::fs::{self, File, Space, TryLockError};
use tokio_util::sync::CancellationToken;

use crate::api::{Error, Result};

/// The size of a reserve file. It is deleted when the disk fills, so that `rm` and reclaiming can
/// still write their entries.
const BALLAST: u64 = 2 << 20;

/// A home folder, locked against other agents.
pub(crate) struct Home {
    path: PathBuf,
    lock: File,
    /// Set when a database is found damaged. It is mended at the next start.
    pub(crate) damage: CancellationToken,
}

impl Home {
    pub(crate) fn lock(path: &Path) -> Result<Self> {
        let during = |error: io::Error| {
            Error::from(error).during(format_args!("cannot use {} as a home", path.display()))
        };
        // Locking the folder itself takes no space, and leaves nothing behind.
        let lock = File::open(path).map_err(during)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                return Err(Error::failed(format!(
                    "an agent is already running in {}; stop it, or give this one another --home",
                    path.display()
                )));
            }
            Err(TryLockError::Error(error)) => return Err(during(error)),
        }
        Ok(Self { path: fs::canonicalize(path).map_err(during)?, lock, damage: Default::default() })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn disk(&self) -> Space {
        self.lock.space().unwrap_or(Space::UNKNOWN)
    }

    /// Sets space aside while there is plenty, and frees it when the disk is about full.
    pub(crate) fn adjust_ballast(&self) {
        let (path, free) = (self.path.join("ballast"), self.disk().free);
        if free < BALLAST / 2 {
            _ = fs::remove_file(path);
        } else if free > 4 * BALLAST && !fs::metadata(&path).is_ok_and(|file| file.len() == BALLAST)
        {
            _ = File::create(path).map(|file| file.allocate(BALLAST));
        }
    }
}
