//! Laying a stream of entries out under one local path.

use std::{ffi::OsStr, io, os::unix::ffi::OsStrExt, path::Path};

use packmule_env::fs;

use super::{
    Overwrite,
    place::{Folder, Partial, Present},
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
        let (Some(parent), Some(name)) = (real.parent(), real.file_name().map(OsStr::as_bytes))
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

/// Writes entries as they come. What fails is noted, and the rest goes on.
pub(crate) struct Restorer<'a> {
    site: &'a Target,
    replace: bool,
    parent: Folder,
    /// A folder gets its attributes when it is left. It is `None` if it could not be made.
    folders: OpenFolders<Option<(Folder, Attributes)>>,
    file: Option<(Entry, Partial)>,
    restored: Restored,
}

impl<'a> Restorer<'a> {
    pub(crate) fn new(site: &'a Target, replace: bool) -> Result<Self> {
        let parent = fs::create_dir_all(&site.parent).and_then(|()| Folder::open(&site.parent));
        Ok(Self {
            site,
            replace,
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
        let (folder, name) = self.folders.place(self.site, &entry)?;
        let folder = folder.map_or(Some(&self.parent), |open| open.as_ref().map(|open| &open.0));
        let mut entered = None;
        let done = match (folder, entry.kind) {
            (None, _) => Ok(()),
            (Some(folder), Kind::Folder) => {
                folder.make_child(name, entry.mode.is_some(), self.replace).map(|child| {
                    let attributes = Attributes::new(entry.mode.or(child.unlock()), entry.mtime);
                    entered = Some((child, attributes));
                })
            }
            (Some(folder), Kind::Symlink) => {
                folder.symlink(name, &entry, self.replace).map(|()| self.restored.files += 1)
            }
            (Some(folder), Kind::File) => {
                folder.start_file(name).map(|file| self.file = Some((entry.clone(), file)))
            }
        };
        if entry.kind == Kind::Folder {
            self.folders.0.push((entry.path.clone(), entered));
        }
        self.note(self.site.local_path(&entry), done)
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
        let done = file.finish(Attributes::new(entry.mode, entry.mtime), self.replace).map(|()| {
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
            let done = open.map_or(Ok(()), |(folder, attributes)| folder.set(attributes));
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
            for replace in [false, true] {
                let site =
                    Target::new(&top, &scratch.path().join(format!("{nth}{replace}"))).unwrap();
                let mut restorer = Restorer::new(&site, replace).unwrap();
                restorer.entry(top.clone()).unwrap();
                for entry in stream {
                    _ = restorer.entry(entry.clone()).and_then(|()| restorer.close());
                }
                assert_eq!(fs::read_dir(&outside).unwrap().count(), 0, "stream {nth}");
            }
        }
    }
}
