//! The calls that a process makes on an open file or folder.

use std::{
    fmt, io,
    sync::{Arc, MutexGuard, Weak},
};

use fuser::FileType as Kind;
use packmule_env::fs::{Change, Metadata, OpenFile, OpenOptions, Space, Timestamp, TryLockError};
use rustix::io::Errno;

use super::{Process, Result, paths::Place, volume::VolumeState};
use crate::image::Node;

pub(super) struct Handle(Arc<Opened>);

/// The part of a handle that its volume knows of.
pub(super) struct Opened {
    pub(super) id: u64,
    process: Process,
    /// Where it was when it was opened. Its events keep that name.
    place: Place,
    reads: bool,
    writes: bool,
}

impl Opened {
    fn check_usable(&self) -> Result<()> {
        self.process.check_alive().and_then(|()| self.place.mount.check_attached())
    }
}

impl Handle {
    pub(super) fn open(process: Process, place: Place, options: &OpenOptions) -> Result<Self> {
        let (id, reads, writes) = (place.existing()?, options.read, options.write);
        let opened = Arc::new(Opened { id, process, place, reads, writes });
        opened.place.mount.volume.state().note_open(&opened);
        Ok(Self(opened))
    }

    fn volume(&self) -> Result<MutexGuard<'_, VolumeState>> {
        self.0.check_usable().map(|()| self.0.place.mount.volume.state())
    }

    /// Makes a change of at most `len` bytes. `apply` is told how many new pages it may take.
    fn change<T>(
        &self,
        change: Change,
        len: u64,
        apply: impl FnOnce(&mut Node, u64) -> Result<T>,
    ) -> io::Result<T> {
        let Opened { id, process, place, writes, .. } = &*self.0;
        if change == Change::Written && !writes {
            return Err(Errno::BADF.into());
        }
        self.0.check_usable().and_then(|()| process.admit())?;
        let (now, mut volume) = (process.disk.now(), self.volume()?);
        let free = volume.reserve(len);
        let node = volume.node(*id)?;
        let result = apply(node, if process.is_outside() { u64::MAX } else { free })?;
        node.changed = now;
        if change == Change::Written {
            node.modified = now;
        }
        if process.is_outside() {
            node.content.sync();
        }
        drop(volume);
        process.disk.notify_at(place, change);
        Ok(result)
    }
}

impl OpenFile for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match self.volume()?.node(self.0.id)? {
            _ if !self.0.reads => Err(Errno::BADF.into()),
            Node { kind: Kind::Directory, .. } => Err(Errno::ISDIR.into()),
            node => Ok(node.content.read_into(offset, buffer)),
        }
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<usize> {
        self.change(Change::Written, data.len() as u64, |node, free| {
            match node.content.write(offset, data, free) {
                0 if !data.is_empty() => Err(Errno::NOSPC),
                len => Ok(len),
            }
        })
    }

    fn metadata(&self) -> io::Result<Metadata> {
        self.0.check_usable()?;
        Ok(self.0.place.mount.metadata(self.0.id)?)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.change(Change::Written, 0, |node, _| {
            node.content.resize(len);
            Ok(())
        })
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        self.change(Change::Written, len, |node, free| {
            node.content.allocate(0, len, free).then_some(()).ok_or(Errno::NOSPC)
        })
    }

    fn set_mode(&self, mode: u32) -> io::Result<()> {
        self.change(Change::Attributes, 0, |node, _| {
            node.mode = (mode & 0o7777) as u16;
            Ok(())
        })
    }

    fn set_modified(&self, time: Timestamp) -> io::Result<()> {
        self.change(Change::Attributes, 0, |node, _| {
            node.modified = time.to_system().ok_or(Errno::INVAL)?;
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.0.check_usable().and_then(|()| self.0.process.admit())?;
        self.volume()?.image.sync(self.0.id);
        Ok(())
    }

    fn try_lock(&self) -> std::result::Result<(), TryLockError> {
        let mut volume = self.volume().map_err(|error| TryLockError::Error(error.into()))?;
        let holder = volume.locks.get(&self.0.id).and_then(Weak::upgrade);
        if holder.is_some_and(|it| !Arc::ptr_eq(&it, &self.0) && it.check_usable().is_ok()) {
            return Err(TryLockError::WouldBlock);
        }
        volume.locks.insert(self.0.id, Arc::downgrade(&self.0));
        Ok(())
    }

    fn unlock(&self) {
        let mut volume = self.0.place.mount.volume.state();
        volume.locks.retain(|_, holder| holder.as_ptr() != Arc::as_ptr(&self.0));
    }

    fn space(&self) -> io::Result<Space> {
        Ok(self.volume()?.space())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.0.writes {
            self.0.process.disk.notify_at(&self.0.place, Change::Closed);
        }
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.place.canonical.fmt(f)
    }
}
