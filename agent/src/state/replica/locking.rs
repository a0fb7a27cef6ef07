//! Locking the replica, and the work that waits while it is locked.

use std::sync::Arc;

use packmule_directory::{Directory, Identity, Passphrase};

use super::Replica;
use crate::{
    api::{Lock, Result, Secret},
    state::tasks::blocking,
};

impl Replica {
    /// This device's identity now. This does not block.
    pub(crate) fn identity(&self) -> Arc<Identity> {
        self.0.directory.identity()
    }

    pub(crate) async fn set_passphrase(&self, text: Option<Secret>) -> Result<Lock> {
        self.change_lock(move |directory| {
            let passphrase = text.map(|text| Passphrase::new(&text.0)).transpose()?;
            directory.set_passphrase(passphrase.as_ref())
        })
        .await
    }

    pub(crate) async fn lock(&self) -> Result<Lock> {
        self.change_lock(Directory::lock).await
    }

    pub(crate) async fn unlock(&self, typed: Secret) -> Result<Lock> {
        self.change_lock(move |directory| directory.unlock(&typed.0)).await
    }

    async fn change_lock(
        &self,
        change: impl FnOnce(&Directory) -> Result<(), packmule_directory::Error> + Send + 'static,
    ) -> Result<Lock> {
        // One at a time, since stretching a passphrase takes 64 MiB.
        let (turn, replica) = (self.0.changing_lock.clone().lock_owned().await, self.clone());
        blocking(move || {
            let _turn = turn;
            replica.write(true, |directory| Ok(change(directory)?))?;
            let lock = Lock::of(&replica.identity());
            replica.0.locked.send_replace(lock.locked);
            Ok(lock)
        })
        .await
    }

    /// Waits until the replica is `locked`, or is not.
    pub(crate) async fn until_locked_is(&self, locked: bool) {
        _ = self.0.locked.subscribe().wait_for(|now| *now == locked).await;
    }

    /// Runs a `service` that needs keys. It is cancelled at each lock, and starts anew at each unlock.
    pub(crate) async fn while_unlocked<F: Future<Output = ()>>(self, service: impl Fn() -> F) {
        loop {
            self.until_locked_is(false).await;
            tokio::select! {
                biased;
                () = self.until_locked_is(true) => {}
                () = service() => return,
            }
        }
    }
}
