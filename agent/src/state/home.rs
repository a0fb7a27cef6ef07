//! The home folder, which one agent has to itself.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use tokio_util::sync::CancellationToken;

use crate::api::{Error, Result};

/// Given up when the disk fills, so that `rm` and reclaiming can still write their entries.
const BALLAST: u64 = 2 << 20;

/// A home folder, locked against other agents.
pub(crate) struct Home {
    path: PathBuf,
    lock: File,
    /// Set when a database is found damaged. It is mended at the next start.
    pub(crate) damage: CancellationToken,
}

/// The size of a disk, and what is left of it.
#[derive(Clone, Copy)]
pub(crate) struct Disk {
    pub(crate) total: u64,
    pub(crate) free: u64,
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
        Ok(Self { path: path.canonicalize().map_err(during)?, lock, damage: Default::default() })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn disk(&self) -> Disk {
        let (total, free) = rustix::fs::fstatvfs(&self.lock).map_or((0, 0), |disk| {
            (
                disk.f_blocks.saturating_mul(disk.f_frsize),
                disk.f_bavail.saturating_mul(disk.f_frsize),
            )
        });
        // Some file systems cannot tell. Their writes fail when they are full.
        if total == 0 {
            Disk { total: u64::MAX / 4, free: u64::MAX / 4 }
        } else {
            Disk { total, free }
        }
    }

    /// Sets space aside while there is plenty, and frees it when the disk is about full.
    pub(crate) fn adjust_ballast(&self) {
        let (path, free) = (self.path.join("ballast"), self.disk().free);
        if free < BALLAST / 2 {
            _ = fs::remove_file(path);
        } else if free > 4 * BALLAST && !fs::metadata(&path).is_ok_and(|file| file.len() == BALLAST)
        {
            let flags = rustix::fs::FallocateFlags::empty();
            _ = File::create(path).map(|file| rustix::fs::fallocate(file, flags, 0, BALLAST));
        }
    }
}
