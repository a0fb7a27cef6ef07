//! How a device shows that it belongs to the team, to one that may never have heard of it.
//!
//! A pass is the chain of admissions from the founder down to its bearer. It only opens the
//! contact: what the bearer may do is decided by the log, which the contact then exchanges.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::{DeviceId, Format, PublicKey, Signed, TeamId, UserId};
use serde::{Deserialize, Serialize};

use super::{
    Admission, Application, Certificate, Credential, Profile, Role, Roster,
    authority::{Cut, Subject},
};
use crate::{Level, View, log::Author};

const REMOVED: &str = "it was removed from the team";

/// What a device shows at the start of a contact.
#[derive(Default, Serialize, Deserialize)]
pub struct Pass {
    founder: Option<Signed<Profile>>,
    admissions: Vec<Signed<Admission>>,
    certificates: Vec<Signed<Certificate>>,
    /// From a device that has not seen itself admitted, or that joins again.
    application: Option<Box<Signed<Application>>>,
}

impl Format for Pass {
    const NAME: &'static str = "pass";
    const LIMIT: usize = 64 << 10;
}

/// A new user whose invitation holds.
pub struct Applicant(pub(crate) Applications);

pub(crate) enum Applications {
    New(Box<Signed<Application>>),
    /// Honoured already, on the strength of a device or an admin that is out now. They go in the log
    /// before the contact starts, so that the team sees who has come in that way.
    Doubtful(Vec<Signed<Application>>),
}

/// What to do with the bearer of a pass.
#[non_exhaustive]
pub enum Verdict {
    /// It is a device of this user, who is in the team.
    Member(UserId),
    /// It becomes one through [`Editor::admit`](crate::Editor::admit).
    Applicant(UserId, Applicant),
    /// It gets no further, for this reason.
    Refused(&'static str),
}

impl View<'_> {
    /// This device's pass. A recovered device cannot tell its own team, so the pass for one also
    /// shows the admission of its user, `guest`.
    pub fn pass(&self, guest: Option<UserId>) -> Pass {
        let (roster, identity) = (self.roster(), &self.state.identity);
        let mut pass = Pass { certificates: vec![identity.certificate.clone()], ..Pass::default() };
        let first = roster.member(identity.user()).and_then(|member| member.admission.as_ref());
        if let Credential::Invited(application) = &identity.credential
            && (!roster.joined
                || first.is_none_or(|first| first.application.digest() != application.digest()))
        {
            pass.application = Some(application.clone());
        }
        let mut users: Vec<_> = guest.into_iter().chain([identity.user()]).collect();
        let (mut shown, mut devices) = (BTreeSet::new(), BTreeSet::new());
        while let Some(user) = users.pop() {
            let Some(member) = roster.member(user).filter(|_| roster.joined && shown.insert(user))
            else {
                continue;
            };
            let Some(admission) = &member.admission else {
                pass.founder = Some(member.profile.clone());
                continue;
            };
            for author in [Admission::admitter(admission), admission.application.inviter()] {
                users.push(author.user);
                pass.certificates.extend(
                    roster.certificates.get(&author).filter(|_| devices.insert(author)).cloned(),
                );
            }
            pass.admissions.push(admission.clone());
        }
        pass
    }

    /// Judges the `pass` of the device that has proved to hold `key`. `now` is in milliseconds
    /// since 1970, and matters only to an invitation that expires.
    pub fn judge(&self, pass: Pass, key: PublicKey, now: i64) -> Verdict {
        let (roster, me) = (self.roster(), self.state.identity.user());
        let profiles = pass
            .founder
            .iter()
            .chain(pass.admissions.iter().map(|admission| &admission.application.profile));
        let own = profiles.into_iter().find(|profile| profile.signer().user_id() == me);
        let Some(team) = roster.team.or(own.map(|profile| profile.team)) else {
            return Verdict::Refused("it does not know this device's user");
        };
        let Some(user) = pass.user(key) else { return Verdict::Refused("it has no certificate") };
        let bearer = Author { device: key.device_id(), user };
        if Vouched::by(&pass, roster, team, false).is_in(bearer) {
            return Verdict::Member(user);
        }
        let is_out =
            roster.cuts.iter().any(|cut| cut.hits(bearer)) || roster.lapsed.contains(&user);
        // Whoever it admitted would store their files in what is no longer the team.
        if !is_out && roster.why_out().is_some() {
            return Verdict::Refused(
                "the device that it met is out of the team, and admits nobody",
            );
        }
        let doubtful = Vouched::by(&pass, roster, team, true);
        if !is_out && self.level() > Level::FIRST && doubtful.is_in(bearer) {
            return Verdict::Applicant(user, Applicant(Applications::Doubtful(doubtful.unknown)));
        }
        let is_own = |application: &Signed<Application>| {
            application.signer() == key
                && application.user() == user
                && Application::is_sound(application, team)
        };
        // Someone who had no right to has admitted it, but its invitation may hold all the same.
        let mut honoured = pass.admissions.iter().map(|admission| &admission.application);
        let honoured = honoured.find(|it| is_own(it) && self.objection(it, now).is_none());
        match pass.application.as_deref().filter(|it| is_own(it)).or(honoured) {
            None if is_out => Verdict::Refused(REMOVED),
            None => Verdict::Refused("it is not in this team"),
            Some(application) => match self.objection(application, now) {
                Some(reason) => Verdict::Refused(reason),
                None => {
                    let application = Box::new(application.clone());
                    Verdict::Applicant(user, Applicant(Applications::New(application)))
                }
            },
        }
    }

    /// Why this device cannot admit the user who made `application`.
    pub(crate) fn objection(&self, application: &Application, now: i64) -> Option<&'static str> {
        let (roster, user) = (self.roster(), application.user());
        let bearer = Author { device: application.certificate.device.device_id(), user };
        for cut in roster.cuts.iter().filter(|cut| cut.hits(bearer)) {
            if cut.subject != Subject::User(user) {
                return Some(REMOVED);
            } else if self.level() == Level::FIRST {
                return Some(
                    "it was removed from the team, and can join again only once `packmule upgrade` shows level 2",
                );
            } else if !roster.invitations.follows(application.invitation.digest(), cut) {
                return Some(
                    "it was removed from the team, and its invitation is older than that, or news of it has yet to come",
                );
            }
        }
        roster.objection(&application.invitation, Some(user), now)
    }
}

impl Pass {
    /// The user that the device with `key` says it belongs to, with that user's signature.
    pub fn user(&self, key: PublicKey) -> Option<UserId> {
        let own = self.certificates.first().filter(|certificate| certificate.device == key);
        own.map(|certificate| certificate.signer().user_id())
    }
}

/// The roster, with those added whom a pass vouches for.
struct Vouched<'a> {
    roster: &'a Roster,
    /// Whether to follow admissions that the log would keep in doubt.
    with_doubtful: bool,
    users: BTreeMap<UserId, Role>,
    devices: BTreeSet<(DeviceId, UserId)>,
    /// The applications of those who are not in the roster, each after its inviter's.
    unknown: Vec<Signed<Application>>,
}

impl<'a> Vouched<'a> {
    fn by(pass: &Pass, roster: &'a Roster, team: TeamId, with_doubtful: bool) -> Self {
        let devices = pass
            .certificates
            .iter()
            .map(|certificate| (certificate.device.device_id(), certificate.signer().user_id()));
        let founder = pass.founder.iter().map(|profile| profile.signer().user_id());
        let users = founder
            .filter(|user| TeamId::founded_by(*user) == team)
            .map(|user| (user, Role::Admin));
        let (users, devices) = (users.collect(), devices.collect());
        let mut vouched = Self { roster, with_doubtful, users, devices, unknown: Vec::new() };
        while let Some(Admission { application, .. }) =
            pass.admissions.iter().find(|it| vouched.holds(it, team)).map(|it| &**it)
        {
            vouched.users.insert(application.user(), application.invitation.role);
            if roster.member(application.user()).is_none() {
                vouched.unknown.push(application.clone());
            }
        }
        vouched
    }

    /// Whether `admission` adds a user.
    fn holds(&self, admission: &Signed<Admission>, team: TeamId) -> bool {
        let (roster, application) = (self.roster, &admission.application);
        let (invitation, user) = (&application.invitation, application.user());
        let is_plausible = !self.with_doubtful
            || !roster.distrusted.contains(&application.inviter())
                && roster.uses_left(invitation, Some(user)) > 0;
        // A pass does not show promotions, and a device that has yet to join knows of none.
        let may_invite = |role| role == Role::Admin || !roster.joined;
        !self.users.contains_key(&user)
            && is_plausible
            && Application::is_sound(application, team)
            && self.role(Admission::admitter(admission)).is_some()
            && self.role(application.inviter()).is_some_and(may_invite)
    }

    fn is_in(&self, author: Author) -> bool {
        self.role(author).is_some()
    }

    fn role(&self, author: Author) -> Option<Role> {
        let certified =
            self.roster.is_current(author) || self.devices.contains(&(author.device, author.user));
        let known = self.roster.member(author.user).and_then(|member| match self.with_doubtful {
            true => Some(member.offered).filter(|_| !self.roster.lapsed.contains(&member.id)),
            false => Some(member.role).filter(|_| !member.removed),
        });
        let voids =
            |cut: &Cut| cut.hits(author) && (!self.with_doubtful || cut.level == Level::FIRST);
        let is_cut = self.roster.cuts.iter().any(voids);
        known.or(self.users.get(&author.user).copied()).filter(|_| certified && !is_cut)
    }
}
