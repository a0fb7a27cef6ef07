//! Answering a challenge, or passing it on towards its holder.

use std::sync::Arc;

use packmule_bundle::DeviceId;
use packmule_directory::{Need, Receipt};
use tokio::sync::Semaphore;

use super::{
    challenge::has_old_first_hop,
    proof::{self, Reply},
};
use crate::{
    api::Result,
    peers::{Peers, route},
    state::{
        Local,
        store::{fragment_len, is_sound, plain},
        tasks::blocking,
    },
    transport::{Opening, Stream, messages::Challenge},
};

/// Proofs that a device makes at once, each with a whole fragment in memory.
pub(crate) const MAX_PROVING: usize = 1;

pub(crate) async fn serve(
    peers: &Arc<Peers>,
    asker: DeviceId,
    challenge: Challenge,
    turns: &Semaphore,
    mut stream: Stream,
) -> Result<()> {
    let reply = if challenge.holder == peers.local.device {
        let (_turn, local) = (turns.acquire().await, peers.local.clone());
        blocking(move || answer(&local, challenge)).await?
    } else if has_old_first_hop(peers, challenge.holder) {
        Reply::Unsupported
    } else {
        let hops_left = route::one_less(challenge.hops_left)?;
        let opening = Opening::Prove(Challenge { hops_left, ..challenge });
        route::open_onward(peers, asker, challenge.holder, &opening).await?.back.receive().await?
    };
    stream.out.send(&reply).await
}

/// Reads the whole fragment, so damage outside the slice is found too. This blocks.
fn answer(local: &Local, Challenge { fragment, offset, .. }: Challenge) -> Result<Reply> {
    let (store, name, len) = (&local.store, plain(fragment), fragment_len(fragment));
    let prove = || -> Result<_> {
        let stored = store.held.get(&name)?.filter(|stored| stored.size() == len);
        let Some(stored) = stored else { return Ok(None) };
        let (hash, proof) = proof::make(&stored.read(0..len)?, offset)?;
        stored.let_cool();
        Ok((hash == stored.hash()).then_some(proof))
    };
    match prove() {
        Ok(Some(proof)) => return Ok(Reply::Proof(proof.into())),
        _ if !is_sound(&store.held, name) => store.set_aside(&store.held, name),
        // Such as running out of descriptors, which says nothing about the fragment.
        Err(error) => return Err(error),
        Ok(None) => {}
    }
    // The log is read after the disk, because a fragment is signed away before it is deleted.
    local.replica.read_blocking(|view| {
        let is_dropped =
            view.receipt(fragment, local.device)?.is_some_and(|it| it != Receipt::Held);
        if is_dropped || matches!(view.need(fragment.pack)?, Need::Released | Need::Reclaimable) {
            return Ok(Reply::Withdrawn);
        } else if view.whereabouts(fragment.pack)?.stations.contains(&local.device) {
            return Ok(Reply::InBucket);
        }
        local.work_queue.add(fragment.pack);
        Ok(Reply::Lost)
    })
}
