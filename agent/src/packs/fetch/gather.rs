//! Getting the same range of enough fragments, where a slow or bad one is replaced by another.

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use packmule_bundle::{DeviceId, FragmentId, Hash, PackId};
use packmule_env::time::{Instant, interval_at};
use packmule_vault::Buffer;

use super::{Fetcher, remote};
use crate::{
    api::{Error, Result},
    state::{counters::Counter, pack_state::PackState, tasks::blocking},
    transport::Lane,
};

/// A second holder is asked when a read has brought nothing for this long, or has taken this much
/// more than three times the quickest one. The first read continues, in case the whole link is
/// slow.
const HEDGE_AFTER: Duration = Duration::from_millis(1500);

/// How long a user's read may be silent while there are other ways to try. It is long enough to ask
/// one more holder.
const BRIEF_SILENCE: Duration = Duration::from_secs(4);
/// The same when there is no other way. The read may be queued on a radio link, or waiting for an
/// uplink.
pub(super) const LONG_SILENCE: Duration = Duration::from_secs(600);

/// Each of `ways` with the silence that it is allowed, in the order to try them.
pub(super) fn in_turn<T: Copy>(ways: &[T], lane: Lane) -> Vec<(T, Duration)> {
    let brief = (ways.len() > 1 && lane == Lane::Read).then_some(BRIEF_SILENCE);
    let rounds = brief.into_iter().chain([LONG_SILENCE]);
    rounds.flat_map(|silence| ways.iter().map(move |&way| (way, silence))).collect()
}

/// A fragment, and who can give it. `None` is this device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Candidate {
    pub(super) fragment: FragmentId,
    pub(super) device: Option<DeviceId>,
}

pub(super) struct Goal<'a> {
    pub(super) range: Range<usize>,
    /// A fragment that will do by itself, in place of k.
    pub(super) enough: Option<u8>,
    /// Where to find the hashes, if whole fragments are to be checked.
    pub(super) check: Option<&'a PackState>,
    pub(super) lane: Lane,
    /// It is given up when nothing at all has come for this long.
    pub(super) silence: Duration,
}

struct Running {
    candidate: Candidate,
    progress: Arc<Counter>,
    /// The progress when it was last looked at.
    seen: u64,
    late: bool,
}

/// The bytes by fragment index, or `None` if `candidates`, which share one k, cannot give enough.
pub(super) async fn gather(
    fetcher: &Arc<Fetcher>,
    candidates: &[Candidate],
    goal: Goal<'_>,
) -> Option<Vec<(u8, Buffer)>> {
    let k = usize::from(candidates.first()?.fragment.k);
    let is_enough = |candidate: &Candidate| k == 1 || goal.enough == Some(candidate.fragment.index);
    let is_good =
        |candidate: &Candidate| !candidate.device.is_some_and(|id| fetcher.is_disfavoured(id));
    let all_here = candidates.iter().filter(|candidate| candidate.device.is_none()).count() >= k;
    let mut untried: VecDeque<_> = candidates.iter().copied().collect();
    untried.make_contiguous().sort_by_key(|candidate| {
        !(is_enough(candidate) && is_good(candidate) && (candidate.device.is_none() || !all_here))
    });

    let (mut parts, mut running) = (Vec::<(u8, Buffer)>::new(), Vec::<Running>::new());
    let (mut reads, start, mut quickest) = (FuturesUnordered::new(), Instant::now(), None);
    let mut heard = (start, fetcher.local.counters.fetched.get());
    let mut looks = interval_at(start + HEDGE_AFTER, HEDGE_AFTER);
    loop {
        loop {
            let pending = || running.iter().filter(|read| !read.late).map(|read| read.candidate);
            let is_covered = |index| {
                parts.iter().any(|(has, _)| *has == index)
                    || pending().any(|read| read.fragment.index == index)
            };
            let next = untried.iter().position(|candidate| !is_covered(candidate.fragment.index));
            if pending().any(|read| is_enough(&read)) || parts.len() + pending().count() >= k {
                break;
            }
            let Some(candidate) = next.and_then(|at| untried.remove(at)) else { break };
            let progress = Arc::<Counter>::default();
            running.push(Running { candidate, progress: progress.clone(), seen: 0, late: false });
            let goal = &goal;
            reads.push(async move { (candidate, read(fetcher, candidate, goal, &progress).await) });
        }
        let (candidate, outcome) = tokio::select! {
            done = reads.next() => done?,
            _ = looks.tick() => {
                let behind = quickest.is_some_and(|took| start.elapsed() > 3 * took + HEDGE_AFTER);
                for read in &mut running {
                    let before = std::mem::replace(&mut read.seen, read.progress.get());
                    // No second holder is asked for a spare copy, which is slow only because it has
                    // the lowest priority.
                    read.late |= goal.lane != Lane::Spare && (behind || before == read.seen);
                }
                // While other reads bring bytes, these may only be waiting their turn.
                let fetched = fetcher.local.counters.fetched.get();
                if fetched != heard.1 {
                    heard = (Instant::now(), fetched);
                } else if heard.0.elapsed() >= goal.silence {
                    let silent = running.iter().filter_map(|read| read.candidate.device);
                    silent.for_each(|device| fetcher.disfavour(device));
                    return None;
                }
                continue;
            }
        };
        running.retain(|read| read.candidate != candidate);
        let index = candidate.fragment.index;
        match outcome {
            Ok(bytes) if is_enough(&candidate) => {
                parts = vec![(if k == 1 { 0 } else { index }, bytes)]
            }
            Ok(bytes) if parts.iter().all(|(has, _)| *has != index) => parts.push((index, bytes)),
            Ok(_) => continue,
            Err(error) => {
                tracing::debug!("cannot read fragment {}: {error}", candidate.fragment);
                continue;
            }
        }
        quickest = quickest.or(candidate.device.map(|_| start.elapsed()));
        if is_enough(&candidate) || parts.len() >= k {
            let beaten =
                running.iter().filter(|read| read.late).filter_map(|read| read.candidate.device);
            beaten.for_each(|device| fetcher.disfavour(device));
            return Some(parts);
        }
    }
}

async fn read(
    fetcher: &Arc<Fetcher>,
    Candidate { fragment, device }: Candidate,
    goal: &Goal<'_>,
    progress: &Counter,
) -> Result<Buffer> {
    let (store, range) = (fetcher.local.store.clone(), goal.range.clone());
    let bytes = match device {
        Some(holder) => {
            remote::read(&fetcher.peers, holder, fragment, (range, goal.lane), progress).await?
        }
        None => {
            let gone = || Error::failed("it is no longer here");
            blocking(move || {
                let source = store.source(fragment).ok_or_else(gone)?;
                source.read(range.clone()).inspect(|_| source.done_with(range))
            })
            .await?
        }
    };
    let Some(pack_state) = goal.check else { return Ok(bytes) };
    let (expected, shared) = (pack_state.hash(fragment), fetcher.clone());
    blocking(move || {
        let hash = Hash::of(&bytes);
        let is_pack = || fragment.k == 1 && PackId::new(hash, bytes.len() as u32) == fragment.pack;
        if expected == Some(hash) || is_pack() {
            return Ok(bytes);
        }
        match device {
            Some(holder) => {
                shared.disfavour(holder);
                shared.local.tasks.spawn(remote::complain(shared.peers.clone(), holder, fragment));
            }
            None if shared.local.store.set_aside_damaged(fragment) => {
                shared.local.work_queue.add(fragment.pack)
            }
            None => {}
        }
        Err(Error::failed("it does not match its hash"))
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{self, clog, start};

    #[tokio::test(flavor = "multi_thread")]
    async fn a_holder_that_stays_in_contact_and_never_answers_is_given_up() {
        let site = tempfile::tempdir().unwrap();
        let ana = start(site.path(), "ana", None).await;
        let ben = start(site.path(), "ben", Some(&ana)).await;
        let (fetcher, holder) = (&ben.0.fetcher, ana.0.peers().local.device);
        let fragment = FragmentId::whole(PackId::new(Hash::of(b"pack"), 4));
        let candidates = [Candidate { fragment, device: Some(holder) }];
        let (_, silence) = in_turn(&["a copy", "the fragments"], Lane::Read)[0];
        let goal = Goal { range: 0..4, enough: None, check: None, lane: Lane::Read, silence };
        let read = tokio::time::timeout(testing::PATIENCE, gather(fetcher, &candidates, goal));
        assert!(clog(&ben.0, &ana.0, read).await.expect("the read still waits").is_none());
        assert!(fetcher.is_disfavoured(holder));
    }
}
