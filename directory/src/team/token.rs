//! Invitations, and other things that people copy and paste.

use std::{fmt, net::SocketAddr, str::FromStr};

use data_encoding::BASE32_NOPAD;
use packmule_bundle::{Format, Hash, Key, Signed};
use serde::{Deserialize, Serialize};

use super::{Invitation, Role};
use crate::{Error, error::Result};

const PREFIX: &str = "mule";

/// An invitation with its secret. Whoever has it can join.
#[derive(Serialize, Deserialize)]
pub struct Token {
    pub(crate) invitation: Signed<Invitation>,
    pub(crate) secret: Key,
    pub(crate) addresses: Vec<SocketAddr>,
}

impl Format for Token {
    const NAME: &'static str = "invitation token";
    const LIMIT: usize = 1024;
}

impl Token {
    /// The role that it offers.
    pub fn role(&self) -> Role {
        self.invitation.role
    }

    /// When it stops working, in milliseconds since 1970.
    pub fn expires(&self) -> Option<i64> {
        self.invitation.expires
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&to_text(PREFIX, self))
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        from_text(PREFIX, text)
    }
}

/// Letters and digits only, so that a double click selects it and case does not matter.
pub(super) fn to_text(prefix: &str, value: &impl Format) -> String {
    let mut bytes = value.encode();
    bytes.extend(Hash::of(&bytes).prefix::<4>());
    format!("{prefix}{}", BASE32_NOPAD.encode(&bytes).to_lowercase())
}

/// Reads the above through the quotes and line breaks that mail and chat programs add.
pub(super) fn from_text<T: Format>(prefix: &str, text: &str) -> Result<T> {
    let wrong = || {
        Error::Invalid(format!("this is not a whole {}; copy it again from start to end", T::NAME))
    };
    if text.len() > 4 * T::LIMIT {
        return Err(packmule_bundle::Error::TooLarge { what: T::NAME, limit: T::LIMIT }.into());
    }
    let text: String =
        text.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_uppercase();
    let body = text.strip_prefix(&prefix.to_uppercase()).ok_or_else(wrong)?;
    let bytes = BASE32_NOPAD.decode(body.as_bytes()).map_err(|_| wrong())?;
    match bytes.split_last_chunk::<4>() {
        Some((bytes, check)) if *check == Hash::of(bytes).prefix() => Ok(T::decode(bytes)?),
        _ => Err(wrong()),
    }
}
