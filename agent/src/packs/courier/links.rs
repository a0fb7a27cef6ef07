//! The devices that bundles can go to now, and how much is under way to each.

use std::{collections::BTreeMap, sync::Arc};

use packmule_bundle::{Bundle, DeviceId, Priority};
use packmule_directory::Role;
use packmule_router::{ContactId, Hello, Link, Offer, Peer};

use super::BundleQueue;
use crate::{
    api::{Error, Result},
    transport::{Contact, Note},
};

/// Large transfers under way on one link: enough to keep it busy while one waits for a verdict or
/// an fsync.
const LARGE: usize = 3;
/// Small transfers may be more: up to this many, with this many bytes in total.
const SMALL: (usize, u64) = (32, 2 << 20);
/// What one transfer can keep in memory.
const BUFFERED: u64 = 1 << 20;
/// Beyond this many bytes in memory, each link gets one transfer at a time.
const ALL_BUFFERED: u64 = 16 << 20;
/// Extra offers that may be made to reach an urgent bundle. The router sometimes offers a less
/// urgent one first.
const OVERTAKING: u8 = 3;

#[derive(Default)]
pub(super) struct PeerLinks(BTreeMap<DeviceId, PeerLink>);

struct PeerLink {
    id: ContactId,
    /// `None` for a live path of several hops.
    contact: Option<Arc<Contact>>,
    /// The size of each transfer under way.
    in_flight: Vec<u64>,
    overtaking: u8,
}

/// An offer to make.
pub(super) struct Transfer {
    pub(super) link: ContactId,
    pub(super) to: DeviceId,
    pub(super) contact: Option<Arc<Contact>>,
    pub(super) offer: Offer,
    pub(super) bundle: Arc<Bundle>,
}

impl PeerLinks {
    /// The router's id for the link to `device`.
    pub(super) fn id(&self, device: DeviceId) -> Option<ContactId> {
        self.0.get(&device).map(|link| link.id)
    }

    pub(super) fn make_way_for_urgent(&mut self) {
        self.0.values_mut().for_each(|link| link.overtaking = OVERTAKING);
    }

    /// A transfer is over, however it went.
    pub(super) fn transfer_ended(&mut self, transfer: &Transfer) {
        if let Some(link) = self.0.get_mut(&transfer.to).filter(|link| link.id == transfer.link)
            && let Some(at) = link.in_flight.iter().position(|&size| size == transfer.bundle.size())
        {
            link.in_flight.swap_remove(at);
        }
    }
}

impl PeerLink {
    fn has_room(&self, crowded: bool) -> bool {
        match self.in_flight.len() {
            0 => true,
            _ if crowded => false,
            count => {
                count < LARGE || (count < SMALL.0 && self.in_flight.iter().sum::<u64>() < SMALL.1)
            }
        }
    }
}

impl BundleQueue {
    pub(super) fn contact_up(&mut self, contact: Arc<Contact>) {
        // A contact that has already been replaced must not displace its successor.
        if self
            .peers
            .contacts
            .get(contact.peer.device)
            .is_some_and(|now| Arc::ptr_eq(&now, &contact))
        {
            self.open_link(contact.peer, Some(contact));
        }
    }

    pub(super) fn contact_down(&mut self, contact: &Arc<Contact>) {
        let device = contact.peer.device;
        let is_this =
            |link: &PeerLink| link.contact.as_ref().is_some_and(|own| Arc::ptr_eq(own, contact));
        if self.links.0.get(&device).is_some_and(is_this) {
            self.close_link(device);
            self.update_paths();
        }
    }

    pub(super) fn greeted(&mut self, device: DeviceId, hello: Hello) -> Result<()> {
        let Some(link) = self.links.id(device) else { return Ok(()) };
        self.router
            .greeted(link, hello, self.clock.now())
            .map_err(|why| Error::invalid(why.to_string()))
    }

    /// Keeps a link to each device at the end of a live path. Those cost nothing until used.
    pub(super) fn update_paths(&mut self) {
        let (roster, reach) = (self.local.replica.roster(), self.peers.reach().borrow().clone());
        let distant: BTreeMap<_, _> = (reach.iter())
            .filter(|(device, first_hop)| device != first_hop)
            .filter_map(|(&device, _)| {
                Some((device, Peer::new(device, roster.active(device)?.user)))
            })
            .collect();
        let paths = self.links.0.iter().filter(|(_, link)| link.contact.is_none());
        let ended: Vec<_> =
            paths.map(|(&id, _)| id).filter(|id| !distant.contains_key(id)).collect();
        ended.into_iter().for_each(|device| self.close_link(device));
        for &peer in distant.values() {
            if self.links.id(peer.device).is_none() {
                self.open_link(peer, None);
            }
        }
        self.router.set_reachable(distant.into_values());
        for retired in roster.devices().filter(|device| device.retired) {
            self.links.0.remove(&retired.id);
            self.router.forget_peer(retired.id, self.clock.now());
        }
    }

    pub(super) fn close_links(&mut self) {
        while let Some(&device) = self.links.0.keys().next() {
            self.close_link(device);
        }
    }

    fn open_link(&mut self, peer: Peer, contact: Option<Arc<Contact>>) {
        let kind = if contact.is_some() { Link::Direct } else { Link::Tunnel };
        let id = self.router.contact_up(peer, kind, self.clock.now());
        self.links
            .0
            .insert(peer.device, PeerLink { id, contact, in_flight: Vec::new(), overtaking: 0 });
    }

    fn close_link(&mut self, device: DeviceId) {
        if let Some(link) = self.links.0.remove(&device) {
            self.router.contact_down(link.id, self.clock.now());
        }
    }

    /// Tells the router how much it may carry for others now.
    pub(super) fn measure_spool(&mut self) {
        let store = &self.local.store;
        let role = self.local.replica.roster().device(self.local.device).map(|device| device.role);
        let all = store.spool.used() + store.room_for_others();
        let share = if role == Some(Role::Carrier) { all } else { all / 2 };
        self.router.set_spool_bytes(self.local.config.spool.map_or(share, |limit| limit.min(all)));
    }

    /// Sends the hellos that are due, and gives the offers that there is room for.
    pub(super) fn next_transfers(&mut self) -> Vec<Transfer> {
        let (now, mut transfers) = (self.clock.now(), Vec::new());
        let mut links = std::mem::take(&mut self.links.0);
        let sizes = links.values().flat_map(|link| &link.in_flight);
        let mut buffered: u64 = sizes.map(|&size| size.min(BUFFERED)).sum();
        for (&to, link) in &mut links {
            if let Some(contact) = &link.contact
                && let Some(hello) = self.router.poll_hello(link.id, now)
            {
                contact.mention(Note::Hello(hello));
            }
            let first_hop = || self.peers.contacts.get(self.peers.next_hop(to)?);
            if !link.contact.clone().or_else(first_hop).is_some_and(|contact| contact.is_ready()) {
                continue;
            }
            loop {
                let beyond = !link.has_room(buffered >= ALL_BUFFERED);
                if beyond && (link.overtaking == 0 || link.in_flight.len() >= 2 * SMALL.0) {
                    break;
                }
                let Some(offer) = self.router.next_offers(link.id, 1, now).pop() else {
                    link.overtaking = 0;
                    break;
                };
                if beyond && offer.label.priority != Priority::Urgent {
                    // Only a few may be let past the limit, however many urgent bundles come.
                    let spare = link.in_flight.len() < LARGE + usize::from(OVERTAKING);
                    link.overtaking = if spare { link.overtaking - 1 } else { 0 };
                }
                let Some((_, bundle)) = self.get(offer.label.id) else {
                    self.withdraw(offer.label.id);
                    continue;
                };
                if beyond && bundle.size() > BUFFERED {
                    link.overtaking = link.overtaking.saturating_sub(1);
                }
                link.in_flight.push(bundle.size());
                buffered += bundle.size().min(BUFFERED);
                let (contact, bundle) = (link.contact.clone(), bundle.clone());
                transfers.push(Transfer { link: link.id, to, contact, offer, bundle });
            }
        }
        self.links.0 = links;
        transfers
    }
}
