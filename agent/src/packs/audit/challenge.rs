//! Asking one holder for the proof of one fragment.

use std::time::Duration;

use packmule_bundle::{DeviceId, FragmentId, Hash};
use packmule_env::time::timeout;

use super::proof::{self, Reply};
use crate::{
    api::Result,
    peers::{Peers, route::open_towards},
    state::store::fragment_len,
    transport::{
        MAX_HOPS, Opening,
        messages::{Challenge, PROOFS_SINCE, Purpose, Wanted},
    },
};

/// Enough for a slow disk behind a few hops of slow radio. Running out of it accuses nobody.
const PATIENCE: Duration = Duration::from_secs(60);

/// A fragment that a holder has signed for.
pub(super) struct Claim {
    pub(super) fragment: FragmentId,
    /// What the layouts give as its hash.
    pub(super) hashes: Vec<Hash>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Proved,
    /// The holder said that it lacks the fragment, or sent bytes that are not of it.
    Failed,
    Withdrawn,
    InBucket,
    Unsupported,
    NoAnswer,
}

/// Whether the way to `holder` starts with a device that knows no proofs.
pub(super) fn has_old_first_hop(peers: &Peers, holder: DeviceId) -> bool {
    let contacts = &peers.contacts;
    let first = contacts.get(holder).or_else(|| contacts.get(peers.next_hop(holder)?));
    first.is_some_and(|contact| contact.protocol < PROOFS_SINCE)
}

pub(super) async fn challenge(peers: &Peers, holder: DeviceId, claim: &Claim) -> Outcome {
    let (fragment, len) = (claim.fragment, fragment_len(claim.fragment));
    let offset = proof::random_offset(len);
    let Ok(Ok(reply)) = timeout(PATIENCE, ask(peers, holder, fragment, offset)).await else {
        return Outcome::NoAnswer;
    };
    let is_true = |proof| claim.hashes.iter().any(|&hash| proof::check(proof, hash, len, offset));
    match &reply {
        Reply::Proof(proof) if is_true(proof) => Outcome::Proved,
        Reply::Proof(_) | Reply::Lost => Outcome::Failed,
        Reply::Withdrawn => Outcome::Withdrawn,
        Reply::InBucket => Outcome::InBucket,
        Reply::Unsupported => Outcome::Unsupported,
    }
}

async fn ask(peers: &Peers, holder: DeviceId, fragment: FragmentId, offset: u32) -> Result<Reply> {
    let mut reply = Reply::Unsupported;
    if !has_old_first_hop(peers, holder) {
        let opening = Opening::Prove(Challenge { holder, hops_left: MAX_HOPS, fragment, offset });
        reply = open_towards(peers, holder, &opening).await?.back.receive().await?;
    }
    if let Reply::Unsupported = reply {
        // Any release checks its copy after a complaint, and takes back the receipt of a lost one.
        let wanted = Wanted { holder, hops_left: MAX_HOPS, fragment, purpose: Purpose::Complain };
        let mut stream = open_towards(peers, holder, &Opening::Fetch(wanted)).await?;
        _ = stream.back.0.read_to_end(0).await;
    }
    Ok(reply)
}
