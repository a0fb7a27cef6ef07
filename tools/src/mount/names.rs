//! Finding, making, moving and removing names.

use packmule_agent::api::{Entry, ErrorKind, RawPath, Taken};
use rustix::io::Errno;

use super::{
    Failure, Result, Tree,
    nodes::{Facts, Inode},
};

pub(super) const MAX_NAME: usize = 255;

/// A name in a folder.
pub(super) type Name = (Inode, Vec<u8>);

impl Tree {
    pub(super) fn path_of(&self, (parent, name): &Name) -> Result<RawPath> {
        if name.len() > MAX_NAME {
            return Err(Failure(Errno::NAMETOOLONG));
        }
        Ok(self.nodes().path(*parent)?.join(name))
    }

    pub(super) async fn look_up(&self, name: Name) -> Result<(Inode, Facts)> {
        loop {
            let (path, asked) = (self.path_of(&name)?, self.nodes().now());
            let found = self.volume.find(&path).await?;
            // A folder above may have been renamed meanwhile.
            if self.path_of(&name)? == path {
                return self.nodes().look_up((name.0, &name.1), found.as_ref(), asked);
            }
        }
    }

    /// What the agent has for `inode`. The error "stale" has the kernel look its name up again.
    pub(super) async fn refresh(&self, inode: Inode) -> Result<Option<Entry>> {
        let (path, asked) = {
            let nodes = self.nodes();
            (nodes.path(inode)?, nodes.now())
        };
        let found = self.volume.find(&path).await?;
        let mut nodes = self.nodes();
        if nodes.path(inode)? != path {
            return Ok(None);
        }
        let same = nodes.is_current(inode) && nodes.confirm(inode, found.as_ref(), asked);
        if same { Ok(found) } else { Err(Failure(Errno::STALE)) }
    }

    pub(super) async fn facts(&self, inode: Inode) -> Result<Facts> {
        // An open file is the version that was opened, whatever has become of its name.
        if self.nodes().get(inode)?.handles == 0 {
            self.refresh(inode).await?;
        }
        Ok(self.nodes().get(inode)?.facts.clone())
    }

    pub(super) async fn make_folder(&self, name: Name, mode: u32) -> Result<(Inode, Facts)> {
        let _paths = self.paths.read().await;
        let entry = self.volume.make_folder(&self.path_of(&name)?, Some(mode)).await?;
        Ok(self.adopt(&name, &entry))
    }

    pub(super) async fn symlink(&self, name: Name, target: RawPath) -> Result<(Inode, Facts)> {
        let _paths = self.paths.read().await;
        let entry = self.volume.symlink(&self.path_of(&name)?, &target).await?;
        Ok(self.adopt(&name, &entry))
    }

    fn adopt(&self, (parent, name): &Name, entry: &Entry) -> (Inode, Facts) {
        (self.nodes().insert(*parent, name, entry.into()), entry.into())
    }

    pub(super) async fn remove(&self, name: Name) -> Result<()> {
        let _paths = self.paths.read().await;
        let (path, inode) = (self.path_of(&name)?, self.nodes().child(name.0, &name.1));
        self.check_none_written_in(inode)?;
        let file = inode.and_then(|inode| self.nodes().get(inode).ok()?.file.clone());
        let mut draft = match &file {
            Some(file) => Some(file.lock().await),
            None => None,
        };
        // An upload that ended later would bring the file back.
        if let Some(draft) = &mut draft {
            _ = draft.end_stream().await;
        }
        match self.volume.remove(&path, false).await {
            Err(error) if error.kind == ErrorKind::NotFound && draft.is_some() => {}
            outcome => outcome?,
        }
        self.nodes().unlink(name.0, &name.1);
        Ok(())
    }

    pub(super) async fn rename(&self, from: Name, to: Name, taken: Taken) -> Result<()> {
        let _paths = self.paths.write().await;
        let (source, destination) = (self.path_of(&from)?, self.path_of(&to)?);
        let inode = self.nodes().child(from.0, &from.1).ok_or(Failure(Errno::STALE))?;
        let replaced = self.nodes().child(to.0, &to.1);
        self.check_none_written_in(replaced)?;
        if let Some(file) = replaced.and_then(|inode| self.nodes().get(inode).ok()?.file.clone()) {
            _ = file.lock().await.end_stream().await;
        }
        let (open, mut drafts) = (self.nodes().open_within(inode), Vec::new());
        for (inode, file) in &open {
            let mut draft = file.lock().await;
            self.store(*inode, &mut draft).await?;
            drafts.push((*inode, draft));
        }
        let moved = self.volume.rename(&source, &destination, taken).await?;
        let mut nodes = self.nodes();
        nodes.rename(inode, to.0, &to.1);
        nodes.update(inode, Facts::from(&moved));
        for (open, mut draft) in drafts {
            if open == inode { draft.rebase(moved.clone()) } else { draft.moved(nodes.path(open)?) }
        }
        Ok(())
    }

    /// The agent takes a folder for empty while its only file is yet to be stored.
    fn check_none_written_in(&self, folder: Option<Inode>) -> Result<()> {
        match folder.map(|folder| self.nodes().being_written(folder).len()) {
            Some(1..) => Err(Failure(Errno::NOTEMPTY)),
            _ => Ok(()),
        }
    }
}
