//! The passphrase, and whether the agent is locked.

use serde::{Deserialize, Serialize};

use super::Secret;

/// How this device's keys are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lock {
    /// Whether they are sealed under a passphrase on the disk.
    pub has_passphrase: bool,
    /// Whether the agent lacks them. It then holds, carries and repairs, and opens nothing.
    pub locked: bool,
}

impl Lock {
    pub(crate) fn of(identity: &packmule_directory::Identity) -> Self {
        Self { has_passphrase: identity.has_passphrase(), locked: identity.is_locked() }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PassphraseRequest {
    pub(crate) passphrase: Secret,
}
