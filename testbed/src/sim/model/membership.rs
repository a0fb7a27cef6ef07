//! Who is in the team (A4), and what those who are out can still open (A5).

use std::collections::{BTreeMap, BTreeSet};

use super::{Audience, CommandId, Knowledge, LossCause, Model, describe};
use crate::sim::plan::{Content, Slot};

#[derive(Default)]
pub(super) struct User {
    name: String,
    /// Their invitation was made on a device that had been taken out.
    is_suspect: bool,
    /// The names of the folders that they moved or deleted.
    pub(super) folders_unlinked: BTreeSet<String>,
}

#[derive(Default)]
pub(super) struct Device {
    user: Slot,
    pub(super) heads: String,
    pub(super) knows: Knowledge,
    /// Whether it was ever seen to have all that another replica had.
    pub(super) has_caught_up: bool,
    /// The readers of the folders that were worked in here, and what was known then.
    pub(super) folders: BTreeMap<String, (Audience, Knowledge)>,
}

/// A removal or a retirement that was not refused.
pub(super) struct Exclusion {
    id: CommandId,
    by: Slot,
    subject: Subject,
    members: BTreeSet<Slot>,
    is_acknowledged: bool,
    /// The user has applied again since.
    may_be_undone: bool,
}

/// A change of role, or the revocation of an invitation, that was not refused.
pub(super) struct RightsChange {
    id: CommandId,
    by: Slot,
    /// The user, and whether they are to be an admin.
    role: Option<(Slot, bool)>,
    members: BTreeSet<Slot>,
    is_acknowledged: bool,
}

#[derive(Clone, Copy)]
pub(in crate::sim) enum Subject {
    User(Slot),
    Device { device: Slot, with_phrase: bool },
}

/// Whom `members` and `devices` show as in the team, once everyone has met.
#[derive(Default)]
pub(in crate::sim) struct Roll {
    pub(in crate::sim) users: BTreeSet<Slot>,
    pub(in crate::sim) admins: BTreeSet<Slot>,
    pub(in crate::sim) devices: BTreeSet<Slot>,
    /// Those that `devices` shows as retired.
    pub(in crate::sim) retired: BTreeSet<Slot>,
}

impl Model {
    pub(in crate::sim) fn add_user(&mut self, user: Slot, name: &str, is_suspect: bool) {
        self.users.insert(user, User { name: name.into(), is_suspect, ..User::default() });
    }

    pub(in crate::sim) fn add_device(&mut self, device: Slot, user: Slot) {
        self.devices.insert(device, Device { user, ..Device::default() });
    }

    pub(in crate::sim) fn user_of(&self, device: Slot) -> Slot {
        self.devices.get(&device).map_or(device, |device| device.user)
    }

    pub(in crate::sim) fn user_name(&self, user: Slot) -> &str {
        self.users.get(&user).map_or("nobody", |user| &user.name)
    }

    /// Records a removal or a retirement by someone who was shown these `members`.
    pub(in crate::sim) fn record_exclusion(
        &mut self,
        by: Slot,
        subject: Subject,
        members: BTreeSet<Slot>,
        is_acknowledged: bool,
    ) {
        let (id, may_be_undone) = (self.next_command(by, is_acknowledged), false);
        self.exclusions.push(Exclusion {
            id,
            by,
            subject,
            members,
            is_acknowledged,
            may_be_undone,
        });
    }

    /// Records a change of `role`, or with none a revocation, by someone who was shown `members`.
    pub(in crate::sim) fn record_rights_change(
        &mut self,
        by: Slot,
        role: Option<(Slot, bool)>,
        members: BTreeSet<Slot>,
        is_acknowledged: bool,
    ) -> CommandId {
        let id = self.next_command(by, is_acknowledged);
        self.rights_changes.push(RightsChange { id, by, role, members, is_acknowledged });
        id
    }

    /// `user` has applied again from their old home.
    pub(in crate::sim) fn record_return(&mut self, user: Slot) {
        for exclusion in &mut self.exclusions {
            exclusion.may_be_undone |= matches!(exclusion.subject, Subject::User(it) if it == user);
        }
    }

    /// Whether `device` is sure to know of this revocation, and nothing can have voided that.
    pub(in crate::sim) fn knows_revocation(&self, device: Slot, id: CommandId) -> bool {
        self.knows(device).contains(&id)
            && self.rights_changes.iter().any(|it| it.id == id && self.has_authority(it.by))
    }

    /// Whether all that it did as an admin has to take effect.
    pub(super) fn has_authority(&self, device: Slot) -> bool {
        let user = self.user_of(device);
        // An admin who was promoted by another is one only as long as that promotion stands.
        let puts_in_doubt = |change: &RightsChange| {
            change.role.is_some_and(|(it, _)| it == user) || !change.members.contains(&user)
        };
        self.is_sound(device) && !self.rights_changes.iter().any(puts_in_doubt)
    }

    fn exclusions_of(&self, device: Slot) -> impl Iterator<Item = &Exclusion> {
        self.exclusions.iter().filter(move |exclusion| match exclusion.subject {
            Subject::User(user) => user == self.user_of(device),
            Subject::Device { device: retired, .. } => retired == device,
        })
    }

    /// Whether anyone has tried to take it out, or has taken out another before hearing that its
    /// user had joined. Such a user stays, but may lack rights and keys until they are confirmed.
    pub(super) fn is_excluded(&self, device: Slot) -> bool {
        let user = self.user_of(device);
        self.is_named(device) || self.exclusions.iter().any(|it| !it.members.contains(&user))
    }

    /// Whether a removal or a retirement named it.
    pub(in crate::sim) fn is_named(&self, device: Slot) -> bool {
        self.exclusions_of(device).next().is_some()
    }

    /// Whether it was named, and has not applied again since.
    pub(in crate::sim) fn is_out(&self, device: Slot) -> bool {
        self.exclusions_of(device).any(|exclusion| !exclusion.may_be_undone)
    }

    /// Whether a removal named `user`.
    pub(in crate::sim) fn is_removed(&self, user: Slot) -> bool {
        self.exclusions_of(user).any(|exclusion| matches!(exclusion.subject, Subject::User(_)))
    }

    /// Checks who is out. `admitted` are the devices that say that the team has admitted them.
    pub(in crate::sim) fn judge_roll(&mut self, roll: &Roll, admitted: &BTreeSet<Slot>) {
        let devices: Vec<_> = self.devices.keys().copied().collect();
        for device in devices {
            let is_out = !roll.devices.contains(&device);
            let stands = |it: &Exclusion| {
                it.is_acknowledged && !it.may_be_undone && self.has_authority(it.by)
            };
            if !is_out && self.exclusions_of(device).any(stands) {
                let text = format!("d{device} was taken out, and is still in the team");
                self.report("A4", "removal-has-no-effect", text);
            } else if is_out && admitted.contains(&device) && !self.is_named(device) {
                self.judge_bystander(device, roll);
            }
            if is_out && !self.devices[&device].heads.is_empty() || self.is_named(device) {
                self.record_loss(device, LossCause::Departure);
            }
        }
        self.judge_roles(roll);
    }

    /// A change of role holds, unless another one or a removal competes with it.
    fn judge_roles(&mut self, roll: &Roll) {
        let [RightsChange { by, role: Some((user, admin)), is_acknowledged: true, .. }] =
            self.rights_changes[..]
        else {
            return;
        };
        let stands = self.exclusions.is_empty() && self.losses.is_empty() && self.is_sound(by);
        if stands && roll.users.contains(&user) && roll.admins.contains(&user) != admin {
            let text = format!("{} does not have the role that d{by} gave", self.user_name(user));
            self.report("A4", "role-change-has-no-effect", text);
        }
    }

    fn judge_bystander(&mut self, device: Slot, roll: &Roll) {
        let user = self.user_of(device);
        if roll.users.contains(&user) {
            if roll.retired.contains(&device) {
                self.report("A4", "device-is-out-unretired", format!("nobody retired d{device}"));
            }
            return;
        }
        let removals = self.exclusions.iter().map(|it| matches!(it.subject, Subject::User(_)));
        let kind = match removals.max() {
            _ if self.users.get(&user).is_none_or(|user| user.is_suspect) => return,
            Some(true) => "removal-takes-out-bystander",
            Some(false) => "retirement-takes-out-bystander",
            // Their admission may have gone with the only log that had it.
            None if !self.losses.is_empty() => return,
            None => "member-is-out-unremoved",
        };
        let text =
            format!("{} had joined, and is out although nobody removed them", self.user_name(user));
        self.report("A4", kind, text);
    }

    /// Whether `device` was taken out in a way that promises to change the keys.
    pub(in crate::sim) fn should_lack_keys(&self, device: Slot) -> bool {
        self.key_changes(device).next().is_some()
    }

    fn key_changes(&self, device: Slot) -> impl Iterator<Item = &Exclusion> {
        // A recovered device holds all of its user's keys until it has caught up.
        let has_own_keys_only = !self.has_lost_data(device)
            && self.devices.get(&device).is_some_and(|it| it.has_caught_up || it.user == device);
        self.exclusions_of(device).filter(move |exclusion| match exclusion.subject {
            Subject::User(_) => !exclusion.may_be_undone && self.has_authority(exclusion.by),
            Subject::Device { with_phrase, .. } => with_phrase && has_own_keys_only,
        })
    }

    /// `device` is out, has been given the team's log, and can open these versions.
    pub(in crate::sim) fn judge_opened(&mut self, device: Slot, opened: &[Content]) {
        for content in opened {
            let Some(write) = self.writes.get(content).filter(|it| !it.is_from_watch) else {
                continue;
            };
            let known = self.key_changes(device).find(|it| write.writer_knew.contains(&it.id));
            let kind = match known.map(|exclusion| exclusion.subject) {
                None => continue,
                Some(Subject::User(_)) => "removed-user-opens-later-write",
                Some(Subject::Device { .. }) => "retired-device-opens-later-write",
            };
            let text = format!("d{device} is out, and its keys open {}", describe(*content, write));
            self.report("A5", kind, text);
        }
    }
}
