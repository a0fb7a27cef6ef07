//! What a disk in memory holds, and what of that has been synced. The campaign and the simulator
//! both keep their files in it.
//!
//! It promises what POSIX does and no more: a file's content lasts once the file is synced, a name
//! once its folder is, and a rename happens whole or not at all. Each change that is not synced is
//! kept with what it replaced, so a sync costs no more than the changes did.

mod content;

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::{OsStr, OsString},
    path::{Path, PathBuf},
    time::SystemTime,
};

use fuser::FileType;
use rand::{Rng, RngExt};

pub(crate) use self::content::{Content, PAGE};

pub(crate) const ROOT: u64 = 1;

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) kind: FileType,
    pub(crate) mode: u16,
    pub(crate) created: SystemTime,
    pub(crate) modified: SystemTime,
    /// The ctime.
    pub(crate) changed: SystemTime,
    pub(crate) links: u32,
    pub(crate) content: Content,
    pub(crate) names: BTreeMap<OsString, u64>,
}

/// Names that change together: each with its folder, and the node that it stands for.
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
    pub(crate) nodes: BTreeMap<u64, Node>,
    next: u64,
    /// For each change of names that is not synced, oldest first, the change that undoes it.
    unsynced: Vec<Naming>,
    /// Every name that has been given since this was last emptied.
    pub(crate) given: Vec<OsString>,
}

impl Default for Image {
    fn default() -> Self {
        let mut image =
            Self { nodes: BTreeMap::new(), next: ROOT, unsynced: Vec::new(), given: Vec::new() };
        image.make(FileType::Directory, 0o700, SystemTime::UNIX_EPOCH);
        image.collect_garbage([]);
        image
    }
}

impl Image {
    /// A node that has no name yet.
    pub(crate) fn make(&mut self, kind: FileType, mode: u16, now: SystemTime) -> u64 {
        let (content, names) = Default::default();
        let (created, modified, changed) = (now, now, now);
        let node = Node { kind, mode, created, modified, changed, links: 0, content, names };
        self.nodes.insert(self.next, node);
        self.next += 1;
        self.next - 1
    }

    pub(crate) fn find(&self, folder: u64, name: &OsStr) -> Option<u64> {
        self.nodes.get(&folder)?.names.get(name).copied()
    }

    pub(crate) fn rename(&mut self, naming: Naming) {
        self.given.extend(naming.iter().filter_map(|(_, name, new)| new.map(|_| name.clone())));
        let undo = self.apply(naming);
        self.unsynced.push(undo);
    }

    /// Gives the change that undoes this one.
    fn apply(&mut self, mut naming: Naming) -> Naming {
        for (folder, name, node) in &mut naming {
            let old = self.nodes.get_mut(folder).and_then(|folder| match *node {
                Some(node) => folder.names.insert(name.clone(), node),
                None => folder.names.remove(name),
            });
            for (node, change) in [(*node, 1), (old, -1)] {
                if let Some(node) = node.and_then(|node| self.nodes.get_mut(&node)) {
                    node.links = node.links.saturating_add_signed(change);
                }
            }
            *node = old;
        }
        naming.reverse();
        naming
    }

    pub(crate) fn sync(&mut self, id: u64) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        if node.kind != FileType::Directory {
            return node.content.sync();
        }
        // A rename between folders takes the earlier changes of both with it.
        let mut folders = BTreeSet::from([id]);
        for at in (0..self.unsynced.len()).rev() {
            if self.unsynced[at].iter().any(|(folder, ..)| folders.contains(folder)) {
                folders.extend(self.unsynced.remove(at).into_iter().map(|(folder, ..)| folder));
            }
        }
    }

    pub(crate) fn sync_all(&mut self) {
        self.unsynced.clear();
        self.nodes.values_mut().for_each(|node| node.content.sync());
    }

    pub(crate) fn lose_power(&mut self, survival: Survival, rng: &mut impl Rng) {
        let lucky = matches!(survival, Survival::Some);
        let spared = if lucky { rng.random_range(0..=self.unsynced.len()) } else { 0 };
        self.roll_back(spared, || lucky && rng.random());
    }

    /// Keeps the first `spared` changes of names, and the pages and lengths that `survives` picks.
    fn roll_back(&mut self, spared: usize, mut survives: impl FnMut() -> bool) {
        for undo in std::mem::take(&mut self.unsynced).into_iter().skip(spared).rev() {
            self.apply(undo);
        }
        self.nodes.values_mut().for_each(|node| node.content.roll_back(&mut survives));
    }

    /// Counts names anew, and forgets the nodes that are not `open` and that no name leads or could
    /// lead to.
    pub(crate) fn collect_garbage(&mut self, open: impl IntoIterator<Item = u64>) {
        let named = self.below([ROOT]);
        let mut links = BTreeMap::from([(ROOT, 1)]);
        for folder in named.iter().filter_map(|id| self.nodes.get(id)) {
            folder.names.values().for_each(|&id| *links.entry(id).or_default() += 1);
        }
        let may_return = self.unsynced.iter().flatten().filter_map(|change| change.2);
        let kept = self.below(may_return.chain(open));
        self.nodes.retain(|id, node| {
            node.links = links.get(id).copied().unwrap_or(0);
            node.links > 0 || kept.contains(id)
        });
    }

    /// `tops` and all that is in them.
    fn below(&self, tops: impl IntoIterator<Item = u64>) -> BTreeSet<u64> {
        let (mut found, mut due) = (BTreeSet::new(), Vec::from_iter(tops));
        while let Some(id) = due.pop() {
            if let Some(node) = self.nodes.get(&id).filter(|_| found.insert(id)) {
                due.extend(node.names.values());
            }
        }
        found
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
        let mut image = self.clone();
        image.roll_back(0, || false);
        let folder = folder.iter().try_fold(ROOT, |at, name| image.find(at, name));
        let names = folder.and_then(|id| image.nodes.remove(&id)).into_iter();
        let names = names.flat_map(|folder| folder.names);
        names.filter_map(|(name, id)| Some((name, image.nodes.get(&id)?.content.clone()))).collect()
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
        let file = image.make(FileType::RegularFile, 0o600, SystemTime::UNIX_EPOCH);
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
}
