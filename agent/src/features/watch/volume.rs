//! What the file system says of a file or folder without its being read.

use std::path::Path;

use packmule_bundle::Hash;
use packmule_env::fs::{self, FileSystem, Metadata};

use crate::{
    api::Mtime,
    local_file::{REST, is_recent, sqlite},
};

/// Stays the same through a move. An inode's number alone would not do, since it is reused.
pub(super) type Identity = [u8; 12];
/// Changes with any write. It includes the ctime, which no program can set back.
pub(super) type Fingerprint = [u8; 12];

fn digest(numbers: &[i64]) -> [u8; 12] {
    Hash::of(&numbers.iter().flat_map(|number| number.to_le_bytes()).collect::<Vec<_>>()).prefix()
}

pub(super) fn identity(of: &Metadata) -> Identity {
    let (inode, kind) = (of.ino() as i64, of.is_dir().into());
    match of.created().map(Mtime::from) {
        // There a volume's number stays with its drive.
        born if cfg!(windows) => digest(&[inode, kind, of.dev() as i64, born.map_or(0, |it| it.s)]),
        Ok(born) => digest(&[inode, kind, born.s, born.ns.into()]),
        Err(_) if of.is_dir() => digest(&[inode, kind]),
        Err(_) => digest(&[inode, kind, of.len() as i64, of.mtime(), of.mtime_nsec()]),
    }
}

/// The fingerprint of a database with its side files, and whether all of them are at rest.
pub(super) fn database_fingerprint(
    volume: &Volume,
    local: &Path,
    of: &Metadata,
) -> (Fingerprint, bool) {
    let sides =
        ["-wal", "-journal"].map(|suffix| fs::symlink_metadata(sqlite::beside(local, suffix)));
    let all = || sides.iter().flatten().filter(|side| side.len() > 0).chain([of]);
    let fingerprints: Vec<_> = all().flat_map(|file| volume.fingerprint(file)).collect();
    (Hash::of(&fingerprints).prefix(), !all().any(|file| is_recent(file, REST)))
}

/// A kind of file system.
#[derive(Clone, Default)]
pub(super) struct Volume(FileSystem);

impl Volume {
    /// The one that `local` lies on.
    pub(super) fn of(local: &Path) -> Self {
        Self(FileSystem::of(local))
    }

    /// Whether inodes keep their numbers from one mount to the next.
    pub(super) fn keeps_inodes(&self) -> bool {
        !matches!(&self.0.kind[..], "vfat" | "msdos" | "exfat" | "fuseblk")
            && self.why_events_are_missed().is_none()
    }

    /// Why its changes may bring no events.
    pub(super) fn why_events_are_missed(&self) -> Option<String> {
        let remote = [
            "nfs", "nfs4", "cifs", "smb3", "9p", "ceph", "afs", "virtiofs", "vboxsf", "fuse",
            "smbfs", "afpfs", "webdav", "macfuse",
        ];
        let family = self.0.kind.split('.').next().unwrap_or_default();
        remote
            .contains(&family)
            .then(|| format!("its file system ({}) does not report every change", self.0.kind))
    }

    /// A description of it, if it is a virtual file system that must not be backed up.
    pub(super) fn is_not_storage(&self) -> Option<&'static str> {
        if self.0.source == "packmule" || self.0.kind == "fuse.packmule" {
            return Some("Packmule's own tree");
        }
        let kernel =
            ["proc", "sysfs", "devtmpfs", "devpts", "cgroup", "cgroup2", "debugfs", "tracefs"];
        kernel.contains(&&self.0.kind[..]).then_some("a view of the kernel")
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_judged_by_the_nearest_mount_above_it() {
        let mounts = b"/dev/sda1 / ext4 rw 0 0\ntruck:/x /mnt/field\\040data nfs4 rw 0 0\n/dev/sdb1 /mnt/card vfat rw 0 0\n";
        let volume = |local: &str| Volume(FileSystem::among(mounts, Path::new(local)));
        assert!(volume("/mnt/field data/day 1").why_events_are_missed().unwrap().contains("nfs4"));
        assert!(
            volume("/mnt/field").why_events_are_missed().is_none()
                && volume("/mnt/cards").keeps_inodes()
        );
        assert!(!volume("/mnt/card/DCIM").keeps_inodes());
    }
}
