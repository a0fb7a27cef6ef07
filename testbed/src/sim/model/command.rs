//! Recording a command on the tree, and checking that it did what it named and no more (K3, K5).

use super::{
    Audience, CommandId, Model, Row, Screen,
    keeping::{FolderRemoval, ShortRetention, Want},
    names::{self, Reach},
    screen::is_within,
};
use crate::sim::plan::{Content, Slot};

/// A command that was not refused: it succeeded, or was cut short and may have taken effect.
pub(in crate::sim) struct Command<'a> {
    pub(in crate::sim) device: Slot,
    /// The absolute path that it named.
    pub(in crate::sim) path: &'a str,
    pub(in crate::sim) action: Action,
    /// The users that an ACL or a share named, if it had one.
    pub(in crate::sim) named_readers: Option<Audience>,
    pub(in crate::sim) is_acknowledged: bool,
    pub(in crate::sim) before: &'a Screen,
    /// `None` if the agent did not answer any more.
    pub(in crate::sim) after: Option<&'a Screen>,
}

pub(in crate::sim) enum Action {
    /// Each content, with its absolute path.
    Put(Vec<(String, Content)>),
    /// An editor's steps, which copy the old content and the new to temporary names.
    Save(Content),
    Mkdir,
    Mv {
        to: String,
    },
    Rm {
        recursive: bool,
        purge: bool,
    },
    Undelete,
    Chmod,
    Retention {
        is_short: bool,
    },
    Setfacl,
    Share,
    Watch,
    TwoWay,
}

impl Model {
    pub(in crate::sim) fn record(&mut self, command: &Command) {
        let Command { device, path, before, is_acknowledged, .. } = command;
        let (id, reach) = (self.next_command(*device, *is_acknowledged), Reach::of(before, path));
        self.record_access(id, command);
        self.note_for_two_way(command);
        match &command.action {
            Action::Put(files) => {
                files.iter().for_each(|(path, content)| self.record_put(command, path, *content));
            }
            Action::Save(content) => self.record_save(command, *content),
            Action::Mv { to } => self.record_move(command, to),
            Action::Rm { recursive, purge } => self.record_rm(command, *recursive, *purge),
            Action::Undelete => self.record_undelete(command, reach),
            Action::Chmod => self.change(reach.contents, |write| write.is_superseded = true),
            Action::Retention { is_short } => {
                self.revivals.push(reach.clone());
                self.short_retentions.extend(is_short.then_some(ShortRetention { id, reach }));
            }
            Action::Watch => self.watches.push(reach),
            Action::TwoWay => self.record_two_way(id, command, reach),
            Action::Mkdir | Action::Setfacl | Action::Share => {}
        }
        if let Some(after) = command.after {
            self.check_other_rows(command, after);
            self.see(*device, after);
            self.remember_folders(command, after);
        }
    }

    fn change(
        &mut self,
        contents: impl IntoIterator<Item = Content>,
        mut change: impl FnMut(&mut super::Write),
    ) {
        for content in contents {
            self.writes.get_mut(&content).map(&mut change);
        }
    }

    fn record_put(&mut self, command: &Command, path: &str, content: Content) {
        let limit = self.limit_of_put(command, path, content);
        let listed = command.after.and_then(|after| after.keeping(content));
        // News may come while a put is under way, so the listing after it counts too.
        let rows = [command.before.row(path), listed].into_iter().flatten();
        let older: Vec<_> = rows.flat_map(|row| &row.versions).copied().collect();
        self.change(older.iter().copied().filter(|old| *old != content), |write| {
            write.is_superseded = true;
        });
        let write = self.add_write(command.device, content, path);
        write.is_acknowledged = command.is_acknowledged;
        write.limits.extend(limit);
        self.join_files(&[older, vec![content]].concat());
        let is_missing = command.is_acknowledged && command.after.is_some() && listed.is_none();
        if is_missing && self.is_sound(command.device) && self.short_retentions.is_empty() {
            let text = format!("d{} stored {path}, and then did not list it", command.device);
            self.report("K5", "put-is-not-listed", text);
        }
    }

    fn record_save(&mut self, command: &Command, content: Content) {
        let Command { path, before, device, .. } = *command;
        self.record_put(command, path, content);
        let Some(old) = before.live_row(path) else { return };
        self.change(old.versions.iter().copied().chain([content]), |write| {
            (write.is_copied, write.is_deleted) = (true, true);
        });
        let Some(new) = command.after.and_then(|after| after.live_row(path)) else { return };
        let readers = |row: &Row| row.access.map(|access| access.readers);
        let is_whole = old.content.is_some_and(|it| new.versions.contains(&it));
        if readers(new) != readers(old) {
            let text = format!("saving {path} on d{device} changed who can read it");
            self.report("A2", "save-changes-access", text);
        } else if !is_whole && self.short_retentions.is_empty() {
            let text = format!("saving {path} on d{device} made a file with no history");
            self.report("K3", "save-makes-another-file", text);
        }
    }

    fn record_move(&mut self, command: &Command, to: &str) {
        let Command { path: from, before, device, .. } = *command;
        let Some(row) = before.live_row(from) else { return };
        let reach = Reach::of(before, from);
        self.note_retentions_escaped(device, &reach);
        self.change(reach.contents.clone(), |write| {
            write.folders.extend(names::above(to));
            (write.moves, write.want) = (write.moves + 1, None);
        });
        let replaced = before.live_row(to).filter(|_| to != from);
        let Some(content) = row.content else {
            self.folders.note_move(from, to);
            self.forget_folder(device, from);
            if replaced.is_some() {
                self.note_folder_removal(device, Reach::of(before, to), false);
            }
            return;
        };
        // One side of a conflict leaves as a copy, and its version stays in the file's history.
        if replaced.is_some() || row.is_conflict || is_within(from, "/shelved") {
            let older = replaced.map(|row| row.versions.clone()).unwrap_or_default();
            let kept = command.after.and_then(|after| after.row(to));
            let older = [older, kept.map(|row| row.versions.clone()).unwrap_or_default()].concat();
            self.change(older.iter().copied(), |write| write.is_superseded = true);
            self.change(reach.contents, |write| (write.is_copied, write.is_deleted) = (true, true));
            self.join_files(&[older, vec![content]].concat());
        } else if command.is_acknowledged && to != from {
            let want = Want { device, knew: self.knows(device), moved_from: Some(from.into()) };
            self.change([content], |write| write.want = Some(want.clone()));
        }
    }

    fn record_rm(&mut self, command: &Command, recursive: bool, purge: bool) {
        let Command { path, before, device, is_acknowledged, .. } = *command;
        let purge = purge || is_within(path, "/shelved");
        let (knows, purged) = (self.knows(device), purge.then_some(self.now));
        let other_rows: Vec<_> =
            before.files("/").filter(|(row, _)| !is_within(&row.path, path)).collect();
        for row in before.within(path) {
            let is_named = |content: &Content| other_rows.iter().all(|(_, other)| other != content);
            let named = row.versions.iter().filter(|it| is_named(it) || Some(**it) == row.content);
            self.change(named.copied(), |write| {
                (write.is_deleted, write.purged) = (true, write.purged.or(purged));
                write
                    .want
                    .take_if(|want| knows.is_superset(&want.knew) || !want.was_missed_by(row));
            });
            let is_plain = is_acknowledged && !row.is_deleted && !row.is_conflict;
            self.change(row.content.filter(|_| is_plain), |write| write.deleted_on = Some(device));
        }
        if before.row(path).is_none_or(|row| row.content.is_none()) {
            self.note_folder_removal(device, Reach::of(before, path), recursive);
            self.forget_folder(device, path);
        }
    }

    fn note_folder_removal(&mut self, device: Slot, reach: Reach, is_recursive: bool) {
        let reach = Reach { folder: reach.folder, ..Reach::default() };
        self.folder_removals.push(FolderRemoval { device, reach, is_recursive });
    }

    fn record_undelete(&mut self, command: &Command, reach: Reach) {
        let Command { path, before, device, .. } = *command;
        self.revivals.push(reach);
        let Some(after) = command.after.filter(|_| command.is_acknowledged) else { return };
        let Some(content) = before.row(path).filter(|row| row.is_deleted).and_then(|it| it.content)
        else {
            return;
        };
        // An editor's temporary file has the content of the file that it saved.
        let Some(row) = after.showing(content).filter(|_| before.showing(content).is_none()) else {
            return;
        };
        let want = Want { device, knew: self.knows(device), moved_from: None };
        self.change([content], |write| write.want = Some(want.clone()));
        if row.path != path && before.live_row(&row.path).is_some() {
            let text = format!(
                "undeleting {path} on d{device} gave it the name {}, which a live file had",
                row.path
            );
            self.report("K3", "undelete-takes-live-files-name", text);
        }
    }

    /// A live file that the command did not name must still be listed.
    fn check_other_rows(&mut self, command: &Command, after: &Screen) {
        let Command { path, before, device, .. } = *command;
        let is_sibling = |row: &Row| {
            row.is_conflict && before.row(path).is_some_and(|named| named.versions == row.versions)
        };
        for (row, content) in before.files("/").filter(|(row, _)| !is_within(&row.path, path)) {
            let Some(write) = self.writes.get(&content) else { continue };
            let is_gone = after.showing(content).is_none();
            let (kind, purged) = match command.action {
                _ if !is_gone || self.is_watched(write) => continue,
                Action::Rm { purge: true, .. } if is_sibling(row) => {
                    ("purge-takes-conflict-row", true)
                }
                Action::Rm { .. } if is_sibling(row) => ("rm-takes-conflict-row", false),
                // It may have gone by news that came while a put was under way.
                _ if write.is_superseded || write.is_deleted => continue,
                Action::Put(_) | Action::Save(_) => continue,
                // Any command may come upon the damage, and then entries are gone until a peer
                // sends them again. K1 judges what does not come back.
                _ if self.damaged_logs.contains(&device) => continue,
                _ => ("command-takes-other-row", false),
            };
            self.change([content], |write| (write.is_deleted, write.want) = (true, None));
            let purged = purged.then_some(self.now);
            self.change([content], |write| write.purged = write.purged.or(purged));
            let text = format!("a command on d{device} named {path}, and {} went too", row.path);
            self.report("K3", kind, text);
        }
    }

    /// A watch on `device` has a new content to store at `path`.
    pub(in crate::sim) fn record_watched(
        &mut self,
        device: Slot,
        path: &str,
        content: Content,
        readers: Option<Audience>,
    ) {
        let limit = readers.map(|readers| self.limit_of_watch(device, readers));
        let write = self.add_write(device, content, path);
        write.is_from_watch = true;
        write.limits.extend(limit);
    }

    /// A watch says that it is idle, and `content` is in its folder.
    pub(in crate::sim) fn record_backed_up(&mut self, content: Content) {
        self.change([content], |write| write.is_acknowledged = true);
    }

    pub(in crate::sim) fn record_safe(&mut self, content: Content) {
        self.change([content], |write| write.was_called_safe = true);
    }

    fn note_retentions_escaped(&mut self, device: Slot, moved: &Reach) {
        let knows = self.knows(device);
        for content in &moved.contents {
            let Some(write) = self.writes.get(content) else { continue };
            let outside = self.short_retentions.iter().filter(|it| !self.reaches(&it.reach, write));
            let known: Vec<CommandId> =
                outside.map(|it| it.id).filter(|id| knows.contains(id)).collect();
            self.change([*content], |write| write.moved_under.extend(&known));
        }
    }
}
