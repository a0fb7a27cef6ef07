//! Links that the user has described: what they cost, and what may cross them.

mod units;

use std::str::FromStr;

pub use packmule_vault::placement::LinkKind;
use serde::{Deserialize, Serialize};

pub use self::units::{Budget, Rate, Subnet};
use super::{Error, Priority, Result};

/// What a link is, and its limits. Start from the default, and set exactly one of `peer`,
/// `interface`, `subnet` and `bucket`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LinkSettings {
    /// All traffic with this host, or with one of its ports.
    pub peer: Option<String>,
    /// All traffic through this network interface.
    pub interface: Option<String>,
    /// All traffic with these addresses.
    pub subnet: Option<Subnet>,
    /// A base station's traffic with its bucket.
    pub bucket: bool,
    /// What it is made of. By default it costs as much as Wi-Fi.
    pub kind: Option<LinkKind>,
    /// The most that is sent in each direction.
    pub rate: Option<Rate>,
    /// The most that crosses it, in both directions together.
    pub budget: Option<Budget>,
    /// What may cross it.
    pub carry: Carry,
}

/// Which priorities a link carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", try_from = "String")]
#[non_exhaustive]
pub enum Carry {
    /// Only what is urgent.
    Urgent,
    /// All but bulk.
    Normal,
    /// Everything.
    #[default]
    All,
}

impl Carry {
    /// The lowest priority that crosses.
    pub fn least(self) -> Priority {
        match self {
            Self::Urgent => Priority::Urgent,
            Self::Normal => Priority::Normal,
            Self::All => Priority::Bulk,
        }
    }
}

impl FromStr for Carry {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().to_ascii_lowercase().as_str() {
            "urgent" => Ok(Self::Urgent),
            "normal" => Ok(Self::Normal),
            "all" => Ok(Self::All),
            _ => Err(Error::invalid("a link carries urgent, normal or all")),
        }
    }
}

impl TryFrom<String> for Carry {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

/// A link, and what has crossed it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Link {
    /// What the user calls it.
    pub name: String,
    /// How it is described.
    pub settings: LinkSettings,
    /// Whether that description stands in `config.toml`.
    pub in_config: bool,
    /// Whether the user has paused it.
    pub paused: bool,
    /// What it can be used for now.
    pub state: LinkState,
    /// The bytes sent since it was first described, with all headers.
    pub sent: u64,
    /// The bytes received in that time.
    pub received: u64,
    /// What the last period has left of the budget, if it has one.
    pub budget_left: Option<u64>,
}

/// What a link can be used for now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LinkState {
    /// For all that it is set to carry.
    Open,
    /// The rest of its budget is kept for urgent data.
    Reserve,
    /// For nothing, until some of its budget comes back.
    Spent,
    /// For nothing, until it is resumed.
    Paused,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LinkRequest {
    pub(crate) name: String,
    #[serde(default)]
    pub(crate) settings: LinkSettings,
}
