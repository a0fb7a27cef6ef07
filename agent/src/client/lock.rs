//! The passphrase.

use super::Client;
use crate::api::{Lock, PassphraseRequest, Result, Secret};

fn request(passphrase: &str) -> PassphraseRequest {
    PassphraseRequest { passphrase: Secret(passphrase.to_owned().into()) }
}

impl Client {
    /// Seals the keys on the disk under `passphrase`, in place of any earlier one. The agent must be
    /// unlocked, and stays so until [`lock`](Self::lock) or its next start.
    pub async fn set_passphrase(&self, passphrase: &str) -> Result<Lock> {
        self.call("/v1/passphrase/set", &request(passphrase)).await
    }

    /// Stores the keys in the clear again. The agent must be unlocked.
    pub async fn remove_passphrase(&self) -> Result<Lock> {
        self.call("/v1/passphrase/remove", &()).await
    }

    /// Makes the agent forget the keys. Calls that need them then fail with `Denied`.
    pub async fn lock(&self) -> Result<Lock> {
        self.call("/v1/lock", &()).await
    }

    /// Gives the agent its keys, with the passphrase or the user's recovery phrase.
    pub async fn unlock(&self, passphrase: &str) -> Result<Lock> {
        self.call("/v1/unlock", &request(passphrase)).await
    }
}
