//! The team's format level.

use serde::{Deserialize, Serialize};

use super::Named;

/// Which formats the team uses, and the devices that need a later release.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FormatLevel {
    /// The team's level. It never goes down.
    pub level: u8,
    /// The highest level that this device can work at.
    pub newest: u8,
    /// The devices that keep the team below `newest`, as they have not reported that they can work
    /// at it.
    pub waits_for: Vec<Named>,
    /// The devices whose release does not know the team's level. They may not show every change.
    /// While one of them can write files, no space is freed.
    pub behind: Vec<Named>,
}

/// Asks for the team's format level.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct UpgradeRequest {
    /// Raise it first, without waiting for any device.
    pub(crate) force: bool,
}
