//! The devices that bundles can go to now, and how much is under way to each.

use std::{collections::BTreeMap, sync::Arc};

use packmule_bundle::{Bundle, DeviceId, Priority};
use packmule_directory::Role;
use packmule_router::{ContactId, Hello, Link, Offer, Peer};

use super::Desk;
use crate::{
    api::{Error, Result},
    daemon::Services,
    transport::{Contact, Note},
};

/// Transfers under way on a line: enough to cover the wait for a verdict and for an fsync.
const LARGE: usize = 3;
/// Small ones go in greater numbers, up to this many and this many bytes.
const SMALL: (usize, u64) = (32, 2 << 20);
/// What one transfer can keep in memory.
const BUFFERED: u64 = 1 << 20;
/// Beyond this many bytes in memory, each line gets one transfer at a time.
const ALL_BUFFERED: u64 = 16 << 20;
/// Offers made beyond the limit in search of an urgent bundle, since the router lets others have a
/// turn now and then.
const OVERTAKING: u8 = 3;

#[derive(Default)]
pub(super) struct Lines(BTreeMap<DeviceId, Line>);

struct Line {
    id: ContactId,
    /// `None` for a live path of several hops.
    contact: Option<Arc<Contact>>,
    /// The size of each transfer under way.
    flying: Vec<u64>,
    overtaking: u8,
}

/// An offer to make.
pub(super) struct Transfer {
    pub(super) line: ContactId,
    pub(super) to: DeviceId,
    pub(super) contact: Option<Arc<Contact>>,
    pub(super) offer: Offer,
    pub(super) bundle: Arc<Bundle>,
}

impl Lines {
    /// The router's name for the way to `device`.
    pub(super) fn id(&self, device: DeviceId) -> Option<ContactId> {
        self.0.get(&device).map(|line| line.id)
    }

    pub(super) fn make_way_for_urgent(&mut self) {
        self.0.values_mut().for_each(|line| line.overtaking = OVERTAKING);
    }

    /// A transfer is over, however it went.
    pub(super) fn landed(&mut self, transfer: &Transfer) {
        if let Some(line) = self.0.get_mut(&transfer.to).filter(|line| line.id == transfer.line)
            && let Some(at) = line.flying.iter().position(|&size| size == transfer.bundle.size())
        {
            line.flying.swap_remove(at);
        }
    }
}

impl Line {
    fn has_room(&self, crowded: bool) -> bool {
        match self.flying.len() {
            0 => true,
            _ if crowded => false,
            count => {
                count < LARGE || (count < SMALL.0 && self.flying.iter().sum::<u64>() < SMALL.1)
            }
        }
    }
}

impl Desk {
    pub(super) fn contact_up(&mut self, services: &Services, contact: Arc<Contact>) {
        // One that has been replaced already must not take its successor's place.
        if services.contacts.get(contact.peer.device).is_some_and(|now| Arc::ptr_eq(&now, &contact))
        {
            self.open_line(contact.peer, Some(contact));
        }
    }

    pub(super) fn contact_down(&mut self, services: &Services, contact: &Arc<Contact>) {
        let device = contact.peer.device;
        let is_this =
            |line: &Line| line.contact.as_ref().is_some_and(|own| Arc::ptr_eq(own, contact));
        if self.lines.0.get(&device).is_some_and(is_this) {
            self.close_line(device);
            self.update_paths(services);
        }
    }

    pub(super) fn greeted(&mut self, device: DeviceId, hello: Hello) -> Result<()> {
        let Some(line) = self.lines.id(device) else { return Ok(()) };
        self.router
            .greeted(line, hello, self.clock.now())
            .map_err(|why| Error::invalid(why.to_string()))
    }

    /// Keeps a line to each device at the end of a live path. Those cost nothing until used.
    pub(super) fn update_paths(&mut self, services: &Services) {
        let (roster, reach) = (services.replica.roster(), services.census.reach().borrow().clone());
        let distant: BTreeMap<_, _> = (reach.iter())
            .filter(|(device, first_hop)| device != first_hop)
            .filter_map(|(&device, _)| {
                Some((device, Peer::new(device, roster.active(device)?.user)))
            })
            .collect();
        let paths = self.lines.0.iter().filter(|(_, line)| line.contact.is_none());
        let ended: Vec<_> =
            paths.map(|(&id, _)| id).filter(|id| !distant.contains_key(id)).collect();
        ended.into_iter().for_each(|device| self.close_line(device));
        for &peer in distant.values() {
            if self.lines.id(peer.device).is_none() {
                self.open_line(peer, None);
            }
        }
        self.router.set_reachable(distant.into_values());
        for retired in roster.devices().filter(|device| device.retired) {
            self.lines.0.remove(&retired.id);
            self.router.forget_peer(retired.id, self.clock.now());
        }
    }

    pub(super) fn hang_up(&mut self) {
        while let Some(&device) = self.lines.0.keys().next() {
            self.close_line(device);
        }
    }

    fn open_line(&mut self, peer: Peer, contact: Option<Arc<Contact>>) {
        let link = if contact.is_some() { Link::Direct } else { Link::Tunnel };
        let id = self.router.contact_up(peer, link, self.clock.now());
        self.lines.0.insert(peer.device, Line { id, contact, flying: Vec::new(), overtaking: 0 });
    }

    fn close_line(&mut self, device: DeviceId) {
        if let Some(line) = self.lines.0.remove(&device) {
            self.router.contact_down(line.id, self.clock.now());
        }
    }

    /// Tells the router how much it may carry for others now.
    pub(super) fn measure_spool(&mut self, services: &Services) {
        let store = &services.store;
        let role = services.replica.roster().device(services.device).map(|device| device.role);
        let all = store.spool.used() + store.room_for_others();
        let share = if role == Some(Role::Carrier) { all } else { all / 2 };
        self.router.set_spool_bytes(services.config.spool.map_or(share, |limit| limit.min(all)));
    }

    /// Sends the hellos that are due, and gives the offers that there is room for.
    pub(super) fn next_transfers(&mut self, services: &Services) -> Vec<Transfer> {
        let (now, mut transfers) = (self.clock.now(), Vec::new());
        let mut lines = std::mem::take(&mut self.lines.0);
        let sizes = lines.values().flat_map(|line| &line.flying);
        let mut buffered: u64 = sizes.map(|&size| size.min(BUFFERED)).sum();
        for (&to, line) in &mut lines {
            if let Some(contact) = &line.contact
                && let Some(hello) = self.router.poll_hello(line.id, now)
            {
                contact.mention(Note::Hello(hello));
            }
            let first_hop = || services.contacts.get(services.census.next_hop(to)?);
            if !line.contact.clone().or_else(first_hop).is_some_and(|contact| contact.is_ready()) {
                continue;
            }
            loop {
                let beyond = !line.has_room(buffered >= ALL_BUFFERED);
                if beyond && (line.overtaking == 0 || line.flying.len() >= 2 * SMALL.0) {
                    break;
                }
                let Some(offer) = self.router.next_offers(line.id, 1, now).pop() else {
                    line.overtaking = 0;
                    break;
                };
                if beyond && offer.label.priority != Priority::Urgent {
                    // Only a few may be let past the limit, however many urgent bundles come.
                    let spare = line.flying.len() < LARGE + usize::from(OVERTAKING);
                    line.overtaking = if spare { line.overtaking - 1 } else { 0 };
                }
                let Some((_, bundle)) = self.get(offer.label.id) else {
                    self.withdraw(offer.label.id);
                    continue;
                };
                if beyond && bundle.size() > BUFFERED {
                    line.overtaking = line.overtaking.saturating_sub(1);
                }
                line.flying.push(bundle.size());
                buffered += bundle.size().min(BUFFERED);
                let (contact, bundle) = (line.contact.clone(), bundle.clone());
                transfers.push(Transfer { line: line.id, to, contact, offer, bundle });
            }
        }
        self.lines.0 = lines;
        transfers
    }
}
