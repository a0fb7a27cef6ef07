//! Running totals since the agent started.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::api::Traffic;

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// See [`Traffic`] for what each counts.
#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) sent: Counter,
    pub(crate) received: Counter,
    pub(crate) served: Counter,
    pub(crate) fetched: Counter,
}

impl Counters {
    pub(crate) fn traffic(&self) -> Traffic {
        Traffic {
            sent: self.sent.get(),
            received: self.received.get(),
            served: self.served.get(),
            fetched: self.fetched.get(),
        }
    }
}
