//! What the simulator itself does to a disk: users' edits, damage, and copies of folders.
//!
//! None of it meets a trap or a full disk. It is durable at once, and watches hear of it.

use std::{
    collections::BTreeMap,
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use fuser::FileType as Kind;
use packmule_env::fs::{Change, Disk as _, File};
use rand::{Rng, RngExt, seq::IndexedRandom};
use rustix::io::Errno;

use super::{Disk, Process, Result, paths::Place};
use crate::image::Node;

/// A folder as it was at one moment, with what was not synced. It shares the files' pages.
#[derive(Clone)]
pub(crate) struct Snapshot(Arc<Vec<Copied>>);

struct Copied {
    /// Below the snapshot's folder.
    path: PathBuf,
    /// The same for all names of one file.
    identity: (u64, u64),
    node: Node,
}

impl Disk {
    /// For the calls that have no method here.
    pub(crate) fn outside(&self) -> Arc<Process> {
        Arc::new(Process { disk: self.clone(), life: None })
    }

    /// Every regular file under `folder`, in the order of their paths.
    pub(crate) fn files(&self, folder: &Path) -> Vec<PathBuf> {
        let places = self.tree(folder).unwrap_or_default().into_iter();
        places.filter(|at| at.kind() == Ok(Kind::RegularFile)).map(|at| at.canonical).collect()
    }

    pub(crate) fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let file = self.outside().open(path, File::options().read(true))?;
        let mut bytes = vec![0; file.metadata()?.len() as usize];
        file.read_at(&mut bytes, 0).map(|_| bytes)
    }

    /// Writes the file in place. It is made if it is missing, with the folders above it.
    pub(crate) fn write(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        path.parent().map_or(Ok(()), |folder| self.create_dir_all(folder))?;
        let mut options = File::options();
        let file = self.outside().open(path, options.write(true).create(true).truncate(true))?;
        file.write_at(bytes, 0).map(drop)
    }

    pub(crate) fn create_dir_all(&self, folder: &Path) -> io::Result<()> {
        let exists = |path| self.walk(path, true).is_ok_and(|place| place.node.is_some());
        let missing: Vec<_> = folder.ancestors().take_while(|path| !exists(path)).collect();
        missing.into_iter().rev().try_for_each(|folder| self.outside().create_dir(folder, 0o777))
    }

    /// Removes a file, or a folder with all that is in it. The top of a volume stays, empty.
    pub(crate) fn remove(&self, path: &Path) -> io::Result<()> {
        for place in self.tree(path)?.iter().rev().filter(|place| place.folder.is_some()) {
            self.outside().set_names(&[(place, None, Change::Other)])?;
        }
        Ok(())
    }

    pub(crate) fn truncate(&self, path: &Path, len: u64) -> io::Result<()> {
        self.outside().open(path, File::options().write(true))?.set_len(len)
    }

    /// Flips a few bits as a failing disk does, with no event and no change of times. Says whether
    /// the file had any to flip.
    pub(crate) fn flip_bits(&self, path: &Path, rng: &mut impl Rng) -> io::Result<bool> {
        let (bytes, place) = (self.read(path)?, self.walk(path, true)?);
        // Most of a database is empty, where a flip would show nothing.
        let used: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at] != 0).collect();
        let mut volume = place.mount.volume.state();
        let content = &mut volume.node(place.existing()?)?.content;
        for &at in used.sample(rng, 1 + used.len() / 20_000) {
            content.write(at as u64, &[bytes[at] ^ 1 << rng.random_range(0..8)], u64::MAX);
        }
        content.sync();
        Ok(!used.is_empty())
    }

    pub(crate) fn snapshot(&self, folder: &Path) -> io::Result<Snapshot> {
        let places = self.tree(folder)?;
        let copies = places.iter().map(|place| {
            let path = place.canonical.strip_prefix(&places[0].canonical).or(Err(Errno::INVAL))?;
            let id = place.existing()?;
            let node = place.mount.volume.state().node(id)?.clone();
            Ok(Copied { path: path.into(), identity: (place.mount.device, id), node })
        });
        Ok(Snapshot(Arc::new(copies.collect::<Result<_>>()?)))
    }

    /// Replaces `folder` with `snapshot`, as `rm -r` and `cp -a` do. That may be from any disk.
    pub(crate) fn restore(&self, folder: &Path, snapshot: &Snapshot) -> io::Result<()> {
        self.create_dir_all(folder).and_then(|()| self.remove(folder))?;
        let (outside, mut made) = (self.outside(), BTreeMap::new());
        for Copied { path, identity, node } in snapshot.0.iter() {
            let place = self.walk(&folder.join(path), false)?;
            if let Some(&id) = made.get(identity) {
                outside.set_names(&[(&place, Some(id), Change::Created)])?;
            } else if place.node.is_none() {
                let copy = |new: &mut Node| {
                    (new.content, new.modified) = (node.content.clone(), node.modified);
                };
                made.insert(identity, outside.make(&place, node.kind, node.mode.into(), copy)?);
            }
        }
        // The copies took pages that were not reserved.
        self.walk(folder, false)?.mount.volume.state().count_again();
        Ok(())
    }

    /// `top` and all that is in it, in the order of their paths.
    fn tree(&self, top: &Path) -> io::Result<Vec<Place>> {
        let (mut places, mut due) = (Vec::new(), vec![top.to_owned()]);
        while let Some(path) = due.pop() {
            let place = self.walk(&path, false)?;
            if place.kind()? == Kind::Directory {
                due.extend(self.outside().read_dir(&path)?.iter().rev().map(|it| path.join(it)));
            }
            places.push(place);
        }
        Ok(places)
    }
}
