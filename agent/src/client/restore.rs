//! Laying a stream of entries out under one local path.

use std::{cell::OnceCell, collections::HashSet, io, path::Path};

use packmule_env::fs;

use super::{
    Overwrite,
    place::{self, Folder, NameHash, Partial, Present},
};
use crate::api::{Attributes, Entry, Error, ErrorKind, Kind, RawPath, Restored, Result};

/// Where the top of a download goes.
pub(crate) struct Target {
    /// The top's path in the tree.
    top: RawPath,
    local: RawPath,
    parent: std::path::PathBuf,
    name: Vec<u8>,
}

impl Target {
    pub(crate) fn new(top: &Entry, local: &Path) -> Result<Self> {
        // A symlink that the user names stands for its folder. Those further down never do.
        let real = if top.kind == Kind::Folder && fs::is_dir(local) {
            fs::canonicalize(local)
        } else {
            std::path::absolute(local)
        };
        let real = real.map_err(|error| cannot_write(&local.into(), error))?;
        let (Some(parent), Some(name)) =
            (real.parent(), real.file_name().map(fs::names::from_local))
        else {
            return Err(Error::invalid(format!(
                "{} cannot be written to; name a file or a folder in it",
                local.display()
            )));
        };
        Ok(Self {
            top: top.path.clone(),
            local: local.into(),
            parent: parent.into(),
            name: name.into(),
        })
    }

    fn local_path(&self, entry: &Entry) -> RawPath {
        self.local.join(entry.path.below(&self.top).unwrap_or_default())
    }
}

/// The open folders from the top down to the latest entry.
struct OpenFolders<T>(Vec<(RawPath, T)>);

impl<T> OpenFolders<T> {
    /// Takes off the innermost folder, unless `entry` is directly in it.
    fn leave(&mut self, entry: Option<&Entry>) -> Option<(RawPath, T)> {
        let is_in = |folder: &RawPath| {
            entry.is_some_and(|entry| {
                folder.join(entry.path.name()) == entry.path && *folder != entry.path
            })
        };
        self.0.pop_if(|(folder, _)| !is_in(folder))
    }

    /// The folder that `entry` goes in, which is `None` for the top, and its name there.
    fn place<'a>(
        &'a self,
        site: &'a Target,
        entry: &'a Entry,
    ) -> Result<(Option<&'a T>, &'a [u8])> {
        match self.0.last() {
            Some((_, folder)) => Ok((Some(folder), entry.path.name())),
            None if entry.path == site.top => Ok((None, &site.name)),
            None => Err(Error::failed(format!("{} is not under {}", entry.path, site.top))),
        }
    }
}

/// Compares a listing with the disk, before anything is written.
pub(crate) struct DiskCheck<'a> {
    site: &'a Target,
    overwrite: Overwrite,
    /// How many local files stay because they are newer.
    pub(crate) newer: u64,
    parent: Option<Folder>,
    folders: OpenFolders<Option<Folder>>,
}

impl<'a> DiskCheck<'a> {
    pub(crate) fn new(site: &'a Target, overwrite: Overwrite) -> Self {
        Self {
            site,
            overwrite,
            newer: 0,
            parent: Folder::open(&site.parent).ok(),
            folders: OpenFolders(Vec::new()),
        }
    }

    /// Whether `entry` is there already. Fails if something else is in its way.
    pub(crate) fn is_there(&mut self, entry: &Entry) -> Result<bool> {
        while self.folders.leave(Some(entry)).is_some() {}
        let (folder, name) = self.folders.place(self.site, entry)?;
        let folder = folder.unwrap_or(&self.parent).as_ref();
        // What cannot be looked at shows as an error when it is written.
        let present = folder.and_then(|folder| folder.compare(name, entry).ok());
        let is_newer = self.overwrite == Overwrite::Older
            && present != Some(Present::Same)
            && folder.is_some_and(|folder| folder.is_newer(name, entry));
        // A newer file does not make way for a folder.
        let replace = self.overwrite != Overwrite::Never && !is_newer;
        if entry.kind == Kind::Folder {
            let child = folder.and_then(|folder| folder.child(name).ok());
            self.folders.0.push((entry.path.clone(), child));
        }
        let local = || self.site.local_path(entry);
        match present.unwrap_or(Present::Nothing) {
            Present::Same => Ok(true),
            Present::SameContent => Ok(!replace),
            Present::Different if is_newer && entry.kind != Kind::Folder => {
                self.newer += 1;
                Ok(true)
            }
            Present::Different if !replace => Err(Error::new(
                ErrorKind::Exists,
                format!("{} already exists and differs; use --force to overwrite it", local()),
            )),
            Present::Folder => Err(Error::new(
                ErrorKind::IsAFolder,
                format!(
                    "{} is a folder, and {} is not; move it away, or choose another name",
                    local(),
                    entry.path
                ),
            )),
            Present::Nothing | Present::Different => Ok(false),
        }
    }
}

/// What to do about a name that is taken, or that the disk cannot hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Obstacle {
    Report,
    /// Replace what has exactly that name, and report the rest.
    Replace,
    /// Use a name like it. A symlink that the disk cannot hold becomes a text file.
    Adapt,
}

/// A folder that is being filled.
struct Filling {
    folder: Folder,
    /// It gets them when it is left.
    attributes: Attributes,
    /// The names that it had when that was first asked.
    names: OnceCell<io::Result<HashSet<NameHash>>>,
}

/// Writes entries as they come. What fails is noted, and the rest goes on.
pub(crate) struct Restorer<'a> {
    site: &'a Target,
    obstacle: Obstacle,
    parent: Folder,
    /// `None` for one that could not be made.
    folders: OpenFolders<Option<Filling>>,
    file: Option<(Entry, Partial)>,
    restored: Restored,
}

impl<'a> Restorer<'a> {
    pub(crate) fn new(site: &'a Target, obstacle: Obstacle) -> Result<Self> {
        let parent = fs::create_dir_all(&site.parent).and_then(|()| Folder::open(&site.parent));
        Ok(Self {
            site,
            obstacle,
            parent: parent.map_err(|error| cannot_write(&site.local, error))?,
            folders: OpenFolders(Vec::new()),
            file: None,
            restored: Restored {
                path: site.top.clone(),
                local: site.local.clone(),
                ..Restored::default()
            },
        })
    }

    pub(crate) fn entry(&mut self, entry: Entry) -> Result<()> {
        self.discard();
        self.leave(Some(&entry))?;
        let place = match self.folders.place(self.site, &entry)? {
            (None, name) => Some(Ok((self.parent.clone(), name.into()))),
            (Some(open), _) => open.as_ref().map(|open| self.place_in(open, &entry)),
        };
        let mut entered = None;
        let done = place.map_or(Ok(()), |place| {
            let (folder, name) = place?;
            self.start(&folder, &name, &entry).map(|filling| entered = filling)
        });
        if entry.kind == Kind::Folder {
            self.folders.0.push((entry.path.clone(), entered));
        }
        self.note(self.site.local_path(&entry), done)
    }

    /// The folder and the name that `entry` gets in `open`.
    fn place_in(&self, open: &Filling, entry: &Entry) -> io::Result<(Folder, Vec<u8>)> {
        let (folder, name) = (open.folder.clone(), entry.path.name());
        if self.obstacle == Obstacle::Adapt {
            let name = folder.usable_name(name, entry.kind == Kind::Folder)?;
            return Ok((folder, name));
        }
        let above = || entry.path.below(&self.site.top).unwrap_or_default().parent();
        let list = || place::list(&above().under(&self.site.local));
        let is_another = |names: &HashSet<_>| !place::is_among(names, name);
        if entry.kind != Kind::Folder
            && folder.has(name)
            && open.names.get_or_init(list).as_ref().is_ok_and(is_another)
            // Another program may have made it since.
            && list().as_ref().is_ok_and(is_another)
        {
            return Err(io::Error::other(
                "this disk cannot tell its name from that of another file there; rename one of them",
            ));
        }
        Ok((folder, name.into()))
    }

    /// Makes a folder or a symlink, or begins a file.
    fn start(
        &mut self,
        folder: &Folder,
        name: &[u8],
        entry: &Entry,
    ) -> io::Result<Option<Filling>> {
        let replace = self.obstacle == Obstacle::Replace;
        match entry.kind {
            Kind::Folder => {
                let folder = folder.make_child(name, entry.mode.is_some(), replace)?;
                let attributes = Attributes::new(entry.mode.or(folder.unlock()), entry.mtime);
                return Ok(Some(Filling { folder, attributes, names: OnceCell::new() }));
            }
            Kind::File => self.file = Some((entry.clone(), folder.start_file(name)?)),
            Kind::Symlink => {
                match folder.symlink(name, entry, replace) {
                    Err(error)
                        if self.obstacle == Obstacle::Adapt && place::is_unsupported(&error) =>
                    {
                        let name = [&name[..name.len().min(240)], b".symlink.txt"].concat();
                        let mut file = folder.start_file(&folder.usable_name(&name, false)?)?;
                        file.write(entry.target.as_ref().map_or(&[], RawPath::as_bytes))?;
                        file.finish(Attributes::new(None, entry.mtime), false)?;
                    }
                    made => made?,
                }
                self.restored.files += 1;
            }
        }
        Ok(None)
    }

    pub(crate) fn data(&mut self, data: &[u8]) -> Result<()> {
        let Some((entry, file)) = &mut self.file else { return Ok(()) };
        let Err(error) = file.write(data) else { return Ok(()) };
        let local = self.site.local_path(entry);
        self.discard();
        self.note(local, Err(error))
    }

    pub(crate) fn close(&mut self) -> Result<()> {
        let Some((entry, file)) = self.file.take() else { return Ok(()) };
        let done = file
            .finish(Attributes::new(entry.mode, entry.mtime), self.obstacle == Obstacle::Replace)
            .map(|()| {
                self.restored.files += 1;
                self.restored.bytes += entry.size;
            });
        self.note(self.site.local_path(&entry), done)
    }

    pub(crate) fn discard(&mut self) {
        self.file = None;
    }

    pub(crate) fn finish(mut self) -> Result<Restored> {
        self.discard();
        self.leave(None)?;
        Ok(self.restored)
    }

    fn leave(&mut self, next: Option<&Entry>) -> Result<()> {
        while let Some((path, open)) = self.folders.leave(next) {
            let done = open.map_or(Ok(()), |open| open.folder.set(open.attributes));
            self.note(self.site.local.join(path.below(&self.site.top).unwrap_or_default()), done)?;
        }
        Ok(())
    }

    fn note(&mut self, local: RawPath, done: io::Result<()>) -> Result<()> {
        match done.map_err(|error| cannot_write(&local, error)) {
            Err(error) if error.kind == ErrorKind::Full || local == self.site.local => Err(error),
            Err(error) => {
                self.restored.failed.add(local, error);
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    }
}

fn cannot_write(local: &RawPath, error: io::Error) -> Error {
    Error::from(error).during(format_args!("cannot write {local}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(path: &str, kind: Kind, target: Option<&Path>) -> Entry {
        Entry {
            path: path.into(),
            kind,
            size: 0,
            mode: None,
            mtime: None,
            target: target.map(Into::into),
            version: None,
            digest: None,
            conflict: false,
            deleted: false,
            properties: Default::default(),
        }
    }

    #[test]
    fn no_name_and_no_symlink_leads_out_of_the_site() {
        let scratch = tempfile::tempdir().unwrap();
        let outside = scratch.path().join("outside");
        fs::create_dir(&outside).unwrap();
        let (top, link) =
            (entry("/t", Kind::Folder, None), entry("/t/a", Kind::Symlink, Some(&outside)));
        let folder = |path| entry(path, Kind::Folder, None);
        let file = |path| entry(path, Kind::File, None);
        let streams = [
            vec![link.clone(), file("/t/a/x")],
            vec![link.clone(), folder("/t/a"), file("/t/a/x")],
            vec![folder("/t/.."), folder("/t/../outside"), file("/t/../outside/x")],
            vec![file("/t/../outside/x")],
            vec![file("/outside/x")],
        ];
        for (nth, stream) in streams.iter().enumerate() {
            for obstacle in [Obstacle::Report, Obstacle::Replace, Obstacle::Adapt] {
                let site =
                    Target::new(&top, &scratch.path().join(format!("{nth}{}", obstacle as u8)))
                        .unwrap();
                let mut restorer = Restorer::new(&site, obstacle).unwrap();
                restorer.entry(top.clone()).unwrap();
                for entry in stream {
                    _ = restorer.entry(entry.clone()).and_then(|()| restorer.close());
                }
                assert_eq!(fs::read_dir(&outside).unwrap().count(), 0, "stream {nth}");
            }
        }
    }
}
