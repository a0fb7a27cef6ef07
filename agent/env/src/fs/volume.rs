//! Volumes: their space, and where they are mounted.

use std::{io, path::Path};

use super::{File, Metadata, metadata, names, simulated};
use crate::sys;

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
}

/// The space on the volume that has `path`.
pub fn space(path: impl AsRef<Path>) -> io::Result<Space> {
    match simulated() {
        None => sys::space(path.as_ref()),
        Some(_) => File::open(path)?.space(),
    }
}

/// The file system of a volume.
#[derive(Clone, Debug, Default)]
pub struct FileSystem {
    /// Such as `ext4`, `apfs` or `ntfs`. It is empty if the system does not tell.
    pub kind: String,
    /// The device or server that it comes from.
    pub source: String,
}

impl FileSystem {
    /// The one that `path` lies on.
    pub fn of(path: &Path) -> Self {
        match simulated() {
            None => sys::file_system(path),
            Some(disk) => Self::among(&disk.mount_table(), path),
        }
    }

    /// The same, from a table in the format of `/proc/self/mounts`.
    pub fn among(mounts: &[u8], path: &Path) -> Self {
        let mounts = mounts.split(|byte| *byte == b'\n').filter_map(|line| {
            let mut fields = line.split(|byte| *byte == b' ');
            let (source, point, kind) = (fields.next()?, unescape(fields.next()?), fields.next()?);
            let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
            let holds = path.starts_with(names::path_from_bytes(&point));
            holds.then(|| (point.len(), Self { kind: text(kind), source: text(source) }))
        });
        mounts.max_by_key(|(depth, _)| *depth).map(|(_, volume)| volume).unwrap_or_default()
    }
}

/// The table of mounts has spaces and the like as a backslash and three octal digits.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut plain = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at(part.len().min(3));
        plain.extend(
            str::from_utf8(digits).ok().and_then(|digits| u8::from_str_radix(digits, 8).ok()),
        );
        plain.extend(rest);
    }
    plain
}

/// Whether a volume is mounted on `folder`, whose metadata is `found`.
pub fn is_mount_point(folder: &Path, found: &Metadata) -> bool {
    let known = simulated().is_none().then(|| sys::is_mount_root(folder)).flatten();
    known.unwrap_or_else(|| metadata(folder.join("..")).is_ok_and(|it| it.dev() != found.dev()))
}
