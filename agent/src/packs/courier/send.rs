//! The sender's side of one transfer.

use std::sync::Arc;

use packmule_bundle::{Bundle, FragmentId};
use packmule_router::{Verdict, Waiting};

use super::{Ack, Answer, BundleQueue, Courier, Handed, Offered, Preface, lanes, links::Transfer};
use crate::{
    api::{Error, Result},
    state::{Local, store::Source, tasks::blocking},
    transport::{MAX_HOPS, Opening, Stream},
};

/// Read from the disk, or coded, at a time.
const BLOCK: usize = 256 << 10;

enum Outcome {
    Declined,
    Acked,
    /// The payload is missing or damaged here. The service that queued the bundle will queue it
    /// again.
    Unsendable,
}

pub(super) async fn send(courier: Arc<Courier>, transfer: Transfer) {
    let outcome = attempt(&courier, &transfer).await;
    let finish = courier.tell(move |queue| {
        let (link, id) = (transfer.link, transfer.offer.label.id);
        queue.links.transfer_ended(&transfer);
        match outcome {
            Ok(Outcome::Declined) => {}
            Ok(Outcome::Acked) => {
                queue.router.acked(link, id);
                cool_if_sent(queue, &transfer.bundle);
            }
            Ok(Outcome::Unsendable) => queue.withdraw(id),
            Err(error) => {
                tracing::debug!(
                    "bundle {} did not get to {}: {error}",
                    id.short(),
                    transfer.to.short()
                );
                queue.router.send_failed(link, id, queue.clock.now());
            }
        }
    });
    finish.await;
}

/// Drops a pack from the page cache once all its fragments are delivered, since it is not read
/// again.
fn cool_if_sent(queue: &BundleQueue, bundle: &Bundle) {
    let Some(pack) = bundle.cargo().payload().map(|payload| payload.fragment.pack) else { return };
    if queue.of_pack(pack).all(|(queued, _)| queued.waiting == Waiting::Receipt) {
        queue.local.store.custody.let_cool(&FragmentId::whole(pack));
    }
}

async fn attempt(courier: &Arc<Courier>, transfer: &Transfer) -> Result<Outcome> {
    if let Some(parcel) = &transfer.after {
        parcel.cancelled().await;
    }
    let mut stream = transfer.first_hop.new_stream().await?;
    let outcome =
        transfer.cancel.run_until_cancelled(exchange(courier, transfer, &mut stream)).await;
    outcome.unwrap_or_else(|| {
        stream.out.abort();
        Ok(Outcome::Declined)
    })
}

async fn exchange(
    courier: &Arc<Courier>,
    transfer: &Transfer,
    stream: &mut Stream,
) -> Result<Outcome> {
    let &Transfer { link, to, offer, ref bundle, .. } = transfer;
    let mut preface = bundle.cargo().stands_alone().then(Vec::new);
    if transfer.has_payload_in_offer {
        let (shared, bundle) = (courier.clone(), bundle.clone());
        let read = move || payload(&shared.local, &bundle)?.read(0..bundle.size() as usize).ok();
        preface =
            Some(blocking(move || Ok(read().map_or_else(Vec::new, |bytes| bytes.to_vec()))).await?);
    }
    stream.out.set_lane(lanes::for_offer(bundle.priority()));
    stream
        .out
        .send(&Opening::Bundle { from: courier.local.device, to, hops_left: MAX_HOPS })
        .await?;
    stream.out.send(&Offered { offer, bundle: bundle.encode().into() }).await?;
    if let Some(bytes) = preface {
        courier.local.counters.sent.add(bytes.len());
        stream.out.send(&Preface(bytes.into())).await?;
    }
    let Answer { verdict, offset } = stream.back.receive().await?;

    let mut source = None;
    if verdict == Verdict::Accept && bundle.size() > 0 {
        give_way_to_parcel(courier, transfer, stream).await?;
        let (shared, bundle) = (courier.clone(), bundle.clone());
        let Some(found) = blocking(move || Ok(payload(&shared.local, &bundle))).await? else {
            return Ok(Outcome::Unsendable);
        };
        source = Some(Arc::new(found));
    }
    let offered = bundle.clone();
    let answered = courier.call(move |queue| {
        let handover = queue.router.answered(link, offer.label.id, verdict, queue.clock.now());
        // The lower count of copies is saved before any leave, or a crash would duplicate them.
        if handover.is_some() && offer.label.copies > 0 {
            queue.must_persist();
        }
        Ok(handover.map(|handover| (handover, queue.carries_standalone(&offered))))
    });
    let Some((handover, stands_alone)) = answered.await? else { return Ok(Outcome::Declined) };
    if u64::from(offset) < bundle.size() {
        stream.out.set_lane(lanes::for_payload(bundle.priority(), bundle.size(), stands_alone));
    }
    stream.out.send(&Handed(handover)).await?;
    let readable = match source {
        Some(source) => {
            send_payload(&courier.local, stream, bundle, source, offset as usize).await?
        }
        None => true,
    };
    if readable && matches!(stream.back.receive().await?, Ack::OnDisk) {
        return Ok(Outcome::Acked);
    }
    let (shared, bundle) = (courier.clone(), bundle.clone());
    if blocking(move || Ok(is_damaged(&shared.local, &bundle))).await? {
        return Ok(Outcome::Unsendable);
    }
    Err(Error::failed("the payload was damaged on the way"))
}

/// Fails if the payload has set out in the offer of a parcel since this offer did. At the next try,
/// the peer has it.
async fn give_way_to_parcel(
    courier: &Courier,
    transfer: &Transfer,
    stream: &mut Stream,
) -> Result<()> {
    let (to, bundle) = (transfer.to, transfer.bundle.clone());
    if bundle.size() <= Preface::MAX_PAYLOAD
        && let Some(parcel) =
            courier.call(move |queue| Ok(queue.links.offer_with_pack_of(to, &bundle))).await?
    {
        stream.out.abort();
        parcel.cancelled().await;
        return Err(Error::failed("a parcel has the same payload"));
    }
    Ok(())
}

/// Sends the payload from `offset`, and says whether it could be read.
async fn send_payload(
    local: &Local,
    stream: &mut Stream,
    bundle: &Bundle,
    source: Arc<Source>,
    offset: usize,
) -> Result<bool> {
    let len = bundle.size() as usize;
    for start in (offset..len).step_by(BLOCK) {
        let Ok(block) = source.block(start..len.min(start + BLOCK)).await else { return Ok(false) };
        local.counters.sent.add(block.len());
        stream.out.write(block).await?;
    }
    Ok(true)
}

/// The payload of `bundle`: from the spool, or else made from what the store has.
pub(crate) fn payload(local: &Local, bundle: &Bundle) -> Option<Source> {
    let spooled = local.store.spool.get(&bundle.id()).ok().flatten().map(Source::Exact);
    spooled.or_else(|| local.store.source(bundle.cargo().payload()?.fragment))
}

pub(super) fn is_damaged(local: &Local, bundle: &Bundle) -> bool {
    let Some(payload) = bundle.cargo().payload() else { return false };
    match local.store.spool.get(&bundle.id()) {
        Ok(Some(spooled)) => spooled.verify().is_err(),
        Ok(None) => {
            local.work_queue.add(payload.fragment.pack);
            local.store.set_aside_damaged(payload.fragment)
        }
        Err(_) => true,
    }
}
