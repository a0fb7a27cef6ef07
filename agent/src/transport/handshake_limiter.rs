//! Slots for handshakes with devices that have not yet shown a pass.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex},
};

use crate::state::tasks::lock;

const SLOTS: usize = 64;
/// The slots that one host may take, so that it cannot keep others out. Several devices may share
/// an address.
const PER_HOST: usize = 16;

#[derive(Clone, Default)]
pub(crate) struct HandshakeLimiter(Arc<Mutex<HashMap<IpAddr, usize>>>);

/// Is free again when dropped.
pub(crate) struct HandshakeSlot(HandshakeLimiter, IpAddr);

impl HandshakeLimiter {
    /// Whether `host` should first show that it can be answered at its address. Otherwise one who
    /// forges addresses could take every slot, or those of a chosen host.
    pub(crate) fn is_busy_for(&self, host: IpAddr) -> bool {
        let taken = lock(&self.0);
        taken.values().sum::<usize>() >= SLOTS / 2 || taken.get(&host) >= Some(&(PER_HOST / 2))
    }

    pub(crate) fn enter(&self, host: IpAddr) -> Option<HandshakeSlot> {
        let mut taken = lock(&self.0);
        if taken.values().sum::<usize>() >= SLOTS || taken.get(&host) >= Some(&PER_HOST) {
            return None;
        }
        *taken.entry(host).or_default() += 1;
        Some(HandshakeSlot(self.clone(), host))
    }
}

impl Drop for HandshakeSlot {
    fn drop(&mut self) {
        lock(&self.0.0).retain(|host, count| {
            *count -= usize::from(*host == self.1);
            *count > 0
        });
    }
}
