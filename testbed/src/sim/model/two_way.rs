//! What is saved in a two-way folder stays, until someone who had it in front of them gives it up.

use std::collections::BTreeSet;

use super::{
    Action, Command, CommandId, Ending, Model, Write,
    access::Grant,
    describe,
    names::{self, Reach},
};
use crate::sim::plan::{Content, Slot};

/// The names that users give to folders inside a two-way folder.
const INNER_FOLDERS: [&str; 3] = ["day", "own", "a.txt"];

#[derive(Default)]
pub(super) struct TwoWay {
    /// The names of the folders at and above the paths that were synced.
    folders: BTreeSet<String>,
    /// What was saved, and has not been overwritten or deleted in any two-way folder.
    wanted: BTreeSet<Content>,
    /// Whether a command may have moved a file out of the folder, and so off its writer's disk.
    has_moves: bool,
    /// What each device's user has moved on their disk, perhaps to a place that is not synced.
    moved: BTreeSet<(Slot, Content)>,
    /// The users who have had such a folder.
    users: BTreeSet<Slot>,
}

impl Model {
    pub(in crate::sim) fn has_two_way(&self) -> bool {
        !self.two_way.folders.is_empty()
    }

    pub(super) fn record_two_way(&mut self, id: CommandId, command: &Command, reach: Reach) {
        self.two_way.users.insert(self.user_of(command.device));
        self.two_way.folders.extend(names::above(&format!("{}/", command.path)));
        for inner in INNER_FOLDERS {
            INNER_FOLDERS.iter().for_each(|other| self.folders.note_move(inner, other));
            self.folders.note_folder(&format!("{}/{inner}", command.path));
        }
        for content in &self.two_way.wanted {
            let write = self.writes.get_mut(content);
            write.into_iter().for_each(|it| it.folders.extend(self.two_way.folders.clone()));
        }
        // Its users move files between private and open places on their disks, and are not told
        // when that reaches the tree. So the model cannot say who may read what lies there.
        self.grants.push(Grant::to_everyone(id, command.device, reach.clone()));
        self.watches.push(reach);
    }

    /// Whether `user` may have `write` on their own disk. If they rename it there while someone takes
    /// it from them, it is stored again for them alone.
    pub(super) fn may_have_local_copy(&self, user: Slot, write: &Write) -> bool {
        self.two_way.users.contains(&user) && self.is_watched(write)
    }

    pub(super) fn note_for_two_way(&mut self, command: &Command) {
        self.two_way.has_moves |= matches!(command.action, Action::Mv { .. } | Action::Save(_));
        // The device's own watch may have stored it between the user's listing and the command.
        if matches!(command.action, Action::Rm { .. } | Action::Mv { .. } | Action::Save(_)) {
            let (writes, reach) = (&self.writes, command.device);
            self.two_way.wanted.retain(|content| {
                writes.get(content).is_some_and(|it| it.is_acknowledged || it.device != reach)
            });
        }
    }

    /// A user has saved `content` as `name` in the two-way folder of `device`.
    pub(in crate::sim) fn record_synced(&mut self, device: Slot, name: &str, content: Content) {
        let folders = self.two_way.folders.clone();
        let write = self.add_write(device, content, &format!("/{name}"));
        write.is_from_watch = true;
        write.folders.extend(folders);
        self.two_way.wanted.insert(content);
    }

    /// A user has moved a file with `content`, or its folder, within the two-way folder of `device`.
    pub(in crate::sim) fn record_moved_locally(
        &mut self,
        device: Slot,
        (from, to): (&str, &str),
        content: Content,
    ) {
        let above = from.match_indices('/').map(|(at, _)| &from[..at]);
        for left in above.filter(|folder| !super::is_within(to, folder)) {
            self.lift_limits(device, &format!("/{left}"), content);
        }
        self.two_way.moved.insert((device, content));
    }

    /// A user has overwritten or deleted a file with `content` in a two-way folder.
    pub(in crate::sim) fn record_given_up(&mut self, content: Content) {
        self.two_way.wanted.remove(&content);
    }

    /// `on_disks` is what the two-way folder of each device holds at the end.
    pub(in crate::sim) fn judge_synced(
        &mut self,
        on_disks: &BTreeSet<(Slot, Content)>,
        ending: &Ending,
    ) {
        let is_lost = |content: Content, write: &Write| {
            let is_given_up =
                write.is_superseded || write.is_deleted || self.hidden_removal(write).is_some();
            let may_be_elsewhere = self.two_way.has_moves
                && (!ending.is_complete
                    || self.is_at_stake(content)
                    || !self.exclusions.is_empty());
            !is_given_up
                && !may_be_elsewhere
                && !on_disks.contains(&(write.device, content))
                && !self.two_way.moved.intersection(on_disks).any(|(_, it)| *it == content)
                && ending.found.get(&content).is_none_or(|found| !found.is_live)
        };
        let mut wanted = self.writes.iter().filter(|it| self.two_way.wanted.contains(it.0));
        if let Some((content, write)) = wanted.find(|(content, write)| is_lost(**content, write)) {
            let text = format!("{}: nobody gave it up, and it is gone", describe(*content, write));
            self.report("K1", "two-way-folder-loses-file", text);
        }
    }
}
