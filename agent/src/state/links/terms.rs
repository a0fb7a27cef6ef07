//! The limits on one way to a peer, in the form that its two ends tell each other.

use std::time::Duration;

use packmule_bundle::Priority;
use packmule_vault::placement::Cost;
use serde::{Deserialize, Serialize};

use crate::api::Rate;

/// The least and the most time between two contacts that nothing has called for.
pub(super) const CHECK_IN: (u32, u32) = (2 * 3600, 3 * 86_400);
/// Four full packets, which keeps a link busy.
pub(super) const MIN_IN_FLIGHT: u64 = 5000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Terms {
    /// `None` if nobody has described the link.
    pub(super) cost: Option<Cost>,
    /// Bits a second, in each direction.
    pub(crate) rate: Option<u64>,
    /// The lowest priority that may cross.
    pub(crate) least: Priority,
    /// The most bytes that may be on their way. A receiver cannot stop those, so its budget keeps
    /// room for them.
    pub(crate) in_flight: Option<u64>,
    /// Set on a metered link: the seconds for which it stays hung up if nothing calls for it.
    pub(super) check_in_s: Option<u32>,
}

impl Terms {
    /// Those of a link that nobody has described.
    pub(crate) const FREE: Self =
        Self { cost: None, rate: None, least: Priority::Bulk, in_flight: None, check_in_s: None };

    /// The stricter of the two in each respect.
    pub(super) fn and(self, other: Self) -> Self {
        let lower = |a: Option<u64>, b| a.into_iter().chain(b).min();
        Self {
            cost: self.cost.max(other.cost),
            rate: lower(self.rate, other.rate),
            least: self.least.max(other.least),
            in_flight: lower(self.in_flight, other.in_flight),
            check_in_s: self.check_in_s.max(other.check_in_s),
        }
    }

    /// What a peer has told, kept to values that a contact works with.
    pub(super) fn bounded(self) -> Self {
        Self {
            rate: self.rate.map(|bits| bits.max(Rate::LOWEST)),
            in_flight: self.in_flight.map(|bytes| bytes.max(MIN_IN_FLIGHT)),
            check_in_s: self.check_in_s.map(|seconds| seconds.clamp(CHECK_IN.0, CHECK_IN.1)),
            ..self
        }
    }

    pub(crate) fn cost(self) -> Cost {
        self.cost.unwrap_or_default()
    }

    /// Whether it hangs up when it is idle.
    pub(crate) fn is_metered(self) -> bool {
        self.check_in_s.is_some()
    }

    /// For how long it then stays hung up, if nothing calls for it.
    pub(crate) fn check_in(self) -> Option<Duration> {
        self.check_in_s.map(|seconds| Duration::from_secs(seconds.into()))
    }
}
