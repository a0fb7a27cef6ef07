//! Renewing the user's decryption key, and getting it to their other devices.

use std::sync::Arc;

use packmule_bundle::{EpochKey, Phrase, SealingKey, Signed, random};
use serde_bytes::ByteBuf;
use zeroize::Zeroizing;

use super::Editor;
use crate::{
    Identity, Level,
    db::encode,
    error::Result,
    team::{PATH_EPOCH, RecoveryKey, Renewal, RenewedKey, TeamOp, seal_path},
};

const HANDED: &[u8] = b"user key";

fn seal_chained(key: &EpochKey, to: SealingKey) -> Result<ByteBuf> {
    Ok(to.seal(HANDED, &Zeroizing::new(encode(key)))?.into())
}

pub(crate) fn open_handed(identity: &Identity, sealed: &[u8]) -> Option<EpochKey> {
    postcard::from_bytes(&Zeroizing::new(identity.opening_key().open(HANDED, sealed).ok()?)).ok()
}

impl Editor<'_, '_, '_> {
    /// Moves the user to a random key, if the team's level allows that.
    pub(super) fn renew_with(&mut self, phrase: &Phrase) -> Result<()> {
        if self.view().level() == Level::FIRST {
            return Ok(());
        }
        let last = phrase.last_key();
        self.renew(phrase.signing_key().sign(RecoveryKey(last.opening_key().public())), Some(&last))
    }

    fn renew(&mut self, recovery: Signed<RecoveryKey>, last: Option<&EpochKey>) -> Result<()> {
        let state = &self.writer.state;
        let own = state.roster.devices().filter(|device| device.user == state.author.user);
        let retired: Vec<_> = own.filter(|device| device.retired).map(|device| device.id).collect();
        let epoch = loop {
            let epoch = u16::from_le_bytes(random());
            if Renewal::is_epoch(epoch) && state.renewed.iter().all(|key| key.epoch != epoch) {
                break epoch;
            }
        };
        let (renewal, key) = Renewal::generate(epoch, recovery, last, &retired)?;
        self.keep_renewed(key)?;
        self.emit_team(TeamOp::Renew(Box::new(renewal)))
    }

    /// Keeps what a retirement needs of `phrase`: the renewed keys that this device lacks, and the
    /// `next` key of the chain.
    pub(super) fn keep_keys_of(&mut self, phrase: &Phrase, next: &EpochKey) -> Result<()> {
        let (last, state) = (phrase.last_key(), self.writer.state.clone());
        let lacking = state.unopened_renewals().map(|(_, renewal)| renewal);
        for key in lacking.filter_map(|renewal| RenewedKey::open_with_phrase(renewal, &last)) {
            self.keep_renewed(key)?;
        }
        self.hand_to_self(next.epoch(), |own| seal_chained(next, own))
    }

    fn keep_renewed(&mut self, key: RenewedKey) -> Result<()> {
        Arc::make_mut(&mut self.writer.state.renewed).push(key.clone());
        self.hand_to_self(key.epoch, |own| key.seal_to(own))
    }

    /// A crash can end an edit after any of its entries. So a new key goes into the log before the
    /// entry that has the team seal to it, or no device might have it.
    fn hand_to_self(
        &mut self,
        epoch: u16,
        seal: impl FnOnce(SealingKey) -> Result<ByteBuf>,
    ) -> Result<()> {
        let me = &self.writer.state.identity;
        let (device, sealed) = (me.device(), seal(me.certificate.sealing)?);
        self.emit_team(TeamOp::HandKey { device, epoch, sealed })
    }

    /// Renews the user's key again if a retirement on another edge has exposed it, and seals the
    /// keys that this device has to the user's devices that may lack them, itself included.
    pub(super) fn tend_user_key(&mut self) -> Result<()> {
        let state = self.writer.state.clone();
        let (roster, user) = (&state.roster, state.author.user);
        if !roster.is_current(state.author) {
            return Ok(());
        }
        let own = || roster.devices().filter(|device| device.user == user);
        if own().any(|device| device.holds_current_key) {
            let by_user = state.events.iter().filter(|event| event.context.author.user == user);
            if let Some(earlier) = by_user.filter_map(|event| event.renewal()).next_back() {
                self.renew(earlier.recovery.clone(), None)?;
            }
        }
        let (chained, renewed) = (&state.identity.user_key, self.writer.state.renewed.clone());
        let is_current = roster.member(user).is_some_and(|member| member.epoch == chained.epoch());
        for device in own().filter(|device| !device.retired) {
            let lacks = |epoch| device.handed.iter().all(|(handed, _)| *handed != epoch);
            let mut keys = Vec::new();
            if chained.epoch() > 0 && is_current && lacks(chained.epoch()) {
                let sealed = seal_chained(chained, device.sealing);
                keys.extend(sealed.map(|sealed| (chained.epoch(), sealed)));
            }
            for key in renewed.iter().filter(|key| lacks(key.epoch)) {
                keys.extend(key.seal_to(device.sealing).map(|sealed| (key.epoch, sealed)));
            }
            for (epoch, sealed) in keys {
                self.emit_team(TeamOp::HandKey { device: device.id, epoch, sealed })?;
            }
        }
        Ok(())
    }

    /// Has a recovered device forget its user's last key, and keep what it needs in its place.
    pub(crate) fn finish_recovery(&mut self) -> Result<()> {
        let before = self.writer.state.identity.clone();
        self.writer.update_identity(true);
        if before.team().is_some() || self.view().is_recovering() {
            return Ok(());
        }
        self.hand_to_self(PATH_EPOCH, |_| seal_path(&before))?;
        self.tend_user_key()
    }
}
