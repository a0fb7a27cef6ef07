//! Limits on the requests that neighbours may have relayed over one contact.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use packmule_bundle::DeviceId;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::wire::cut;
use crate::{api::Result, state::tasks::lock};

/// How many of a contact's open requests may be relayed ones, and how many of those for one neighbour.
const RELAY_SLOTS: (usize, usize) = (96, 64);

/// The slots for relayed requests on one contact: in total, and for each neighbour.
pub(crate) struct RelaySlots(Arc<Semaphore>, Mutex<HashMap<DeviceId, Arc<Semaphore>>>);

impl Default for RelaySlots {
    fn default() -> Self {
        Self(Semaphore::new(RELAY_SLOTS.0).into(), Mutex::default())
    }
}

impl RelaySlots {
    /// Waits for a slot for `asker`. It is free again when the permits are dropped.
    pub(crate) async fn acquire(&self, asker: DeviceId) -> Result<[OwnedSemaphorePermit; 2]> {
        let own = lock(&self.1)
            .entry(asker)
            .or_insert_with(|| Semaphore::new(RELAY_SLOTS.1).into())
            .clone();
        let own = own.acquire_owned().await.map_err(cut)?;
        Ok([own, self.0.clone().acquire_owned().await.map_err(cut)?])
    }
}
