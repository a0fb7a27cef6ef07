//! What it costs to move a byte over a link, as one number.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// What a link is made of.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LinkKind {
    /// A cable.
    Ethernet,
    /// Wi-Fi. A link that nobody has described counts as this.
    Wifi,
    /// A mobile network.
    Cellular,
    /// A narrow radio channel that others share.
    Radio,
    /// A satellite phone or terminal.
    Satellite,
}

impl LinkKind {
    const NAMES: [(Self, &str); 5] = [
        (Self::Ethernet, "ethernet"),
        (Self::Wifi, "wifi"),
        (Self::Cellular, "cellular"),
        (Self::Radio, "radio"),
        (Self::Satellite, "satellite"),
    ];

    /// Whether its bytes are usually paid for.
    pub fn is_metered(self) -> bool {
        matches!(self, Self::Cellular | Self::Satellite)
    }
}

impl FromStr for LinkKind {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().replace('-', "");
        let found = Self::NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(&text));
        found.map(|(kind, _)| *kind).ok_or("a link is ethernet, wifi, cellular, satellite or radio")
    }
}

impl fmt::Display for LinkKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(Self::NAMES.iter().find(|(kind, _)| kind == self).map_or("", |it| it.1))
    }
}

/// The cost of one link, in tenths of a Wi-Fi hop.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cost(u16);

impl Cost {
    const WIFI: Self = Self(10);
    /// A cellular radio draws four to six times the power of Wi-Fi.
    const CELLULAR: Self = Self(50);
    /// What a budget adds: more than any path through a camp's Wi-Fi.
    const BUDGET: u16 = 200;

    /// The cost of a link of this `kind`.
    pub fn new(kind: LinkKind, has_budget: bool) -> Self {
        let base = match kind {
            LinkKind::Ethernet => 5,
            LinkKind::Wifi => Self::WIFI.0,
            LinkKind::Cellular => Self::CELLULAR.0,
            LinkKind::Radio => 200,
            LinkKind::Satellite => 1000,
        };
        Self(base + if has_budget { Self::BUDGET } else { 0 })
    }

    /// Whether the link is worth avoiding even by storing on fewer devices.
    pub fn is_high(self) -> bool {
        self >= Self::CELLULAR
    }

    /// The number itself. It comes from gossip, and a path must never be free.
    pub fn tenths(self) -> u32 {
        self.0.max(1).into()
    }

    /// The same in whole Wi-Fi hops.
    pub(crate) fn hops(self) -> u32 {
        self.tenths().div_ceil(Self::WIFI.tenths())
    }
}

impl Default for Cost {
    fn default() -> Self {
        Self::WIFI
    }
}
