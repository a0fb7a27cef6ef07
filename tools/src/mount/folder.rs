//! Open folders. A listing is passed on as it comes, whatever its length.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use packmule_agent::api::Kind;
use rustix::io::Errno;
use tokio::sync::Mutex;

use super::{Failure, Result, Tree, nodes::Inode};
use crate::volume::Entries;

/// What libfuse gives for a name that has no inode yet. Programs skip names with inode 0.
const UNKNOWN: Inode = 0xffff_ffff;

#[derive(Default)]
pub(super) struct Folders {
    open: Mutex<BTreeMap<u64, Arc<Mutex<Option<Cursor>>>>>,
    handles: AtomicU64,
}

struct Cursor {
    entries: Option<Entries>,
    /// Listed first, since the agent may not know them yet.
    written: Vec<Vec<u8>>,
    /// The names from `offset` on. The kernel asks again for those that its caller had no room for.
    ahead: VecDeque<(Vec<u8>, Kind)>,
    offset: u64,
}

impl Folders {
    pub(super) fn open(&self) -> u64 {
        self.handles.fetch_add(1, Ordering::Relaxed)
    }

    pub(super) async fn close(&self, handle: u64) {
        self.open.lock().await.remove(&handle);
    }
}

impl Tree {
    /// Offers `add` each name from `offset` on, with the offset after it, until it says "full".
    pub(super) async fn list(
        &self,
        (folder, handle): (Inode, u64),
        offset: u64,
        mut add: impl FnMut(Inode, u64, Kind, &[u8]) -> bool,
    ) -> Result<()> {
        let slot = self.folders.open.lock().await.entry(handle).or_default().clone();
        let mut slot = slot.lock().await;
        let mut cursor = match slot.take().filter(|cursor| offset > 0 && cursor.offset <= offset) {
            Some(cursor) => cursor,
            None => self.start(folder).await?,
        };
        while cursor.offset < offset && cursor.peek(0).await?.is_some() {
            cursor.ahead.pop_front();
            cursor.offset += 1;
        }
        for nth in 0.. {
            let Some((name, kind)) = cursor.peek(nth).await? else { break };
            let inode = if name == b"." { Some(folder) } else { self.nodes().child(folder, name) };
            if add(inode.unwrap_or(UNKNOWN), offset + nth as u64 + 1, *kind, name) {
                break;
            }
        }
        *slot = Some(cursor);
        Ok(())
    }

    async fn start(&self, folder: Inode) -> Result<Cursor> {
        if !self.nodes().is_current(folder) {
            return Err(Failure(Errno::NOENT));
        }
        let (path, written) = {
            let nodes = self.nodes();
            (nodes.path(folder)?, nodes.being_written(folder))
        };
        let dots = [".", ".."].map(|name| (name.into(), Kind::Folder));
        let files = written.iter().map(|name| (name.clone(), Kind::File));
        let ahead = dots.into_iter().chain(files).collect();
        Ok(Cursor { entries: Some(self.volume.list(&path).await?), written, ahead, offset: 0 })
    }
}

impl Cursor {
    async fn peek(&mut self, nth: usize) -> Result<Option<&(Vec<u8>, Kind)>> {
        while self.ahead.len() <= nth
            && let Some(entries) = &mut self.entries
        {
            match entries.next().await? {
                Some(entry) if self.written.iter().any(|name| name == entry.path.name()) => {}
                Some(entry) => self.ahead.push_back((entry.path.name().into(), entry.kind)),
                None => self.entries = None,
            }
        }
        Ok(self.ahead.get(nth))
    }
}
