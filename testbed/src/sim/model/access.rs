//! Who may come to read a write (A1, A2, A3).
//!
//! Each write has limits: the readers that its writer expected, and those left by each command
//! that narrowed its access. A reader beyond a limit needs a grant that the limit's author had not
//! already overruled.

use super::{
    Action, Audience, Command, CommandId, Knowledge, Model, Screen, Write, describe,
    names::{self, Reach},
    screen::{is_within, parent, plain_name},
};
use crate::sim::plan::{Content, Slot};

/// A command that set or moved access, and whom it let in on purpose.
pub(super) struct Grant {
    pub(super) id: CommandId,
    pub(super) device: Slot,
    pub(super) reach: Reach,
    admits: Audience,
    /// It made a folder, which gives no access to what was meant for another of that name.
    makes_folder: bool,
}

impl Grant {
    pub(super) fn to_everyone(id: CommandId, device: Slot, reach: Reach) -> Self {
        Self { id, device, reach, admits: Audience::EVERYONE, makes_folder: false }
    }
}

#[derive(Clone)]
pub(super) struct Limit {
    pub(super) readers: Audience,
    device: Slot,
    knew: Knowledge,
    cause: Cause,
    /// For a narrowing, the path whose ACL brought it about.
    source: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    MovedToPrivate,
    NarrowedAcl,
    /// The writer had used a private folder of that path, which was gone.
    VanishedFolder,
    /// The same, but a more open one was in its place.
    ReplacedFolder,
    WatchAcl,
    ShownAcl,
}

impl Cause {
    /// Whether it came after the write, which stays under the keys that it had.
    fn is_later(self) -> bool {
        matches!(self, Self::MovedToPrivate | Self::NarrowedAcl)
    }

    /// The rule and the kind of a violation, and why the reader should not be one.
    fn violation(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::MovedToPrivate => {
                ("A1", "merge-undoes-move-to-private", "it was moved away from them")
            }
            Self::NarrowedAcl => {
                ("A1", "merge-undoes-narrower-acl", "an ACL was set to shut them out")
            }
            Self::VanishedFolder => {
                ("A2", "put-remakes-private-folder-open", "its writer knew that folder as private")
            }
            Self::ReplacedFolder => {
                ("A2", "put-lands-in-more-open-folder", "its writer knew that folder as private")
            }
            Self::WatchAcl => ("A2", "watch-ignores-its-acl", "the watch's ACL shuts them out"),
            Self::ShownAcl => {
                ("A1", "merge-widens-access", "its ACL shut them out when it was written")
            }
        }
    }
}

impl Model {
    pub(super) fn record_access(&mut self, id: CommandId, command: &Command) {
        let Command { device, path, before, after, named_readers, .. } = *command;
        let to = match &command.action {
            Action::Mv { to } => to,
            _ if named_readers.is_some() => path,
            _ => return,
        };
        let (old, new) = (before.readers(path), after.and_then(|after| after.readers(to)));
        let gained = match (old, new) {
            (Some(old), Some(new)) => new.without(old),
            (None, Some(_)) => Audience::default(),
            (_, None) => Audience::EVERYONE,
        };
        let (mut reach, author) = (Reach::of(before, path), Audience::only(self.user_of(device)));
        if let Action::Put(files) = &command.action {
            reach = Reach { folder: None, ..reach };
            reach.contents.extend(files.iter().map(|(_, content)| content));
        }
        self.folders.note_folder(path);
        let admits = gained.with(named_readers.unwrap_or_default()).with(author);
        let makes_folder = reach.folder.is_some() && before.live_row(path).is_none();
        self.grants.push(Grant { id, device, reach, admits, makes_folder });
        if let Some(after) = after.filter(|_| command.is_acknowledged) {
            self.record_narrowing(command, after);
            if let (Action::Setfacl, Some(old), Some(new)) = (&command.action, old, new) {
                self.check_shut_out(command, after, old.without(new));
            }
        }
    }

    fn record_narrowing(&mut self, command: &Command, after: &Screen) {
        let is_move = matches!(command.action, Action::Mv { .. });
        let cause = if is_move { Cause::MovedToPrivate } else { Cause::NarrowedAcl };
        let (device, knew) = (command.device, self.knows(command.device));
        let source = match &command.action {
            Action::Mv { to } => parent(to),
            _ => command.path,
        };
        for (row, content) in command.before.files(command.path) {
            let new = after.showing(content).and_then(|row| row.access);
            let Some((old, new)) = row.access.zip(new) else { continue };
            if let Some(write) = self.writes.get_mut(&content)
                && !new.readers.includes(old.readers)
            {
                write.limits.push(Limit {
                    readers: new.readers,
                    device,
                    knew: knew.clone(),
                    cause,
                    source: Some(source.into()),
                });
            }
        }
    }

    /// The user of `device` has moved `content` by hand out of a folder whose path ends in `left`.
    /// As with `mv`, that opens it on purpose, if the device knew the folder to be private.
    pub(super) fn lift_limits(&mut self, device: Slot, left: &str, content: Content) {
        let knows = self.knows(device);
        let is_lifted = |limit: &Limit| {
            limit.source.as_ref().is_some_and(|it| it.ends_with(left))
                && knows.is_superset(&limit.knew)
        };
        self.writes.entry(content).and_modify(|write| write.limits.retain(|it| !is_lifted(it)));
    }

    /// A3: those whom a folder's ACL has just dropped keep only what was given to them by name.
    fn check_shut_out(&mut self, command: &Command, after: &Screen, dropped: Audience) {
        let folder = Reach::of(after, command.path).folder;
        for (row, content) in after.files(command.path).filter(|(row, _)| row.path != command.path)
        {
            let Some((access, write)) = row.access.zip(self.writes.get(&content)) else { continue };
            // A grant on the folder itself is what has been taken back.
            let others = self.grants.iter().filter(|it| it.reach.folder != folder);
            let others: Vec<_> = others.filter(|it| self.reaches(&it.reach, write)).collect();
            let is_nested =
                names::above(&row.path).filter(|it| Some(it) == folder.as_ref()).count() > 1;
            let kept = self.users.keys().find(|user| {
                dropped.has(**user)
                    && access.readers.has(**user)
                    && others.iter().all(|grant| !grant.admits.has(**user))
            });
            if let Some(user) = kept.filter(|_| write.moves == 0 && !is_nested) {
                let text = format!(
                    "{} was shut out of {}, and still has {}",
                    self.user_name(*user),
                    command.path,
                    row.path
                );
                self.report("A3", "revoked-user-keeps-file-in-folder", text);
            }
        }
    }

    pub(super) fn limit_of_put(
        &self,
        command: &Command,
        path: &str,
        content: Content,
    ) -> Option<Limit> {
        let device = command.device;
        let shown = command.after?.showing(content).filter(|row| row.path == path)?.access?;
        let usual = self.devices.get(&device)?.folders.get(parent(path));
        let is_own_doing = self.users.get(&self.user_of(device)).is_some_and(|user| {
            names::above(path).any(|name| user.folders_unlinked.contains(&name))
        });
        Some(match usual {
            Some((readers, knew))
                if shown.is_inherited && !readers.includes(shown.readers) && !is_own_doing =>
            {
                let is_there = command.before.live_row(parent(path)).is_some();
                let cause = if is_there { Cause::ReplacedFolder } else { Cause::VanishedFolder };
                Limit { readers: *readers, device, knew: knew.clone(), cause, source: None }
            }
            _ => Limit {
                readers: shown.readers,
                device,
                knew: self.knows(device),
                source: None,
                cause: Cause::ShownAcl,
            },
        })
    }

    pub(super) fn limit_of_watch(&self, device: Slot, readers: Audience) -> Limit {
        Limit { readers, device, knew: Knowledge::new(), cause: Cause::WatchAcl, source: None }
    }

    /// A user expects the folders that they have just worked in to stay as they are.
    pub(super) fn remember_folders(&mut self, command: &Command, after: &Screen) {
        let is_work = !matches!(command.action, Action::Rm { .. } | Action::Mv { .. });
        let device = self.devices.entry(command.device).or_default();
        for path in [command.path, parent(command.path)] {
            if let Some(readers) =
                after.readers(path).filter(|_| is_work && command.is_acknowledged)
            {
                device.folders.insert(path.into(), (readers, device.knows.clone()));
            }
        }
    }

    /// Whoever moves or deletes a folder knows that its path may come to mean something else.
    pub(in crate::sim) fn forget_folder(&mut self, device: Slot, path: &str) {
        let user = self.user_of(device);
        self.users.entry(user).or_default().folders_unlinked.insert(plain_name(path));
    }

    pub(super) fn check_reader(&mut self, device: Slot, screen: &Screen) {
        // A device that is behind rightly shows what has since been taken from its user.
        let (reader, knows) = (self.user_of(device), self.knows(device));
        // The shelf has only the user's own writes, such as a chmod of what they could read then.
        let rows = screen.rows.iter().filter(|row| !is_within(&row.path, "/shelved"));
        let listed = rows.flat_map(|row| &row.versions);
        for content in listed {
            let Some(write) = self.writes.get(content) else { continue };
            let broken = write.limits.iter().filter(|limit| {
                let applies = !limit.cause.is_later()
                    || knows.is_superset(&limit.knew) && !write.is_copied && !write.is_from_watch;
                applies && !limit.readers.has(reader) && !self.is_admitted(reader, write, limit)
            });
            let Some(cause) = broken.map(|limit| limit.cause).min() else { continue };
            // What is written after a narrowing shares its fate, and is the same violation.
            let narrowed = self.versions_of(write).flat_map(|(_, version)| &version.limits);
            let earlier = narrowed.filter(|it| cause == Cause::ShownAcl && !it.readers.has(reader));
            let (rule, kind, why) = earlier.map(|it| it.cause).min().unwrap_or(cause).violation();
            let (name, what) = (self.user_name(reader), describe(*content, write));
            self.report(rule, kind, format!("{name} can read {what}, although {why}"));
        }
    }

    /// The keys of `user` open these versions, in the log of one device or another.
    pub(in crate::sim) fn judge_keys(&mut self, user: Slot, may_read: bool, opened: &[Content]) {
        for content in opened {
            let Some(write) = self.writes.get(content) else { continue };
            let shuts_out = |limit: &Limit| {
                !limit.cause.is_later()
                    && !limit.readers.has(user)
                    && !self.is_admitted(user, write, limit)
            };
            if !may_read || write.limits.iter().any(shuts_out) {
                let (name, what) = (self.user_name(user), describe(*content, write));
                let text = format!("the keys of {name} open {what}, which nobody gave them");
                self.report("A1", "keys-open-private-version", text);
            }
        }
    }

    fn is_admitted(&self, reader: Slot, write: &Write, limit: &Limit) -> bool {
        let mut grants = self.grants.iter().filter(|grant| self.reaches(&grant.reach, write));
        reader == self.user_of(write.device)
            || limit.cause.is_later() && self.may_have_local_copy(reader, write)
            || !self.is_sound(limit.device)
            || grants.any(|grant| {
                // What a device did while it was being taken out has no effect.
                self.is_excluded(grant.device)
                    || grant.admits.has(reader)
                        && !grant.makes_folder
                        && !limit.knew.contains(&grant.id)
            })
    }
}
