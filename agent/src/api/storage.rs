//! How data is to be stored, and what the chooser makes of that.

use packmule_vault::placement::{Policy, PolicyError};
use serde::{Deserialize, Serialize};

use super::{DeviceId, Error, Priority, Result, Seconds};

/// A storage policy. What is left out is the chooser's to decide.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Storage {
    /// A fixed code, as `K/N`.
    pub code: Option<String>,
    /// How much safety matters against space, from 0 to 1.
    pub importance: Option<f64>,
    /// How long it must stay readable with nobody charging a battery.
    pub lifetime_s: Option<Seconds>,
    /// A floor on the chance that it can be read, from 0 to 1.
    pub reliability: Option<f64>,
    /// How long a fragment travels before it is sent afresh.
    pub ttl_s: Option<Seconds>,
    /// How soon its bundles go when others wait too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<Priority>,
}

impl Storage {
    /// Refuses what no team could do, such as a code with k above n.
    pub fn check(&self) -> Result<()> {
        self.policy().map(drop)
    }

    pub(crate) fn policy(&self) -> Result<Policy> {
        if self.ttl_s == Some(Seconds::default()) {
            return Err(Error::invalid(
                "with a --ttl of zero it would expire at once; give a longer time",
            ));
        }
        let build = || {
            let mut policy = Policy::default();
            if let Some(code) = &self.code {
                policy = policy.with_code(code.parse()?);
            }
            if let Some(importance) = self.importance {
                policy = policy.with_importance(importance)?;
            }
            if let Some(lifetime) = self.lifetime_s {
                policy = policy.with_lifetime(lifetime.into())?;
            }
            self.reliability.map_or(Ok(policy), |floor| policy.with_reliability(floor))
        };
        build().map_err(|error: PolicyError| Error::invalid(error.to_string()))
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PlanRequest {
    pub(crate) size: u64,
    #[serde(default)]
    pub(crate) storage: Storage,
}

/// What the chooser would do now.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    /// Fragments needed to read.
    pub k: u8,
    /// Fragments stored.
    pub n: usize,
    /// The holder of each fragment. A device may appear more than once.
    pub devices: Vec<DeviceId>,
    /// Their names, in the same order.
    pub names: Vec<String>,
    /// The chance that it can still be read at the end of its lifetime.
    pub availability: f64,
    /// The time from now for which `availability` is worked out.
    #[serde(default)]
    pub lifetime_s: u64,
    /// How many devices, whichever they are, could be lost.
    pub tolerates: usize,
    /// The demands that it does not meet.
    pub shortfalls: Vec<String>,
    /// The reasons, in words.
    pub why: Vec<String>,
}
