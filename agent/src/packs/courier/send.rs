//! The sender's side of one transfer.

use std::sync::Arc;

use packmule_bundle::{Bundle, FragmentId, Priority};
use packmule_router::{Verdict, Waiting};

use super::{Ack, Answer, BundleQueue, Courier, Handed, Offered, links::Transfer};
use crate::{
    api::{Error, Result},
    peers::route::open_towards,
    state::{Local, store::Source, tasks::blocking},
    transport::{Lane, MAX_HOPS, Opening, Stream},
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
    let &Transfer { link, to, offer, ref bundle, .. } = transfer;
    let opening = Opening::Bundle { from: courier.local.device, to, hops_left: MAX_HOPS };
    let mut stream = match &transfer.contact {
        Some(contact) => contact.open(&opening).await?,
        None => open_towards(&courier.peers, to, &opening).await?,
    };
    stream.out.send(&Offered { offer, bundle: bundle.encode().into() }).await?;
    let Answer { verdict, offset } = stream.back.receive().await?;

    let mut source = None;
    if verdict == Verdict::Accept && bundle.size() > 0 {
        let (shared, bundle) = (courier.clone(), bundle.clone());
        let Some(found) = blocking(move || Ok(payload(&shared.local, &bundle))).await? else {
            return Ok(Outcome::Unsendable);
        };
        source = Some(Arc::new(found));
    }
    let answered = courier.call(move |queue| {
        let handover = queue.router.answered(link, offer.label.id, verdict, queue.clock.now());
        // The lower count of copies is saved before any leave, or a crash would duplicate them.
        if handover.is_some() && offer.label.copies > 0 {
            queue.must_persist();
        }
        Ok(handover)
    });
    let Some(handover) = answered.await? else { return Ok(Outcome::Declined) };
    stream.out.send(&Handed(handover)).await?;
    let readable = match source {
        Some(source) => {
            send_payload(&courier.local, &mut stream, bundle, source, offset as usize).await?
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

/// Sends the payload from `offset`, and says whether it could be read.
async fn send_payload(
    local: &Local,
    stream: &mut Stream,
    bundle: &Bundle,
    source: Arc<Source>,
    offset: usize,
) -> Result<bool> {
    let len = bundle.size() as usize;
    stream.out.set_lane(if bundle.priority() == Priority::Urgent {
        Lane::Urgent
    } else {
        Lane::Payload
    });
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
