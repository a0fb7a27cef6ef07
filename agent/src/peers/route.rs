//! Reaching a device over a live path of several hops.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::DeviceId;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::{
    api::{Error, Result},
    daemon::Services,
    state::tasks::lock,
    transport::{
        Contact, Lane, Opening, Stream,
        wire::{Inbound, Outbound, cut},
    },
};

/// The longest live path. It also ends a request that stale gossip sends in a circle.
pub(crate) const MAX_HOPS: u8 = 32;
/// A relayed stream that is longer than this is a payload, and gives way to shorter ones.
const SHORT: u64 = 64 << 10;
/// How long a relay waits for a place among a contact's open requests. Relays that hold places while
/// they wait for one another's would otherwise wait for ever.
const SLOT_TIMEOUT: Duration = Duration::from_secs(5);
/// How many of a contact's open requests may be relayed ones, and how many of those for one neighbour.
const RELAY_SLOTS: (usize, usize) = (96, 64);

/// The places among one contact's open requests that neighbours may use, in all and each.
pub(crate) struct RelaySlots(Arc<Semaphore>, Mutex<HashMap<DeviceId, Arc<Semaphore>>>);

impl Default for RelaySlots {
    fn default() -> Self {
        Self(Semaphore::new(RELAY_SLOTS.0).into(), Mutex::default())
    }
}

impl RelaySlots {
    async fn to(&self, asker: DeviceId) -> Result<[OwnedSemaphorePermit; 2]> {
        let own = lock(&self.1)
            .entry(asker)
            .or_insert_with(|| Semaphore::new(RELAY_SLOTS.1).into())
            .clone();
        let own = own.acquire_owned().await.map_err(cut)?;
        Ok([own, self.0.clone().acquire_owned().await.map_err(cut)?])
    }
}

/// A request that is passed on for a neighbour.
pub(crate) struct Onward {
    out: Outbound,
    pub(crate) back: Inbound,
    _place: [OwnedSemaphorePermit; 2],
}

fn first_hop(services: &Services, device: DeviceId) -> Result<Arc<Contact>> {
    let Services { contacts, peers, .. } = services;
    let contact = contacts.get(device).or_else(|| contacts.get(peers.next_hop(device)?));
    contact.ok_or_else(|| Error::failed(format!("{} is out of reach", device.short())))
}

/// Starts a request on the first hop towards `device`.
pub(crate) async fn open_towards(
    services: &Services,
    device: DeviceId,
    opening: &Opening,
) -> Result<Stream> {
    first_hop(services, device)?.open(opening).await
}

/// The same for a request that the neighbour `asker` has handed over.
pub(crate) async fn open_onward(
    services: &Services,
    asker: DeviceId,
    device: DeviceId,
    opening: &Opening,
) -> Result<Onward> {
    let contact = first_hop(services, device)?;
    // Just after a device has gone, each of two neighbours may think that the other still has it.
    if contact.peer.device == asker {
        return Err(Error::failed(format!("the way to {} leads back", device.short())));
    }
    let open = async {
        let _place = contact.relay_slots.to(asker).await?;
        let Stream { out, back } = contact.open(opening).await?;
        Ok(Onward { out, back, _place })
    };
    let opened = timeout(SLOT_TIMEOUT, open).await;
    opened.map_err(|_| Error::failed("the next hop has too many requests open"))?
}

pub(crate) fn one_less(hops_left: u8) -> Result<u8> {
    let left = hops_left.min(MAX_HOPS).checked_sub(1);
    left.ok_or_else(|| Error::invalid(format!("a path is over the limit of {MAX_HOPS} hops")))
}

/// Joins `stream` to a new one towards `device`, keeping nothing.
pub(crate) async fn relay(
    services: &Services,
    asker: DeviceId,
    device: DeviceId,
    opening: &Opening,
    mut stream: Stream,
) -> Result<()> {
    let mut onward = open_onward(services, asker, device, opening).await?;
    let there = async {
        if stream.back.copy_to(&mut onward.out, SHORT).await? {
            onward.out.set_lane(Lane::Payload);
            stream.back.copy_to(&mut onward.out, u64::MAX).await?;
        }
        Ok::<_, Error>(())
    };
    // The exchange is over when the far end has said its last, even if it stopped listening first.
    let back = onward.back.copy_to(&mut stream.out, u64::MAX);
    tokio::pin!(back);
    tokio::select! {
        end = &mut back => return end.map(drop),
        _ = there => onward.out.finish(),
    }
    back.await.map(drop)
}
