//! What an operator may set.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::Error;

/// Whom a device gives copies to, besides the destination.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Strategy {
    /// Nobody.
    Direct,
    /// Half of them to each peer, until one is left: binary spray-and-wait.
    Spray,
    /// Devices that move or that meet the destination, judged by encounter history.
    #[default]
    Guided,
    /// Everybody, without counting.
    Epidemic,
}

impl Strategy {
    /// Every strategy, from the thriftiest to the most lavish.
    pub const ALL: &[Self] = &[Self::Direct, Self::Spray, Self::Guided, Self::Epidemic];

    /// The name that [`FromStr`] reads.
    pub fn name(self) -> &'static str {
        match self {
            Self::Direct => "direct",
            Self::Spray => "spray",
            Self::Guided => "guided",
            Self::Epidemic => "epidemic",
        }
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Strategy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let named = Self::ALL.iter().find(|strategy| strategy.name().eq_ignore_ascii_case(text));
        named.copied().ok_or(Error::UnknownStrategy)
    }
}

/// A router's settings. Start from the default and change fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// Whom copies go to.
    pub strategy: Strategy,
    /// How many copies a bundle made here starts with.
    pub copies: u16,
    /// Whether [`Strategy::Guided`] may use more than `copies` where there is enough to spare: in a
    /// large team, for carriers, and for a bundle that has waited long.
    pub adapts_copies: bool,
    /// The most bundles in the queue, whether in custody, carried or on their way in.
    pub max_bundles: usize,
    /// The most payload bytes carried for others.
    pub spool_bytes: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            strategy: Strategy::Guided,
            copies: 8,
            adapts_copies: false,
            max_bundles: 50_000,
            spool_bytes: 4 << 30,
        }
    }
}
