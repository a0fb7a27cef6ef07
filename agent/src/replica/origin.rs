//! Telling a home folder from a copy of it.
//!
//! The team reclaims a pack once every device has seen it released. An old copy of one of those
//! devices has not, and would build new versions on chunks that are gone.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

const VERSION: u8 = 1;

/// A file that names its own inode and time of birth, which no copy of it shares.
pub(super) struct Origin {
    path: PathBuf,
    copied: AtomicBool,
}

impl Origin {
    pub(super) fn open(home: &Path) -> Self {
        let origin = Self { path: home.join("origin"), copied: false.into() };
        match fs::metadata(&origin.path) {
            Ok(found) => {
                origin.copied.store(fs::read(&origin.path).ok() != Some(mark(&found)), Relaxed)
            }
            Err(_) => _ = origin.write(),
        }
        origin
    }

    /// Whether this home is a copy that has not caught up with the team yet.
    pub(super) fn is_stale_copy(&self) -> bool {
        self.copied.load(Relaxed)
    }

    /// This blocks.
    pub(super) fn caught_up(&self) {
        if self.copied.swap(false, Relaxed) {
            _ = self.write();
        }
    }

    fn write(&self) -> io::Result<()> {
        let mut file = File::create(&self.path)?;
        file.write_all(&mark(&file.metadata()?))
    }
}

fn mark(of: &fs::Metadata) -> Vec<u8> {
    let born = of.created().ok().and_then(|born| born.duration_since(std::time::UNIX_EPOCH).ok());
    [&[VERSION][..], &of.ino().to_le_bytes(), &born.unwrap_or_default().as_nanos().to_le_bytes()]
        .concat()
}
