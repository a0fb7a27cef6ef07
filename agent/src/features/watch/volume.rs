//! What the file system says of a file or folder without its being read.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path, time::Duration};

use packmule_bundle::Hash;
use packmule_env::{
    fs::{self, Metadata},
    time,
};

use crate::api::Mtime;

/// Stays the same through a move. An inode's number alone would not do, since it is reused.
pub(super) type Identity = [u8; 12];
/// Changes with any write. It includes the ctime, which no program can set back.
pub(super) type Fingerprint = [u8; 12];

/// FAT keeps times in steps of two seconds.
const COARSE_STEP: Duration = Duration::from_millis(2200);

fn digest(numbers: &[i64]) -> [u8; 12] {
    Hash::of(&numbers.iter().flat_map(|number| number.to_le_bytes()).collect::<Vec<_>>()).prefix()
}

pub(super) fn identity(of: &Metadata) -> Identity {
    let (inode, kind) = (of.ino() as i64, of.is_dir().into());
    match of.created().map(Mtime::from) {
        Ok(born) => digest(&[inode, kind, born.s, born.ns.into()]),
        Err(_) if of.is_dir() => digest(&[inode, kind]),
        Err(_) => digest(&[inode, kind, of.len() as i64, of.mtime(), of.mtime_nsec()]),
    }
}

/// Whether it changed within `span`. A write in the same tick of the clock would not show.
pub(super) fn is_recent(of: &Metadata, span: Duration) -> bool {
    let coarse = of.mtime_nsec() % 10_000_000 == 0 && of.ctime_nsec() % 10_000_000 == 0;
    let (span, now) = (if coarse { span.max(COARSE_STEP) } else { span }, time::wall());
    let times = [(of.ctime(), of.ctime_nsec()), (of.mtime(), of.mtime_nsec())];
    let mut times = times.into_iter().filter_map(|(s, ns)| Mtime { s, ns: ns as u32 }.to_system());
    times.any(|time| now.duration_since(time).unwrap_or_else(|ahead| ahead.duration()) < span)
}

/// A kind of file system.
#[derive(Clone, Default)]
pub(super) struct Volume {
    kind: String,
    source: String,
}

impl Volume {
    /// The one that `local` lies on.
    pub(super) fn of(local: &Path) -> Self {
        Self::among(&fs::mount_table(), local)
    }

    fn among(mounts: &[u8], local: &Path) -> Self {
        let mounts = mounts.split(|byte| *byte == b'\n').filter_map(|line| {
            let mut fields = line.split(|byte| *byte == b' ');
            let (source, point, kind) = (fields.next()?, unescape(fields.next()?), fields.next()?);
            let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
            let holds = local.starts_with(OsStr::from_bytes(&point));
            holds.then(|| (point.len(), Self { kind: text(kind), source: text(source) }))
        });
        mounts.max_by_key(|(depth, _)| *depth).map(|(_, volume)| volume).unwrap_or_default()
    }

    /// Whether inodes keep their numbers from one mount to the next.
    pub(super) fn keeps_inodes(&self) -> bool {
        !matches!(&self.kind[..], "vfat" | "msdos" | "exfat" | "fuseblk")
            && self.why_events_are_missed().is_none()
    }

    /// Why its changes may bring no events.
    pub(super) fn why_events_are_missed(&self) -> Option<String> {
        let remote =
            ["nfs", "nfs4", "cifs", "smb3", "9p", "ceph", "afs", "virtiofs", "vboxsf", "fuse"];
        let family = self.kind.split('.').next().unwrap_or_default();
        remote
            .contains(&family)
            .then(|| format!("its file system ({}) does not report every change", self.kind))
    }

    /// A description of it, if it is a virtual file system that must not be backed up.
    pub(super) fn is_not_storage(&self) -> Option<&'static str> {
        if self.source == "packmule" || self.kind == "fuse.packmule" {
            return Some("Packmule's own tree");
        }
        let kernel =
            ["proc", "sysfs", "devtmpfs", "devpts", "cgroup", "cgroup2", "debugfs", "tracefs"];
        kernel.contains(&&self.kind[..]).then_some("a view of the kernel")
    }

    pub(super) fn fingerprint(&self, of: &Metadata) -> Fingerprint {
        let (mode, mtime) = (of.mode().into(), [of.mtime(), of.mtime_nsec()]);
        if of.is_dir() {
            return digest(&[mode, mtime[0], mtime[1]]);
        }
        let inode = if self.keeps_inodes() { of.ino() as i64 } else { 0 };
        digest(&[mode, mtime[0], mtime[1], of.ctime(), of.ctime_nsec(), of.len() as i64, inode])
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_judged_by_the_nearest_mount_above_it() {
        let mounts = b"/dev/sda1 / ext4 rw 0 0\ntruck:/x /mnt/field\\040data nfs4 rw 0 0\n/dev/sdb1 /mnt/card vfat rw 0 0\n";
        let volume = |local: &str| Volume::among(mounts, Path::new(local));
        assert!(volume("/mnt/field data/day 1").why_events_are_missed().unwrap().contains("nfs4"));
        assert!(
            volume("/mnt/field").why_events_are_missed().is_none()
                && volume("/mnt/cards").keeps_inodes()
        );
        assert!(!volume("/mnt/card/DCIM").keeps_inodes());
    }
}
