//! The invitations that the log shows, and which of them can still be used.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use packmule_bundle::{Hash, Signed, TeamId, UserId};

use super::{
    Application, Event, Invitation, Role, Roster, TeamOp,
    authority::{Cut, Subject},
};
use crate::{
    Error, Level,
    error::Result,
    log::{Clock, Context},
};

/// An invitation that can still be used.
#[derive(Clone)]
#[non_exhaustive]
pub struct OpenInvitation {
    /// Its id. This is no secret.
    pub id: Hash,
    /// Who made it.
    pub by: UserId,
    /// The role that it offers.
    pub role: Role,
    /// How many more users can join with it.
    pub uses_left: u32,
    /// When it stops working, in milliseconds since 1970.
    pub expires: Option<i64>,
}

struct Known {
    invitation: Signed<Invitation>,
    /// The entry in which its maker recorded it. At the first level there is none.
    made: Option<Context>,
    users: BTreeSet<UserId>,
}

/// Every invitation that was recorded or used, by its id.
#[derive(Default)]
pub(crate) struct Invitations(BTreeMap<Hash, Known>);

impl Invitations {
    pub(super) fn gather(events: &[Arc<Event>], team: TeamId) -> Self {
        let mut all = BTreeMap::new();
        for Event { op, context, .. } in events.iter().map(|event| &**event) {
            let (invitation, made, user) = match op {
                TeamOp::Invite(invitation)
                    if context.level > Level::FIRST
                        && context.author == Invitation::author(invitation)
                        && invitation.team == team =>
                {
                    (&**invitation, Some(context), None)
                }
                TeamOp::Admit(it) if Application::is_sound(&it.application, team) => {
                    (&it.application.invitation, None, Some(it.application.user()))
                }
                _ => continue,
            };
            let known = all.entry(invitation.digest()).or_insert_with(|| Known {
                invitation: invitation.clone(),
                made: None,
                users: BTreeSet::new(),
            });
            known.made = known.made.take().or(made.cloned());
            known.users.extend(user);
        }
        Self(all)
    }

    fn made(&self, id: Hash) -> Option<&Context> {
        self.0.get(&id)?.made.as_ref()
    }

    /// What its maker had seen, if the entry `at` had seen it recorded.
    pub(super) fn made_after(&self, id: Hash, at: &Context) -> Option<&Clock> {
        self.made(id).filter(|made| at.clock.covers(made.dot)).map(|made| &made.clock)
    }

    /// Whether its maker knew of `cut`.
    pub(super) fn follows(&self, id: Hash, cut: &Cut) -> bool {
        self.made(id).is_some_and(|made| made.clock.covers(cut.dot))
    }

    /// Whether the author of `cut` knew of it, and no more have used it than it allows.
    pub(super) fn was_open(&self, id: Hash, cut: &Cut) -> bool {
        self.made(id).is_some_and(|made| cut.seen.covers(made.dot))
            && self.0.get(&id).is_some_and(|it| it.users.len() <= it.invitation.uses as usize)
    }

    /// A removal revokes the invitations that had admitted its user.
    pub(super) fn is_revoked_by(&self, id: Hash, cut: &Cut) -> bool {
        match cut.subject {
            Subject::Invitation(revoked) => revoked == id,
            Subject::User(user) => {
                self.0.get(&id).is_some_and(|it| it.users.contains(&user)) && !self.follows(id, cut)
            }
            Subject::Device(_) | Subject::Role(..) => false,
        }
    }

    pub(super) fn revoked(&self, cuts: &[Cut]) -> BTreeSet<Hash> {
        let ids = self.0.keys().copied();
        ids.filter(|id| cuts.iter().any(|cut| self.is_revoked_by(*id, cut))).collect()
    }
}

impl Roster {
    /// The invitations that this device would honour at the time `now`. At the first format level
    /// it knows only those that somebody has used.
    pub fn open_invitations(&self, now: i64) -> Vec<OpenInvitation> {
        let all = self.invitations.0.values().map(|known| &known.invitation);
        let open = all.filter(|invitation| self.objection(invitation, None, now).is_none());
        open.map(|invitation| self.describe(invitation)).collect()
    }

    /// The invitation with this unique start of an id, even if it has ended.
    pub(crate) fn find_invitation(&self, text: &str) -> Result<OpenInvitation> {
        if text.trim().is_empty() {
            return Err(Error::Invalid("name an invitation by its id".into()));
        }
        let ids = self.invitations.0.keys().map(|id| (*id, ""));
        let id = super::roster::find(text, "invitation", "invite list", ids)?;
        Ok(self.describe(&self.invitations.0[&id].invitation))
    }

    fn describe(&self, invitation: &Signed<Invitation>) -> OpenInvitation {
        OpenInvitation {
            id: invitation.digest(),
            by: invitation.by,
            role: invitation.role,
            uses_left: self.uses_left(invitation, None),
            expires: invitation.expires,
        }
    }

    /// How many users besides `applicant` have yet to use it up.
    pub(super) fn uses_left(
        &self,
        invitation: &Signed<Invitation>,
        applicant: Option<UserId>,
    ) -> u32 {
        let known = self.invitations.0.get(&invitation.digest());
        let users = known.into_iter().flat_map(|known| &known.users);
        let used = users.filter(|user| Some(**user) != applicant && self.member(**user).is_some());
        invitation.uses.saturating_sub(used.count().try_into().unwrap_or(u32::MAX))
    }

    /// Why this device cannot honour an invitation.
    pub(super) fn objection(
        &self,
        invitation: &Signed<Invitation>,
        applicant: Option<UserId>,
        now: i64,
    ) -> Option<&'static str> {
        let inviter = Invitation::author(invitation);
        if !self.joined {
            Some("neither device has been admitted yet")
        } else if !self.is_current(inviter)
            || self.member(inviter.user).is_none_or(|member| member.role != Role::Admin)
        {
            Some("its invitation is not from a known admin of this team; ask for a new one")
        } else if invitation.expires.is_some_and(|expires| expires < now) {
            Some("its invitation has expired; ask for a new one")
        } else if self.uses_left(invitation, applicant) == 0 {
            Some("its invitation has been used up; ask for a new one")
        } else if self.revoked.contains(&invitation.digest()) {
            Some("its invitation was revoked; ask for a new one")
        } else {
            None
        }
    }
}
