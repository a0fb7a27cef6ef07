//! Changes to who is in the team.

use std::{net::SocketAddr, time::Duration};

use packmule_bundle::{DeviceId, EpochKey, Hash, Key, Phrase, SigningKey, UserId};
use zeroize::Zeroizing;

use super::Editor;
use crate::{
    Applicant, Error, Identity, Role, Token,
    db::encode,
    error::Result,
    log::{Op, parents_digest},
    team::{Admission, Credential, Guardians, Invitation, Rekey, TeamOp},
};

const HANDED: &[u8] = b"user key";
/// More would not fit in a QR code that a phone reads from a terminal.
const MAX_ADDRESSES: usize = 3;

pub(crate) fn open_handed(identity: &Identity, sealed: &[u8]) -> Option<EpochKey> {
    postcard::from_bytes(&Zeroizing::new(identity.opening_key().open(HANDED, sealed).ok()?)).ok()
}

impl Editor<'_, '_, '_> {
    fn team_op(&mut self, op: TeamOp) -> Result<()> {
        self.emit(Op::Team(Box::new(op)))?;
        self.tend()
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
        Ok(Token {
            invitation: self.sign(invitation),
            secret,
            addresses: addresses.iter().take(MAX_ADDRESSES).copied().collect(),
        })
    }

    /// Honours an invitation.
    pub fn admit(&mut self, Applicant(application): Applicant) -> Result<()> {
        let roster = self.view().roster();
        // Another contact may have admitted this user, or used up the invitation, meanwhile.
        if roster.member(application.user()).is_some_and(|member| !member.removed) {
            return Ok(());
        }
        if let Some(reason) = roster.objection(&application, self.time) {
            return Err(Error::Denied(reason.into()));
        }
        let admission = self.sign(Admission { by: self.view().me(), application: *application });
        self.team_op(TeamOp::Admit(Box::new(admission)))
    }

    /// Takes a user and all their devices out of the team.
    pub fn remove_member(&mut self, user: UserId) -> Result<()> {
        self.as_admin("remove a member")?;
        match self.view().roster().member(user) {
            None => Err(Error::NotFound(format!(
                "this device knows no user {user}; see `packmule members`"
            ))),
            Some(_) if user == self.view().me() => {
                Err(Error::Invalid("you cannot remove yourself; ask another admin".into()))
            }
            Some(_) => self.team_op(TeamOp::Remove(user)),
        }
    }

    /// Takes a device out of the team. With its user's `phrase` that user also moves to a new
    /// decryption key; without, it takes an admin.
    pub fn retire_device(&mut self, device: DeviceId, phrase: Option<&Phrase>) -> Result<()> {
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
        let at = self.authorised_by(phrase)?;
        let key = phrase.last_key().at(owner.epoch + 1);
        let key = key.ok_or_else(|| {
            Error::Invalid("this user has used all of their decryption keys".into())
        })?;
        let rekey =
            Rekey { at, retired: device, epoch: key.epoch(), sealing: key.opening_key().public() };
        std::sync::Arc::make_mut(&mut self.writer.state.identity).user_key = key;
        self.team_op(TeamOp::Rekey(phrase.signing_key().sign(rekey)))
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
        if phrase.user() != self.view().me() {
            return Err(Error::Denied("this is another user's recovery phrase".into()));
        }
        Ok(parents_digest(&self.entry()?.body.parents))
    }

    /// Seals the user's current decryption key to their other devices that may lack it.
    pub(super) fn hand_user_key(&mut self) -> Result<()> {
        let state = self.writer.state.clone();
        let key = &state.identity.user_key;
        let current = state
            .roster
            .member(state.author.user)
            .is_some_and(|member| member.epoch == key.epoch());
        if key.epoch() == 0 || !current || !state.roster.is_current(state.author) {
            return Ok(());
        }
        for device in state
            .roster
            .devices()
            .filter(|device| device.user == state.author.user && !device.retired)
        {
            if device.handed.iter().all(|(epoch, _)| *epoch != key.epoch())
                && let Ok(sealed) = device.sealing.seal(HANDED, &Zeroizing::new(encode(key)))
            {
                let op = TeamOp::HandKey {
                    device: device.id,
                    epoch: key.epoch(),
                    sealed: sealed.into(),
                };
                self.emit(Op::Team(Box::new(op)))?;
            }
        }
        Ok(())
    }
}
