//! What a pack's writer asked for. Each layout carries it, so that repair keeps to it.

use std::time::Duration;

use packmule_bundle::Format;
use packmule_vault::placement::Policy;
use serde::{Deserialize, Serialize};

use crate::api::{Result, Storage};

/// Long enough for a mule's round trip. When it runs out, custody sends again.
pub(crate) const DEFAULT_TTL: Duration = Duration::from_secs(72 * 3600);

/// Only files with equal terms share a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub(crate) policy: Policy,
    /// Of the bundles that carry its fragments.
    pub(crate) ttl: Duration,
}

impl Format for Terms {
    const NAME: &'static str = "storage policy";
    const LIMIT: usize = 256;
}

impl Default for Terms {
    fn default() -> Self {
        Self { policy: Policy::default(), ttl: DEFAULT_TTL }
    }
}

impl Terms {
    pub(crate) fn new(storage: &Storage) -> Result<Self> {
        Ok(Self { policy: storage.policy()?, ttl: storage.ttl_s.map_or(DEFAULT_TTL, Into::into) })
    }
}
