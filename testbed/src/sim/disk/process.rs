//! The calls that a process makes by path.

use std::{
    ffi::OsString,
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use fuser::FileType as Kind;
use packmule_env::fs::{
    self, Change, EventHandler, Metadata, OpenFile, OpenOptions, Subscription, Timestamp,
};
use rustix::io::Errno;

use super::{Disk, Result, handle::Handle, paths::Place};
use crate::image::Node;

const UMASK: u32 = 0o022;

/// The disk as one process sees it.
#[derive(Clone)]
pub(crate) struct Process {
    pub(super) disk: Disk,
    /// `None` for the simulator itself, which meets no trap and whose changes are durable at once.
    pub(super) life: Option<Arc<Life>>,
}

pub(super) struct Life {
    is_fenced: AtomicBool,
    on_kill: Box<dyn Fn() + Send + Sync>,
}

impl Life {
    pub(super) fn new(on_kill: impl Fn() + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self { is_fenced: false.into(), on_kill: Box::new(on_kill) })
    }

    /// Says whether it was alive.
    pub(super) fn fence(&self) -> bool {
        !self.is_fenced.swap(true, Relaxed)
    }

    pub(super) fn report_kill(&self) {
        (self.on_kill)();
    }
}

impl Process {
    /// From now on all its calls fail, so that no destructor writes. Its locks and watches end.
    pub(crate) fn fence(&self) {
        self.life.as_deref().map(Life::fence);
    }

    pub(super) fn check_alive(&self) -> Result<()> {
        match &self.life {
            Some(life) if life.is_fenced.load(Relaxed) => Err(Errno::IO),
            _ => Ok(()),
        }
    }

    /// Comes before every change.
    pub(super) fn admit(&self) -> Result<()> {
        self.check_alive()?;
        if self.is_outside() { Ok(()) } else { self.disk.pass_trap() }
    }

    pub(super) fn is_outside(&self) -> bool {
        self.life.is_none()
    }

    fn walk(&self, path: &Path, follow: bool) -> Result<Place> {
        self.check_alive()?;
        self.disk.walk(path, follow)
    }

    /// Makes a node at `place`, and has `fill` complete it.
    pub(super) fn make(
        &self,
        place: &Place,
        kind: Kind,
        mode: u32,
        fill: impl FnOnce(&mut Node),
    ) -> Result<u64> {
        if place.node.is_some() {
            return Err(Errno::EXIST);
        }
        self.admit()?;
        let now = self.disk.now();
        let mut volume = place.mount.volume.state();
        let id = volume.image.make(kind, (mode & 0o7777) as u16, now);
        fill(volume.node(id)?);
        volume.node(id)?.content.sync();
        drop(volume);
        let change = if kind == Kind::Directory { Change::Other } else { Change::Created };
        self.set_names(&[(place, Some(id), change)]).map(|()| id)
    }

    /// Changes names on one volume together, and tells the watches.
    pub(super) fn set_names(&self, names: &[(&Place, Option<u64>, Change)]) -> Result<()> {
        let naming = names.iter().map(|(at, new, _)| Ok((at.parent()?, at.name().into(), *new)));
        let (naming, now) = (naming.collect::<Result<_>>()?, self.disk.now());
        let mut volume = names[0].0.mount.volume.state();
        volume.image.rename(naming);
        for (place, new, _) in names {
            let folder = volume.node(place.parent()?)?;
            (folder.modified, folder.changed) = (now, now);
            for id in [place.node, *new].into_iter().flatten() {
                volume.node(id)?.changed = now;
            }
            if self.is_outside() {
                volume.image.sync(place.parent()?);
            }
        }
        drop(volume);
        names.iter().for_each(|(place, _, change)| self.disk.notify_at(place, *change));
        Ok(())
    }

    fn remove(&self, place: &Place, is_folder: bool) -> Result<()> {
        check_removable(place, is_folder)?;
        self.admit()?;
        self.set_names(&[(place, None, Change::Other)])
    }
}

/// Whether what is at `place` can be removed as a folder, or as something else.
fn check_removable(place: &Place, is_folder: bool) -> Result<()> {
    place.parent()?;
    let mut volume = place.mount.volume.state();
    let node = volume.node(place.existing()?)?;
    match (node.kind == Kind::Directory, is_folder) {
        (true, false) => Err(Errno::ISDIR),
        (false, true) => Err(Errno::NOTDIR),
        _ if !node.names.is_empty() => Err(Errno::NOTEMPTY),
        _ => Ok(()),
    }
}

fn check_same_volume(one: &Place, other: &Place) -> Result<()> {
    if one.mount.device == other.mount.device { Ok(()) } else { Err(Errno::XDEV) }
}

impl fs::Disk for Process {
    fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<Box<dyn OpenFile>> {
        let mut place = self.walk(path, !options.no_follow && !options.create_new)?;
        let is_new = options.create && place.node.is_none() || options.create_new;
        if is_new {
            place.node =
                Some(self.make(&place, Kind::RegularFile, options.mode & !UMASK, |_| {})?);
        }
        match place.kind()? {
            Kind::Directory if options.write => Err(Errno::ISDIR),
            Kind::Directory => Ok(()),
            _ if options.folder => Err(Errno::NOTDIR),
            Kind::Symlink => Err(Errno::LOOP),
            _ => Ok(()),
        }?;
        let handle = Handle::open(self.clone(), place, options)?;
        if options.truncate && !is_new {
            handle.set_len(0)?;
        }
        Ok(Box::new(handle))
    }

    fn metadata(&self, path: &Path, follow: bool) -> io::Result<Metadata> {
        let place = self.walk(path, follow)?;
        Ok(place.mount.metadata(place.existing()?)?)
    }

    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf> {
        let place = self.walk(path, true)?;
        place.existing()?;
        Ok(place.canonical)
    }

    fn read_dir(&self, path: &Path) -> io::Result<Vec<OsString>> {
        let place = self.walk(path, true)?;
        if place.kind()? != Kind::Directory {
            return Err(Errno::NOTDIR.into());
        }
        Ok(place.mount.volume.state().node(place.existing()?)?.names.keys().cloned().collect())
    }

    fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(self.walk(path, false)?.link_target()?)
    }

    fn create_dir(&self, path: &Path, mode: u32) -> io::Result<()> {
        self.make(&self.walk(path, false)?, Kind::Directory, mode & !UMASK, |_| {})?;
        Ok(())
    }

    fn symlink(&self, target: &Path, link: &Path) -> io::Result<()> {
        let (place, target) = (self.walk(link, false)?, target.as_os_str().as_bytes());
        place.mount.volume.state().check_has_links()?;
        if target.is_empty() {
            return Err(Errno::NOENT.into());
        }
        self.make(&place, Kind::Symlink, 0o777, |node| {
            _ = node.content.write(0, target, u64::MAX)
        })?;
        Ok(())
    }

    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()> {
        let (from, to) = (self.walk(original, false)?, self.walk(link, false)?);
        match from.kind()? {
            _ if to.node.is_some() => Err(Errno::EXIST),
            Kind::Directory => Err(Errno::PERM),
            _ => check_same_volume(&from, &to),
        }?;
        to.mount.volume.state().check_has_links()?;
        self.admit()?;
        Ok(self.set_names(&[(&to, from.node, Change::Created)])?)
    }

    fn rename(&self, from: &Path, to: &Path, replace: bool) -> io::Result<()> {
        let (from, to) = (self.walk(from, false)?, self.walk(to, false)?);
        let is_folder = from.kind()? == Kind::Directory;
        check_same_volume(&from, &to)?;
        match to.node {
            Some(_) if !replace => Err(Errno::EXIST),
            // Two names of one file both stay.
            same if same == from.node => return Ok(()),
            _ if to.canonical.starts_with(&from.canonical) => Err(Errno::INVAL),
            Some(_) => check_removable(&to, is_folder),
            None => Ok(()),
        }?;
        self.admit()?;
        Ok(self.set_names(&[(&from, None, Change::Other), (&to, from.node, Change::MovedHere)])?)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        Ok(self.remove(&self.walk(path, false)?, false)?)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        Ok(self.remove(&self.walk(path, false)?, true)?)
    }

    fn set_modified(&self, path: &Path, time: Timestamp) -> io::Result<()> {
        Handle::open(self.clone(), self.walk(path, false)?, &OpenOptions::default())?
            .set_modified(time)
    }

    fn mount_table(&self) -> Vec<u8> {
        let lines = self.disk.mounts().into_iter().map(|mount| {
            let point = mount.point.to_string_lossy().replace(' ', "\\040");
            format!("/dev/sim{} {point} {} rw 0 0\n", mount.device, mount.volume.state().kind)
        });
        lines.collect::<String>().into_bytes()
    }

    fn subscribe(&self, handler: EventHandler) -> Box<dyn Subscription> {
        super::events::subscribe(self.clone(), handler)
    }
}
