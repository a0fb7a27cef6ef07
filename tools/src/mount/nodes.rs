//! The rnodes that the kernel knows, by inode number.
//!
//! An inode stands for one line of content. When a file is changed from elsewhere its name gets a
//! new inode, as after an editor's save, and whoever has the old one open reads on undisturbed.

use std::{collections::BTreeMap, sync::Arc};

use packmule_agent::api::{Attributes, Entry, Hash, Kind, RawPath};
use rustix::io::Errno;

use super::{Failure, Result};
use crate::volume::Draft;

pub(super) type Inode = u64;
pub(super) type File = Arc<tokio::sync::Mutex<Draft>>;

const ROOT: Inode = 1;

/// What `stat` shows.
#[derive(Clone)]
pub(super) struct Facts {
    pub(super) kind: Kind,
    pub(super) size: u64,
    pub(super) attributes: Attributes,
    pub(super) target: Option<RawPath>,
    digest: Option<Hash>,
}

impl Facts {
    /// Whether both are of the same content.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        (self.kind, self.digest, &self.target) == (other.kind, other.digest, &other.target)
    }
}

impl From<&Entry> for Facts {
    fn from(entry: &Entry) -> Self {
        let Entry { kind, size, digest, .. } = *entry;
        let size = entry.target.as_ref().map_or(size, |target| target.as_bytes().len() as u64);
        let attributes = Attributes::new(entry.mode, entry.mtime);
        Self { kind, size, attributes, target: entry.target.clone(), digest }
    }
}

impl From<&Draft> for Facts {
    fn from(draft: &Draft) -> Self {
        let (size, attributes) = (draft.size(), draft.attributes());
        let digest = draft.base().and_then(|entry| entry.digest);
        Self { kind: Kind::File, size, attributes, target: None, digest }
    }
}

pub(super) struct Node {
    parent: Inode,
    name: Vec<u8>,
    /// How often the kernel has been given it.
    lookups: u64,
    pub(super) facts: Facts,
    /// When it was last changed through this mount, by [`Nodes::now`].
    changed: u64,
    pub(super) file: Option<File>,
    pub(super) handles: usize,
    pub(super) writers: usize,
    /// It was removed or replaced through this mount, so nothing more of it is stored.
    pub(super) unlinked: bool,
}

pub(super) struct Nodes {
    top: RawPath,
    nodes: BTreeMap<Inode, Node>,
    named: BTreeMap<(Inode, Vec<u8>), Inode>,
    /// Numbers inodes and changes.
    counter: u64,
}

impl Nodes {
    pub(super) fn new(top: Entry) -> Self {
        let (nodes, named) = Default::default();
        let mut all = Self { top: top.path.clone(), nodes, named, counter: ROOT - 1 };
        all.insert(0, b"", Facts::from(&top));
        all
    }

    /// To be taken before asking the agent, whose answer a later change here overrules.
    pub(super) fn now(&self) -> u64 {
        self.counter
    }

    pub(super) fn get(&mut self, inode: Inode) -> Result<&mut Node> {
        self.nodes.get_mut(&inode).ok_or(Failure(Errno::STALE))
    }

    pub(super) fn child(&self, parent: Inode, name: &[u8]) -> Option<Inode> {
        self.named.get(&(parent, name.to_vec())).copied()
    }

    pub(super) fn path(&self, mut inode: Inode) -> Result<RawPath> {
        let mut names = Vec::new();
        while inode != ROOT {
            let node = self.nodes.get(&inode).ok_or(Failure(Errno::STALE))?;
            names.push(&node.name);
            inode = node.parent;
        }
        Ok(names.into_iter().rev().fold(self.top.clone(), |path, name| path.join(name)))
    }

    /// Whether its name still leads to it.
    pub(super) fn is_current(&self, inode: Inode) -> bool {
        self.nodes
            .get(&inode)
            .is_some_and(|node| self.child(node.parent, &node.name) == Some(inode))
    }

    /// Gives `name` a new inode, which the kernel is about to be told of.
    pub(super) fn insert(&mut self, parent: Inode, name: &[u8], facts: Facts) -> Inode {
        self.counter += 1;
        let (inode, name) = (self.counter, name.to_vec());
        self.named.insert((parent, name.clone()), inode);
        let (lookups, changed, file, handles, writers, unlinked) = (1, inode, None, 0, 0, false);
        let node = Node { parent, name, lookups, facts, changed, file, handles, writers, unlinked };
        self.nodes.insert(inode, node);
        inode
    }

    /// Records a change made through this mount.
    pub(super) fn update(&mut self, inode: Inode, facts: Facts) {
        self.counter += 1;
        if let Some(node) = self.nodes.get_mut(&inode) {
            (node.facts, node.changed) = (facts, self.counter);
        }
    }

    /// Takes in what the agent had at the path of `inode` at the time `asked`, and says whether
    /// that is still this inode.
    pub(super) fn confirm(&mut self, inode: Inode, found: Option<&Entry>, asked: u64) -> bool {
        let Some(node) = self.nodes.get_mut(&inode) else { return false };
        if node.writers > 0 || node.changed > asked {
            return true;
        }
        match found.map(Facts::from).filter(|facts| facts.is_like(&node.facts)) {
            Some(facts) => node.facts = facts,
            None if inode == ROOT => {}
            None => {
                self.detach(inode);
                return false;
            }
        }
        true
    }

    /// What the kernel is to be told of `name`, of which the agent said `found`.
    pub(super) fn look_up(
        &mut self,
        (parent, name): (Inode, &[u8]),
        found: Option<&Entry>,
        asked: u64,
    ) -> Result<(Inode, Facts)> {
        if let Some(inode) = self.child(parent, name)
            && self.confirm(inode, found, asked)
        {
            let node = self.get(inode)?;
            node.lookups += 1;
            return Ok((inode, node.facts.clone()));
        }
        let facts = Facts::from(found.ok_or(Failure(Errno::NOENT))?);
        Ok((self.insert(parent, name, facts.clone()), facts))
    }

    pub(super) fn unlink(&mut self, parent: Inode, name: &[u8]) {
        let inode = self.named.remove(&(parent, name.to_vec()));
        if let Some(node) = inode.and_then(|inode| self.nodes.get_mut(&inode)) {
            node.unlinked = true;
        }
    }

    pub(super) fn rename(&mut self, inode: Inode, parent: Inode, name: &[u8]) {
        self.detach(inode);
        self.unlink(parent, name);
        if let Some(node) = self.nodes.get_mut(&inode) {
            (node.parent, node.name) = (parent, name.to_vec());
            self.named.insert((parent, name.to_vec()), inode);
        }
    }

    /// Drops `inode` once neither the kernel nor a release that is under way needs it.
    pub(super) fn forget(&mut self, inode: Inode, lookups: u64) {
        let Some(node) = self.nodes.get_mut(&inode).filter(|_| inode != ROOT) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0 && node.handles == 0 {
            self.detach(inode);
            self.nodes.remove(&inode);
        }
    }

    /// The names in `folder` that are open for writing, which the agent may not know yet.
    pub(super) fn being_written(&self, folder: Inode) -> Vec<Vec<u8>> {
        let children = self.named.range((folder, Vec::new())..(folder + 1, Vec::new()));
        let open =
            children.filter(|(_, inode)| self.nodes.get(inode).is_some_and(|it| it.writers > 0));
        open.map(|((_, name), _)| name.clone()).collect()
    }

    /// The paths of the open files in `folder`.
    pub(super) fn open_in(&self, folder: Inode) -> Vec<RawPath> {
        let children = self.named.range((folder, Vec::new())..(folder + 1, Vec::new()));
        let open =
            children.filter(|(_, inode)| self.nodes.get(inode).is_some_and(|it| it.handles > 0));
        open.filter_map(|(_, inode)| self.path(*inode).ok()).collect()
    }

    /// The open files that are `top` or lie below it.
    pub(super) fn open_within(&self, top: Inode) -> Vec<(Inode, File)> {
        let (mut open, mut left) = (Vec::new(), vec![top]);
        while let Some(inode) = left.pop() {
            let file = self.nodes.get(&inode).and_then(|node| node.file.clone());
            open.extend(file.map(|file| (inode, file)));
            let children = self.named.range((inode, Vec::new())..(inode + 1, Vec::new()));
            left.extend(children.map(|(_, child)| *child));
        }
        open
    }

    pub(super) fn open_files(&self) -> Vec<(Inode, File)> {
        self.nodes.iter().filter_map(|(inode, node)| Some((*inode, node.file.clone()?))).collect()
    }

    fn detach(&mut self, inode: Inode) {
        if self.is_current(inode)
            && let Some(node) = self.nodes.get(&inode)
        {
            self.named.remove(&(node.parent, node.name.clone()));
        }
    }
}
