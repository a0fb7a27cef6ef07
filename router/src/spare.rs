//! How many copies a bundle can have, going by what the team has to spare.

use packmule_bundle::Priority;

use crate::Config;

/// A larger share costs more transfers for each delivery than copies for chosen devices do later.
const SHARE_OF_TEAM: f32 = 0.2;
/// Beyond this many copies, more of them add transfers and hardly any deliveries.
const MOST_COPIES: f32 = 64.0;
/// How much the last contact counts in [`Strain`].
const WEIGHT: f32 = 0.125;
/// One contact that fell short keeps it above this for the next ten.
const HIGH: f32 = 0.03;

/// The share of recent contacts that lacked the time or the room for what was offered.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Strain(f32);

impl Strain {
    pub(crate) fn note(&mut self, was_short: bool) {
        self.0 += WEIGHT * (f32::from(was_short) - self.0);
    }

    /// Whether further copies would mostly take the place of other bundles.
    pub(crate) fn is_high(self) -> bool {
        self.0 > HIGH
    }
}

/// The copies for a new bundle in a team of `devices`, when nothing is short.
pub(crate) fn copies(config: &Config, devices: usize, priority: Priority) -> u16 {
    let weight = match priority {
        Priority::Urgent => 2.0,
        Priority::Normal => 1.0,
        Priority::Bulk => 0.5,
    };
    config.copies.max((weight * SHARE_OF_TEAM * devices as f32).min(MOST_COPIES) as u16)
}
