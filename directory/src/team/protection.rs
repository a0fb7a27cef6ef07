//! Keys at rest: an identity whose secrets are sealed under a passphrase.
//!
//! Only the device's signing key stays in the clear, so that a locked device can still make contacts
//! and sign receipts. The device's seed is sealed too, because the log holds user keys that were
//! handed to it.

use argon2::{Algorithm, Argon2, Params, Version};
use packmule_bundle::{EpochKey, Format, Key, OpeningKey, Phrase, SealingKey, SigningKey, random};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::Identity;
use crate::{Error, db::encode, error::Result};

const CONTEXT: &[u8] = b"keys at rest";
/// Argon2id's memory in KiB, and its passes: the second recommendation of RFC 9106.
const COST: (u32, u32) = (64 << 10, 3);
/// The highest cost that a file may ask for.
const MAX_COST: (u32, u32) = (1 << 20, 64);
const LANES: u32 = 4;
/// In characters.
const LENGTH: std::ops::RangeInclusive<usize> = 1..=1024;

/// How an identity's secrets are sealed on the disk.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Protection {
    pub(super) signing: Key,
    salt: [u8; 16],
    cost: (u32, u32),
    /// Made from the passphrase. With it, a new user key can be sealed without asking for that.
    sealing: SealingKey,
    for_passphrase: ByteBuf,
    /// The same secrets, sealed to the user key of this epoch, which the recovery phrase gives.
    for_phrase: (u16, ByteBuf),
    /// Whether the identity has blanks in place of its secrets.
    #[serde(skip)]
    is_locked: bool,
}

/// The content of the identity's file when there is a passphrase.
#[derive(Serialize, Deserialize)]
pub(crate) struct Protected(Identity, Protection);

impl Format for Protected {
    const NAME: &'static str = Identity::NAME;
    /// The top bit marks the passphrase. A release that knows of none refuses the home as too new.
    const VERSION: u8 = 0x80 | Identity::VERSION;
    const LIMIT: usize = 2 * Identity::LIMIT;
}

impl From<Protected> for Identity {
    fn from(Protected(identity, protection): Protected) -> Self {
        Self { protection: Some(Protection { is_locked: true, ..protection }), ..identity }
    }
}

fn stretch(passphrase: &str, salt: &[u8], (memory, passes): (u32, u32)) -> Result<OpeningKey> {
    let unusable = |why| Error::Invalid(format!("the passphrase cannot be used: {why}"));
    if memory > MAX_COST.0 || passes > MAX_COST.1 {
        return Err(unusable("its cost is over the limit".into()));
    }
    // One text can be typed in several Unicode forms, which differ between keyboards.
    let text = Zeroizing::new(passphrase.trim().nfkc().collect::<String>());
    let mut seed = Zeroizing::new([0; 32]);
    Params::new(memory, passes, LANES, None)
        .map(|params| Argon2::new(Algorithm::Argon2id, Version::V0x13, params))
        .and_then(|argon2| argon2.hash_password_into(text.as_bytes(), salt, &mut *seed))
        .map_err(|error| unusable(error.to_string()))?;
    Ok(OpeningKey::from_seed(&Key::from_slice(&*seed)?))
}

/// What a passphrase gives. Making it takes 64 MiB and a fraction of a second, on purpose.
pub struct Passphrase {
    salt: [u8; 16],
    sealing: SealingKey,
}

impl Passphrase {
    /// Stretches `text` with a new salt. Spaces at its ends do not count.
    pub fn new(text: &str) -> Result<Self> {
        if !LENGTH.contains(&text.trim().chars().count()) {
            let most = LENGTH.end();
            return Err(Error::Invalid(format!("a passphrase has 1 to {most} characters")));
        }
        let salt = random();
        Ok(Self { salt, sealing: stretch(text, &salt, COST)?.public() })
    }

    /// One that no text gives, and that costs nothing to make.
    pub(crate) fn sample() -> Self {
        Self { salt: [0; 16], sealing: OpeningKey::from_seed(&Key::generate()).public() }
    }
}

impl Identity {
    /// Whether its secrets are sealed under a passphrase on the disk.
    pub fn has_passphrase(&self) -> bool {
        self.protection.is_some()
    }

    /// Whether it lacks its secrets. It then signs as the device, and opens nothing.
    pub fn is_locked(&self) -> bool {
        self.protection.as_ref().is_some_and(|protection| protection.is_locked)
    }

    /// The same with a new passphrase, or with none. [`save`](Self::save) makes that last.
    pub fn with_passphrase(&self, passphrase: Option<&Passphrase>) -> Result<Self> {
        if self.is_locked() {
            return Err(Error::Locked);
        } else if passphrase.is_some() && self.team().is_none() {
            // It has yet to forget its user's future keys, which it cannot do while it is locked.
            let why = "this device has not met its team yet; set a passphrase once it has";
            return Err(Error::NotYet(why.into()));
        }
        let protection = passphrase.map(|new| self.protect(new.salt, COST, new.sealing));
        Ok(Self { protection: protection.transpose()?, ..self.clone() })
    }

    /// The same with its secrets, given the passphrase or the user's recovery phrase.
    pub fn unlocked(&self, typed: &str) -> Result<Self> {
        let Some(protection) = self.protection.clone().filter(|it| it.is_locked) else {
            return Ok(self.clone());
        };
        let (epoch, sealed) = &protection.for_phrase;
        let by_phrase = Phrase::parse(typed).ok().and_then(|phrase| phrase.last_key().at(*epoch));
        let plain = match by_phrase.and_then(|key| key.opening_key().open(CONTEXT, sealed).ok()) {
            Some(plain) => Ok(plain),
            None => stretch(typed, &protection.salt, protection.cost)?
                .open(CONTEXT, &protection.for_passphrase),
        };
        let secrets = plain.ok().map(Zeroizing::new).and_then(|it| postcard::from_bytes(&it).ok());
        let (seed, user_key): (Key, EpochKey) = secrets.ok_or_else(|| {
            Error::Denied(
                "that is not this device's passphrase; if it is forgotten, give the 24 words of your recovery phrase in its place".into(),
            )
        })?;
        let protection = Some(Protection { is_locked: false, ..protection });
        Ok(Self { seed, user_key, protection, ..self.clone() })
    }

    /// The same with the secrets of `opened`, which was unlocked from an earlier state of it.
    pub(crate) fn with_secrets_of(&self, opened: Self) -> Self {
        let Self { seed, user_key, protection, .. } = opened;
        Self { seed, user_key, protection, ..self.clone() }
    }

    /// What is stored of it, if it has a passphrase.
    pub(crate) fn protected(&self) -> Result<Option<Protected>> {
        let protection = match &self.protection {
            None => return Ok(None),
            Some(protection) if protection.is_locked => protection.clone(),
            Some(Protection { salt, cost, sealing, .. }) => self.protect(*salt, *cost, *sealing)?,
        };
        // Random keys open nothing, and one of epoch 0 is never handed to another device.
        let last = Phrase::generate().last_key();
        let (seed, user_key) = (Key::generate(), last.at(0).unwrap_or(last));
        Ok(Some(Protected(Self { seed, user_key, ..self.clone() }, protection)))
    }

    fn protect(&self, salt: [u8; 16], cost: (u32, u32), sealing: SealingKey) -> Result<Protection> {
        let secrets = Zeroizing::new(encode(&(&self.seed, &self.user_key)));
        let user = self.user_key.opening_key().public();
        Ok(Protection {
            signing: SigningKey::secret(&self.seed),
            salt,
            cost,
            sealing,
            for_passphrase: sealing.seal(CONTEXT, &secrets)?.into(),
            for_phrase: (self.user_key.epoch(), user.seal(CONTEXT, &secrets)?.into()),
            is_locked: false,
        })
    }
}
