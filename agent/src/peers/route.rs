//! Reaching a device over a live path of several hops.

use std::{sync::Arc, time::Duration};

use packmule_bundle::{DeviceId, Priority};
use packmule_env::time::timeout;
use packmule_vault::placement::Cost;
use tokio::sync::OwnedSemaphorePermit;

use super::Peers;
use crate::{
    api::{Error, Result},
    transport::{
        Contact, MAX_HOPS, Opening, Stream,
        wire::{Inbound, Outbound},
    },
};

/// How long a relay waits for a place among a contact's open requests. Relays that hold places while
/// they wait for one another's would otherwise wait for ever.
const SLOT_TIMEOUT: Duration = Duration::from_secs(5);

/// Round trips on a local network, also a wireless one, differ by less than this.
const SAME_SITE: Duration = Duration::from_millis(30);

/// A request that is passed on for a neighbour.
pub(crate) struct Onward {
    pub(crate) out: Outbound,
    pub(crate) back: Inbound,
    _place: [OwnedSemaphorePermit; 2],
}

pub(crate) fn first_hop(peers: &Peers, device: DeviceId) -> Result<Arc<Contact>> {
    let (contacts, direct) = (&peers.contacts, peers.contacts.get(device));
    let is_cheap = |it: &Arc<Contact>| peers.local.links.terms(it.way()).cost() <= Cost::default();
    let cheapest = || contacts.get(peers.next_hop(device)?);
    let contact = direct.clone().filter(is_cheap).or_else(cheapest).or(direct);
    contact.ok_or_else(|| Error::failed(format!("{} is out of reach", device.short())))
}

/// The lowest priority that the first hop towards `device` carries.
pub(crate) fn least_towards(peers: &Peers, device: DeviceId) -> Priority {
    first_hop(peers, device).map_or(Priority::Bulk, |it| peers.local.links.terms(it.way()).least)
}

/// Whether the first hop towards `a` has a much longer round trip than that towards `b`. Either may be
/// this device. Where IP routes between sites, every device is one hop away, and only this tells a
/// neighbour from one behind the uplink.
pub(crate) fn is_much_farther(peers: &Peers, a: DeviceId, b: DeviceId) -> bool {
    let round_trip = |device| match device == peers.local.device {
        true => Some(Duration::ZERO),
        false => first_hop(peers, device).ok().map(|contact| contact.connection.min_rtt()),
    };
    round_trip(a).zip(round_trip(b)).is_some_and(|(a, b)| a > 2 * b + SAME_SITE)
}

/// Starts a request on the first hop towards `device`.
pub(crate) async fn open_towards(
    peers: &Peers,
    device: DeviceId,
    opening: &Opening,
) -> Result<Stream> {
    first_hop(peers, device)?.open(opening).await
}

/// The same for a request that the neighbour `asker` has handed over.
pub(crate) async fn open_onward(
    peers: &Peers,
    asker: DeviceId,
    device: DeviceId,
    opening: &Opening,
) -> Result<Onward> {
    let mut onward = reserve_onward(peers, asker, device).await?;
    onward.out.send(opening).await?;
    Ok(onward)
}

/// A stream for such a request, on which nothing is sent yet.
pub(crate) async fn reserve_onward(
    peers: &Peers,
    asker: DeviceId,
    device: DeviceId,
) -> Result<Onward> {
    let contact = first_hop(peers, device)?;
    // Just after a device has gone, each of two neighbours may think that the other still has it.
    if contact.peer.device == asker {
        return Err(Error::failed(format!("the way to {} leads back", device.short())));
    }
    let open = async {
        let _place = contact.relay_slots.acquire(asker).await?;
        let Stream { out, back } = contact.new_stream().await?;
        Ok(Onward { out, back, _place })
    };
    let opened = timeout(SLOT_TIMEOUT, open).await;
    opened.map_err(|_| Error::failed("the next hop has too many requests open"))?
}

pub(crate) fn one_less(hops_left: u8) -> Result<u8> {
    let left = hops_left.min(MAX_HOPS).checked_sub(1);
    left.ok_or_else(|| Error::invalid(format!("a path is over the limit of {MAX_HOPS} hops")))
}
