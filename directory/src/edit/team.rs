//! Changes to who is in the team.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use packmule_bundle::{DeviceId, Hash, Key, Phrase, SigningKey, TeamId, UserId};

use super::Editor;
use crate::{
    Applicant, Device, EntryId, Error, Identity, Level, Member, OpenInvitation, Role, Token,
    db::Be,
    error::Result,
    log::{Dot, Op, parents_digest},
    tables::CHAINS,
    team::{Admission, Applications, Credential, Dismissal, Guardians, Invitation, Rekey, TeamOp},
};

/// More would not fit in a QR code that a phone reads from a terminal.
const MAX_ADDRESSES: usize = 3;

impl Editor<'_, '_, '_> {
    fn team_op(&mut self, op: TeamOp) -> Result<()> {
        self.emit_team(op)?;
        self.tend()
    }

    pub(super) fn emit_team(&mut self, op: TeamOp) -> Result<()> {
        self.emit(Op::Team(Box::new(op))).map(drop)
    }

    fn check_level(&self, to: &str) -> Result<()> {
        if self.view().level() > Level::FIRST {
            return Ok(());
        }
        Err(Error::NotYet(format!(
            "the team must be at format level 2 to {to}; see `packmule upgrade`"
        )))
    }

    fn known_member(&self, user: UserId) -> Result<&Member> {
        self.writer.state.roster.member(user).ok_or_else(|| {
            Error::NotFound(format!("this device knows no user {user}; see `packmule members`"))
        })
    }

    fn set_identity(&mut self, identity: Identity) -> Result<()> {
        self.finish()?;
        (self.writer.state.identity, self.writer.roster_due) = (Arc::new(identity), true);
        self.writer.update_roster()?;
        self.writer.fold()
    }

    /// Puts this device in the log if it is not there, as on its first start.
    pub(crate) fn introduce(&mut self) -> Result<()> {
        let state = self.writer.state.clone();
        if let (Credential::Founder(profile), false) =
            (&state.identity.credential, state.roster.joined)
        {
            self.team_op(TeamOp::Found((**profile).clone()))?;
        }
        let added = state.events.iter().any(|event| {
            event.context.author == state.author && matches!(event.op, TeamOp::AddDevice(_))
        });
        if added {
            self.tend()
        } else {
            self.team_op(TeamOp::AddDevice(state.identity.certificate.clone()))
        }
    }

    pub(super) fn as_admin(&self, to: &str) -> Result<()> {
        self.view().check_in_team()?;
        let state = &self.writer.state;
        match state.roster.active(state.author.device) {
            _ if !state.roster.joined => {
                Err(Error::NotYet(format!("this device must meet its team before it can {to}")))
            }
            Some(device) if device.role == Role::Admin => Ok(()),
            _ => Err(Error::Denied(format!("only an admin can {to}; see `packmule members`"))),
        }
    }

    /// A token with which `uses` new users can join. They first try `addresses`.
    pub fn invite(
        &mut self,
        role: Role,
        uses: u32,
        lasts: Option<Duration>,
        addresses: &[SocketAddr],
    ) -> Result<Token> {
        self.as_admin("invite")?;
        if role == Role::Guest {
            self.check_level("invite a guest")?;
        }
        let team = self.view().roster().team.filter(|_| uses > 0);
        let team =
            team.ok_or_else(|| Error::Invalid("an invitation needs at least one use".into()))?;
        let expires = lasts.map(|lasts| {
            self.time.saturating_add(lasts.as_millis().try_into().unwrap_or(i64::MAX))
        });
        let secret = Key::generate();
        let invitation = Invitation {
            team,
            by: self.view().me(),
            role,
            uses,
            expires,
            key: SigningKey::from_seed(&secret).public(),
        };
        let invitation = self.sign(invitation);
        if self.view().level() > Level::FIRST {
            self.team_op(TeamOp::Invite(Box::new(invitation.clone())))?;
        }
        Ok(Token {
            invitation,
            secret,
            addresses: addresses.iter().take(MAX_ADDRESSES).copied().collect(),
        })
    }

    /// Ends the invitation whose id starts with `id`. Those who have joined with it stay.
    pub fn revoke_invitation(&mut self, id: &str) -> Result<OpenInvitation> {
        self.as_admin("revoke an invitation")?;
        self.check_level("revoke an invitation")?;
        let found = self.view().roster().find_invitation(id)?;
        self.team_op(TeamOp::Revoke(found.id))?;
        Ok(OpenInvitation { uses_left: 0, ..found })
    }

    /// Honours an invitation.
    pub fn admit(&mut self, Applicant(applications): Applicant) -> Result<()> {
        let (applications, is_new) = match applications {
            Applications::New(application) => (vec![*application], true),
            Applications::Doubtful(applications) => (applications, false),
        };
        for application in applications {
            let view = self.view();
            // Another contact may have admitted this user, or used up the invitation, meanwhile.
            if view.roster().member(application.user()).is_some_and(|member| !member.removed) {
                continue;
            }
            if let Some(reason) = view.objection(&application, self.time).filter(|_| is_new) {
                return Err(Error::Denied(reason.into()));
            }
            let (user, by) = (application.user(), view.me());
            let admission = self.sign(Admission { by, application });
            self.team_op(TeamOp::Admit(Box::new(admission)))?;
            if self.view().roster().member(user).is_none_or(|member| member.removed) {
                return Err(Error::Denied(
                    "its invitation does not hold; ask for a new one".into(),
                ));
            }
        }
        Ok(())
    }

    /// Has this device ask to be admitted with another invitation, as the same user. It must have
    /// been turned away, or not been admitted yet.
    pub fn join_again(&mut self, token: &Token) -> Result<()> {
        let (identity, roster) = (self.writer.state.identity.clone(), self.view().roster());
        let refuse = |why: &str| Err(Error::Invalid(why.into()));
        let Some(member) = roster.member(identity.user()) else {
            return refuse("it was made with `recover`, and has not met its team yet");
        };
        if roster.team != Some(token.invitation.team) {
            return refuse("it belongs to another team than this invitation");
        } else if roster.device(identity.device()).is_some_and(|it| it.retired) && !member.removed {
            return refuse("it was retired, and cannot come back");
        } else if roster.joined && roster.why_out().is_none() {
            return refuse("it is in the team, as far as it has heard");
        } else if roster.joined && (member.role == Role::Guest) != (token.role() == Role::Guest) {
            return refuse("its user cannot change between a guest and another role");
        }
        let profile = member.profile.clone();
        self.set_identity(Identity::clone(&identity).applying(profile, token))
    }

    /// Takes the word of `by`, a device of the team, that `entry` took this device out of it.
    pub fn note_dismissal(&mut self, by: DeviceId, entry: Option<EntryId>) -> Result<()> {
        let is_known = entry.map_or(Ok(false), |entry| self.view().has_all(&[entry]))?;
        if is_known || self.view().roster().why_out().is_some() {
            return Ok(());
        }
        self.set_dismissal(Some(Dismissal { by, entry }))
    }

    /// Forgets that word, since its device has let this one in again.
    pub fn clear_dismissal(&mut self) -> Result<()> {
        self.set_dismissal(None)
    }

    /// A stolen device could say so falsely, and that must not keep it from being taken out.
    fn disbelieve(&mut self, is_suspect: impl Fn(&Device) -> bool) -> Result<()> {
        let roster = self.view().roster();
        match roster.dismissed_by().and_then(|by| roster.device(by)) {
            Some(by) if is_suspect(by) => self.clear_dismissal(),
            _ => Ok(()),
        }
    }

    fn set_dismissal(&mut self, dismissal: Option<Dismissal>) -> Result<()> {
        let mut identity = Identity::clone(&self.writer.state.identity);
        identity.dismissal = dismissal;
        self.set_identity(identity)
    }

    /// Takes a user and all their devices out of the team, and revokes their invitation.
    pub fn remove_member(&mut self, user: UserId) -> Result<()> {
        self.disbelieve(|by| by.user == user)?;
        self.as_admin("remove a member")?;
        if self.known_member(user)?.id == self.view().me() {
            return Err(Error::Invalid("you cannot remove yourself; ask another admin".into()));
        }
        self.team_op(TeamOp::Remove(user))
    }

    /// Promotes or demotes a user. What they did in their former role stands.
    pub fn set_role(&mut self, user: UserId, role: Role) -> Result<()> {
        self.as_admin("change a role")?;
        self.check_level("change a role")?;
        let (roster, member) = (self.view().roster(), self.known_member(user)?);
        let is_other_admin = |it: &Member| it.id != user && it.role == Role::Admin && !it.removed;
        let is_founder = roster.team == Some(TeamId::founded_by(user));
        let name = &member.name;
        if member.removed {
            Err(Error::NotFound(format!("{name} is out of the team; invite them again")))
        } else if member.role == role && !member.unconfirmed {
            Ok(())
        } else if (member.role == Role::Guest) != (role == Role::Guest) {
            Err(Error::Invalid(format!(
                "nobody can change between a guest and another role; invite {name} again, to join with a new home folder"
            )))
        } else if is_founder && user != self.view().me() && role.at_most(member.role) == role {
            Err(Error::Denied(format!(
                "{name} founded the team, so only they can lower their role; ask them to run this command"
            )))
        } else if role != Role::Admin && !roster.members().any(is_other_admin) {
            Err(Error::Denied("the team needs an admin; make someone else one first".into()))
        } else {
            self.team_op(TeamOp::SetRole(user, role))
        }
    }

    /// Gives an [unconfirmed](Member::unconfirmed) user the role that they were invited to.
    pub fn confirm_member(&mut self, user: UserId) -> Result<()> {
        let member = self.known_member(user)?;
        self.set_role(user, if member.unconfirmed { member.offered } else { member.role })
    }

    /// Speaks for each user in doubt whom this device knew before it heard of the cause.
    pub(super) fn witness(&mut self) -> Result<()> {
        let state = self.writer.state.clone();
        let (roster, me) = (&state.roster, state.author);
        if !roster.joined || !roster.is_current(me) || roster.doubts.contains_key(&me.user) {
            return Ok(());
        }
        for (&user, doubt) in roster.doubts.iter().filter(|(_, doubt)| !doubt.witnessed) {
            let admitted = &self.known_member(user)?.admitted;
            let has_spoken = state.events.iter().any(|event| {
                event.context.author == me
                    && matches!(event.op, TeamOp::Witness(it) if it == user)
                    && admitted.iter().any(|dot| event.context.clock.covers(*dot))
            });
            if !has_spoken && self.had_seen_before(admitted, doubt.cause)? {
                self.emit_team(TeamOp::Witness(user))?;
            }
        }
        Ok(())
    }

    /// Whether an entry by this device had seen one of `earlier`, and not `later`.
    fn had_seen_before(&self, earlier: &[Dot], later: Dot) -> Result<bool> {
        let (view, state) = (self.view(), &self.writer.state);
        let from = Be(earlier.iter().map(|dot| dot.lamport).min().unwrap_or(u64::MAX));
        for (dot, _) in state.frontier.tips().filter(|(_, tip)| tip.author == state.author) {
            let chain = Be(dot.chain.into());
            for row in view.rows.scan_from(&CHAINS, &chain, &(chain, from))? {
                let seen = view.meta(row?.1)?.clock;
                if seen.covers(later) {
                    break;
                } else if earlier.iter().any(|dot| seen.covers(*dot)) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Takes a device out of the team. With its user's `phrase` that user also moves to a new
    /// decryption key; without, it takes an admin.
    pub fn retire_device(&mut self, device: DeviceId, phrase: Option<&Phrase>) -> Result<()> {
        self.disbelieve(|by| by.id == device)?;
        let roster = self.writer.state.roster.clone();
        let owner = roster.device(device).and_then(|device| roster.member(device.user));
        let owner = owner
            .ok_or_else(|| Error::NotFound(format!("this device knows no device {device}")))?;
        if device == self.view().device() {
            return Err(Error::Invalid("a device cannot retire itself; do it from another".into()));
        }
        let Some(phrase) = phrase else {
            self.as_admin("retire a device without its user's recovery phrase")?;
            return self.team_op(TeamOp::Retire(device));
        };
        if owner.id != self.view().me() {
            return Err(Error::Denied(format!(
                "a phrase retires only your own devices, and this one is {}'s",
                owner.name
            )));
        }
        self.check_phrase(phrase)?;
        let key = phrase.last_key().at(owner.epoch + 1);
        let key = key.ok_or_else(|| {
            Error::Invalid("this user has used all of their decryption keys".into())
        })?;
        self.keep_keys_of(phrase, &key)?;
        let at = self.authorised_by(phrase)?;
        let rekey =
            Rekey { at, retired: device, epoch: key.epoch(), sealing: key.opening_key().public() };
        Arc::make_mut(&mut self.writer.state.identity).user_key = key;
        self.emit_team(TeamOp::Rekey(phrase.signing_key().sign(rekey)))?;
        self.renew_with(phrase)?;
        self.tend()
    }

    /// Splits the user's recovery secret among `guardians`, of whom `threshold` can restore it.
    pub fn set_guardians(
        &mut self,
        phrase: &Phrase,
        threshold: u8,
        guardians: &[UserId],
    ) -> Result<()> {
        let (at, mut users) = (self.authorised_by(phrase)?, guardians.to_vec());
        users.sort_unstable();
        users.dedup();
        let guardians = Guardians::split(phrase, threshold, &users, self.view().roster(), at)?;
        self.team_op(TeamOp::Guardians(phrase.signing_key().sign(guardians)))
    }

    /// What ties a statement made with `phrase` to the next operation's entry.
    fn authorised_by(&mut self, phrase: &Phrase) -> Result<Hash> {
        self.check_phrase(phrase)?;
        Ok(parents_digest(&self.entry()?.body.parents))
    }

    fn check_phrase(&self, phrase: &Phrase) -> Result<()> {
        self.view().check_in_team()?;
        if phrase.user() != self.view().me() {
            return Err(Error::Denied("this is another user's recovery phrase".into()));
        }
        Ok(())
    }
}
