//! Locking and unlocking a directory that is open.

use std::sync::Arc;

use packmule_env::sync::lock;

use super::Directory;
use crate::{Error, Identity, Passphrase, View, error::Result, team::RenewedKey};

impl Directory {
    /// This device's identity now. This does not touch the disk.
    pub fn identity(&self) -> Arc<Identity> {
        lock(&self.current).0.identity.clone()
    }

    /// Seals the device's secrets on the disk under `passphrase`, or with `None` stores them in the
    /// clear. The directory must be unlocked, and stays so.
    pub fn set_passphrase(&self, passphrase: Option<&Passphrase>) -> Result<()> {
        self.write(|writer| {
            writer.state.identity = Arc::new(writer.state.identity.with_passphrase(passphrase)?);
            Ok(())
        })
    }

    /// Forgets the secrets. From then on, whatever needs a key fails with [`Error::Locked`].
    pub fn lock(&self) -> Result<()> {
        let _writing = lock(&self.writing);
        let protected = self.identity().protected()?.ok_or_else(|| {
            Error::Invalid(
                "this device has no passphrase; `packmule passphrase set` gives it one".into(),
            )
        })?;
        self.replace_identity(protected.into());
        self.keyring.clear();
        Ok(())
    }

    /// Opens the secrets with the passphrase, or with the user's recovery phrase.
    pub fn unlock(&self, typed: &str) -> Result<()> {
        // Entries are still taken in while the passphrase is being stretched.
        let opened = self.identity().unlocked(typed)?;
        {
            let _writing = lock(&self.writing);
            let now = self.identity();
            if now.is_locked() && opened.has_passphrase() {
                self.replace_identity(now.with_secrets_of(opened));
            }
        }
        // Keys may have been handed over, or asked for, meanwhile. On a full disk that can wait.
        let update = self.write(|writer| {
            writer.update_identity(false);
            Ok(())
        });
        if let Err(error) = update.and_then(|()| self.ingest(&[], false)) {
            tracing::warn!("cannot take in new keys yet: {error}");
        }
        Ok(())
    }

    /// Changes it in memory only, so that this works on a full disk.
    pub(super) fn replace_identity(&self, identity: Identity) {
        let mut current = lock(&self.current);
        let state = Arc::make_mut(&mut current.0);
        state.renewed = Arc::new(RenewedKey::open_new(&state.events, &identity, &[]));
        state.identity = Arc::new(identity);
    }
}

impl View<'_> {
    /// Fails with [`Error::Locked`] if this view has no keys.
    pub fn check_unlocked(&self) -> Result<()> {
        if self.state.identity.is_locked() { Err(Error::Locked) } else { Ok(()) }
    }
}
