//! Chains of steps by several users on one folder, which single draws would rarely line up.
//!
//! Each chain has names of its own. The model goes by names, and allows more for a name that many
//! commands have used.

use packmule_agent::api::{Priority, Role};
use rand::seq::SliceRandom;

use super::{Draw, Generator, is_member};
use crate::sim::plan::{Acl, NetworkChange, Place, Slot, Step, TreeCommand};

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Narrowing,
    Removal,
    RevokedShare,
    ChangedPath,
    SmallWrites,
}

/// The first two come in many variants, and so are played more often.
pub(super) const KINDS: [Kind; 9] = {
    use Kind::*;
    [
        Narrowing,
        Narrowing,
        Narrowing,
        Removal,
        Removal,
        Removal,
        RevokedShare,
        ChangedPath,
        SmallWrites,
    ]
};

/// `top` holds `folder`, which holds `file`.
struct Paths {
    top: String,
    folder: String,
    file: String,
    /// An open folder beside `top`.
    elsewhere: String,
}

impl Paths {
    fn new(parent: &str, number: usize) -> Self {
        let top = format!("{parent}top{number}");
        let folder = format!("{top}/sub{number}");
        let file = format!("{folder}/f{number}.txt");
        Self { top, folder, file, elsewhere: format!("/else{number}") }
    }
}

fn at(path: &str) -> Place {
    Place::Path(path.into())
}

impl Draw {
    /// Makes a short seed of nothing but chains. Its faults take no synced data, since the model
    /// excuses much on a device that has lost some.
    pub(super) fn every_chain(&mut self) {
        let mut kinds = KINDS;
        kinds.shuffle(&mut self.rng);
        kinds.into_iter().for_each(|kind| self.chain(kind, super::faults::CRASHES));
    }

    /// Adds one chain, with some of `faults` between its steps.
    pub(super) fn chain(&mut self, kind: Kind, faults: &[(u32, Generator)]) {
        self.meet();
        let on = self.writer();
        let steps = match kind {
            Kind::Narrowing => self.change_apart(on, Self::narrowing),
            Kind::Removal => self.change_apart(on, Self::removal),
            Kind::RevokedShare => self.revoke_after_shares(on),
            Kind::ChangedPath => self.write_after_path_changed(on),
            Kind::SmallWrites => return self.small_writes(on, faults),
        };
        for step in steps {
            while self.chance(30) && self.one_of(faults) {}
            self.steps.push(step);
        }
        self.meet();
    }

    pub(super) fn meet(&mut self) {
        self.steps.extend([Step::Network(NetworkChange::Heal), Step::Sync]);
        self.is_split = false;
    }

    /// `on` takes something away, while a device that cannot reach it moves, edits or shares that.
    fn change_apart(
        &mut self,
        on: Slot,
        take_away: fn(&mut Self, &Paths) -> TreeCommand,
    ) -> Vec<Step> {
        let other = if self.chance(60) { self.second_device(on) } else { self.other_user(&[on]) };
        self.other_user(&[on, other]);
        let paths = Paths::new("/", self.steps.len());
        let mut steps = vec![
            Step::Tree(on, self.put_at(&paths.file)),
            Step::Tree(on, TreeCommand::Mkdir { path: at(&paths.elsewhere), acl: None }),
            Step::Sync,
            Step::Network(NetworkChange::Split { far: vec![other] }),
        ];
        // Whoever has written more is folded later.
        let busy = self.pick(&[on, other]);
        steps.push(Step::Tree(busy, self.put_at(&format!("{}/busy.txt", paths.elsewhere))));
        steps.push(Step::Tree(on, take_away(self, &paths)));
        if self.chance(40) {
            let (path, content) = (Place::Recent { back: 0, up: 0 }, self.content());
            let put = TreeCommand::Put { path, content, acl: None, code: None, wait: false };
            steps.push(Step::Tree(on, put));
        }
        steps.push(Step::Tree(other, self.change(other, &paths)));
        steps
    }

    fn narrowing(&mut self, paths: &Paths) -> TreeCommand {
        let path = at(self.pick(&[&paths.file, &paths.folder, &paths.top]));
        match self.chance(50) {
            true => TreeCommand::Setfacl { path, acl: Acl::Owner },
            false => TreeCommand::Mv { from: path, to: at(""), force: false },
        }
    }

    fn removal(&mut self, paths: &Paths) -> TreeCommand {
        let path = at(self.pick(&[&paths.file, &paths.folder, &paths.top]));
        TreeCommand::Rm { path, recursive: true, purge: self.chance(60) }
    }

    fn change(&mut self, on: Slot, paths: &Paths) -> TreeCommand {
        let path = self.pick(&[&paths.file, &paths.file, &paths.folder]);
        let move_to = |to: &str| TreeCommand::Mv { from: at(path), to: at(to), force: false };
        match self.pick(&[0, 0, 0, 1, 1, 2, 2, 3, 4]) {
            0 => move_to(&paths.elsewhere),
            1 => move_to(&format!("{path}2")),
            2 => self.put_at(&paths.file),
            3 => TreeCommand::Setfacl { path: at(path), acl: self.acl() },
            _ => TreeCommand::Share { path: at(path), to: self.colleague(on), write: true },
        }
    }

    /// One user is given a folder, and another something in it. Then the folder is closed.
    fn revoke_after_shares(&mut self, on: Slot) -> Vec<Step> {
        let first = self.other_user(&[on]);
        let second = self.other_user(&[on, first]);
        let paths = Paths::new("", self.steps.len());
        let (inner, write) = (self.pick(&[&paths.file, &paths.folder]), self.chance(50));
        let commands = [
            self.put_at(&paths.file),
            TreeCommand::Share { path: at(&paths.top), to: first, write },
            TreeCommand::Share { path: at(inner), to: second, write: self.chance(50) },
            TreeCommand::Setfacl { path: at(&paths.top), acl: Acl::Owner },
            self.put_at(&paths.file),
        ];
        commands.map(|command| Step::Tree(on, command)).into()
    }

    /// Another user takes away the folder around a private one, whose owner writes there as usual.
    fn write_after_path_changed(&mut self, on: Slot) -> Vec<Step> {
        let (other, paths) = (self.other_user(&[on]), Paths::new("/", self.steps.len()));
        // The model lets the author of a move read what it moved, so the leak shows to a third user.
        self.other_user(&[on, other]);
        let mkdir = |path: &str, acl| TreeCommand::Mkdir { path: at(path), acl };
        let mut steps = vec![
            Step::Tree(other, mkdir(&paths.top, None)),
            Step::Sync,
            Step::Tree(on, mkdir(&paths.folder, Some(Acl::Owner))),
            Step::Tree(on, self.put_at(&paths.file)),
            Step::Sync,
        ];
        let (from, to) = (at(&paths.top), at(&paths.elsewhere));
        steps.push(Step::Tree(other, TreeCommand::Mv { from, to, force: false }));
        steps.extend(self.chance(50).then(|| Step::Tree(other, mkdir(&paths.folder, None))));
        steps.extend([Step::Sync, Step::Tree(on, self.put_at(&paths.file))]);
        steps
    }

    /// Small files follow each other closely enough to share a pack. Some are changed or read
    /// before they do, and a fault may follow.
    fn small_writes(&mut self, on: Slot, faults: &[(u32, Generator)]) {
        let (other, paths) = (self.other_user(&[on]), Paths::new("/", self.steps.len()));
        let large_percent = std::mem::take(&mut self.large_percent);
        for number in 0..self.pick(&[5, 8, 12]) {
            let file = format!("{}/n{number}.txt", paths.folder);
            // Only the default policy shares packs, and the size decides the priority.
            let content = loop {
                let content = self.content();
                if content.priority() == Priority::Normal {
                    break content;
                }
            };
            let put =
                TreeCommand::Put { path: at(&file), content, acl: None, code: None, wait: false };
            self.steps.push(Step::Tree(on, put));
            if number > 3 && self.chance(25) {
                let command = match self.pick(&[0, 1, 2, 3]) {
                    0 => self.put_at(&file),
                    1 => TreeCommand::Rm { path: at(&file), recursive: false, purge: true },
                    2 => TreeCommand::Get { path: at(&file) },
                    _ => TreeCommand::Mv {
                        from: at(&file),
                        to: at(&format!("{file}2")),
                        force: false,
                    },
                };
                let by = self.pick(&[on, on, other]);
                self.steps.push(Step::Tree(by, command));
            }
        }
        self.large_percent = large_percent;
        while self.chance(50) && self.one_of(faults) {}
        self.steps.push(Step::Tree(on, TreeCommand::Stat { path: at(&paths.folder) }));
        self.meet();
    }

    fn put_at(&mut self, path: &str) -> TreeCommand {
        let content = self.content();
        TreeCommand::Put { path: at(path), content, acl: None, code: None, wait: false }
    }

    /// Another device of the user of `on`. One is made if there is none.
    fn second_device(&mut self, on: Slot) -> Slot {
        let user = self.devices[on].user;
        let known = self.device_where(|slot, it| slot != on && it.user == user);
        known.unwrap_or_else(|| {
            let new = self.recover(on, None);
            self.steps.push(Step::Sync);
            new.unwrap_or(on)
        })
    }

    /// A device of a user with files who has none of `devices`. One joins if there is none.
    fn other_user(&mut self, devices: &[Slot]) -> Slot {
        let users: Vec<_> = devices.iter().map(|slot| self.devices[*slot].user).collect();
        let known = self.device_where(|_, it| is_member(it.role) && !users.contains(&it.user));
        known.unwrap_or_else(|| {
            let token = self.invite_as(0, Role::Member);
            let new = self.join(token, None);
            self.steps.push(Step::Sync);
            new.unwrap_or(0)
        })
    }
}
