//! The receiver's side of one transfer.

use std::{fmt::Display, str::FromStr, sync::Arc, time::Duration};

use packmule_bundle::{Bundle, BundleId, DeviceId, Hash, Priority};
use packmule_env::time::{Instant, timeout_at};
use packmule_router::{Arrival, ContactId, Label, Offer, Verdict};
use packmule_vault::{Arriving, Shelf, Stored};

use super::{
    Ack, Answer, BundleQueue, Courier, Handed, Offered, Preface, StallTimer, cargo, queue::label,
};
use crate::{
    api::{Error, Result},
    state::{
        Local,
        store::{Claim, Reservation, plain},
        tasks::blocking,
    },
    transport::Stream,
};

/// What has come is written once there is this much, or after this long on a slow link.
const FLUSH: (usize, Duration) = (512 << 10, Duration::from_millis(100));
/// Within this time of a new contact, a bundle's source offers again what was cut, if it has that.
const RESUMING: Duration = Duration::from_secs(5);

/// An accepted offer, and what is set aside for its payload.
struct Admitted {
    link: ContactId,
    payload: Option<(Claim, Reservation)>,
    /// A bundle in the queue with the same payload.
    twin: Option<BundleId>,
}

/// Answers an offer by the device `from`, and takes in the bundle if it is wanted. The link that
/// it came by carries nothing below the priority `least`.
pub(crate) async fn receive(
    courier: &Arc<Courier>,
    (from, least): (DeviceId, Priority),
    stall_timer: &StallTimer,
    mut stream: Stream,
) -> Result<()> {
    let Offered { offer, bundle } = stall_timer.guard(stream.back.receive()).await?;
    if offer.label.priority < least {
        return stream.out.send(&Answer { verdict: Verdict::Later, offset: 0 }).await;
    }
    let decode = move || Ok(Bundle::decode(&bundle).ok().filter(|it| is_true_of(offer.label, it)));
    let Some(bundle) = blocking(decode).await? else {
        return stream.out.send(&Answer { verdict: Verdict::Refuse, offset: 0 }).await;
    };
    let mut preface = Vec::new();
    if bundle.cargo().stands_alone() {
        preface = stall_timer.guard(stream.back.receive::<Preface>()).await?.0.into_vec();
        courier.local.counters.received.add(preface.len());
        // The sender then takes it to the device whose inbox it is going to be in.
        if cargo::is_for(&courier.local, &bundle) && courier.peers.own_devices_ahead() > 0 {
            return stream.out.send(&Answer { verdict: Verdict::Busy, offset: 0 }).await;
        }
    }
    let shared = courier.clone();
    let checked = blocking(move || {
        let verdict = match cargo::objection(&shared, &bundle)? {
            None if cargo::take_whole(&shared.local, &bundle, &preface)? => Some(Verdict::Have),
            verdict => verdict,
        };
        Ok(verdict.map_or(Ok(Arc::new(bundle)), Err))
    });
    let decision = match checked.await? {
        Ok(bundle) => {
            let admit = move |queue: &mut BundleQueue| {
                Ok(admit(queue, from, &offer, &bundle).map(|admitted| (admitted, bundle)))
            };
            courier.call(admit).await?
        }
        Err(verdict) => Err(verdict),
    };
    let (admitted, bundle) = match decision {
        Ok(accepted) => accepted,
        Err(verdict) => return stream.out.send(&Answer { verdict, offset: 0 }).await,
    };
    let (link, id) = (admitted.link, bundle.id());
    let outcome = take_in(courier, admitted, bundle, stall_timer, &mut stream).await;
    if !matches!(outcome, Ok(Ack::OnDisk)) {
        let failed = courier.tell(move |queue| {
            queue.router.receive_failed(link, id);
            queue.clear_unused(id);
        });
        failed.await;
    }
    stream.out.send(&outcome?).await
}

/// Whether the sender's label for a bundle matches what the bundle's source signed.
pub(super) fn is_true_of(mut told: Label, bundle: &Bundle) -> bool {
    (told.age, told.hops, told.copies) = (0, 0, 0);
    told == label(bundle)
}

fn admit(
    queue: &mut BundleQueue,
    from: DeviceId,
    offer: &Offer,
    bundle: &Bundle,
) -> Result<Admitted, Verdict> {
    let local = &queue.local.clone();
    let link = queue.links.id(from).ok_or(Verdict::Busy)?;
    let for_here = cargo::is_for(local, bundle);
    let is_resuming = from == bundle.source()
        && queue.peers.contacts.get(from).is_some_and(|it| it.is_younger_than(RESUMING));
    if !for_here {
        queue.measure_spool();
    } else if crate::packs::pushed::can_wait(local, bundle, is_resuming) {
        return Err(Verdict::Busy);
    }
    match queue.router.offered(link, offer, queue.clock.now()) {
        Verdict::Accept => {}
        verdict => return Err(verdict),
    }
    let Some(payload) = bundle.cargo().payload() else {
        return Ok(Admitted { link, payload: None, twin: None });
    };
    let set_aside = local.store.claim(payload.hash).ok_or(Verdict::Busy).and_then(|claim| {
        Ok((claim, local.store.reserve(payload.len.into()).ok_or(Verdict::Later)?))
    });
    if let Err(verdict) = set_aside {
        queue.router.receive_failed(link, bundle.id());
        if for_here && verdict == Verdict::Later {
            return Err(cargo::refuse_for_room(local, bundle));
        }
    }
    Ok(Admitted { link, payload: Some(set_aside?), twin: queue.twin_of(bundle) })
}

async fn take_in(
    courier: &Arc<Courier>,
    Admitted { link, payload, twin }: Admitted,
    bundle: Arc<Bundle>,
    stall_timer: &StallTimer,
    stream: &mut Stream,
) -> Result<Ack> {
    let (len, shared, offered) = (bundle.size() as usize, courier.clone(), bundle.clone());
    let resume = move || {
        let lacking = payload.as_ref().filter(|_| !shelve_from_here(&shared.local, &offered, twin));
        Ok((lacking.map(|(claim, _)| claim.resume(len)).transpose()?, payload))
    };
    let (arriving, _set_aside) = blocking(resume).await?;
    let offset = arriving.as_ref().map_or(len, Arriving::offset) as u32;
    tracing::debug!("taking in {:?} from byte {offset}", bundle.cargo());
    stream.out.send(&Answer { verdict: Verdict::Accept, offset }).await?;
    let Handed(handover) = stall_timer.guard(stream.back.receive()).await?;

    if let Some(arriving) = arriving {
        let arriving = fill(&courier.local, arriving, len, stall_timer, stream).await?;
        let (shared, bundle) = (courier.clone(), bundle.clone());
        if !blocking(move || shelve(&shared.local, &bundle, arriving)).await? {
            return Ok(Ack::Damaged);
        }
    }
    let enter = courier.call(move |queue| {
        let (id, now) = (bundle.id(), queue.clock.now());
        match queue.router.received(link, id, handover, now) {
            Ok(Arrival::Carried) => {
                queue.enter(bundle);
                queue.review(vec![id]);
                queue.must_persist();
            }
            // Its payload is here, even if the link that brought it has just gone.
            _ if cargo::is_for(&queue.local, &bundle) => cargo::deliver(queue, &bundle)?,
            _ => return Err(Error::failed("the bundle is no longer expected")),
        }
        Ok(Ack::OnDisk)
    });
    enter.await
}

/// Writes the rest of the payload as it comes. What came before a cut is kept for the next try.
async fn fill(
    local: &Local,
    mut arriving: Arriving<Hash>,
    len: usize,
    stall_timer: &StallTimer,
    stream: &mut Stream,
) -> Result<Arriving<Hash>> {
    let mut block = Vec::new();
    while arriving.offset() < len {
        let want = (len - arriving.offset()).min(FLUSH.0);
        // Nothing is allocated for a payload that is still waiting its turn.
        let mut read = stall_timer.guard(stream.back.append_to(&mut block, want)).await;
        block.reserve_exact(want - block.len());
        let rest = async {
            while read.is_ok() && block.len() < want {
                read = stream.back.append_to(&mut block, want).await;
            }
        };
        _ = timeout_at(Instant::now() + FLUSH.1, rest).await;
        local.counters.received.add(block.len());
        (arriving, block) = blocking(move || {
            arriving.append(&block)?;
            block.clear();
            Ok((arriving, block))
        })
        .await?;
        read?;
    }
    Ok(arriving)
}

/// Hard-links a payload that is already on this device to where `bundle` needs it, and says whether
/// it could. Bundles for different holders or readers often have the same payload.
fn shelve_from_here(local: &Local, bundle: &Bundle, twin: Option<BundleId>) -> bool {
    fn link<K: Display + FromStr>(
        local: &Local,
        bundle: &Bundle,
        from: &Shelf<K>,
        key: &K,
    ) -> bool {
        let (store, Some(payload)) = (&local.store, bundle.cargo().payload()) else {
            return false;
        };
        let is_sound = |stored: Stored| stored.hash() == payload.hash && stored.verify().is_ok();
        from.get(key).ok().flatten().is_some_and(is_sound)
            && match cargo::is_for(local, bundle) {
                true => cargo::shelf(store, bundle).link(&plain(payload.fragment), from, key),
                false => store.spool.link(&bundle.id(), from, key),
            }
            .is_ok()
    }
    let (store, Some(payload)) = (&local.store, bundle.cargo().payload()) else { return false };
    twin.is_some_and(|twin| link(local, bundle, &store.spool, &twin))
        || store.shelves().iter().any(|shelf| link(local, bundle, shelf, &plain(payload.fragment)))
}

/// Puts a whole payload where it belongs, and says whether it matched its hash.
pub(super) fn shelve(local: &Local, bundle: &Bundle, arriving: Arriving<Hash>) -> Result<bool> {
    let store = &local.store;
    let finished = match bundle.cargo().payload().filter(|_| cargo::is_for(local, bundle)) {
        Some(payload) => arriving.finish(cargo::shelf(store, bundle), &plain(payload.fragment)),
        None => arriving.finish(&store.spool, &bundle.id()),
    };
    match finished {
        Err(packmule_vault::Error::Damaged) => Ok(false),
        finished => Ok(finished.map(|()| true)?),
    }
}
