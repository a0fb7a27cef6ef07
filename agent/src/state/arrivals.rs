//! News of bundles that have reached this device: pushed fragments, replies and requests.

use std::{collections::BTreeSet, sync::Mutex};

use packmule_bundle::PackId;
use tokio::sync::watch;

use super::tasks::lock;

/// The most packs that are listed. Any others are found by the next full scan of what is awaited.
const MAX_LISTED: usize = 4096;

#[derive(Default)]
pub(crate) struct Arrivals {
    packs: Mutex<BTreeSet<PackId>>,
    changed: watch::Sender<()>,
    listings: watch::Sender<()>,
}

impl Arrivals {
    /// Says that a bundle has arrived, with a fragment of `pack` if it had a payload.
    pub(crate) fn announce(&self, pack: Option<PackId>) {
        let mut packs = lock(&self.packs);
        if packs.len() < MAX_LISTED {
            packs.extend(pack);
        }
        self.changed.send_replace(());
    }

    /// Is marked as changed at each arrival.
    pub(crate) fn subscribe(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Says that the listing of a parcel has arrived.
    pub(crate) fn announce_listing(&self) {
        self.listings.send_replace(());
    }

    /// Is marked as changed at each listing.
    pub(crate) fn listings(&self) -> watch::Receiver<()> {
        self.listings.subscribe()
    }

    /// The packs of which a fragment has arrived since the last call.
    pub(crate) fn take_packs(&self) -> BTreeSet<PackId> {
        std::mem::take(&mut lock(&self.packs))
    }
}
