//! Answering another device's request, or passing it on.

use std::{ops::Range, sync::Arc};

use packmule_bundle::DeviceId;
use packmule_vault::Pack;
use tokio::sync::Semaphore;

use super::{
    cut,
    remote::{Purpose, Read, Stock, Wanted},
};
use crate::{
    api::{Error, Result},
    daemon::Services,
    features::station,
    packs::cache::{self, Request},
    peers::route::{Onward, one_less, open_onward},
    state::{
        store::{Source, fragment_len},
        tasks::blocking,
    },
    transport::{Lane, Opening, Stream},
};

/// Reads that one peer is served at once, each with up to a stream's window in memory.
pub(crate) const MAX_SERVED: usize = 4;
const BLOCK: usize = 256 << 10;

enum Bytes {
    OnDisk(Arc<Source>),
    FromBucket(Arc<Pack>),
}

pub(crate) async fn serve(
    services: &Arc<Services>,
    asker: DeviceId,
    wanted: Wanted,
    turns: &Semaphore,
    mut stream: Stream,
) -> Result<()> {
    let (shared, fragment) = (services.clone(), wanted.fragment);
    let is_for_here = wanted.holder == services.device;
    match wanted.purpose.clone() {
        Purpose::Read(read) => {
            return serve_read(services, asker, wanted, read, turns, stream).await;
        }
        Purpose::Complain => {
            let _turn = turns.acquire().await;
            if blocking(move || Ok(shared.store.set_aside_damaged(fragment))).await? || is_for_here
            {
                services.work_queue.add(fragment.pack);
            }
        }
        purpose if is_for_here => {
            let stock = blocking(move || {
                let whole = shared.store.has_pack(fragment.pack);
                Ok(Stock::new(
                    whole,
                    match purpose {
                        Purpose::Keep if !whole => cache::accept_copy(&shared, fragment.pack),
                        _ => cache::takes(&shared, fragment.pack),
                    },
                ))
            });
            stream.out.send(&stock.await?).await?;
        }
        _ => {}
    }
    if !is_for_here {
        onward(services, asker, wanted).await?.back.copy_to(&mut stream.out, BLOCK as u64).await?;
    }
    Ok(())
}

async fn onward(services: &Services, asker: DeviceId, wanted: Wanted) -> Result<Onward> {
    let wanted = Wanted { hops_left: one_less(wanted.hops_left)?, ..wanted };
    open_onward(services, asker, wanted.holder, &Opening::Fetch(wanted)).await
}

async fn serve_read(
    services: &Arc<Services>,
    asker: DeviceId,
    wanted: Wanted,
    read: Read,
    turns: &Semaphore,
    stream: Stream,
) -> Result<()> {
    let (fragment, range) = (wanted.fragment, read.range.start as usize..read.range.end as usize);
    if range.end > fragment_len(fragment) {
        return Err(Error::invalid("the range lies outside its fragment"));
    }
    let lane = read.lane.min(Lane::Read);
    if lane == Lane::Spare && !cache::has_battery_to_spare(services) {
        return Ok(());
    }
    stream.out.set_lane(lane);
    let _urgent = (lane != Lane::Spare).then(|| services.cache.active_reads.begin());
    let demand = (lane == Lane::Read).then(|| Request {
        reader: read.reader,
        fragment,
        range: range.clone(),
    });

    let turn = turns.acquire().await;
    let (shared, request) = (services.clone(), demand.clone());
    let source = blocking(move || {
        let source = shared.store.source(fragment);
        request.filter(|_| source.is_some()).inspect(|it| cache::note_answered(&shared, it));
        Ok(source)
    });
    if let Some(source) = source.await? {
        return send(services, Bytes::OnDisk(source.into()), &wanted, range, stream).await;
    }
    // A holder or a bucket that has stalled must not keep this peer from what is here.
    drop(turn);
    if wanted.holder != services.device {
        return relay(services, asker, wanted, read, demand, stream).await;
    }
    demand.inspect(|request| cache::note_missed(services, request, true));
    let Some(pack) = station::recall(services, fragment.pack).await? else {
        // It may have signed for a fragment that has since gone from its disk.
        services.work_queue.add(fragment.pack);
        return Ok(());
    };
    let store = services.store.clone();
    let cached = blocking(move || Ok(store.source(fragment).map(Arc::new))).await?;
    let bytes = cached.map_or(Bytes::FromBucket(pack), Bytes::OnDisk);
    let _turn = turns.acquire().await;
    send(services, bytes, &wanted, range, stream).await
}

async fn send(
    services: &Services,
    bytes: Bytes,
    &Wanted { fragment, .. }: &Wanted,
    range: Range<usize>,
    mut stream: Stream,
) -> Result<()> {
    for start in range.clone().step_by(BLOCK) {
        let part = start..range.end.min(start + BLOCK);
        let block = match &bytes {
            Bytes::OnDisk(source) => source.block(part).await?,
            Bytes::FromBucket(pack) => {
                let pack = pack.clone();
                blocking(move || cut(&pack, fragment, part)).await?
            }
        };
        services.counters.served.add(block.len());
        stream.out.write(block).await?;
    }
    if let Bytes::OnDisk(source) = bytes
        && range.len() > BLOCK
    {
        tokio::task::spawn_blocking(move || source.done_with(range));
    }
    Ok(())
}

/// Passes a read on: to a neighbour that this device had the pack copied to, or else to its holder.
async fn relay(
    services: &Services,
    asker: DeviceId,
    wanted: Wanted,
    mut read: Read,
    demand: Option<Request>,
    mut stream: Stream,
) -> Result<()> {
    let (len, mut keepers) = (read.range.len(), services.cache.keepers(wanted.fragment.pack));
    keepers.retain(|&keeper| {
        ![read.reader, asker].contains(&keeper) && services.contacts.get(keeper).is_some()
    });
    for holder in keepers.into_iter().filter(|&it| !services.fetcher.is_disfavoured(it)) {
        if super::stock(services, holder, wanted.fragment.pack).await == Stock::Whole {
            let mut answer = onward(services, asker, Wanted { holder, ..wanted }).await?;
            return answer.back.copy_to(&mut stream.out, len as u64).await.map(drop);
        }
    }
    if let Some((request, next)) = demand.zip(services.peers.next_hop(wanted.holder)) {
        read.claimed = cache::note_passing(services, &request, next, read.claimed);
    }
    let mut answer =
        onward(services, asker, Wanted { purpose: Purpose::Read(read), ..wanted }).await?;
    answer.back.copy_to(&mut stream.out, len as u64).await.map(drop)
}
