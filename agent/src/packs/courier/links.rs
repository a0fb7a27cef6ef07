//! The devices that bundles can go to now, and how much is under way to each.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use packmule_bundle::{Bundle, BundleId, Destination, DeviceId, Priority};
use packmule_directory::Role;
use packmule_router::{ContactId, Hello, Label, Link, Offer, Peer, Waiting};
use tokio_util::sync::CancellationToken;

use super::{BundleQueue, Preface};
use crate::{
    api::{Error, Result},
    peers::{Reach, metered, route},
    transport::{Contact, Note},
};

/// Large transfers of one priority on one link: enough to keep it busy while one waits for a verdict or
/// an fsync.
const LARGE: usize = 3;
/// Small transfers may be more: up to this many, with this many bytes in total.
const SMALL: (usize, u64) = (32, 2 << 20);
/// What one transfer can keep in memory.
const BUFFERED: u64 = 1 << 20;
/// Beyond this many bytes in memory, each link gets one transfer at a time.
const ALL_BUFFERED: u64 = 16 << 20;

#[derive(Default)]
pub(super) struct PeerLinks(BTreeMap<DeviceId, PeerLink>);

struct PeerLink {
    id: ContactId,
    /// `None` for a live path of several hops.
    contact: Option<Arc<Contact>>,
    in_flight: Vec<InFlight>,
}

/// A transfer under way.
struct InFlight {
    id: BundleId,
    bundle: Arc<Bundle>,
    has_payload_in_offer: bool,
    /// Is cancelled to stop it, and when it is over.
    cancel: CancellationToken,
}

/// An offer to make.
pub(super) struct Transfer {
    pub(super) link: ContactId,
    pub(super) to: DeviceId,
    pub(super) first_hop: Arc<Contact>,
    pub(super) offer: Offer,
    pub(super) bundle: Arc<Bundle>,
    /// Whether the payload goes in the offer's [`Preface`].
    pub(super) has_payload_in_offer: bool,
    /// Is cancelled when the bundle leaves the queue.
    pub(super) cancel: CancellationToken,
    /// The end of a parcel's transfer, after which the peer has this payload too.
    pub(super) after: Option<CancellationToken>,
}

impl PeerLinks {
    /// The router's id for the link to `device`.
    pub(super) fn id(&self, device: DeviceId) -> Option<ContactId> {
        self.0.get(&device).map(|link| link.id)
    }

    /// Stops every transfer of the bundle `id`.
    pub(super) fn cancel(&self, id: BundleId) {
        let transfers = self.0.values().flat_map(|link| &link.in_flight);
        transfers
            .filter(|transfer| transfer.id == id)
            .for_each(|transfer| transfer.cancel.cancel());
    }

    /// The longest round trip of any contact now.
    pub(super) fn longest_round_trip(&self) -> Duration {
        let contacts = self.0.values().filter_map(|link| link.contact.as_ref());
        contacts.map(|contact| contact.connection.rtt()).max().unwrap_or_default()
    }

    /// The end of a transfer that has the pack of `bundle` in its offer to `device`.
    pub(super) fn offer_with_pack_of(
        &self,
        device: DeviceId,
        bundle: &Bundle,
    ) -> Option<CancellationToken> {
        let parcel = self.0.get(&device)?.parcel_with_pack_of(bundle)?;
        parcel.has_payload_in_offer.then(|| parcel.cancel.clone())
    }

    /// A transfer is over, however it went.
    pub(super) fn transfer_ended(&mut self, transfer: &Transfer) {
        transfer.cancel.cancel();
        if let Some(link) = self.0.get_mut(&transfer.to).filter(|link| link.id == transfer.link)
            && let Some(at) = link.in_flight.iter().position(|it| it.id == transfer.offer.label.id)
        {
            link.in_flight.swap_remove(at);
        }
    }
}

impl PeerLink {
    /// A parcel under way that brings the pack of which `bundle` has a fragment.
    fn parcel_with_pack_of(&self, bundle: &Bundle) -> Option<&InFlight> {
        let pack = |bundle: &Bundle| Some(bundle.cargo().payload()?.fragment.pack);
        let mut parcels = self.in_flight.iter().filter(|it| it.bundle.cargo().stands_alone());
        parcels
            .find(|parcel| !bundle.cargo().stands_alone() && pack(&parcel.bundle) == pack(bundle))
    }

    /// Whether a bundle of `priority` may be offered. Those that it would overtake do not count.
    fn has_room(&self, priority: Priority, crowded: bool) -> bool {
        let ahead = self.in_flight.iter().filter(|transfer| transfer.bundle.priority() >= priority);
        match ahead
            .fold((0, 0), |(count, bytes), transfer| (count + 1, bytes + transfer.bundle.size()))
        {
            (0, _) => true,
            _ if crowded => false,
            (count, bytes) => count < LARGE || (count < SMALL.0 && bytes < SMALL.1),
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
        self.note_losses(reach.clone());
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

    /// Has metered links dialled for the bundles whose destinations have just gone out of reach.
    fn note_losses(&mut self, reach: Arc<Reach>) {
        let (before, hung_up) = (std::mem::replace(&mut self.reach, reach), &self.peers.hung_up);
        if !self.local.links.is_in_use() {
            return;
        }
        let roster = self.local.replica.roster();
        let lost = before
            .iter()
            .filter(|(to, hop)| !self.reach.contains_key(to) && !hung_up.is_resting(**hop));
        let lost = lost.filter_map(|(&to, _)| roster.device(to));
        let mut lost: BTreeMap<_, Option<Priority>> = lost
            .flat_map(|it| [(Destination::Device(it.id), None), (Destination::User(it.user), None)])
            .collect();
        if lost.is_empty() {
            return;
        }
        for (queued, _) in self.queued().filter(|(queued, _)| queued.waiting != Waiting::Receipt) {
            lost.entry(queued.label.destination)
                .and_modify(|it| *it = (*it).max(Some(queued.label.priority)));
        }
        for (to, priority) in lost {
            priority.inspect(|&priority| hung_up.note_waiting(&self.peers, to, priority));
        }
    }

    /// Whether `bundle` is of use to its destination only together with entries.
    fn needs_entries(&self, bundle: &Bundle) -> bool {
        let is_parcel = |(_, other): (_, &Arc<Bundle>)| other.cargo().stands_alone();
        bundle.cargo().payload().is_some_and(|it| !self.of_pack(it.fragment.pack).any(is_parcel))
    }

    pub(super) fn close_links(&mut self) {
        while let Some(&device) = self.links.0.keys().next() {
            self.close_link(device);
        }
    }

    fn open_link(&mut self, peer: Peer, contact: Option<Arc<Contact>>) {
        let kind = if contact.is_some() { Link::Direct } else { Link::Tunnel };
        let id = self.router.contact_up(peer, kind, self.clock.now());
        self.links.0.insert(peer.device, PeerLink { id, contact, in_flight: Vec::new() });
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
        let room = if role == Some(Role::Guest) { 0 } else { store.room_for_others() };
        let all = store.spool.used() + room;
        let share = if role == Some(Role::Carrier) { all } else { all / 2 };
        self.router.set_spool_bytes(self.local.config.spool.map_or(share, |limit| limit.min(all)));
    }

    /// Counts a try at sending the payload of `id` with its offer.
    fn may_try_preface(&mut self, id: BundleId) -> bool {
        let tries = self.preface_tries.entry(id).or_default();
        *tries = tries.saturating_add(1);
        *tries <= Preface::TRIES
    }

    /// Sends the hellos that are due, and gives the offers that there is room for.
    pub(super) fn next_transfers(&mut self) -> Vec<Transfer> {
        let (now, mut transfers) = (self.clock.now(), Vec::new());
        let mut links = std::mem::take(&mut self.links.0);
        let sizes = links.values().flat_map(|link| &link.in_flight);
        let mut buffered: u64 = sizes.map(|transfer| transfer.bundle.size().min(BUFFERED)).sum();
        for (&to, link) in &mut links {
            if let Some(contact) = &link.contact
                && let Some(hello) = self.router.poll_hello(link.id, now)
            {
                contact.mention(Note::Hello(hello));
            }
            let Ok(first_hop) = route::first_hop(&self.peers, to) else { continue };
            let terms = self.local.links.terms(first_hop.way());
            let is_costly = terms.cost().is_high() || self.peers.is_costly(to);
            self.router.set_costly(link.id, is_costly || self.peers.is_battery_low(to));
            let lowest = if first_hop.is_ready() { terms.least } else { Priority::Urgent };
            let first = transfers.len();
            // Urgent bundles are asked for first, since the router takes the priorities in turns.
            for least in [Priority::Urgent, Priority::Bulk, Priority::Normal] {
                while least >= lowest && link.has_room(least, buffered >= ALL_BUFFERED) {
                    let Some(offer) = self.router.next_offers_from(link.id, 1, least, now).pop()
                    else {
                        break;
                    };
                    let Label { id, size, copies, .. } = offer.label;
                    let Some(bundle) = self.get(id).map(|(_, bundle)| bundle.clone()) else {
                        self.withdraw(id);
                        continue;
                    };
                    let cancel = CancellationToken::new();
                    if terms.least == Priority::Urgent && self.needs_entries(&bundle) {
                        metered::ask_for_entries(&self.peers, &first_hop);
                    }
                    // An offer with no copies is to the bundle's destination.
                    let has_payload_in_offer = bundle.cargo().stands_alone()
                        && copies == 0
                        && size <= Preface::MAX_PAYLOAD
                        && self.may_try_preface(id);
                    link.in_flight.push(InFlight {
                        id,
                        bundle: bundle.clone(),
                        has_payload_in_offer,
                        cancel: cancel.clone(),
                    });
                    buffered += size.min(BUFFERED);
                    transfers.push(Transfer {
                        link: link.id,
                        to,
                        first_hop: first_hop.clone(),
                        offer,
                        bundle,
                        has_payload_in_offer,
                        cancel,
                        after: None,
                    });
                }
            }
            for Transfer { bundle, after, .. } in &mut transfers[first..] {
                *after = link.parcel_with_pack_of(bundle).map(|parcel| parcel.cancel.clone());
            }
        }
        self.links.0 = links;
        transfers
    }
}
