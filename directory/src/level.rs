//! Format levels, which let a team upgrade its devices one at a time.
//!
//! An entry's level is the highest that it, or any entry that it had seen, declares. That follows
//! from the entry's hash alone, so it is the same on every replica and no later entry changes it.
//! A new rule of the fold applies where `context.level` is high enough.
//!
//! A device says two things, each in a form chosen for what the first release does with it:
//!
//! | statement | form | the first release |
//! |---|---|---|
//! | "I can work at this level" | [`Record::Supports`] | relays it and ignores it |
//! | "I work at this level" | [`Op::Level`] | relays it, tells its user to upgrade, and frees no space |
//!
//! The first declaration of a level is the team's rise. Every device repeats it before its own
//! first change at that level, so that the warning outlasts the retirement of any one of them.

use std::fmt;

use packmule_bundle::DeviceId;
use serde::{Deserialize, Serialize};

#[cfg(doc)]
use crate::{Record, log::Op};
use crate::{
    View,
    error::Result,
    log::Tip,
    tables::{DECLARED, SUPPORTED},
};

/// Which formats and rules a team uses. It never goes down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Level(pub(crate) u8);

impl Level {
    /// That of the first release, which knows nothing of levels.
    pub const FIRST: Self = Self(1);
    /// The highest that this release can work at.
    pub const NEWEST: Self = Self(2);

    /// 1 for the first level, and so on.
    pub fn number(self) -> u8 {
        self.0
    }
}

impl Default for Level {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl View<'_> {
    /// The team's format level, as far as this release can follow it.
    pub fn level(&self) -> Level {
        self.state.frontier.level
    }

    /// The devices that keep the team below [`Level::NEWEST`]: they have not reported that they can
    /// work at it.
    pub fn holding_back_level(&self) -> Result<Vec<DeviceId>> {
        self.active_devices_where(|device| {
            Ok(self.level() < Level::NEWEST && self.supported_by(device)? < Level::NEWEST)
        })
    }

    /// The devices whose release does not know the team's level. One that has not been heard from
    /// at all is left out.
    pub fn behind_level(&self) -> Result<Vec<DeviceId>> {
        self.active_devices_where(|device| {
            for tip in self.state.frontier.chains.iter().filter(|tip| tip.author.device == device) {
                let has_risen_without_it = self.supported_by(device)? < self.level();
                if has_risen_without_it || !self.knows_own_level(tip)? {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }

    /// Whether the author of `tip` had declared the level of that entry. If not, it runs an earlier
    /// release, and may have folded what it had seen in another way.
    pub(crate) fn knows_own_level(&self, tip: &Tip) -> Result<bool> {
        let device = tip.author.device;
        Ok(device == self.device() || self.meta(tip.id)?.level <= self.declared_by(device)?)
    }

    pub(crate) fn supported_by(&self, device: DeviceId) -> Result<Level> {
        Ok(self.rows.get(&SUPPORTED, &device)?.unwrap_or_default().max(Level::FIRST))
    }

    pub(crate) fn declared_by(&self, device: DeviceId) -> Result<Level> {
        Ok(self.rows.get(&DECLARED, &device)?.unwrap_or_default().max(Level::FIRST))
    }

    pub(crate) fn active_devices_where(
        &self,
        holds: impl Fn(DeviceId) -> Result<bool>,
    ) -> Result<Vec<DeviceId>> {
        let mut found = Vec::new();
        for device in self.roster().devices().filter(|device| !device.retired) {
            found.extend(holds(device.id)?.then_some(device.id));
        }
        Ok(found)
    }
}
