//! The planner against a model of three disks and one tree. Users change them at random, while
//! syncs do only some of their steps and crash before they record others.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;

/// Content is a number that is used once. A folder has none.
type Content = Option<u64>;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Entry {
    /// An inode on a disk, and an rnode in the tree.
    id: u64,
    content: Content,
    /// A ctime on a disk, and a version in the tree.
    stamp: u64,
}

#[derive(Clone, Debug, Default)]
struct Side(BTreeMap<RawPath, Entry>);

fn bytes<const N: usize>(number: u64) -> [u8; N] {
    Hash::of(&number.to_le_bytes()).prefix()
}

fn digest(content: Content) -> Option<Hash> {
    content.map(|content| Hash::of(&content.to_le_bytes()))
}

fn rename<T>(map: &mut BTreeMap<RawPath, T>, from: &RawPath, to: &RawPath) {
    let moved: Vec<_> = map.extract_if(.., |path, _| path.below(from).is_some()).collect();
    map.extend(moved.into_iter().map(|(path, it)| (to.join(path.below(from).unwrap()), it)));
}

impl Side {
    fn has_file_above(&self, path: &RawPath) -> bool {
        ancestors(path).any(|above| self.0.get(&above).is_some_and(|it| it.content.is_some()))
    }

    fn make_parents(&mut self, path: &RawPath, next: &mut u64) {
        assert!(!self.has_file_above(path), "{path} would be under a file");
        for above in ancestors(path) {
            *next += 1;
            self.0.entry(above).or_insert(Entry { id: *next, content: None, stamp: 0 });
        }
    }

    fn write(&mut self, path: &RawPath, content: Content, next: &mut u64) {
        self.make_parents(path, next);
        *next += 1;
        let entry = self.0.entry(path.clone()).or_insert(Entry { id: *next, content, stamp: 0 });
        assert_eq!(entry.content.is_some(), content.is_some(), "{path} is of another kind");
        (entry.content, entry.stamp) = (content, content.map_or(0, |_| *next));
    }

    fn rename(&mut self, from: &RawPath, to: &RawPath, next: &mut u64) {
        assert!(self.0.contains_key(from) && !self.0.contains_key(to) && to.below(from).is_none());
        self.make_parents(to, next);
        rename(&mut self.0, from, to);
    }

    /// Removes a file or an empty folder, and says whether it could.
    fn remove(&mut self, path: &RawPath) -> bool {
        let is_empty = !self.0.keys().any(|other| other != path && other.below(path).is_some());
        is_empty && self.0.remove(path).is_some()
    }

    fn contents(&self) -> BTreeMap<RawPath, Content> {
        self.0.iter().map(|(path, entry)| (path.clone(), entry.content)).collect()
    }
}

#[derive(Default)]
struct World {
    tree: Side,
    disks: [Side; 3],
    agreed: [BTreeMap<RawPath, Agreed>; 3],
    next: u64,
    /// The content that no user has overwritten or deleted.
    wanted: BTreeSet<u64>,
    /// All content that the tree has had.
    stored: BTreeSet<u64>,
    transfers: usize,
}

#[derive(Clone, Debug)]
enum Step {
    Write(usize, RawPath),
    MakeFolder(usize, RawPath),
    Remove(usize, RawPath),
    Rename(usize, RawPath, RawPath),
    /// Two bits for each step of the plan say whether it is made, and whether it is recorded.
    Sync(usize, u64),
}

impl World {
    fn row(&self, device: usize, path: &RawPath) -> Row {
        let local = self.disks[device].0.get(path).map(|it| Local {
            folder: it.content.is_none(),
            identity: bytes(it.id),
            fingerprint: Some(bytes(it.stamp)),
            digest: digest(it.content),
            ..Local::default()
        });
        let remote = self.tree.0.get(path).map(|it| Remote {
            folder: it.content.is_none(),
            node: NodeId::from_bytes(bytes(it.id)),
            version: it.content.map(|_| VersionId::from_bytes(bytes(it.stamp))),
            digest: digest(it.content),
            duplicate: false,
        });
        Row { agreed: self.agreed[device].get(path).copied(), local, remote, ..Row::default() }
    }

    fn rows(&self, device: usize) -> Rows {
        let paths = self.tree.0.keys().chain(self.disks[device].0.keys());
        let rows = paths.chain(self.agreed[device].keys());
        let rows = rows.map(|path| (path.clone(), self.row(device, path)));
        rows.filter(|(_, row)| !row.is_settled()).collect()
    }

    fn take(&mut self, step: &Step) {
        let (next, wanted) = (&mut self.next, &mut self.wanted);
        match step {
            Step::Sync(device, luck) => self.sync(*device, *luck),
            Step::Write(device, path) => {
                let disk = &mut self.disks[*device];
                let old = disk.0.get(path).map(|old| old.content);
                if !disk.has_file_above(path) && old != Some(None) {
                    old.flatten().map(|old| wanted.remove(&old));
                    *next += 1;
                    wanted.insert(*next);
                    disk.write(path, Some(*next), next);
                }
            }
            Step::MakeFolder(device, path) => {
                let disk = &mut self.disks[*device];
                if !disk.has_file_above(path) && !disk.0.contains_key(path) {
                    disk.write(path, None, next);
                }
            }
            Step::Remove(device, top) => {
                let gone = self.disks[*device].0.extract_if(.., |it, _| it.below(top).is_some());
                gone.filter_map(|(_, it)| it.content).for_each(|it| _ = wanted.remove(&it));
            }
            Step::Rename(device, from, to) => {
                let disk = &mut self.disks[*device];
                let is_free = !disk.0.contains_key(to) && !disk.has_file_above(to);
                if disk.0.contains_key(from) && is_free && to.below(from).is_none() {
                    disk.rename(from, to, next);
                }
            }
        }
    }

    fn sync(&mut self, device: usize, mut luck: u64) {
        let mut draw = || {
            luck = luck.rotate_right(1);
            luck & 1 == 1
        };
        match plan(&self.rows(device)) {
            Plan::Moves(moves) => {
                for Move { from, to, local, remote } in moves {
                    if !draw() {
                        continue;
                    }
                    local.inspect(|it| self.disks[device].rename(it, &to, &mut self.next));
                    remote.inspect(|it| self.tree.rename(it, &to, &mut self.next));
                    if draw() {
                        rename(&mut self.agreed[device], &from, &to);
                    }
                }
            }
            Plan::Actions(mut actions) => {
                // What is in a folder is deleted before the folder is.
                let is_deletion = |it: &mut (_, Action)| {
                    use Action::*;
                    matches!(
                        it.1,
                        DeleteLocal | DeleteRemote | DeleteMovedLocal | DeleteMovedRemote
                    )
                };
                let deletions: Vec<_> = actions.extract_if(.., is_deletion).collect();
                for (path, action) in actions.into_iter().chain(deletions.into_iter().rev()) {
                    if draw() {
                        self.act(device, &path, action, draw());
                    }
                }
            }
        }
    }

    fn act(&mut self, device: usize, path: &RawPath, action: Action, records: bool) {
        let (row, aside) = (self.row(device, path), format!("{path}.{}", self.next).into());
        let (disk, next) = (&mut self.disks[device], &mut self.next);
        let content = disk.0.get(path).and_then(|it| it.content);
        if matches!(action, Action::Download | Action::DeleteLocal | Action::DeleteMovedLocal) {
            assert!(content.is_none_or(|it| self.stored.contains(&it)), "{path} was never stored");
        }
        let is_done = match action {
            Action::Upload { base } => {
                // The side of a conflict that loses the name stays as a file of its own.
                if row.remote.is_some_and(|it| !it.folder && it.version != base) {
                    let other = self.tree.0[path].content;
                    self.tree.write(&aside, other, next);
                }
                self.tree.write(path, content, next);
                self.stored.extend(content);
                self.transfers += usize::from(content.is_some());
                true
            }
            Action::Download => {
                disk.write(path, self.tree.0[path].content, next);
                self.transfers += usize::from(self.tree.0[path].content.is_some());
                true
            }
            Action::DeleteLocal => disk.remove(path),
            Action::DeleteRemote => self.tree.remove(path),
            Action::DeleteMovedLocal | Action::DeleteMovedRemote => {
                self.agreed[device].remove(path);
                let side = if action == Action::DeleteMovedLocal { disk } else { &mut self.tree };
                records && side.remove(path)
            }
            Action::SetAside => {
                *next += 1;
                disk.rename(path, &aside, next);
                false
            }
            Action::Adopt | Action::Forget => true,
        };
        if is_done && records {
            match self.row(device, path) {
                Row { local: Some(local), remote: Some(Remote { node, version, .. }), .. } => {
                    let agreed = Agreed { local, node, version, size: 0 };
                    self.agreed[device].insert(path.clone(), agreed);
                }
                _ => self.agreed[device].retain(|other, _| other.below(path).is_none()),
            }
        }
    }

    fn settle(&mut self) {
        for _ in 0..60 {
            if (0..3).all(|device| self.rows(device).is_empty()) {
                return;
            }
            (0..3).for_each(|device| self.sync(device, !0));
        }
        panic!("it does not converge: {:#?}", [0, 1, 2].map(|device| plan(&self.rows(device))));
    }

    fn after(steps: &[Step]) -> Self {
        let mut world = Self::default();
        steps.iter().for_each(|step| world.take(step));
        world.settle();
        world
    }
}

fn path() -> impl Strategy<Value = RawPath> {
    "[abc](/[ab]){0,2}".prop_map(RawPath::from)
}

fn step() -> impl Strategy<Value = Step> {
    let device = || 0..3usize;
    prop_oneof![
        3 => (device(), path()).prop_map(|(device, path)| Step::Write(device, path)),
        1 => (device(), path()).prop_map(|(device, path)| Step::MakeFolder(device, path)),
        1 => (device(), path()).prop_map(|(device, path)| Step::Remove(device, path)),
        4 => (device(), path(), path()).prop_map(|(device, from, to)| Step::Rename(device, from, to)),
        5 => device().prop_map(|device| Step::Sync(device, !0)),
        2 => (device(), any::<u64>()).prop_map(|(device, luck)| Step::Sync(device, luck)),
    ]
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    prop::collection::vec(step(), 0..80)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn all_folders_end_equal_and_have_all_that_no_user_removed(steps in steps()) {
        let world = World::after(&steps);
        let tree = world.tree.contents();
        for disk in &world.disks {
            prop_assert_eq!(&disk.contents(), &tree);
        }
        let kept: BTreeSet<_> = tree.into_values().flatten().collect();
        prop_assert!(world.wanted.is_subset(&kept), "{:?} of {:?} remain", kept, world.wanted);
    }

    #[test]
    fn what_one_user_does_alone_reaches_the_others_just_so(before in steps(), alone in steps()) {
        let mut world = World::after(&before);
        for step in &alone {
            if let Step::Write(0, _) | Step::MakeFolder(0, _) | Step::Remove(0, _) | Step::Rename(0, ..) = step {
                world.take(step);
            }
        }
        let meant = world.disks[0].contents();
        world.settle();
        prop_assert_eq!(world.disks[1].contents(), meant);
    }

    #[test]
    fn a_move_sends_nothing(before in steps(), from in path(), to in path()) {
        let mut world = World::after(&before);
        let transfers = world.transfers;
        world.take(&Step::Rename(0, from, to));
        world.settle();
        prop_assert_eq!(world.transfers, transfers);
    }

    #[test]
    fn nothing_that_is_held_is_touched(steps in steps(), held in path()) {
        let mut world = World::default();
        steps.iter().for_each(|step| world.take(step));
        let mut rows = world.rows(0);
        rows.entry(held.clone()).or_default().hold = Hold::All;
        let touched: Vec<_> = match plan(&rows) {
            Plan::Moves(moves) => moves.iter().flat_map(Move::paths).cloned().collect(),
            Plan::Actions(actions) => actions.into_iter().map(|(path, _)| path).collect(),
        };
        prop_assert!(touched.iter().all(|path| path.below(&held).is_none()));
    }
}

#[test]
fn an_edit_beats_the_deletion_of_its_folder_and_follows_its_move() {
    let write = |device, path: &str| Step::Write(device, path.into());
    let mut world = World::after(&[write(0, "a/a"), write(0, "a/b"), write(0, "b/a")]);
    let apart = [
        Step::Remove(0, "a".into()),
        Step::Rename(0, "b".into(), "c".into()),
        write(1, "a/b"),
        write(1, "b/a"),
    ];
    apart.iter().for_each(|step| world.take(step));
    let edited = world.disks[1].contents();
    world.settle();
    let at = |path: &str| edited[&RawPath::from(path)];
    let expected = [("a", None), ("a/b", at("a/b")), ("c", None), ("c/a", at("b/a"))];
    assert_eq!(world.tree.contents(), expected.map(|(path, it)| (path.into(), it)).into());
}

#[test]
fn a_row_that_a_crash_left_does_not_follow_a_move_and_delete_the_file() {
    use Step::{Rename, Sync, Write};
    let world = World::after(&[
        Write(0, "b/b/a".into()),
        Sync(0, !0),
        Sync(1, !0),
        Write(1, "c".into()),
        Rename(0, "b".into(), "c".into()),
        Write(2, "a/a".into()),
        Sync(0, !0),
        Write(1, "a/a".into()),
        // It deletes `b/b/a`, and does not get to record that.
        Sync(1, 9_652_566_350_124_642_338),
        Rename(0, "c".into(), "a".into()),
    ]);
    let kept: BTreeSet<_> = world.tree.contents().into_values().flatten().collect();
    assert!(world.wanted.is_subset(&kept));
}

#[test]
fn nothing_is_moved_into_a_folder_that_has_to_make_way() {
    use Step::{MakeFolder, Rename, Write};
    let before =
        [Write(0, "a/b/a".into()), MakeFolder(0, "c/a".into()), MakeFolder(0, "a/a".into())];
    let mut world = World::after(&before);
    world.take(&Rename(0, "a".into(), "c/a/b".into()));
    world.take(&Rename(0, "c/a".into(), "a/a".into()));
    let meant = world.disks[0].contents();
    world.settle();
    assert_eq!(world.disks[1].contents(), meant);
}
