//! Reaching a device over a live path of several hops.

use packmule_bundle::DeviceId;

use super::{Contacts, Lane, Opening, Stream};
use crate::{
    agent::Services,
    api::{Error, Result},
    census::Census,
};

/// The longest live path. It also ends a request that stale gossip sends in a circle.
pub(crate) const MAX_HOPS: u8 = 32;
/// A relayed stream that is longer than this is a payload, and gives way to shorter ones.
const SHORT: u64 = 64 << 10;

/// Starts a request on the first hop towards `device`.
pub(crate) async fn open_towards(
    census: &Census,
    contacts: &Contacts,
    device: DeviceId,
    opening: &Opening,
) -> Result<Stream> {
    let contact = contacts.get(device).or_else(|| contacts.get(census.next_hop(device)?));
    let gone = || Error::failed(format!("{} is out of reach", device.short()));
    contact.ok_or_else(gone)?.open(opening).await
}

pub(crate) fn one_less(hops_left: u8) -> Result<u8> {
    let left = hops_left.min(MAX_HOPS).checked_sub(1);
    left.ok_or_else(|| Error::invalid(format!("a path is over the limit of {MAX_HOPS} hops")))
}

/// Joins `stream` to a new one towards `device`, keeping nothing.
pub(super) async fn relay(
    services: &Services,
    device: DeviceId,
    opening: &Opening,
    mut stream: Stream,
) -> Result<()> {
    let mut onward = open_towards(&services.census, &services.contacts, device, opening).await?;
    let there = async {
        if stream.back.pour_into(&mut onward.out, SHORT).await? {
            onward.out.set_lane(Lane::Payload);
            stream.back.pour_into(&mut onward.out, u64::MAX).await?;
        }
        Ok::<_, Error>(())
    };
    // The exchange is over when the far end has said its last, even if it stopped listening first.
    let back = onward.back.pour_into(&mut stream.out, u64::MAX);
    tokio::pin!(back);
    tokio::select! {
        end = &mut back => return end.map(drop),
        _ = there => onward.out.finish(),
    }
    back.await.map(drop)
}
