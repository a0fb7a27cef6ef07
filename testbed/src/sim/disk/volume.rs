//! A volume, which may move between machines, and its place on one of them.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{
        Arc, Mutex, MutexGuard, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use fuser::FileType as Kind;
use packmule_env::fs::{FileType, Metadata, Space};
use rand::Rng;
use rustix::io::Errno;

use super::{Result, handle::Opened, lock};
use crate::image::{Image, Node, PAGE, Survival};

/// Garbage is collected when this many files have been opened, or as many as there are.
const BETWEEN_COLLECTIONS: usize = 256;

/// How much room a volume has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    /// Its whole size.
    Plenty,
    /// Others' files leave this many bytes beyond those in use now. What is freed can be used.
    Spare(u64),
    /// Another program takes every page that is freed.
    Nothing,
}

/// Clones are the same volume.
#[derive(Clone)]
pub(crate) struct Volume(Arc<Mutex<VolumeState>>);

pub(super) struct VolumeState {
    pub(super) image: Image,
    /// The name of its file system.
    pub(super) kind: &'static str,
    /// In pages, like `limit`.
    size: u64,
    /// What its files may take together.
    limit: u64,
    /// The pages that may surely be taken before those in use have to be counted again.
    allowance: u64,
    open: Vec<Weak<Opened>>,
    /// The last handle that locked each node. Its lock ends with it or with its process.
    pub(super) locks: BTreeMap<u64, Weak<Opened>>,
    since_collection: usize,
}

impl Volume {
    /// An empty volume of `size` bytes. One of the kind `vfat` has no hard links and no symlinks.
    pub(crate) fn new(kind: &'static str, size: u64) -> Self {
        let (size, (image, open, locks)) = (size / PAGE, Default::default());
        let (limit, allowance, since_collection) = (size, 0, 0);
        let state =
            VolumeState { image, kind, size, limit, allowance, open, locks, since_collection };
        Self(Arc::new(Mutex::new(state)))
    }

    pub(crate) fn set_room(&self, room: Room) {
        let mut state = self.state();
        state.allowance = 0;
        state.limit = match room {
            Room::Plenty => state.size,
            Room::Spare(bytes) => state.size.min(state.image.used() + bytes / PAGE),
            Room::Nothing => 0,
        };
    }

    pub(super) fn lose_power(&self, survival: Survival, rng: &mut impl Rng) {
        let mut state = self.state();
        state.image.lose_power(survival, rng);
        state.collect_garbage();
    }

    pub(super) fn state(&self) -> MutexGuard<'_, VolumeState> {
        lock(&self.0)
    }
}

impl VolumeState {
    pub(super) fn node(&mut self, id: u64) -> Result<&mut Node> {
        self.image.nodes.get_mut(&id).ok_or(Errno::NOENT)
    }

    pub(super) fn space(&self) -> Space {
        let free = self.limit.saturating_sub(self.image.used());
        Space { total: self.size * PAGE, free: free * PAGE, block: PAGE }
    }

    /// How many new pages a write of `len` bytes may take.
    pub(super) fn reserve(&mut self, len: u64) -> u64 {
        let most = len / PAGE + 2;
        if self.allowance < most {
            self.allowance = self.space().free / PAGE;
        }
        let granted = self.allowance.min(most);
        self.allowance -= granted;
        granted
    }

    /// Has the next write count the pages in use.
    pub(super) fn count_again(&mut self) {
        self.allowance = 0;
    }

    pub(super) fn check_has_links(&self) -> Result<()> {
        if self.kind == "vfat" { Err(Errno::PERM) } else { Ok(()) }
    }

    /// Keeps the node of `handle` for as long as that lives, even with no name.
    pub(super) fn note_open(&mut self, handle: &Arc<Opened>) {
        self.open.push(Arc::downgrade(handle));
        self.since_collection += 1;
        if self.since_collection > BETWEEN_COLLECTIONS.max(self.image.nodes.len()) {
            self.collect_garbage();
        }
    }

    fn collect_garbage(&mut self) {
        self.open.retain(|handle| handle.strong_count() > 0);
        self.locks.retain(|_, handle| handle.strong_count() > 0);
        self.image.collect_garbage(self.open.iter().filter_map(Weak::upgrade).map(|open| open.id));
        self.image.given.clear();
        (self.since_collection, self.allowance) = (0, 0);
    }
}

pub(super) struct Mount {
    pub(super) volume: Volume,
    pub(super) device: u64,
    pub(super) point: PathBuf,
    is_detached: AtomicBool,
}

impl Mount {
    pub(super) fn new(volume: Volume, device: u64, point: PathBuf) -> Arc<Self> {
        Arc::new(Self { volume, device, point, is_detached: false.into() })
    }

    pub(super) fn detach(&self) {
        self.is_detached.store(true, Relaxed);
    }

    pub(super) fn check_attached(&self) -> Result<()> {
        if self.is_detached.load(Relaxed) { Err(Errno::IO) } else { Ok(()) }
    }

    pub(super) fn kind(&self, id: u64) -> Result<Kind> {
        Ok(self.volume.state().node(id)?.kind)
    }

    pub(super) fn metadata(&self, id: u64) -> Result<Metadata> {
        let mut state = self.volume.state();
        let node = state.node(id)?;
        let (file_type, type_bits) = match node.kind {
            Kind::Directory => (FileType::Dir, 0o040_000),
            Kind::Symlink => (FileType::Symlink, 0o120_000),
            _ => (FileType::File, 0o100_000),
        };
        Ok(Metadata {
            file_type,
            len: node.content.len,
            mode: type_bits | u32::from(node.mode),
            dev: self.device,
            ino: id,
            nlink: node.links.into(),
            mtime: node.modified.into(),
            ctime: node.changed.into(),
            created: Some(node.created),
        })
    }
}
