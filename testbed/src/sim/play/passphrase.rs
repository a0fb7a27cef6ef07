//! Locking a device, and unlocking it when its user comes back to it.

use rand::RngExt;

use super::{Player, is_refused};
use crate::sim::plan::Slot;

const PASSPHRASE: &str = "long enough to be safe";

impl Player {
    /// Has the agent of `on` run with its keys, as its user needs it.
    pub(super) async fn start_unlocked(&mut self, on: Slot) -> Option<()> {
        self.start(on).await?;
        if !self.has_passphrases || !self.status(on).await.ok()?.locked {
            return Some(());
        }
        // The recovery phrase serves too, and takes no stretching.
        let (typed, told) = match self.rng.random_ratio(1, 10) {
            true => (PASSPHRASE, "unlock < passphrase"),
            false => (&*self.users[&self.devices[&on].user].phrase, "unlock < phrase"),
        };
        let answer = self.call(on, async |client| client.unlock(typed).await).await;
        self.tell_command(on, told, &answer);
        if is_refused(&answer) {
            self.model.report("K1", "device-cannot-be-unlocked", format!("d{on} stays locked"));
        }
        answer.ok().map(drop)
    }

    pub(super) async fn lock(&mut self, on: Slot) -> Option<()> {
        self.has_passphrases = true;
        let locking = self.call(on, async |client| match client.lock().await {
            Ok(lock) => Ok(lock),
            Err(_) => client.set_passphrase(PASSPHRASE).await.and(client.lock().await),
        });
        let answer = locking.await;
        self.tell_command(on, "passphrase set; packmule lock", &answer);
        answer.ok()?;
        self.devices.get_mut(&on)?.screen = None;
        if self.look(on).await?.rows.iter().any(|row| row.content.is_some()) {
            let text = format!("d{on} is locked, and lists files");
            self.model.report("A1", "locked-device-opens-names", text);
        }
        Some(())
    }
}
