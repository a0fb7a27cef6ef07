//! Passing a transfer on along a live path, at its bundle's priority. Nothing is kept.

use packmule_bundle::{Bundle, DeviceId, Priority};
use packmule_router::Verdict;

use super::{Answer, Offered, lanes};
use crate::{
    api::Result,
    packs::standalone,
    peers::{Peers, metered, route},
    transport::{Opening, Stream},
};

/// Joins `stream`, which the neighbour `asker` opened, to a new one towards `to`. The link to the
/// neighbour carries nothing below the priority `least`.
pub(crate) async fn relay(
    peers: &Peers,
    (asker, least): (DeviceId, Priority),
    to: DeviceId,
    opening: &Opening,
    mut stream: Stream,
) -> Result<()> {
    let mut onward = route::reserve_onward(peers, asker, to).await?;
    let offered: Offered = stream.back.receive().await?;
    let label = offered.offer.label;
    if label.priority < least.max(route::least_towards(peers, to)) {
        return stream.out.send(&Answer { verdict: Verdict::Later, offset: 0 }).await;
    }
    // The far end checks the signature. Here the bundle only decides how it is passed on.
    let bundle = Bundle::decode_own(&offered.bundle).ok();
    let pack = bundle.as_ref().and_then(|it| it.cargo().payload()).map(|it| it.fragment.pack);
    if pack.is_some_and(|pack| pack.size() > standalone::MAX_PACK) {
        metered::ask_for_entries(peers, &*route::first_hop(peers, to)?);
    }
    onward.out.set_lane(lanes::for_offer(label.priority));
    onward.out.send(opening).await?;
    onward.out.send(&offered).await?;
    let stands_alone = bundle.is_some_and(|it| it.cargo().stands_alone());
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
