//! What must still be there once everyone has met (K1, K2, K4).

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{CommandId, Knowledge, Model, Row, Screen, Write, describe, names::Reach};
use crate::sim::plan::{Content, Slot};

const DEFAULT_RETENTION: Duration = Duration::from_secs(30 * 86_400);
/// How long holders keep what was purged.
const TRASH: Duration = Duration::from_secs(30 * 86_400);

/// The rule, the kind and the reason.
type Objection = (&'static str, &'static str, String);

/// A device has lost data that it had synced.
pub(super) struct Loss {
    device: Slot,
    at: CommandId,
    time: Duration,
    cause: LossCause,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::sim) enum LossCause {
    OldCopy,
    /// Its effect may show only later, as may that of the causes below.
    Damage,
    Clone,
    /// It was lost, retired or shut out.
    Departure,
}

/// A retention that ends within a run.
pub(super) struct ShortRetention {
    pub(super) id: CommandId,
    pub(super) reach: Reach,
}

pub(super) struct FolderRemoval {
    pub(super) device: Slot,
    pub(super) reach: Reach,
    pub(super) is_recursive: bool,
}

/// The last thing that showed a file to be wanted, as long as no delete has seen it.
#[derive(Clone)]
pub(super) struct Want {
    pub(super) device: Slot,
    pub(super) knew: Knowledge,
    /// `None` for an undelete.
    pub(super) moved_from: Option<String>,
}

impl Want {
    /// Whether someone who is shown `row` cannot have heard of it.
    pub(super) fn was_missed_by(&self, row: &Row) -> bool {
        // A clash of names can give a file that was moved its old path again.
        self.moved_from
            .as_ref()
            .map_or(row.is_deleted, |from| row.path == *from && !row.is_conflict)
    }
}

/// What the users who are still in the team found at the end.
#[derive(Default)]
pub(in crate::sim) struct Ending {
    pub(in crate::sim) users: BTreeSet<Slot>,
    pub(in crate::sim) found: BTreeMap<Content, Found>,
    /// Whether every device that the team counts on took part.
    pub(in crate::sim) is_complete: bool,
}

#[derive(Default)]
pub(in crate::sim) struct Found {
    /// Whether a row that is not deleted shows it.
    pub(in crate::sim) is_live: bool,
    /// Whether `stat` said so, just before it was read.
    pub(in crate::sim) is_called_safe: bool,
    /// Why someone who lists it could not read it.
    pub(in crate::sim) trouble: Option<String>,
}

impl Model {
    pub(in crate::sim) fn record_loss(&mut self, device: Slot, cause: LossCause) {
        self.losses.push(Loss { device, at: self.commands, time: self.now, cause });
        if cause != LossCause::Departure {
            let device = self.devices.entry(device).or_default();
            (device.knows, device.folders) = Default::default();
        }
    }

    /// Whether its log may have forgotten something.
    pub(in crate::sim) fn has_lost_data(&self, device: Slot) -> bool {
        self.losses.iter().any(|loss| loss.device == device && loss.cause != LossCause::Departure)
    }

    pub(in crate::sim) fn has_damage(&self) -> bool {
        self.losses.iter().any(|loss| loss.cause == LossCause::Damage)
    }

    pub(in crate::sim) fn devices_with_losses(&self) -> usize {
        self.losses.iter().map(|loss| loss.device).collect::<BTreeSet<_>>().len()
    }

    /// Whether all that it acknowledged has to take effect.
    pub(in crate::sim) fn is_sound(&self, device: Slot) -> bool {
        self.losses.iter().all(|loss| loss.device != device) && !self.is_excluded(device)
    }

    /// Whether more was lost than `content` was promised to survive.
    pub(in crate::sim) fn is_at_stake(&self, content: Content) -> bool {
        let Some(write) = self.writes.get(&content) else { return true };
        let is_later = |loss: &&Loss| loss.at >= write.at || loss.cause != LossCause::OldCopy;
        // A large version may rest on chunks that were stored long before it.
        let losses = self.losses.iter().filter(|loss| is_later(loss) || content.is_large());
        let devices: BTreeSet<_> = losses.map(|loss| loss.device).collect();
        let mut later = self.losses.iter().filter(is_later);
        // A home that is put back can undo a purge, but not once the content has left the trash.
        let is_too_late = |loss: &Loss| {
            loss.cause == LossCause::OldCopy
                && write.purged.is_some_and(|at| loss.time >= at + TRASH)
        };
        devices.len() > 1
            || self.losses.iter().any(is_too_late)
            || !write.was_called_safe
                && later.any(|loss| loss.device == write.device || self.was_short_of_room)
    }

    pub(in crate::sim) fn judge(&mut self, ending: &Ending) {
        self.judge_each(|model, content, write| match ending.found.get(&content) {
            Some(found) => model.judge_found(content, write, found, ending),
            None => model.judge_missing(content, write, ending),
        });
    }

    /// K2 holds at every moment, on a device that knows of whatever showed a file to be wanted.
    pub(super) fn check_standing(&mut self, device: Slot, screen: &Screen) {
        let ending = Ending { users: self.users.keys().copied().collect(), ..Ending::default() };
        let knows = self.knows(device);
        self.judge_each(|model, content, write| {
            let want = write.want.as_ref();
            if screen.showing(content).is_some()
                || want.is_some_and(|want| !knows.is_superset(&want.knew))
            {
                None
            } else if screen.keeping(content).is_some() {
                model.judge_found(content, write, &Found::default(), &ending)
            } else {
                want.filter(|want| want.device == device && write.purged.is_some())?;
                model.judge_missing(content, write, &ending)
            }
        });
    }

    fn judge_each(&mut self, judge: impl Fn(&Self, Content, &Write) -> Option<Objection>) {
        let violations: Vec<_> = (self.writes.iter())
            .filter_map(|(content, write)| {
                let (rule, kind, what) = judge(self, *content, write)?;
                Some((rule, kind, format!("{}: {what}", describe(*content, write))))
            })
            .collect();
        violations.into_iter().for_each(|(rule, kind, text)| self.report(rule, kind, text));
    }

    fn judge_found(
        &self,
        content: Content,
        write: &Write,
        found: &Found,
        ending: &Ending,
    ) -> Option<Objection> {
        let is_owed = self.is_owed(content, write, ending);
        if let Some(trouble) = &found.trouble {
            let has = |cause| self.losses.iter().any(|loss| loss.cause == cause);
            let (rule, kind) = match () {
                () if is_owed && has(LossCause::OldCopy) => {
                    ("K1", "unreadable-after-restored-home")
                }
                () if is_owed => ("K1", "version-is-unreadable"),
                () if !found.is_called_safe || !ending.is_complete => return None,
                () if self.has_damage() => ("K4", "safe-after-holders-lost-it"),
                () => ("K4", "safe-but-unreadable"),
            };
            return Some((rule, kind, trouble.clone()));
        }
        if self.is_watched(write) || write.is_copied || !is_owed {
            return None;
        }
        if found.is_live {
            let is_back = self.is_deleted_for_good(write);
            return is_back
                .then(|| ("K3", "deleted-file-is-back", "it was deleted, and is back".into()));
        }
        let (kind, text) = match self.unseen_want(write) {
            _ if write.is_superseded => return None,
            Some(Want { moved_from: Some(_), .. }) => {
                ("rm-beats-concurrent-move", "moved on one edge, deleted on another")
            }
            Some(_) => ("rm-beats-concurrent-undelete", "its undelete was undone"),
            None if write.is_deleted => return None,
            None => match self.hidden_removal(write) {
                Some(removal) if removal.is_recursive => return None,
                Some(_) => ("rm-takes-hidden-files", "deleted with a folder that listed as empty"),
                None => ("version-replaced-unseen", "nobody who saw it replaced or deleted it"),
            },
        };
        Some(("K2", kind, text.into()))
    }

    fn judge_missing(&self, content: Content, write: &Write, ending: &Ending) -> Option<Objection> {
        if !self.is_owed(content, write, ending) {
            return None;
        }
        let is_former = write.is_superseded
            || write.is_deleted
            || self.is_watched(write)
            || self.hidden_removal(write).is_some();
        let mut short = self.short_retentions.iter().filter(|it| self.reaches(&it.reach, write));
        let (rule, kind, text) = match self.unseen_want(write) {
            Some(Want { moved_from: Some(_), .. }) if write.purged.is_some() => {
                ("K2", "purge-beats-concurrent-move", "moved on one edge, purged on another")
            }
            Some(_) if write.purged.is_some() => (
                "K2",
                "purge-beats-concurrent-undelete",
                "undeleted on one edge, purged on another",
            ),
            _ if write.purged.is_some()
                || is_former && self.now >= write.time + DEFAULT_RETENTION =>
            {
                return None;
            }
            _ if is_former && short.clone().any(|it| !write.moved_under.contains(&it.id)) => {
                return None;
            }
            _ if is_former && short.next().is_some() => {
                ("K2", "move-shortens-retention", "it expired early, where it had been moved to")
            }
            _ if write.was_called_safe => ("K1", "safe-version-is-lost", "nobody lists it"),
            _ => ("K1", "version-is-lost", "nobody lists it"),
        };
        Some((rule, kind, text.into()))
    }

    /// Whether someone who is still in the team must be able to read it, unless it was let go.
    fn is_owed(&self, content: Content, write: &Write, ending: &Ending) -> bool {
        let is_absent = |device| !ending.users.contains(&self.user_of(device));
        let mut takers = self.grants.iter().filter(|grant| is_absent(grant.device));
        write.is_acknowledged
            && !self.is_at_stake(content)
            && !is_absent(write.device)
            && !takers.any(|grant| self.reaches(&grant.reach, write))
    }

    /// What showed the file to be wanted, if nothing else can have voided that.
    fn unseen_want<'a>(&self, write: &'a Write) -> Option<&'a Want> {
        let want = write.want.as_ref()?;
        let mut grants = self.grants.iter().filter(|grant| self.reaches(&grant.reach, write));
        let is_plain = !write.is_superseded && !write.is_copied && !self.is_watched(write);
        let is_alone = grants.all(|grant| want.knew.contains(&grant.id));
        (is_plain && is_alone && write.is_deleted && self.is_sound(want.device)).then_some(want)
    }

    /// The removal of a folder above it, by someone from whom it may have been hidden.
    pub(super) fn hidden_removal(&self, write: &Write) -> Option<&FolderRemoval> {
        let is_hidden = |user| {
            let mut limits = self.versions_of(write).flat_map(|(_, version)| &version.limits);
            limits.any(|limit| !limit.readers.has(user))
                || self.grants.iter().any(|grant| self.reaches(&grant.reach, write))
        };
        let removals = self.folder_removals.iter().filter(|removal| {
            self.reaches(&removal.reach, write) && is_hidden(self.user_of(removal.device))
        });
        removals.max_by_key(|removal| removal.is_recursive)
    }

    /// Whether it was deleted, and nothing can have voided that or brought it back.
    fn is_deleted_for_good(&self, write: &Write) -> bool {
        let reaches = self.revivals.iter().chain(self.grants.iter().map(|grant| &grant.reach));
        write.deleted_on.is_some_and(|device| self.has_authority(device))
            && self.exclusions.is_empty()
            && !write.is_superseded
            // A delete gives way to an edit that it had not seen.
            && self.versions_of(write).all(|(_, version)| version.is_deleted)
            && !reaches.into_iter().any(|reach| self.reaches(reach, write))
    }
}
