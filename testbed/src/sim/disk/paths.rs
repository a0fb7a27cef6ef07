//! Following a path through folders, symlinks and mounts.

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStringExt,
    path::{Component, Path, PathBuf},
    sync::Arc,
};

use fuser::FileType as Kind;
use rustix::io::Errno;

use super::{Disk, Result, volume::Mount};
use crate::image::ROOT;

const MAX_SYMLINKS: u32 = 40;
const MAX_NAME: usize = 255;

/// Where a path leads. Everything above it exists.
#[derive(Clone)]
pub(super) struct Place {
    pub(super) mount: Arc<Mount>,
    /// The folder that it is in, unless it is the top of a volume.
    pub(super) folder: Option<u64>,
    /// What is there.
    pub(super) node: Option<u64>,
    pub(super) canonical: PathBuf,
}

impl Place {
    pub(super) fn name(&self) -> &OsStr {
        self.canonical.file_name().unwrap_or_default()
    }

    pub(super) fn existing(&self) -> Result<u64> {
        self.node.ok_or(Errno::NOENT)
    }

    pub(super) fn kind(&self) -> Result<Kind> {
        self.mount.kind(self.existing()?)
    }

    /// Its folder, for a change of its name.
    pub(super) fn parent(&self) -> Result<u64> {
        self.folder.ok_or(Errno::BUSY)
    }

    pub(super) fn link_target(&self) -> Result<PathBuf> {
        let mut volume = self.mount.volume.state();
        let node = Some(volume.node(self.existing()?)?).filter(|node| node.kind == Kind::Symlink);
        Ok(OsString::from_vec(node.ok_or(Errno::INVAL)?.content.bytes()).into())
    }
}

impl Disk {
    /// With `follow`, a symlink at the end of `path` stands for its target too.
    pub(super) fn walk(&self, path: &Path, follow: bool) -> Result<Place> {
        if !path.is_absolute() {
            return Err(Errno::NOENT);
        }
        self.walk_from(self.root(), path, follow, &mut 0)
    }

    fn root(&self) -> Place {
        Place { mount: self.0.root.clone(), folder: None, node: Some(ROOT), canonical: "/".into() }
    }

    fn walk_from(
        &self,
        mut at: Place,
        path: &Path,
        follow: bool,
        links: &mut u32,
    ) -> Result<Place> {
        let mut parts = path.components().peekable();
        while let Some(part) = parts.next() {
            if at.kind()? != Kind::Directory {
                return Err(Errno::NOTDIR);
            }
            match part {
                Component::Normal(name) => self.enter(&mut at, name)?,
                Component::ParentDir => at = self.above(&at)?,
                Component::RootDir => at = self.root(),
                Component::CurDir | Component::Prefix(_) => {}
            }
            if (follow || parts.peek().is_some()) && at.kind() == Ok(Kind::Symlink) {
                *links += 1;
                if *links > MAX_SYMLINKS {
                    return Err(Errno::LOOP);
                }
                at = self.walk_from(self.above(&at)?, &at.link_target()?, true, links)?;
            }
        }
        Ok(at)
    }

    fn above(&self, at: &Place) -> Result<Place> {
        self.walk(at.canonical.parent().unwrap_or(&at.canonical), false)
    }

    fn enter(&self, at: &mut Place, name: &OsStr) -> Result<()> {
        if name.len() > MAX_NAME {
            return Err(Errno::NAMETOOLONG);
        }
        at.canonical.push(name);
        let here = at.canonical.as_os_str();
        let mounted = self.state().mounts.iter().find(|it| it.point.as_os_str() == here).cloned();
        if let Some(mount) = mounted {
            (at.mount, at.folder, at.node) = (mount, None, Some(ROOT));
        } else {
            let folder = at.existing()?;
            (at.folder, at.node) = (Some(folder), at.mount.volume.state().image.find(folder, name));
        }
        Ok(())
    }
}
