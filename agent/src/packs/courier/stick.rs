//! The queue's side of a removable drive. Every function blocks.

use std::sync::Arc;

use packmule_bundle::{Bundle, BundleId, DeviceId, Hash};
use packmule_env::task;
use packmule_router::{Arrival, Label, Verdict, Waiting};
use packmule_vault::Arriving;

pub(crate) use super::send::payload;
use super::{
    BundleQueue, Courier, cargo,
    receive::{is_true_of, shelve},
    send::is_damaged,
};
use crate::{api::Result, state::Local};

/// A bundle as a drive carries it.
pub(crate) struct Carried {
    pub(crate) bundle: Arc<Bundle>,
    pub(crate) label: Label,
    /// The carriers that it has passed through.
    pub(crate) path: Vec<DeviceId>,
}

/// What became of one.
pub(crate) enum Fate {
    Arrived(Arrival),
    Declined(Verdict),
    /// Part of its payload is here, and is kept for the rest.
    Incomplete,
    Damaged,
}

fn call<T: Send + 'static>(
    courier: &Courier,
    work: impl FnOnce(&mut BundleQueue) -> Result<T> + Send + 'static,
) -> Result<T> {
    task::block_on(courier.call(work))
}

/// The bundles that their destinations do not have yet, most urgent first and then oldest first,
/// and those with a live path last. That path may be slow, or cut already.
pub(crate) fn undelivered(courier: &Courier) -> Result<Vec<Carried>> {
    call(courier, |queue| {
        let stranded: std::collections::HashSet<_> =
            queue.router.worth_writing(queue.clock.now()).map(|queued| queued.label.id).collect();
        let waiting = queue.queued().filter(|(queued, _)| queued.waiting != Waiting::Receipt);
        let mut all = Vec::from_iter(waiting.map(|(queued, bundle)| Carried {
            bundle: bundle.clone(),
            label: queued.label,
            path: queued.path.to_vec(),
        }));
        all.sort_by_key(|carried| !stranded.contains(&carried.label.id));
        Ok(all)
    })
}

impl BundleQueue {
    /// Whether this device has taken the bundle `id` on, and nothing holds it up.
    pub(crate) fn is_on_its_way(&self, id: BundleId) -> bool {
        match self.get(id) {
            Some((queued, _)) => !matches!(queued.waiting, Waiting::Room(_) | Waiting::Refused(_)),
            None => self.router.has_closed(id),
        }
    }
}

/// Those of `ids` that have arrived here, or that this device has delivered or dropped.
pub(crate) fn finished_with(courier: &Courier, mut ids: Vec<BundleId>) -> Result<Vec<BundleId>> {
    call(courier, |queue| {
        ids.retain(|&id| queue.router.has_closed(id));
        Ok(ids)
    })
}

/// Takes a bundle whose payload cannot be read out of the queue, to be sent afresh.
pub(crate) fn give_up(courier: &Courier, bundle: &Bundle) -> Result<()> {
    is_damaged(&courier.local, bundle);
    let id = bundle.id();
    call(courier, move |queue| {
        queue.withdraw(id);
        Ok(())
    })
}

/// Takes in a bundle if it is wanted. `fill` adds what it has of the payload.
pub(crate) fn take_in(
    courier: &Courier,
    Carried { bundle, label, path }: Carried,
    mut fill: impl FnMut(&mut Arriving<Hash>) -> Result<()>,
) -> Result<Fate> {
    if !is_true_of(label, &bundle) {
        return Ok(Fate::Damaged);
    }
    let verdict = match cargo::objection(courier, &bundle)? {
        Some(verdict) => verdict,
        None => call(courier, move |queue| {
            queue.measure_spool();
            Ok(queue.router.wants(&label))
        })?,
    };
    if verdict != Verdict::Accept {
        return Ok(Fate::Declined(verdict));
    }
    let mut _claim = None;
    if let Some(payload) = bundle.cargo().payload() {
        let Some(claim) = courier.local.store.claim(payload.hash) else {
            return Ok(Fate::Declined(Verdict::Busy));
        };
        let Some(_room) = courier.local.store.reserve(payload.len.into()) else {
            if cargo::is_for(&courier.local, &bundle) {
                cargo::refuse_for_room(&courier.local, &bundle);
            }
            return Ok(Fate::Declined(Verdict::Later));
        };
        // The damage may be in the part that came earlier. A failed check discards that, so a
        // second try starts afresh.
        for last_try in [false, true] {
            let mut arriving = claim.resume(payload.len as usize)?;
            let resumed = arriving.offset() > 0;
            fill(&mut arriving)?;
            if arriving.offset() < payload.len as usize {
                return Ok(Fate::Incomplete);
            } else if shelve(&courier.local, &bundle, arriving)? {
                break;
            } else if last_try || !resumed {
                return Ok(Fate::Damaged);
            }
        }
        _claim = Some(claim);
    }
    call(courier, move |queue| {
        let outcome = queue.router.take_in(label, &path, queue.clock.now());
        match outcome {
            _ if cargo::is_for(&queue.local, &bundle) => cargo::deliver(queue, &bundle)?,
            Ok(_) => {
                queue.enter(bundle);
                queue.must_persist();
            }
            Err(_) => queue.clear_unused(label.id),
        }
        Ok(outcome.map_or_else(Fate::Declined, Fate::Arrived))
    })
}

/// How much of the payload of `bundle` has arrived here on earlier trips.
pub(crate) fn arrived_so_far(local: &Local, bundle: &Bundle) -> u32 {
    let partial = bundle.cargo().payload().map(|payload| local.store.partial(payload.hash));
    partial.unwrap_or(0) as u32
}
