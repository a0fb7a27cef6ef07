//! Open files. All handles of a file share one draft, which is stored when a writer closes or syncs.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;
use packmule_agent::api::{Attributes, Error, ErrorKind};
use rustix::io::Errno;
use tokio::sync::Mutex;

use super::{
    Failure, Result, Tree,
    names::Name,
    nodes::{Facts, File, Inode},
};
use crate::{output::note, volume::Draft};

/// What a file was opened for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Read,
    Write,
    Both,
}

impl Tree {
    pub(super) async fn create(&self, name: Name, mode: u32) -> Result<(Inode, Facts)> {
        let _paths = self.paths.read().await;
        let path = self.path_of(&name)?;
        self.volume.check_writable(&path.parent()).await?;
        // `mkstemp` and `cp -p` make a file with this mode while its original is open.
        let sources = if mode & 0o077 == 0 { self.nodes().open_in(name.0) } else { Vec::new() };
        self.volume.prepare(&path, &sources).await?;
        let attributes = Attributes::new(Some(mode), Some(SystemTime::now().into()));
        let draft = Draft::create(&self.volume, path, attributes);
        let (facts, mut nodes) = (Facts::from(&draft), self.nodes());
        let inode = nodes.insert(name.0, &name.1, facts.clone());
        let node = nodes.get(inode)?;
        (node.file, node.handles, node.writers) = (Some(Arc::new(Mutex::new(draft))), 1, 1);
        Ok((inode, facts))
    }

    pub(super) async fn open(&self, inode: Inode, purpose: Purpose, truncate: bool) -> Result<()> {
        let (writes, mut found) = (purpose != Purpose::Read, None);
        // A file that is being written, or is open without a name, is not the agent's to describe.
        let ours =
            self.nodes().get(inode).map(|it| it.writers > 0 || it.unlinked && it.handles > 0)?;
        if !ours {
            found = self.refresh(inode).await?;
            if let Some(entry) = found.as_ref().filter(|_| writes) {
                self.volume.check_writable(&entry.path).await?;
            }
        }
        {
            let mut nodes = self.nodes();
            let node = nodes.get(inode)?;
            if node.file.is_none() {
                let current = found.filter(|entry| Facts::from(entry).is_like(&node.facts));
                let draft = Draft::open(&self.volume, current.ok_or(Failure(Errno::STALE))?);
                node.file = Some(Arc::new(Mutex::new(draft)));
            }
            node.handles += 1;
            node.writers += usize::from(writes);
        }
        if truncate && let Err(failure) = self.resize(inode, 0).await {
            self.release(inode, purpose).await;
            return Err(failure);
        }
        Ok(())
    }

    pub(super) async fn read(&self, inode: Inode, offset: u64, len: usize) -> Result<Vec<u8>> {
        let file = self.file(inode)?;
        let data = file.lock().await.read(offset, len).await;
        // To a reader, "no such file" or "try again" would be lies.
        Ok(data.map_err(|error| Error::new(ErrorKind::Failed, error.message))?)
    }

    pub(super) async fn write(
        &self,
        inode: Inode,
        purpose: Purpose,
        offset: u64,
        data: Bytes,
    ) -> Result<()> {
        let (_paths, file) = (self.paths.read().await, self.file(inode)?);
        let mut draft = file.lock().await;
        let alone = self.nodes().get(inode).map(|node| node.handles == 1 && !node.unlinked)?;
        draft.write(offset, data, alone && purpose == Purpose::Write).await?;
        self.nodes().update(inode, Facts::from(&*draft));
        Ok(())
    }

    /// A writer closes the file.
    pub(super) async fn flush(&self, inode: Inode) -> Result<()> {
        // A shell closes what it has just emptied, before it writes through a second descriptor.
        // That is no version worth keeping, and if nothing follows, the release stores it.
        if self.nodes().get(inode)?.facts.size == 0
            && self.file(inode)?.lock().await.base().is_some()
        {
            return Ok(());
        }
        self.sync(inode).await
    }

    pub(super) async fn sync(&self, inode: Inode) -> Result<()> {
        let (_paths, file) = (self.paths.read().await, self.file(inode)?);
        self.store(inode, &mut *file.lock().await).await
    }

    pub(super) async fn release(&self, inode: Inode, purpose: Purpose) {
        let writes = purpose != Purpose::Read;
        if writes && self.sync(inode).await.is_err() {
            let path = self.nodes().path(inode).unwrap_or_default();
            note(format_args!("packmule: the last changes to {path} were not stored"));
        }
        let mut nodes = self.nodes();
        let Ok(node) = nodes.get(inode) else { return };
        node.handles -= 1;
        node.writers -= usize::from(writes);
        node.file.take_if(|_| node.handles == 0);
        nodes.forget(inode, 0);
    }

    /// Whether all that is open could be stored.
    pub(super) async fn store_all(&self) -> bool {
        let (open, mut all) = (self.nodes().open_files(), true);
        for (inode, file) in open {
            all &= self.store(inode, &mut *file.lock().await).await.is_ok();
        }
        all
    }

    pub(super) async fn store(&self, inode: Inode, draft: &mut Draft) -> Result<()> {
        if !draft.is_stored() && self.nodes().get(inode).is_ok_and(|node| !node.unlinked) {
            draft.store().await?;
            self.nodes().update(inode, Facts::from(&*draft));
        }
        Ok(())
    }

    pub(super) async fn truncate(&self, inode: Inode, size: u64) -> Result<()> {
        if self.nodes().get(inode)?.writers > 0 {
            return self.resize(inode, size).await;
        }
        self.open(inode, Purpose::Write, false).await?;
        let outcome = async {
            self.resize(inode, size).await?;
            self.sync(inode).await
        };
        let outcome = outcome.await;
        self.release(inode, Purpose::Write).await;
        outcome
    }

    pub(super) async fn set_attributes(&self, inode: Inode, new: Attributes) -> Result<()> {
        let (_paths, file) = (self.paths.read().await, self.file(inode));
        let mut draft = match &file {
            Ok(file) => Some(file.lock().await),
            Err(_) => None,
        };
        let pending = draft.as_ref().is_some_and(|draft| !draft.is_stored());
        let (path, current) = {
            let nodes = self.nodes();
            (nodes.path(inode)?, nodes.is_current(inode))
        };
        let stored = match current && !pending {
            true => Some(self.volume.set_attributes(&path, new).await?),
            false => None,
        };
        let facts = match &mut draft {
            Some(draft) => {
                draft.set_attributes(new);
                Facts::from(&**draft)
            }
            None => {
                let attributes = Facts::from(&stored.ok_or(Failure(Errno::STALE))?).attributes;
                let mut facts = self.nodes().get(inode)?.facts.clone();
                facts.attributes = attributes;
                facts
            }
        };
        self.nodes().update(inode, facts);
        Ok(())
    }

    async fn resize(&self, inode: Inode, size: u64) -> Result<()> {
        let (_paths, file) = (self.paths.read().await, self.file(inode)?);
        let mut draft = file.lock().await;
        draft.truncate(size).await?;
        self.nodes().update(inode, Facts::from(&*draft));
        Ok(())
    }

    fn file(&self, inode: Inode) -> Result<File> {
        self.nodes().get(inode)?.file.clone().ok_or(Failure(Errno::BADF))
    }
}
