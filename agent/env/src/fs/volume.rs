//! Volumes: their space, and where they are mounted.

use std::{io, path::Path};

use super::{File, Metadata, metadata, simulated};

/// The size of a volume and what is left of it, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    /// Its size.
    pub total: u64,
    /// What an ordinary user may still write.
    pub free: u64,
    /// The unit in which it gives space to files.
    pub block: u64,
}

impl Space {
    /// Stands in where a file system cannot tell. Its writes fail when it is full.
    pub const UNKNOWN: Self = Self { total: u64::MAX / 4, free: u64::MAX / 4, block: 4096 };

    pub(super) fn of(volume: &rustix::fs::StatVfs) -> Self {
        let block = volume.f_frsize;
        match [volume.f_blocks, volume.f_bavail].map(|blocks| blocks.saturating_mul(block)) {
            [0, _] => Self { block, ..Self::UNKNOWN },
            [total, free] => Self { total, free, block },
        }
    }
}

/// The space on the volume that has `path`.
pub fn space(path: impl AsRef<Path>) -> io::Result<Space> {
    match simulated() {
        None => Ok(Space::of(&rustix::fs::statvfs(path.as_ref())?)),
        Some(_) => File::open(path)?.space(),
    }
}

/// The mounted volumes in the format of `/proc/self/mounts`, or nothing on a system without it.
pub fn mount_table() -> Vec<u8> {
    match simulated() {
        None => std::fs::read("/proc/self/mounts").unwrap_or_default(),
        Some(disk) => disk.mount_table(),
    }
}

/// Whether a volume is mounted on `folder`, whose metadata is `found`.
pub fn is_mount_point(folder: &Path, found: &Metadata) -> bool {
    // Only this shows a second mount of the same volume.
    #[cfg(target_os = "linux")]
    if simulated().is_none() {
        use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
        if let Ok(found) = statx(CWD, folder, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::empty())
            && found.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT)
        {
            return found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT);
        }
    }
    metadata(folder.join("..")).is_ok_and(|above| above.dev() != found.dev())
}
