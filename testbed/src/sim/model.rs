//! What users did and were told, and so what the team owes them.
//!
//! The model never predicts the tree. It records what the acting user was shown before and after
//! each command, and objects when an outcome has no explanation among the commands. Where a rule
//! leaves room, or two commands may or may not have been concurrent, it allows the outcome.

mod access;
mod command;
mod jobs;
mod keeping;
mod membership;
mod names;
mod screen;
#[cfg(test)]
mod tests;
mod two_way;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use self::{
    access::{Grant, Limit},
    keeping::{FolderRemoval, Loss, ShortRetention, Want},
    membership::{Device, Exclusion, RightsChange, User},
    names::{Folders, Reach},
    two_way::TwoWay,
};
pub(super) use self::{
    command::{Action, Command},
    jobs::{RESULT_SIZE, RESULTS, Submission},
    keeping::{Ending, LossCause},
    membership::{Roll, Subject},
    screen::{Access, Audience, Row, Screen, is_within, parent, without_suffixes},
};
use super::plan::{Content, Slot};

/// The position of a command among all that were run.
pub(super) type CommandId = usize;
/// Commands that a replica is sure to have heard of. It may have heard of more.
type Knowledge = BTreeSet<CommandId>;

/// A broken rule.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Violation {
    /// K1 to K6, or A1 to A5.
    pub(super) rule: String,
    /// Stays the same from run to run, and names a known failure.
    pub(super) kind: String,
    pub(super) text: String,
}

impl Violation {
    pub(super) fn new(rule: &str, kind: &str, text: impl Into<String>) -> Self {
        Self { rule: rule.into(), kind: kind.into(), text: text.into() }
    }
}

/// One content that was given to the team.
#[derive(Default)]
struct Write {
    device: Slot,
    at: CommandId,
    time: Duration,
    /// Where it was last listed.
    path: String,
    /// Equal for writes that were ever listed as versions of one file.
    file: u64,
    /// The names of all folders that it was ever listed in.
    folders: BTreeSet<String>,
    writer_knew: Knowledge,
    is_acknowledged: bool,
    was_called_safe: bool,
    is_from_watch: bool,
    /// A move made it a version of a second file.
    is_copied: bool,
    is_superseded: bool,
    is_deleted: bool,
    /// When it was first purged.
    purged: Option<Duration>,
    /// A delete of it was acknowledged on this device.
    deleted_on: Option<Slot>,
    moves: u32,
    want: Option<Want>,
    /// Short retentions that it came under only by being moved.
    moved_under: BTreeSet<CommandId>,
    limits: Vec<Limit>,
}

#[derive(Default)]
pub(super) struct Model {
    users: BTreeMap<Slot, User>,
    devices: BTreeMap<Slot, Device>,
    writes: BTreeMap<Content, Write>,
    /// What was given to `send`. A parcel that took no effect is listed under `/shelved`, and can be
    /// moved into the tree from there.
    pub(super) parcels: BTreeSet<Content>,
    folders: Folders,
    /// By the hash that `status` shows, which is equal on replicas with the same entries.
    knowledge: BTreeMap<String, Knowledge>,
    grants: Vec<Grant>,
    short_retentions: Vec<ShortRetention>,
    folder_removals: Vec<FolderRemoval>,
    /// What commands that can bring a deleted file back named.
    revivals: Vec<Reach>,
    watches: Vec<Reach>,
    two_way: TwoWay,
    jobs: Vec<Submission>,
    losses: Vec<Loss>,
    exclusions: Vec<Exclusion>,
    rights_changes: Vec<RightsChange>,
    /// Whether a writer may have had to let go of a file before it was safe.
    pub(super) was_short_of_room: bool,
    /// The devices whose log has had bits flipped, or has been cut short.
    pub(super) damaged_logs: BTreeSet<Slot>,
    commands: CommandId,
    now: Duration,
    violations: Vec<Violation>,
}

impl Model {
    pub(super) fn set_time(&mut self, now: Duration) {
        self.now = now;
    }

    /// The first violation of each kind.
    pub(super) fn violations(&self) -> &[Violation] {
        &self.violations
    }

    /// All that was ever given to the team as a file.
    pub(super) fn contents(&self) -> impl Iterator<Item = Content> {
        self.writes.keys().copied()
    }

    pub(super) fn report(&mut self, rule: &str, kind: &str, text: impl Into<String>) {
        if self.violations.iter().all(|known| known.kind != kind) {
            self.violations.push(Violation::new(rule, kind, text));
        }
    }

    /// `status` on `device` showed these heads, so it knows what any replica with them knew.
    pub(super) fn see_heads(&mut self, device: Slot, heads: &str) {
        if !self.has_lost_data(device) {
            let shared = self.knowledge.entry(heads.into()).or_default();
            let device = self.devices.entry(device).or_default();
            device.has_caught_up |= device.heads != heads && !shared.is_empty();
            shared.extend(&device.knows);
            (device.knows, device.heads) = (shared.clone(), heads.into());
        }
    }

    /// Takes in a listing, and checks that its user may see all that is in it, and that nothing
    /// in it has gone without cause.
    pub(super) fn see(&mut self, device: Slot, screen: &Screen) {
        self.see_heads(device, &screen.heads);
        for row in &screen.rows {
            for content in &row.versions {
                let Some(write) = self.writes.get_mut(content) else {
                    if self.parcels.contains(content) {
                        continue;
                    }
                    let text = format!("{} has a version of {} bytes", row.path, content.0);
                    self.report("K1", "version-that-nobody-wrote", text);
                    continue;
                };
                write.path.clone_from(&row.path);
                write.folders.extend(names::above(&row.path));
                // A watch has no other way to acknowledge.
                write.is_acknowledged |= write.is_from_watch;
            }
            self.join_files(&row.versions);
        }
        self.check_reader(device, screen);
        self.check_standing(device, screen);
    }

    fn join_files(&mut self, versions: &[Content]) {
        let files = versions.iter().filter_map(|content| Some(self.writes.get(content)?.file));
        let files: BTreeSet<_> = files.collect();
        for write in self.writes.values_mut().filter(|write| files.contains(&write.file)) {
            write.file = files.first().copied().unwrap_or(write.file);
        }
    }

    /// `write` and the other versions of its file.
    fn versions_of(&self, write: &Write) -> impl Iterator<Item = (&Content, &Write)> {
        self.writes.iter().filter(|(_, other)| other.file == write.file)
    }

    /// Whether a command with this reach may have acted on the file of `write`.
    fn reaches(&self, reach: &Reach, write: &Write) -> bool {
        self.versions_of(write).any(|(content, version)| {
            reach.contents.contains(content)
                || reach.folder.as_ref().is_some_and(|name| {
                    name.is_empty() || self.folders.may_lie_in(&version.folders, name)
                })
        })
    }

    /// A watch replaces, moves and deletes files at times that its user is not told of.
    fn is_watched(&self, write: &Write) -> bool {
        write.is_from_watch || self.watches.iter().any(|watch| self.reaches(watch, write))
    }

    fn next_command(&mut self, on: Slot, is_acknowledged: bool) -> CommandId {
        self.commands += 1;
        if is_acknowledged && !self.has_lost_data(on) {
            self.devices.entry(on).or_default().knows.insert(self.commands);
        }
        self.commands
    }

    fn knows(&self, device: Slot) -> Knowledge {
        self.devices.get(&device).map(|device| device.knows.clone()).unwrap_or_default()
    }

    fn add_write(&mut self, device: Slot, content: Content, path: &str) -> &mut Write {
        let write = Write {
            device,
            at: self.commands,
            time: self.now,
            path: path.into(),
            file: content.0,
            folders: names::above(path).collect(),
            writer_knew: self.knows(device),
            ..Write::default()
        };
        self.writes.entry(content).or_insert(write)
    }
}

fn describe(content: Content, write: &Write) -> String {
    format!("the {} bytes that d{} wrote ({})", content.0, write.device, write.path)
}
