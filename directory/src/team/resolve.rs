//! From the team's entries to the roster: the same for every replica that has the same entries.
//!
//! A removal cuts off all that its subject wrote and it had not seen, which may include other
//! removals. Those that nothing cuts off stand first. Where removals cut each other off, the one by
//! the more senior admin stands: nearer to the founder by invitation, then admitted earlier.

use std::collections::{BTreeMap, BTreeSet, btree_map};

use packmule_bundle::{Hash, Signed, TeamId, UserId};

use super::{
    Admission, Application, Certificate, Credential, Device, Identity, Member, Profile, Role,
    Roster, TeamOp, check_name,
    roster::{Cut, Subject},
};
use crate::log::{Author, Context, Dot, Order};

/// One team operation, with its entry's context.
pub(crate) struct Event {
    pub(crate) order: (Order, u16),
    pub(crate) context: Context,
    pub(crate) parents: Hash,
    pub(crate) op: TeamOp,
}

struct Seat<'a> {
    role: Role,
    rank: (u32, usize),
    /// Two edges may each admit the same user.
    admitted: Vec<Dot>,
    profile: &'a Signed<Profile>,
    admission: Option<&'a Signed<Admission>>,
}

type Seats<'a> = BTreeMap<UserId, Seat<'a>>;

struct History<'a> {
    team: TeamId,
    events: &'a [std::sync::Arc<Event>],
    certificates: Vec<(Author, &'a Signed<Certificate>)>,
    certified: BTreeSet<Author>,
}

impl<'a> History<'a> {
    /// The seat of `author`, if they could act where `at` was written.
    fn acting<'s>(
        &self,
        seats: &'s Seats<'a>,
        cuts: &[Cut],
        author: Author,
        at: &Context,
    ) -> Option<&'s Seat<'a>> {
        let cut_off = cuts.iter().any(|cut| cut.hits(author) && !cut.seen.covers(at.dot));
        let seat = seats
            .get(&author.user)
            .filter(|seat| seat.admitted.iter().any(|dot| at.clock.covers(*dot)));
        seat.filter(|_| !cut_off && self.certified.contains(&author))
    }

    fn seats(&self, cuts: &[Cut]) -> Seats<'a> {
        let mut seats = Seats::new();
        let mut used = BTreeMap::<Hash, Vec<(UserId, Dot)>>::new();
        for (position, event) in self.events.iter().enumerate() {
            let at = &event.context;
            let (profile, role, depth, admission) = match &event.op {
                TeamOp::Found(profile)
                    if TeamId::founded_by(profile.signer().user_id()) == self.team =>
                {
                    (profile, Role::Admin, 0, None)
                }
                TeamOp::Admit(admission) => {
                    let application = &admission.application;
                    let used = used.entry(application.invitation.digest()).or_default();
                    let others = used
                        .iter()
                        .filter(|(user, dot)| *user != application.user() && at.clock.covers(*dot));
                    let allowed = others.map(|(user, _)| user).collect::<BTreeSet<_>>().len()
                        < application.invitation.uses as usize
                        && Application::is_sound(application, self.team)
                        && at.author
                            == Author {
                                device: admission.signer().device_id(),
                                user: admission.by,
                            }
                        && self.acting(&seats, cuts, at.author, at).is_some();
                    let inviter = self.acting(&seats, cuts, application.inviter(), at);
                    let Some(inviter) = inviter.filter(|seat| allowed && seat.role == Role::Admin)
                    else {
                        continue;
                    };
                    used.push((application.user(), at.dot));
                    (
                        &application.profile,
                        application.invitation.role,
                        inviter.rank.0 + 1,
                        Some(&**admission),
                    )
                }
                _ => continue,
            };
            let seat =
                Seat { role, rank: (depth, position), admitted: Vec::new(), profile, admission };
            seats.entry(profile.signer().user_id()).or_insert(seat).admitted.push(at.dot);
        }
        seats
    }

    /// The rank of the admin behind `removal`, if it would stand under `cuts`.
    fn rank(&self, seats: &Seats<'a>, cuts: &[Cut], removal: &Context) -> Option<(u32, usize)> {
        let seat = self.acting(seats, cuts, removal.author, removal)?;
        (seat.role == Role::Admin).then_some(seat.rank)
    }

    fn cuts(&self) -> Vec<Cut> {
        let (mut cuts, mut open) = (Vec::new(), Vec::new());
        for event in self.events {
            let cut = |subject| Cut { subject, seen: event.context.clock.clone() };
            match &event.op {
                TeamOp::Remove(user) => open.push((cut(Subject::User(*user)), &event.context)),
                TeamOp::Retire(device) => {
                    open.push((cut(Subject::Device(*device)), &event.context))
                }
                // The phrase outranks everything, for its user's own devices.
                TeamOp::Rekey(rekey) if rekey.at == event.parents => {
                    let user = rekey.signer().user_id();
                    if self.certified.contains(&Author { device: rekey.retired, user }) {
                        cuts.push(cut(Subject::Device(rekey.retired)));
                    }
                }
                _ => {}
            }
        }
        loop {
            let seats = self.seats(&cuts);
            open.retain(|(_, removal)| self.rank(&seats, &cuts, removal).is_some());
            // For each open removal, the others that it would cut off.
            let victims: Vec<Vec<usize>> = (open.iter())
                .map(|(cut, _)| {
                    let cuts = [&cuts[..], std::slice::from_ref(cut)].concat();
                    let seats = self.seats(&cuts);
                    (0..open.len())
                        .filter(|&other| self.rank(&seats, &cuts, open[other].1).is_none())
                        .collect()
                })
                .collect();
            let threatened: BTreeSet<usize> = victims.iter().flatten().copied().collect();
            let mut standing: Vec<usize> =
                (0..open.len()).filter(|at| !threatened.contains(at)).collect();
            if standing.is_empty() {
                let duelling = (0..open.len()).filter(|&at| !victims[at].is_empty());
                let Some(senior) = duelling.min_by_key(|&at| self.rank(&seats, &cuts, open[at].1))
                else {
                    return cuts;
                };
                standing.push(senior);
            }
            cuts.extend(standing.into_iter().rev().map(|at| open.remove(at).0));
        }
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

impl Roster {
    /// `events` are in the order of the log.
    pub(crate) fn resolve(events: &[std::sync::Arc<Event>], me: &Identity) -> Self {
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
        let history = History { team, events, certificates, certified };

        let cuts = history.cuts();
        let mut seats = history.seats(&cuts);
        let mut roster = Self {
            team: Some(team),
            joined: seats.contains_key(&me.user()),
            cuts,
            ..Self::default()
        };
        for (user, seat) in history.seats(&[]) {
            if let btree_map::Entry::Vacant(vacant) = seats.entry(user) {
                roster.lapsed.insert(user);
                vacant.insert(seat);
            }
        }
        // An invited user works alone until the first contact, on the strength of the token.
        if let Credential::Invited(application) = &me.credential {
            let (role, profile) = (application.invitation.role, &application.profile);
            seats.entry(me.user()).or_insert(Seat {
                role,
                rank: (0, usize::MAX),
                admitted: Vec::new(),
                profile,
                admission: None,
            });
        }
        roster.seat(seats);
        roster.equip(&history);
        roster
    }

    fn seat(&mut self, seats: Seats) {
        let (mut seats, mut names) = (seats.into_iter().collect::<Vec<_>>(), Names::default());
        seats.sort_by_key(|(_, seat)| seat.rank.1);
        for (id, seat) in seats {
            let member = Member {
                id,
                name: names.claim(&seat.profile.name, id.short(), id.to_string()),
                role: seat.role,
                removed: self.lapsed.contains(&id)
                    || self.cuts.iter().any(|cut| cut.subject == Subject::User(id)),
                profile: seat.profile.clone(),
                admission: seat.admission.cloned(),
                epoch: 0,
                sealing: seat.profile.sealing,
                guardians: None,
            };
            self.members.insert(id, member);
        }
    }

    /// Adds the devices, and each user's keys and guardians.
    fn equip(&mut self, history: &History) {
        let mut names = Names::default();
        for &(author, certificate) in &history.certificates {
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
        for event in history.events {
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
