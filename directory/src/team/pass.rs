//! How a device shows that it belongs to the team, to one that may never have heard of it.
//!
//! A pass is the chain of admissions from the founder down to its bearer. It only opens the
//! contact: what the bearer may do is decided by the log, which the contact then exchanges.

use std::collections::{BTreeMap, BTreeSet};

use packmule_bundle::{DeviceId, Format, PublicKey, Signed, TeamId, UserId};
use serde::{Deserialize, Serialize};

use super::{Admission, Application, Certificate, Credential, Profile, Role, Roster};
use crate::{View, log::Author};

/// What a device shows at the start of a contact.
#[derive(Default, Serialize, Deserialize)]
pub struct Pass {
    founder: Option<Signed<Profile>>,
    admissions: Vec<Signed<Admission>>,
    certificates: Vec<Signed<Certificate>>,
    /// From a device that has not seen itself admitted.
    application: Option<Box<Signed<Application>>>,
}

impl Format for Pass {
    const NAME: &'static str = "pass";
    const LIMIT: usize = 64 << 10;
}

/// A new user whose invitation holds.
pub struct Applicant(pub(crate) Box<Signed<Application>>);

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
        if let (false, Credential::Invited(application)) = (roster.joined, &identity.credential) {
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
            for author in [admitter(admission), admission.application.inviter()] {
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
        let vouched = Vouched::by(&pass, roster, team);
        if vouched.role(bearer).is_some() {
            return Verdict::Member(user);
        }
        let sound = |application: &Signed<Application>| {
            application.signer() == key && Application::is_sound(application, team)
        };
        match pass
            .application
            .filter(|application| sound(application) && application.user() == user)
        {
            _ if roster.cuts.iter().any(|cut| cut.hits(bearer)) => {
                Verdict::Refused("it was removed from the team")
            }
            None => Verdict::Refused("it is not in this team"),
            Some(application) => match roster.objection(&application, now) {
                Some(reason) => Verdict::Refused(reason),
                None => Verdict::Applicant(user, Applicant(application)),
            },
        }
    }
}

impl Pass {
    /// The user that the device with `key` says it belongs to, with that user's signature.
    pub fn user(&self, key: PublicKey) -> Option<UserId> {
        let own = self.certificates.first().filter(|certificate| certificate.device == key);
        own.map(|certificate| certificate.signer().user_id())
    }
}

fn admitter(admission: &Signed<Admission>) -> Author {
    Author { device: admission.signer().device_id(), user: admission.by }
}

impl Roster {
    /// Why this device cannot honour an invitation.
    pub(crate) fn objection(&self, application: &Application, now: i64) -> Option<&'static str> {
        let (invitation, inviter) = (&application.invitation, application.inviter());
        let admitted = self
            .members()
            .filter(|member| member.id != application.user())
            .filter_map(|member| member.admission.as_ref());
        let used = admitted
            .filter(|admission| admission.application.invitation.digest() == invitation.digest());
        if !self.joined {
            Some("neither device has been admitted yet")
        } else if !self.is_current(inviter)
            || self.member(inviter.user).is_none_or(|member| member.role != Role::Admin)
        {
            Some("its invitation is not from a known admin of this team")
        } else if invitation.expires.is_some_and(|expires| expires < now) {
            Some("its invitation has expired; ask for a new one")
        } else if used.count() >= invitation.uses as usize {
            Some("its invitation has been used up; ask for a new one")
        } else {
            None
        }
    }
}

/// The roster, with those added whom a pass vouches for.
struct Vouched<'a> {
    roster: &'a Roster,
    users: BTreeMap<UserId, Role>,
    devices: BTreeSet<(DeviceId, UserId)>,
}

impl<'a> Vouched<'a> {
    fn by(pass: &Pass, roster: &'a Roster, team: TeamId) -> Self {
        let devices = pass
            .certificates
            .iter()
            .map(|certificate| (certificate.device.device_id(), certificate.signer().user_id()));
        let founder = pass.founder.iter().map(|profile| profile.signer().user_id());
        let users = founder
            .filter(|user| TeamId::founded_by(*user) == team)
            .map(|user| (user, Role::Admin));
        let mut vouched = Self { roster, users: users.collect(), devices: devices.collect() };
        while let Some(admission) = pass.admissions.iter().find(|admission| {
            !vouched.users.contains_key(&admission.application.user())
                && Application::is_sound(&admission.application, team)
                && vouched.role(admitter(admission)).is_some()
                && vouched.role(admission.application.inviter()) == Some(Role::Admin)
        }) {
            vouched
                .users
                .insert(admission.application.user(), admission.application.invitation.role);
        }
        vouched
    }

    fn role(&self, author: Author) -> Option<Role> {
        let certified =
            self.roster.is_current(author) || self.devices.contains(&(author.device, author.user));
        let known = self
            .roster
            .member(author.user)
            .filter(|member| !member.removed)
            .map(|member| member.role);
        let cut = self.roster.cuts.iter().any(|cut| cut.hits(author));
        known.or(self.users.get(&author.user).copied()).filter(|_| certified && !cut)
    }
}
