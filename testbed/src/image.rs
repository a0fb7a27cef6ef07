//! What a disk holds, and what of that has been synced.
//!
//! It promises what POSIX does and no more: a file's content lasts once the file is synced, a name
//! once its folder is, and a rename happens whole or not at all.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ffi::{OsStr, OsString},
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use fuser::FileType;
use rand::{Rng, RngExt};

pub(crate) const PAGE: u64 = 4096;
const ROOT: u64 = 1;

/// A file's bytes. A page that was never written takes no room, and a copy shares the pages.
#[derive(Clone, Default)]
pub(crate) struct Content {
    pub(crate) len: u64,
    pages: BTreeMap<u64, Arc<[u8; PAGE as usize]>>,
}

/// The pieces of a range, each as its page and its place in that page.
fn pieces(start: u64, end: u64) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    (start / PAGE..end.div_ceil(PAGE)).filter(move |_| start < end).map(move |page| {
        let base = page * PAGE;
        (page, (start.max(base) - base) as usize..(end - base).min(PAGE) as usize)
    })
}

impl Content {
    pub(crate) fn bytes(&self) -> Vec<u8> {
        self.read(0, self.len)
    }

    pub(crate) fn read(&self, offset: u64, len: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (page, part) in pieces(offset, self.len.min(offset + len)) {
            match self.pages.get(&page) {
                Some(page) => bytes.extend_from_slice(&page[part]),
                None => bytes.resize(bytes.len() + part.len(), 0),
            }
        }
        bytes
    }

    /// Writes as much as `free` new pages allow, and says how much that was.
    pub(crate) fn write(&mut self, offset: u64, data: &[u8], mut free: u64) -> usize {
        let mut done = 0;
        for (page, part) in pieces(offset, offset + data.len() as u64) {
            let Some(left) = free.checked_sub((!self.pages.contains_key(&page)).into()) else {
                break;
            };
            let page = self.pages.entry(page).or_insert_with(|| Arc::new([0; PAGE as usize]));
            Arc::make_mut(page)[part.clone()].copy_from_slice(&data[done..done + part.len()]);
            (done, free) = (done + part.len(), left);
            self.len = self.len.max(offset + done as u64);
        }
        done
    }

    /// Takes the pages of a range, unless that needs more than are `free`.
    pub(crate) fn allocate(&mut self, offset: u64, len: u64, free: u64) -> bool {
        let pages = pieces(offset, offset + len).map(|(page, _)| page);
        let new: Vec<_> = pages.filter(|page| !self.pages.contains_key(page)).collect();
        let (fits, zeros) = (new.len() as u64 <= free, Arc::new([0; PAGE as usize]));
        if fits {
            self.pages.extend(new.into_iter().map(|page| (page, zeros.clone())));
            self.len = self.len.max(offset + len);
        }
        fits
    }

    pub(crate) fn resize(&mut self, len: u64) {
        self.pages.split_off(&len.div_ceil(PAGE));
        if let Some(last) = self.pages.get_mut(&(len / PAGE)) {
            Arc::make_mut(last)[(len % PAGE) as usize..].fill(0);
        }
        self.len = len;
    }

    pub(crate) fn pages(&self) -> u64 {
        self.pages.len() as u64
    }
}

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) kind: FileType,
    pub(crate) mode: u16,
    pub(crate) modified: SystemTime,
    pub(crate) links: u32,
    pub(crate) content: Content,
    pub(crate) names: BTreeMap<OsString, u64>,
    synced_content: Content,
    synced_names: BTreeMap<OsString, u64>,
}

/// Names that change together: each with its folder, and what it now stands for.
pub(crate) type Naming = Vec<(u64, OsString, Option<u64>)>;

/// What a power cut spares of that which was not synced.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Survival {
    Nothing,
    /// Each page by chance, and the changes of names up to some point.
    Some,
}

#[derive(Clone)]
pub(crate) struct Image {
    pub(crate) nodes: HashMap<u64, Node>,
    next: u64,
    unsynced: Vec<Naming>,
    /// Every name that has been given since this was last emptied.
    pub(crate) given: Vec<OsString>,
}

impl Default for Image {
    fn default() -> Self {
        let mut image =
            Self { nodes: HashMap::new(), next: ROOT, unsynced: Vec::new(), given: Vec::new() };
        image.make(FileType::Directory, 0o700);
        image.collect_garbage();
        image
    }
}

impl Image {
    /// A node that has no name yet.
    pub(crate) fn make(&mut self, kind: FileType, mode: u16) -> u64 {
        let (content, names, synced_content, synced_names) = Default::default();
        let modified = SystemTime::now();
        let node =
            Node { kind, mode, modified, links: 0, content, names, synced_content, synced_names };
        self.nodes.insert(self.next, node);
        self.next += 1;
        self.next - 1
    }

    pub(crate) fn find(&self, folder: u64, name: &OsStr) -> Option<u64> {
        self.nodes.get(&folder)?.names.get(name).copied()
    }

    pub(crate) fn rename(&mut self, naming: Naming) {
        for (folder, name, new) in &naming {
            let old =
                self.nodes.get_mut(folder).and_then(|folder| set(&mut folder.names, name, *new));
            for (node, change) in [(*new, 1), (old, -1)] {
                if let Some(node) = node.and_then(|node| self.nodes.get_mut(&node)) {
                    node.links = node.links.saturating_add_signed(change);
                }
            }
            self.given.extend(new.map(|_| name.clone()));
        }
        self.unsynced.push(naming);
    }

    pub(crate) fn sync(&mut self, id: u64) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        node.synced_content = node.content.clone();
        // A rename between folders takes the earlier changes of both with it.
        let (mut folders, mut due) = (BTreeSet::from([id]), Vec::new());
        for at in (0..self.unsynced.len()).rev() {
            if self.unsynced[at].iter().any(|(folder, ..)| folders.contains(folder)) {
                folders.extend(self.unsynced[at].iter().map(|(folder, ..)| *folder));
                due.push(self.unsynced.remove(at));
            }
        }
        due.iter().rev().for_each(|naming| self.persist(naming));
    }

    fn persist(&mut self, naming: &Naming) {
        for (folder, name, new) in naming {
            _ = self.nodes.get_mut(folder).map(|folder| set(&mut folder.synced_names, name, *new));
        }
    }

    pub(crate) fn lose_power(&mut self, survival: Survival, rng: &mut impl Rng) {
        let lucky = matches!(survival, Survival::Some);
        let unsynced = std::mem::take(&mut self.unsynced);
        let spared = if lucky { rng.random_range(0..=unsynced.len()) } else { 0 };
        unsynced[..spared].iter().for_each(|naming| self.persist(naming));
        for node in self.nodes.values_mut() {
            let (new, old) = (&node.content, &mut node.synced_content);
            if lucky {
                let len = if rng.random() { new.len } else { old.len };
                let written = new.pages.iter().filter(|_| rng.random());
                old.pages.extend(written.map(|(&at, page)| (at, page.clone())));
                old.resize(len);
            }
            (node.content, node.names) = (old.clone(), node.synced_names.clone());
        }
    }

    /// Counts names anew, and forgets the nodes that no name leads or could lead to.
    pub(crate) fn collect_garbage(&mut self) {
        let mut links = HashMap::from([(ROOT, 1)]);
        let mut kept: BTreeSet<_> =
            self.unsynced.iter().flatten().filter_map(|change| change.2).collect();
        for node in self.nodes.values() {
            node.names.values().for_each(|&id| *links.entry(id).or_default() += 1);
            kept.extend(node.synced_names.values());
        }
        self.nodes.retain(|id, node| {
            node.links = links.get(id).copied().unwrap_or(0);
            node.links > 0 || kept.contains(id)
        });
    }

    /// The pages that named files take.
    pub(crate) fn used(&self) -> u64 {
        self.nodes.values().filter(|node| node.links > 0).map(|node| node.content.pages()).sum()
    }

    /// Every regular file, in the order of their paths.
    pub(crate) fn files(&self) -> BTreeMap<PathBuf, &Content> {
        let (mut files, mut open) = (BTreeMap::new(), vec![(PathBuf::new(), ROOT)]);
        while let Some((path, id)) = open.pop() {
            let Some(node) = self.nodes.get(&id) else { continue };
            open.extend(node.names.iter().map(|(name, &id)| (path.join(name), id)));
            if node.kind == FileType::RegularFile {
                files.insert(path, &node.content);
            }
        }
        files
    }

    /// What `folder` would hold after a power cut that spares nothing.
    pub(crate) fn synced(&self, folder: &Path) -> Vec<(OsString, Content)> {
        let step = |at: &Node, name| self.nodes.get(at.synced_names.get(name)?);
        let folder = self.nodes.get(&ROOT).and_then(|root| folder.iter().try_fold(root, step));
        let names = folder.into_iter().flat_map(|folder| &folder.synced_names);
        names
            .filter_map(|(name, id)| {
                Some((name.clone(), self.nodes.get(id)?.synced_content.clone()))
            })
            .collect()
    }
}

fn set(names: &mut BTreeMap<OsString, u64>, name: &OsStr, node: Option<u64>) -> Option<u64> {
    match node {
        Some(node) => names.insert(name.into(), node),
        None => names.remove(name),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_a_cut(image: &Image) -> Vec<(String, Vec<u8>)> {
        let mut image = image.clone();
        image.lose_power(Survival::Nothing, &mut rand::rng());
        image
            .files()
            .iter()
            .map(|(path, file)| (path.display().to_string(), file.bytes()))
            .collect()
    }

    #[test]
    fn content_and_names_each_need_their_own_sync() {
        let mut image = Image::default();
        let file = image.make(FileType::RegularFile, 0o600);
        image.rename(vec![(ROOT, "a".into(), Some(file))]);
        image.nodes.get_mut(&file).unwrap().content.write(0, b"one", 1);
        image.sync(file);
        assert_eq!(after_a_cut(&image), []);

        image.sync(ROOT);
        image.nodes.get_mut(&file).unwrap().content.write(3, b"two", 0);
        image.rename(vec![(ROOT, "b".into(), Some(file)), (ROOT, "a".into(), None)]);
        assert_eq!(after_a_cut(&image), [("a".into(), b"one".to_vec())]);

        image.sync(file);
        image.sync(ROOT);
        assert_eq!(after_a_cut(&image), [("b".into(), b"onetwo".to_vec())]);
    }

    #[test]
    fn a_write_stops_where_the_room_ends() {
        let mut content = Content::default();
        assert_eq!(content.write(4000, &[7; 9000], 2), 4192);
        content.resize(4001);
        content.resize(4003);
        assert_eq!(content.read(3999, 100), [0, 7, 0, 0]);
    }
}
