//! Which of this device's own entries have reached another device.

use std::time::Duration;

use packmule_directory::{EntryId, Unshared, View, db::Table};
use packmule_env::time::timeout;
use tokio::sync::watch;

use crate::{
    api::Result,
    state::{
        Local,
        records::{Records, table},
    },
};

const SHARED: Table<(), Vec<EntryId>> = Table::new(table::SHARED);

/// The least time between two saves.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Replicated {
    /// This device's latest entries that a peer has announced.
    shared: watch::Sender<Vec<EntryId>>,
}

impl Replicated {
    pub(super) fn open(records: &Records) -> Result<Self> {
        let shared = records.read(|rows| Ok(rows.get(&SHARED, &())?))?.unwrap_or_default();
        Ok(Self { shared: watch::Sender::new(shared) })
    }

    /// Saves each change until the agent stops, so that files do not look less safe after a restart.
    pub(super) async fn save(&self, local: &Local) {
        let mut sharing = self.sharing();
        loop {
            tokio::select! {
                biased;
                _ = sharing.changed() => {}
                () = local.tasks.stopping() => return,
            }
            let shared = sharing.borrow_and_update().clone();
            _ = local.records.save(&SHARED, shared).await;
            _ = timeout(SAVE_INTERVAL, local.tasks.stopping()).await;
        }
    }

    /// Notes that a peer has `heads`, and all that they had seen, on its disk.
    pub(crate) fn note_announced(&self, view: &View, heads: &[EntryId]) -> Result<()> {
        let mut outcome = Ok(());
        self.shared.send_if_modified(|shared| {
            match view.own_among(&[&shared[..], heads].concat()) {
                Ok(own) => std::mem::replace(shared, own) != *shared,
                Err(error) => {
                    outcome = Err(error.into());
                    false
                }
            }
        });
        outcome
    }

    /// Is marked as changed when more of this device's entries have reached a peer.
    pub(crate) fn sharing(&self) -> watch::Receiver<Vec<EntryId>> {
        self.shared.subscribe()
    }

    /// This device's changes to the tree that no other is known to have.
    pub(crate) fn unshared(&self, view: &View) -> Result<Unshared> {
        let shared = self.shared.borrow().clone();
        Ok(view.unshared(&shared)?)
    }
}
