//! The contacts that are up.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use packmule_bundle::{DeviceId, random};
use tokio::sync::watch;

use super::{
    Contact, Endpoint, Note, Sign,
    clones::{Clones, TURN},
    messages::CLONED_SINCE,
};
use crate::state::tasks::lock;

type Table = BTreeMap<DeviceId, Arc<Contact>>;

pub(crate) struct Contacts {
    pub(crate) endpoint: Endpoint,
    pub(crate) run: [u8; 8],
    pub(crate) clones: Clones,
    /// Held while pulling entries, so that several peers do not all send the same ones.
    pub(crate) pulling: tokio::sync::Mutex<()>,
    table: watch::Sender<Table>,
    refusal: Mutex<Option<String>>,
}

impl Contacts {
    pub(crate) fn new(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            run: random(),
            clones: Clones::default(),
            pulling: Default::default(),
            table: Default::default(),
            refusal: Mutex::default(),
        }
    }

    pub(crate) fn get(&self, device: DeviceId) -> Option<Arc<Contact>> {
        self.table.borrow().get(&device).cloned()
    }

    /// The devices in direct contact, in order.
    pub(crate) fn neighbours(&self) -> Vec<DeviceId> {
        self.table.borrow().keys().copied().collect()
    }

    /// Is marked as changed when a contact begins or ends.
    pub(crate) fn changes(&self) -> watch::Receiver<Table> {
        self.table.subscribe()
    }

    pub(crate) fn count(&self) -> usize {
        self.table.borrow().len()
    }

    /// The contact with the agent that drew `run` when it started.
    pub(crate) fn with_run(&self, run: [u8; 8]) -> Option<Arc<Contact>> {
        self.table.borrow().values().find(|contact| contact.run == run).cloned()
    }

    /// The device that there is a contact with at `address`.
    pub(crate) fn device_at(&self, address: SocketAddr) -> Option<DeviceId> {
        let table = self.table.borrow();
        table.iter().find(|(_, contact)| contact.address() == address).map(|(&device, _)| device)
    }

    /// Why the last try at a contact was refused, unless one has succeeded since.
    pub(crate) fn refusal(&self) -> Option<String> {
        lock(&self.refusal).clone()
    }

    pub(crate) fn note_refusal(&self, reason: String) {
        if lock(&self.refusal).replace(reason.clone()).is_none_or(|last| last != reason) {
            tracing::warn!("{reason}");
        }
    }

    /// Whether `run` must wait, because another copy of `device` is having its turn.
    pub(super) fn must_wait(&self, device: DeviceId, run: [u8; 8]) -> bool {
        if !self.clones.is_back(device, run) {
            return false;
        }
        self.clones.note(device, Sign::Returned);
        let Some(other) = self.get(device) else { return false };
        if self.clones.contains(device) && other.protocol >= CLONED_SINCE {
            other.mention(Note::Cloned);
        }
        other.is_younger_than(TURN)
    }

    /// Enters `contact`, unless there is a better one with its device. The loser is closed.
    pub(crate) fn add(&self, contact: &Arc<Contact>) -> bool {
        *lock(&self.refusal) = None;
        self.table.send_if_modified(|table| {
            let earlier = table.get(&contact.peer.device);
            let wins = earlier.is_none_or(|earlier| contact.replaces(earlier));
            let loser = if wins {
                self.clones.enter(contact.peer.device, contact.run);
                table.insert(contact.peer.device, contact.clone())
            } else {
                Some(contact.clone())
            };
            loser.inspect(|loser| loser.close("there is another contact"));
            wins
        })
    }

    pub(crate) fn remove(&self, contact: &Arc<Contact>) {
        self.table.send_if_modified(|table| {
            let device = contact.peer.device;
            table.get(&device).is_some_and(|listed| Arc::ptr_eq(listed, contact))
                && table.remove(&device).is_some()
        });
    }
}
