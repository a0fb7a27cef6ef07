//! Passing a transfer on along a live path, at its bundle's priority. Nothing is kept.

use packmule_bundle::{Bundle, DeviceId};

use super::{Offered, lanes};
use crate::{
    api::Result,
    peers::{Peers, route},
    transport::{Opening, Stream},
};

/// Joins `stream`, which the neighbour `asker` opened, to a new one towards `to`.
pub(crate) async fn relay(
    peers: &Peers,
    asker: DeviceId,
    to: DeviceId,
    opening: &Opening,
    mut stream: Stream,
) -> Result<()> {
    let mut onward = route::reserve_onward(peers, asker, to).await?;
    let offered: Offered = stream.back.receive().await?;
    let label = offered.offer.label;
    onward.out.set_lane(lanes::for_offer(label.priority));
    onward.out.send(opening).await?;
    onward.out.send(&offered).await?;
    // The far end checks the signature. Here the bundle only decides the lane.
    let stands_alone =
        Bundle::decode_own(&offered.bundle).is_ok_and(|it| it.cargo().stands_alone());
    onward.out.set_lane(lanes::for_payload(label.priority, label.size, stands_alone));

    let given_up = stream.out.0.stopped();
    let there = async {
        _ = stream.back.copy_to(&mut onward.out, u64::MAX).await;
        onward.out.finish();
        std::future::pending().await
    };
    // The exchange is over when the far end has finished sending, even if it stopped reading
    // earlier.
    tokio::select! {
        end = onward.back.copy_to(&mut stream.out, u64::MAX) => return end.map(drop),
        () = there => {}
        _ = given_up => {}
    }
    // The next hop may be slow, and what still waits for it is no longer wanted.
    onward.out.abort();
    Ok(())
}
