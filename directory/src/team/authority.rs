//! Who had which role where in the log: the same for every replica that has the same entries.
//!
//! A grant (founding, an admission or a change of role) gives a role to the entries that have seen
//! it. A cut (a removal, retirement, demotion or revocation) takes it from all that the cut had
//! not seen, which may include other cuts. Those that nothing cuts off stand first. Where cuts cut
//! each other off, the one by the more senior admin stands: nearer to the founder by invitation,
//! then admitted earlier.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use packmule_bundle::{DeviceId, Hash, Signed, TeamId, UserId};

use super::{Admission, Application, Event, Profile, Role, TeamOp, invitations::Invitations};
use crate::{
    EntryId, Level,
    log::{Author, Clock, Context, Dot},
};

/// What a cut is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Subject {
    User(UserId),
    Device(DeviceId),
    /// The user's roles above this one.
    Role(UserId, Role),
    Invitation(Hash),
}

/// Takes a right away. Of the entries that use it, only those that the cut had seen count.
#[derive(Clone)]
pub(crate) struct Cut {
    pub(crate) subject: Subject,
    pub(crate) seen: Clock,
    pub(crate) dot: Dot,
    pub(crate) entry: EntryId,
    pub(crate) level: Level,
}

impl Cut {
    /// Whether it takes `author` out of the team.
    pub(crate) fn hits(&self, author: Author) -> bool {
        self.subject == Subject::User(author.user) || self.subject == Subject::Device(author.device)
    }
}

/// A cut had not seen an admission that rests on what it took away. The user may have joined in
/// good faith on another edge, or be a thief who backdates entries: the log cannot tell.
#[derive(Clone, Copy)]
pub(crate) struct Doubt {
    /// That cut.
    pub(crate) cause: Dot,
    /// The inviter whom the doubt started with.
    pub(crate) origin: Author,
    /// Whether the team knew of the user, or of their invitation, before it knew of the cut.
    pub(crate) witnessed: bool,
}

pub(super) struct Grant<'a> {
    pub(super) role: Role,
    pub(super) dot: Dot,
    /// What the admin behind it had seen. Cuts in there do not end it.
    knew: Option<&'a Clock>,
    doubt: Option<Doubt>,
}

impl Grant<'_> {
    pub(super) fn follows(&self, cut: &Cut) -> bool {
        self.knew.is_some_and(|knew| knew.covers(cut.dot))
    }

    /// What `cuts` leave of it.
    fn role<'c>(&self, user: UserId, cuts: impl Iterator<Item = &'c Cut>) -> Option<Role> {
        cuts.filter(|cut| !self.follows(cut)).try_fold(self.role, |role, cut| match cut.subject {
            Subject::User(removed) if removed == user => None,
            Subject::Role(demoted, most) if demoted == user => Some(role.at_most(most)),
            _ => Some(role),
        })
    }

    /// The same, but nobody is an admin on a doubtful admission.
    fn trusted_role<'c>(&self, user: UserId, cuts: impl Iterator<Item = &'c Cut>) -> Option<Role> {
        let role = self.role(user, cuts)?;
        Some(if self.doubt.is_some() { role.at_most(Role::Member) } else { role })
    }
}

/// A user who was admitted at some time.
pub(super) struct Seat<'a> {
    pub(super) user: UserId,
    pub(super) rank: (u32, usize),
    pub(super) profile: &'a Signed<Profile>,
    /// The first one. Two edges may each admit the same user.
    pub(super) admission: Option<&'a Signed<Admission>>,
    pub(super) first_role: Role,
    pub(super) first_device: DeviceId,
    pub(super) grants: Vec<Grant<'a>>,
    /// Promotions to admin that a cut has voided. Those whom the user invited meanwhile stay.
    pub(super) void_promotions: Vec<(Dot, Doubt)>,
}

impl Seat<'_> {
    pub(super) fn is_guest(&self) -> bool {
        self.first_role == Role::Guest
    }

    /// A guest gets no other role, and nobody else becomes one.
    fn may_have(&self, role: Role) -> bool {
        self.is_guest() == (role == Role::Guest)
    }

    /// The user's role now, unless they are removed.
    pub(super) fn role(&self, cuts: &[Cut]) -> Option<Role> {
        Role::highest(self.grants.iter().filter_map(|it| it.trusted_role(self.user, cuts.iter())))
    }

    /// Their role as the author of `cut` saw it.
    pub(super) fn role_before(&self, cut: &Cut, cuts: &[Cut]) -> Option<Role> {
        let earlier = || cuts.iter().filter(|it| it.dot != cut.dot && cut.seen.covers(it.dot));
        let seen = self.grants.iter().filter(|it| it.dot != cut.dot && cut.seen.covers(it.dot));
        Role::highest(seen.filter_map(|grant| grant.trusted_role(self.user, earlier())))
    }

    /// The grants that no removal has ended, or all if the user is removed.
    pub(super) fn present_grants(&self, cuts: &[Cut]) -> impl Iterator<Item = &Grant<'_>> {
        let is_removed = self.role(cuts).is_none();
        self.grants.iter().filter(move |it| is_removed || it.role(self.user, cuts.iter()).is_some())
    }

    /// `None` once any present grant is beyond doubt.
    pub(super) fn doubt(&self, cuts: &[Cut]) -> Option<Doubt> {
        let doubts: Option<Vec<_>> = self.present_grants(cuts).map(|grant| grant.doubt).collect();
        doubts?.into_iter().max_by_key(|doubt| doubt.witnessed)
    }
}

pub(super) type Seats<'a> = BTreeMap<UserId, Seat<'a>>;

pub(super) struct History<'a> {
    pub(super) team: TeamId,
    pub(super) events: &'a [Arc<Event>],
    pub(super) certified: BTreeSet<Author>,
    pub(super) invitations: &'a Invitations,
}

impl<'a> History<'a> {
    /// The grants under which `author` could act where `at` was written, each with its role.
    fn grants<'s>(
        &self,
        seats: &'s Seats<'a>,
        cuts: &'s [Cut],
        author: Author,
        at: &'s Context,
    ) -> impl Iterator<Item = (&'s Grant<'a>, Role)> {
        let unseen = move || cuts.iter().filter(|cut| !cut.seen.covers(at.dot));
        let is_retired = unseen().any(|cut| cut.subject == Subject::Device(author.device));
        let seat =
            seats.get(&author.user).filter(|_| !is_retired && self.certified.contains(&author));
        let seen = seat.into_iter().flat_map(|it| &it.grants).filter(|it| at.clock.covers(it.dot));
        seen.filter_map(move |grant| Some((grant, grant.role(author.user, unseen())?)))
    }

    /// Whether the author of `at` was in the team there, beyond doubt.
    pub(super) fn is_trusted(&self, seats: &Seats<'a>, cuts: &[Cut], at: &Context) -> bool {
        self.grants(seats, cuts, at.author, at).any(|(grant, _)| grant.doubt.is_none())
    }

    /// The rank of the author of `at`, if they were an admin there.
    fn admin_rank(&self, seats: &Seats<'a>, cuts: &[Cut], at: &Context) -> Option<(u32, usize)> {
        self.grants(seats, cuts, at.author, at)
            .find(|(grant, role)| *role == Role::Admin && grant.doubt.is_none())?;
        seats.get(&at.author.user).map(|seat| seat.rank)
    }

    pub(super) fn seats(&self, cuts: &[Cut]) -> Seats<'a> {
        // A cut of the first level voids the admissions that it had not seen. A later one does not.
        let voiding: Vec<_> = cuts.iter().filter(|it| it.level == Level::FIRST).cloned().collect();
        let mut seats = Seats::new();
        let mut used = BTreeMap::<Hash, Vec<(UserId, Dot)>>::new();
        for (position, event) in self.events.iter().enumerate() {
            let at = &event.context;
            let mut grant = Grant { role: Role::Admin, dot: at.dot, knew: None, doubt: None };
            let (profile, depth, admission) = match &event.op {
                TeamOp::Found(profile) if self.is_founder(profile.signer().user_id()) => {
                    (profile, 0, None)
                }
                TeamOp::Admit(admission) => {
                    let (application, user) =
                        (&admission.application, admission.application.user());
                    let invitation = &application.invitation;
                    let used = used.entry(invitation.digest()).or_default();
                    let others = used.iter().filter(|it| it.0 != user && at.clock.covers(it.1));
                    let others: BTreeSet<_> = others.map(|(other, _)| other).collect();
                    let is_allowed = others.len() < invitation.uses as usize
                        && Application::is_sound(application, self.team)
                        && seats.get(&user).is_none_or(|seat| seat.may_have(invitation.role))
                        && at.author == Admission::admitter(admission)
                        && self.may_admit(&seats, &voiding, application, at);
                    let Some(inviter) = seats.get(&invitation.by).filter(|_| is_allowed) else {
                        continue;
                    };
                    used.push((user, at.dot));
                    grant.doubt = self.doubt(&seats, cuts, application, at);
                    grant.role = invitation.role;
                    if at.level > Level::FIRST {
                        grant.knew = self.invitations.made_after(invitation.digest(), at);
                    } else if let Some(seat) = seats.get(&user) {
                        grant.role = seat.first_role;
                    }
                    (&application.profile, inviter.rank.0 + 1, Some(&**admission))
                }
                TeamOp::SetRole(user, role) if self.may_set_role(&seats, cuts, *user, at) => {
                    let grant = Grant { role: *role, knew: Some(&at.clock), ..grant };
                    if let Some(seat) = seats.get_mut(user).filter(|seat| seat.may_have(*role)) {
                        seat.grants.push(grant);
                    }
                    continue;
                }
                TeamOp::SetRole(user, Role::Admin) if at.level > Level::FIRST => {
                    let doubt = self.doubt_of_promotion(&seats, cuts, &voiding, at);
                    let seat = seats.get_mut(user).filter(|seat| !seat.is_guest());
                    if let Some((seat, doubt)) = seat.zip(doubt) {
                        seat.void_promotions.push((at.dot, doubt));
                    }
                    continue;
                }
                _ => continue,
            };
            let user = profile.signer().user_id();
            let applied = admission.map(|admission| admission.application.signer().device_id());
            let seat = Seat {
                user,
                rank: (depth, position),
                profile,
                admission,
                first_role: grant.role,
                first_device: applied.unwrap_or(at.author.device),
                grants: Vec::new(),
                void_promotions: Vec::new(),
            };
            seats.entry(user).or_insert(seat).grants.push(grant);
        }
        seats
    }

    fn is_founder(&self, user: UserId) -> bool {
        TeamId::founded_by(user) == self.team
    }

    /// Whether the author of `at` was in the team there, and the inviter an admin.
    fn may_admit(
        &self,
        seats: &Seats<'a>,
        cuts: &[Cut],
        application: &Application,
        at: &Context,
    ) -> bool {
        self.grants(seats, cuts, at.author, at).next().is_some()
            && !self.claims_to_admin(seats, cuts, application.inviter(), at).is_empty()
    }

    /// Each ground on which `author` passed for an admin where `at` was written, with its doubt.
    fn claims_to_admin(
        &self,
        seats: &Seats<'a>,
        cuts: &[Cut],
        author: Author,
        at: &Context,
    ) -> Vec<Option<Doubt>> {
        let grants = || self.grants(seats, cuts, author, at);
        let Some(seat) = seats.get(&author.user).filter(|_| grants().next().is_some()) else {
            return Vec::new();
        };
        let granted = grants().filter(|it| it.1 == Role::Admin).map(|(grant, _)| grant.doubt);
        let promoted = seat.void_promotions.iter().filter(|(dot, _)| at.clock.covers(*dot));
        granted.chain(promoted.map(|(_, doubt)| Some(*doubt))).collect()
    }

    /// Why the promotion in `at` is void, if its author passed for an admin there.
    fn doubt_of_promotion(
        &self,
        seats: &Seats<'a>,
        cuts: &[Cut],
        voiding: &[Cut],
        at: &Context,
    ) -> Option<Doubt> {
        let claims = |cuts: &[Cut]| self.claims_to_admin(seats, cuts, at.author, at);
        claims(voiding).first()?;
        match first_to_fail(cuts, |cuts| claims(cuts).is_empty()) {
            Some(cut) => Some(Doubt { cause: cut.dot, origin: at.author, witnessed: false }),
            None => inherited_doubt(claims(cuts)),
        }
    }

    /// A change of role brings no removed user back.
    fn may_set_role(&self, seats: &Seats<'a>, cuts: &[Cut], user: UserId, at: &Context) -> bool {
        let seen = || cuts.iter().filter(|cut| at.clock.covers(cut.dot));
        let is_in = |it: &Grant| at.clock.covers(it.dot) && it.role(user, seen()).is_some();
        at.level > Level::FIRST
            && self.admin_rank(seats, cuts, at).is_some()
            && seats.get(&user).is_some_and(|seat| seat.grants.iter().any(is_in))
    }

    fn doubt(
        &self,
        seats: &Seats<'a>,
        cuts: &[Cut],
        application: &Application,
        at: &Context,
    ) -> Option<Doubt> {
        let (invitation, origin) = (application.invitation.digest(), application.inviter());
        let revokes = |cut: &Cut| {
            cut.level > Level::FIRST
                && !cut.seen.covers(at.dot)
                && cut.subject != Subject::User(application.user())
                && self.invitations.is_revoked_by(invitation, cut)
        };
        let revocation = cuts.iter().find(|cut| revokes(cut));
        let cause = revocation
            .or_else(|| first_to_fail(cuts, |cuts| !self.may_admit(seats, cuts, application, at)));
        let doubt = match cause {
            Some(cut) => {
                let was_expected =
                    revocation.is_none() && self.invitations.was_open(invitation, cut);
                Doubt { cause: cut.dot, origin, witnessed: was_expected }
            }
            None => inherited_doubt(self.claims_to_admin(seats, cuts, origin, at))?,
        };
        let is_witness = !at.clock.covers(doubt.cause) && self.is_trusted(seats, cuts, at);
        Some(Doubt { witnessed: doubt.witnessed || is_witness, ..doubt })
    }

    /// The cuts that stand.
    pub(super) fn cuts(&self) -> Vec<Cut> {
        let has_admin = |cuts: &Vec<Cut>| {
            self.seats(cuts).values().any(|seat| seat.role(cuts) == Some(Role::Admin))
        };
        let cuts = self.cuts_without(None);
        if has_admin(&cuts) {
            return cuts;
        }
        // The last two admins may each step down for the other. Then the first stays.
        let steps_down = |event: &&Arc<Event>| matches!(event.op, TeamOp::SetRole(user, _) if user == event.context.author.user);
        let resignations = self.events.iter().filter(steps_down);
        let mut others = resignations.map(|event| self.cuts_without(Some(event.context.dot)));
        others.find(has_admin).unwrap_or(cuts)
    }

    fn cuts_without(&self, ignored: Option<Dot>) -> Vec<Cut> {
        let (mut cuts, mut open) = (Vec::new(), Vec::new());
        for event in self.events.iter().filter(|event| Some(event.context.dot) != ignored) {
            let at = &event.context;
            let cut = |subject| Cut {
                subject,
                seen: at.clock.clone(),
                dot: at.dot,
                entry: event.entry(),
                level: at.level,
            };
            match &event.op {
                TeamOp::Remove(user) => open.push((cut(Subject::User(*user)), at)),
                TeamOp::Retire(device) => open.push((cut(Subject::Device(*device)), at)),
                TeamOp::Revoke(invitation) if at.level > Level::FIRST => {
                    open.push((cut(Subject::Invitation(*invitation)), at))
                }
                // Nobody else lowers the founder's role.
                TeamOp::SetRole(user, role)
                    if at.level > Level::FIRST
                        && *role != Role::Guest
                        && (*user == at.author.user || !self.is_founder(*user)) =>
                {
                    open.push((cut(Subject::Role(*user, *role)), at))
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
        while !open.is_empty() {
            let seats = self.seats(&cuts);
            open.retain(|(_, at)| self.admin_rank(&seats, &cuts, at).is_some());
            // For each open cut, the others that it would cut off.
            let victims: Vec<Vec<usize>> = (open.iter())
                .map(|(cut, _)| {
                    let cuts = [&cuts[..], std::slice::from_ref(cut)].concat();
                    let seats = self.seats(&cuts);
                    (0..open.len())
                        .filter(|&other| self.admin_rank(&seats, &cuts, open[other].1).is_none())
                        .collect()
                })
                .collect();
            let threatened: BTreeSet<usize> = victims.iter().flatten().copied().collect();
            let mut standing: Vec<usize> =
                (0..open.len()).filter(|at| !threatened.contains(at)).collect();
            if standing.is_empty() {
                let duelling = (0..open.len()).filter(|&at| !victims[at].is_empty());
                standing
                    .extend(duelling.min_by_key(|&at| self.admin_rank(&seats, &cuts, open[at].1)));
            }
            cuts.extend(standing.into_iter().rev().map(|at| open.remove(at).0));
        }
        cuts
    }
}

/// If something `fails` under all of `cuts`: the first cut that makes it fail, with those before it.
fn first_to_fail(cuts: &[Cut], fails: impl Fn(&[Cut]) -> bool) -> Option<&Cut> {
    let last = fails(cuts).then(|| (0..cuts.len()).find(|&last| fails(&cuts[..=last])));
    cuts.get(last??)
}

/// The doubt that an admin passes on, unless one of their `claims` is beyond doubt.
fn inherited_doubt(claims: Vec<Option<Doubt>>) -> Option<Doubt> {
    let doubts: Option<Vec<_>> = claims.into_iter().collect();
    Some(Doubt { witnessed: false, ..*doubts?.first()? })
}
