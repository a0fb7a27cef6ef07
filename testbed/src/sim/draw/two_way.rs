//! Several devices that keep one folder in sync, and their users' work in it.

use rand::{RngExt, seq::IndexedRandom};

use super::Draw;
use crate::sim::plan::{DeviceCommand, FolderEdit, Place, Slot, Step, TreeCommand};

const SUBFOLDERS: [&str; 2] = ["day", "own"];

impl Draw {
    pub(super) fn two_way(&mut self) {
        let syncing = self.steps.iter().filter_map(|step| match step {
            Step::Tree(on, TreeCommand::TwoWay { .. }) => Some(*on),
            _ => None,
        });
        let syncing: Vec<_> = syncing.collect();
        let wanted = self.next_on.take().filter(|on| syncing.contains(on));
        let Some(on) = wanted.or(syncing.choose(&mut self.rng).copied()) else {
            let first = self.writer();
            let second = self.device_where(|slot, it| slot != first && it.role.uses_files());
            return [Some(first), second]
                .into_iter()
                .flatten()
                .for_each(|on| self.start_two_way(on));
        };
        if self.chance(8) {
            let on = self.writer();
            return self.start_two_way(on);
        }
        for _ in 0..self.rng.random_range(1..=3) {
            let edit = self.folder_edit();
            self.steps.push(Step::Device(on, DeviceCommand::Synced(edit)));
        }
        if self.chance(50) {
            self.wait();
        }
    }

    /// The folder is one that the other commands use too.
    fn start_two_way(&mut self, on: Slot) {
        let path = self.folders.iter().find(|path| path.starts_with('/')).unwrap_or(&"/sync");
        let path = Place::Path((*path).into());
        let save = self.save_synced();
        self.steps.push(Step::Device(on, DeviceCommand::Synced(save)));
        self.steps.push(Step::Tree(on, TreeCommand::TwoWay { path }));
        if self.chance(70) {
            self.steps.extend([Step::Wait { ms: 1000 }, Step::Sync]);
        }
    }

    fn folder_edit(&mut self) -> FolderEdit {
        let folder = self.pick(&SUBFOLDERS).to_owned();
        match self.rng.random_range(0..40) {
            0 => FolderEdit::Stop,
            1..=2 => FolderEdit::Delete { name: folder },
            3..=5 => FolderEdit::Move {
                from: folder,
                to: self.pick(&["day", "own", "a.txt", "day/own"]).into(),
            },
            6..=11 => FolderEdit::Delete { name: self.synced_name(30) },
            12..=19 => FolderEdit::Move { from: self.synced_name(20), to: self.synced_name(0) },
            _ => self.save_synced(),
        }
    }

    fn save_synced(&mut self) -> FolderEdit {
        let (name, content) = (self.synced_name(10), self.content());
        FolderEdit::Save { name, content, renames: self.chance(30) }
    }

    fn synced_name(&mut self, conflict_percent: u32) -> String {
        let (folder, name) = (self.pick(&["", "", "day/", "own/"]), self.pick(self.files));
        let suffix = if self.chance(conflict_percent) { ".conflict." } else { "." };
        format!("{folder}{}", name.replace('.', suffix))
    }
}
