//! Guardians: Shamir shares of a user's recovery secret, each sealed to another user.
//!
//! A released share is sealed to one [`Rescue`] and handed over as text, since the device that
//! needs it has no certificate yet and so can make no contact.

use std::collections::BTreeMap;

use blahaj::{Share, Sharks};
use packmule_bundle::{Format, Hash, Key, OpeningKey, Phrase, SealingKey, UserId};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use zeroize::Zeroizing;

use super::{
    Roster,
    token::{from_text, to_text},
};
use crate::{Error, View, error::Result};

const MAX_GUARDIANS: usize = 32;
const KEPT: &[u8] = b"guardian share";
const RELEASED: &[u8] = b"released share";
const CODE_PREFIX: &str = "rescue";
const SHARE_PREFIX: &str = "share";

/// Signed by the user whose secret it splits.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Guardians {
    pub(crate) at: Hash,
    threshold: u8,
    /// Each guardian, the epoch of their key, and their share.
    shares: Vec<(UserId, u16, ByteBuf)>,
}

impl Guardians {
    pub(crate) fn split(
        phrase: &Phrase,
        threshold: u8,
        users: &[UserId],
        roster: &Roster,
        at: Hash,
    ) -> Result<Self> {
        if users.len() > MAX_GUARDIANS || !(1..=users.len()).contains(&threshold.into()) {
            return Err(Error::Invalid(format!(
                "a threshold of {threshold} does not fit {} guardians; name up to {MAX_GUARDIANS}, and at least as many as the threshold",
                users.len()
            )));
        }
        let shares = users.iter().zip(Sharks(threshold).dealer(phrase.secret().expose())).map(
            |(&user, share)| {
                let guardian =
                    roster.file_user(user).filter(|_| user != phrase.user()).ok_or_else(|| {
                        Error::Invalid(format!(
                            "{} cannot be a guardian; choose other members of the team",
                            roster.user_name(user)
                        ))
                    })?;
                let (epoch, sealing) = guardian.current_key().ok_or_else(|| {
                    Error::NotYet(format!(
                        "{} has lost a device, and can be a guardian once another device of theirs has been in touch",
                        guardian.name
                    ))
                })?;
                let sealed = sealing.seal(KEPT, &Zeroizing::new(Vec::from(&share)))?;
                Ok((user, epoch, sealed.into()))
            },
        );
        Ok(Self { at, threshold, shares: shares.collect::<Result<_>>()? })
    }
}

#[derive(Serialize, Deserialize)]
struct Code(SealingKey);

impl Format for Code {
    const NAME: &'static str = "rescue code";
    const LIMIT: usize = 64;
}

#[derive(Serialize, Deserialize)]
struct Released {
    user: UserId,
    /// Tells shares of an older split apart.
    split: [u8; 8],
    threshold: u8,
    sealed: ByteBuf,
}

impl Format for Released {
    const NAME: &'static str = "guardian's share";
    const LIMIT: usize = 256;
}

impl View<'_> {
    /// How many guardians it takes to restore `user`, and who they are.
    pub fn guardians(&self, user: UserId) -> Option<(u8, Vec<UserId>)> {
        let guardians = self.roster().member(user)?.guardians.as_ref()?;
        Some((guardians.threshold, guardians.shares.iter().map(|share| share.0).collect()))
    }

    /// This user's share of the secret of `user`, for the one new device that showed `code`.
    pub fn release_share(&self, user: UserId, code: &str) -> Result<String> {
        let Code(device) = from_text(CODE_PREFIX, code)?;
        let not_guardian = || {
            Error::Denied(format!("you are not a guardian of {}", self.roster().user_name(user)))
        };
        let guardians = self
            .roster()
            .member(user)
            .and_then(|member| member.guardians.as_ref())
            .ok_or_else(not_guardian)?;
        let (_, epoch, sealed) =
            guardians.shares.iter().find(|share| share.0 == self.me()).ok_or_else(not_guardian)?;
        let share = self.open_as_user(*epoch, KEPT, sealed).ok_or_else(|| {
            Error::NotYet(
                "this device has yet to get your current key from another of yours".into(),
            )
        })?;
        let share = Zeroizing::new(share);
        let sealed = device.seal(RELEASED, &share)?.into();
        let split = guardians.digest().prefix();
        Ok(to_text(SHARE_PREFIX, &Released { user, split, threshold: guardians.threshold, sealed }))
    }
}

/// A new device that waits for shares from guardians.
#[derive(Serialize, Deserialize)]
pub struct Rescue(Key);

impl Format for Rescue {
    const NAME: &'static str = "rescue key";
    const LIMIT: usize = 64;
}

impl Rescue {
    /// Starts a rescue. Keep it, encoded, until the shares are in.
    pub fn generate() -> Self {
        Self(Key::generate())
    }

    /// What to give the guardians. It is no secret, but they must be sure whose it is.
    pub fn code(&self) -> String {
        to_text(CODE_PREFIX, &Code(OpeningKey::from_seed(&self.0).public()))
    }

    /// The phrase, from `text` that holds enough released shares, each starting a word.
    pub fn combine(&self, text: &str) -> Result<Phrase> {
        let mut texts: Vec<String> = Vec::new();
        for word in text.split(|c: char| !c.is_alphanumeric()) {
            match texts.last_mut() {
                // A share that a mail program broke into lines goes on until it is whole.
                Some(last)
                    if from_text::<Released>(SHARE_PREFIX, last).is_err() && !is_share(word) =>
                {
                    last.push_str(word)
                }
                _ if is_share(word) => texts.push(word.into()),
                _ => {}
            }
        }
        let (key, mut shares, mut first) = (OpeningKey::from_seed(&self.0), BTreeMap::new(), None);
        for text in texts {
            let released: Released = from_text(SHARE_PREFIX, &text)?;
            let about = (released.user, released.split, released.threshold);
            if *first.get_or_insert(about) != about {
                return Err(Error::Invalid(
                    "these shares are of different users, or of an older set of guardians".into(),
                ));
            }
            let bytes = key.open(RELEASED, &released.sealed).map(Zeroizing::new);
            let bytes = bytes.map_err(|_| {
                Error::Invalid("a share was released for another device's rescue code".into())
            })?;
            let share = Share::try_from(&bytes[..])
                .map_err(|_| packmule_bundle::Error::Malformed(Released::NAME))?;
            shares.insert(bytes[0], share);
        }
        let (user, _, threshold) =
            first.ok_or_else(|| Error::Invalid("no guardian's share was given".into()))?;
        if shares.len() < threshold.into() {
            return Err(Error::Invalid(format!(
                "it takes the shares of {threshold} guardians, and this is {}",
                shares.len()
            )));
        }
        let secret = Sharks(threshold).recover(shares.values()).map(Zeroizing::new).ok();
        let phrase =
            secret.and_then(|secret| Key::from_slice(&secret).ok()).map(Phrase::from_secret);
        let phrase = phrase.filter(|phrase| phrase.user() == user);
        phrase.ok_or_else(|| {
            Error::Invalid(
                "these shares do not make the user's secret; one of them is wrong".into(),
            )
        })
    }
}

fn is_share(word: &str) -> bool {
    word.len() > 2 * SHARE_PREFIX.len() && word.to_lowercase().starts_with(SHARE_PREFIX)
}
