//! From the team's entries to the roster.

use std::{
    collections::{BTreeSet, btree_map},
    sync::Arc,
};

use packmule_bundle::{Hash, Signed, UserId};

use super::{
    Application, Certificate, Credential, Device, Identity, Member, Renewal, Role, Roster, TeamOp,
    authority::{Cut, Doubt, History, Seat, Seats, Subject},
    check_name,
    invitations::Invitations,
};
use crate::{
    EntryId, Level,
    db::encode,
    log::{Author, Clock, Context, Order},
};

/// One team operation, with its entry's context.
pub(crate) struct Event {
    pub(crate) order: (Order, u16),
    pub(crate) context: Context,
    pub(crate) parents: Hash,
    pub(crate) op: TeamOp,
}

impl Event {
    pub(super) fn entry(&self) -> EntryId {
        self.order.0.1
    }

    /// The new key of its author's user, if that is what it is.
    pub(crate) fn renewal(&self) -> Option<&Renewal> {
        let TeamOp::Renew(renewal) = &self.op else { return None };
        let is_sound = self.context.level > Level::FIRST
            && Renewal::is_epoch(renewal.epoch)
            && renewal.recovery.signer().user_id() == self.context.author.user;
        is_sound.then_some(renewal)
    }
}

/// Names that are safe in a path and differ from each other.
#[derive(Default)]
struct Names(BTreeSet<String>);

impl Names {
    fn claim(&mut self, wanted: &str, short: String, id: String) -> String {
        let choices = [wanted.to_owned(), format!("{wanted}-{short}")];
        let free = choices
            .into_iter()
            .find(|name| check_name(wanted).is_ok() && self.0.insert(name.to_lowercase()));
        free.unwrap_or(id)
    }
}

impl Identity {
    /// All that [`Roster::resolve`] takes from an identity and that can change.
    pub(crate) fn roster_basis(&self) -> Hash {
        let application = match &self.credential {
            Credential::Invited(application) => Some(application),
            _ => None,
        };
        Hash::of(&encode(&(self.team(), application)))
    }
}

impl Roster {
    /// `events` are in the order of the log.
    pub(crate) fn resolve(events: &[Arc<Event>], me: &Identity) -> Self {
        let own_profile = events.iter().find_map(|event| {
            let profile = match &event.op {
                TeamOp::Found(profile) => profile,
                TeamOp::Admit(admission) => &admission.application.profile,
                _ => return None,
            };
            (profile.signer() == me.certificate.signer()).then_some(profile)
        });
        let Some(team) = me.team().or(own_profile.map(|profile| profile.team)) else {
            return Self::default();
        };

        let mut certificates: Vec<_> = (events.iter())
            .filter_map(|event| match &event.op {
                TeamOp::AddDevice(certificate)
                    if certificate.device.device_id() == event.context.author.device =>
                {
                    Some(certificate)
                }
                TeamOp::Admit(admission) if Application::is_sound(&admission.application, team) => {
                    Some(&admission.application.certificate)
                }
                _ => None,
            })
            .map(|certificate| {
                (
                    Author {
                        device: certificate.device.device_id(),
                        user: certificate.signer().user_id(),
                    },
                    certificate,
                )
            })
            .collect();
        certificates.push((me.author(), &me.certificate));
        let certified = certificates.iter().map(|(author, _)| *author).collect();
        let invitations = Invitations::gather(events, team);
        let history = History { team, events, certified, invitations: &invitations };

        let cuts = history.cuts();
        let mut seats = history.seats(&cuts);
        let mut roster = Self { team: Some(team), ..Self::default() };
        roster.weigh_doubts(&history, &seats, &cuts);
        roster.joined = seats.contains_key(&me.user()) && !roster.lapsed.contains(&me.user());
        for (user, seat) in history.seats(&[]) {
            if let btree_map::Entry::Vacant(vacant) = seats.entry(user) {
                roster.lapsed.insert(user);
                vacant.insert(seat);
            }
        }
        // An invited user works alone until the first contact, on the strength of the token.
        if let Credential::Invited(application) = &me.credential {
            seats.entry(me.user()).or_insert(Seat {
                user: me.user(),
                rank: (0, usize::MAX),
                profile: &application.profile,
                admission: None,
                first_role: application.invitation.role,
                first_device: me.device(),
                grants: Vec::new(),
                void_promotions: Vec::new(),
            });
        }
        // A new device's first entry has seen nothing, so the log's order would favour newcomers.
        certificates.sort_by_key(|(author, _)| {
            seats.get(&author.user).map(|seat| (seat.rank.1, seat.first_device != author.device))
        });
        roster.guests = seats.values().filter(|it| it.is_guest()).map(|it| it.user).collect();
        roster.seat(seats, &cuts);
        roster.revoked = invitations.revoked(&cuts);
        roster.invitations = invitations;
        roster.equip(&certificates, events);
        roster.choose_renewals(events);
        roster.note_if_out(events, me);
        roster
    }

    /// Finds the users whose admission is in doubt. Once an admin has removed one for whom nobody
    /// could speak, further ones from the same inviter lapse, so that a thief cannot go on.
    fn weigh_doubts(&mut self, history: &History, seats: &Seats, cuts: &[Cut]) {
        self.doubts = seats.values().filter_map(|it| Some((it.user, it.doubt(cuts)?))).collect();
        for event in history.events {
            if let TeamOp::Witness(user) = &event.op
                && let Some(doubt) = self.doubts.get_mut(user)
            {
                // A word from before a removal says nothing of the user's return.
                let at = &event.context;
                doubt.witnessed |= history.is_trusted(seats, cuts, at)
                    && seats[user].present_grants(cuts).any(|grant| at.clock.covers(grant.dot));
            }
        }
        let unwitnessed = || self.doubts.iter().filter(|(_, doubt)| !doubt.witnessed);
        for (removed, Doubt { origin, .. }) in unwitnessed() {
            for cut in cuts.iter().filter(|cut| cut.subject == Subject::User(*removed)) {
                self.distrusted.insert(*origin);
                let was_seen = |user: &UserId| {
                    seats[user].grants.iter().any(|grant| cut.seen.covers(grant.dot))
                };
                let others = unwitnessed().filter(|(_, other)| other.origin == *origin);
                self.lapsed.extend(others.map(|(user, _)| user).filter(|user| !was_seen(user)));
            }
        }
    }

    /// Adds the members, and keeps the cuts that hold a user or a device out.
    fn seat(&mut self, seats: Seats, cuts: &[Cut]) {
        let holds = |cut: &&Cut| match cut.subject {
            Subject::User(user) => {
                seats.get(&user).is_none_or(|it| it.grants.iter().all(|grant| !grant.follows(cut)))
            }
            Subject::Device(_) => true,
            Subject::Role(..) | Subject::Invitation(_) => false,
        };
        self.cuts = cuts.iter().filter(holds).cloned().collect();
        for cut in cuts.iter().filter(|cut| !matches!(cut.subject, Subject::Invitation(_))) {
            self.rights_changed.join(&cut.seen);
            if let Subject::User(user) = cut.subject {
                let grants = seats.get(&user).into_iter().flat_map(|seat| &seat.grants);
                for grant in grants.filter(|grant| grant.follows(cut)) {
                    let mut returned = Clock::default();
                    returned.add(grant.dot);
                    self.rights_changed.join(&returned);
                }
            }
        }
        let (mut seats, mut names) = (seats.into_values().collect::<Vec<_>>(), Names::default());
        seats.sort_by_key(|seat| seat.rank.1);
        for seat in seats {
            let id = seat.user;
            let is_own = |cut: &&Cut| matches!(cut.subject, Subject::User(user) | Subject::Role(user, _) if user == id);
            let former: Vec<_> = (cuts.iter().filter(is_own))
                .filter_map(|cut| Some((seat.role_before(cut, cuts)?, cut.seen.clone())))
                .collect();
            let last = former.iter().max_by_key(|(_, seen)| seen.latest()).map(|(role, _)| *role);
            let removed = self.lapsed.contains(&id)
                || self.cuts.iter().any(|cut| cut.subject == Subject::User(id));
            let member = Member {
                id,
                name: names.claim(&seat.profile.name, id.short(), id.to_string()),
                role: seat.role(cuts).or(last).unwrap_or(seat.first_role),
                removed,
                unconfirmed: !removed && self.doubts.contains_key(&id),
                offered: Role::highest(seat.present_grants(cuts).map(|it| it.role))
                    .unwrap_or(seat.first_role),
                former,
                admitted: seat.present_grants(cuts).map(|grant| grant.dot).collect(),
                profile: seat.profile.clone(),
                admission: seat.admission.cloned(),
                epoch: 0,
                sealing: seat.profile.sealing,
                renewed: None,
                awaits_renewal: false,
                guardians: None,
            };
            self.members.insert(id, member);
        }
    }

    /// Moves each user to the first renewal that had seen all their retirements. Failing that it
    /// takes the latest, and one of their devices makes another.
    fn choose_renewals(&mut self, events: &[Arc<Event>]) {
        let mut settled = BTreeSet::new();
        for event in events {
            let (at, user) = (&event.context, event.context.author.user);
            let Some(renewal) = event.renewal() else { continue };
            let counts = self.role_at(at.author, at.dot).is_some();
            let Some(member) = self.members.get_mut(&user).filter(|_| !settled.contains(&user))
            else {
                continue;
            };
            if !counts {
                // Its device was retired meanwhile, and has the key of the chain that is left.
                let device = self.devices.get_mut(&at.author.device);
                if let Some(device) = device.filter(|it| it.retired && it.user == user)
                    && member.renewed.is_none()
                    && !member.removed
                {
                    (device.holds_current_key, member.awaits_renewal) = (true, true);
                }
                continue;
            }
            member.renewed = Some((renewal.epoch, renewal.sealing));
            let mut is_exposed = false;
            for device in self.devices.values_mut().filter(|device| device.user == user) {
                let is_unseen = |cut: &Cut| {
                    cut.subject == Subject::Device(device.id) && !at.clock.covers(cut.dot)
                };
                device.holds_current_key = !member.removed && self.cuts.iter().any(is_unseen);
                is_exposed |= device.holds_current_key;
            }
            member.awaits_renewal = is_exposed;
            settled.extend((!is_exposed).then_some(user));
        }
    }

    /// Adds the devices, and each user's keys and guardians.
    fn equip(&mut self, certificates: &[(Author, &Signed<Certificate>)], events: &[Arc<Event>]) {
        let mut names = Names::default();
        for &(author, certificate) in certificates {
            let (id, Some(member)) = (author.device, self.members.get(&author.user)) else {
                continue;
            };
            self.certificates.entry(author).or_insert_with(|| certificate.clone());
            let cut = self.cuts.iter().any(|cut| cut.subject == Subject::Device(id));
            self.devices.entry(id).or_insert_with(|| Device {
                id,
                user: member.id,
                name: names.claim(&certificate.name, id.short(), id.to_string()),
                role: member.role,
                retired: member.removed || cut,
                holds_current_key: cut && !member.removed,
                sealing: certificate.sealing,
                handed: Vec::new(),
            });
        }
        for event in events {
            let author = event.context.author;
            match &event.op {
                TeamOp::Rekey(rekey) if rekey.at == event.parents => {
                    let Some(member) = self.members.get_mut(&rekey.signer().user_id()) else {
                        continue;
                    };
                    if rekey.epoch > member.epoch {
                        (member.epoch, member.sealing) = (rekey.epoch, rekey.sealing);
                    }
                    if let Some(device) = self
                        .devices
                        .get_mut(&rekey.retired)
                        .filter(|device| device.user == member.id)
                    {
                        device.holds_current_key = false;
                    }
                }
                TeamOp::HandKey { device, epoch, sealed }
                    if self.role_at(author, event.context.dot).is_some() =>
                {
                    if let Some(device) =
                        self.devices.get_mut(device).filter(|device| device.user == author.user)
                    {
                        device.handed.push((*epoch, sealed.to_vec()));
                    }
                }
                TeamOp::Guardians(guardians) if guardians.at == event.parents => {
                    if let Some(member) = self.members.get_mut(&guardians.signer().user_id()) {
                        member.guardians = Some(guardians.clone());
                    }
                }
                _ => {}
            }
        }
        // Two edges that each retire a device move to the same key, and hand it to the other's.
        for device in self.devices.values_mut().filter(|device| device.retired) {
            let member = self.members.get(&device.user).filter(|member| !member.removed);
            device.holds_current_key |= member.is_some_and(|member| {
                device.handed.iter().any(|(epoch, _)| *epoch == member.epoch)
            });
        }
    }
}
