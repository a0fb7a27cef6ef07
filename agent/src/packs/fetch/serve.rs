//! Answering another device's request, or passing it on.

use std::{ops::Range, sync::Arc};

use packmule_bundle::{DeviceId, FragmentId};
use packmule_env::task;
use packmule_vault::Pack;
use tokio::sync::Semaphore;

use super::{
    Fetcher, cut, level,
    remote::{Stock, check_link},
};
use crate::{
    api::{Error, Result},
    packs::cache::{self, Request},
    peers::{
        Peers,
        route::{Onward, one_less, open_onward},
    },
    state::{
        Local,
        store::{Source, fragment_len},
        tasks::blocking,
    },
    transport::{
        Lane, Opening, Stream,
        messages::{Purpose, Read, Wanted},
    },
};

/// Reads that one peer is served at once, each with up to a stream's window in memory.
pub(crate) const MAX_SERVED: usize = 4;
const BLOCK: usize = 256 << 10;

enum Bytes {
    OnDisk(Arc<Source>),
    FromBucket(Arc<Pack>),
}

pub(crate) async fn serve(
    fetcher: &Arc<Fetcher>,
    asker: DeviceId,
    wanted: Wanted,
    turns: &Semaphore,
    mut stream: Stream,
) -> Result<()> {
    let (shared, fragment) = (fetcher.clone(), wanted.fragment);
    let is_for_here = wanted.holder == fetcher.local.device;
    match wanted.purpose.clone() {
        Purpose::Read(read) => {
            return serve_read(fetcher, asker, wanted, read, turns, stream).await;
        }
        Purpose::Complain => {
            let _turn = turns.acquire().await;
            if blocking(move || Ok(shared.local.store.set_aside_damaged(fragment))).await?
                || is_for_here
            {
                fetcher.local.work_queue.add(fragment.pack);
            }
        }
        purpose if is_for_here => {
            let stock = blocking(move || {
                let whole = shared.local.store.has_pack(fragment.pack);
                Ok(Stock::new(
                    whole,
                    match purpose {
                        Purpose::Keep if !whole => cache::accept_copy(&shared.cache, fragment.pack),
                        _ => cache::takes(&shared.peers, fragment.pack),
                    },
                ))
            });
            stream.out.send(&stock.await?).await?;
        }
        _ => {}
    }
    if !is_for_here {
        onward(&fetcher.peers, asker, wanted)
            .await?
            .back
            .copy_to(&mut stream.out, BLOCK as u64)
            .await?;
    }
    Ok(())
}

async fn onward(peers: &Peers, asker: DeviceId, wanted: Wanted) -> Result<Onward> {
    let wanted = Wanted { hops_left: one_less(wanted.hops_left)?, ..wanted };
    open_onward(peers, asker, wanted.holder, &Opening::Fetch(wanted)).await
}

async fn serve_read(
    fetcher: &Arc<Fetcher>,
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
    if lane == Lane::Spare && !cache::has_battery_to_spare(&fetcher.peers) {
        return Ok(());
    }
    check_link(&fetcher.peers, asker, fragment.pack, lane).await?;
    stream.out.set_lane(lane);
    let _urgent = (lane != Lane::Spare).then(|| fetcher.cache.active_reads.begin());
    let demand = (lane == Lane::Read).then(|| Request {
        reader: read.reader,
        fragment,
        range: range.clone(),
    });

    let to_fill = demand.as_ref().filter(|it| level::is_to_fill(fetcher, wanted.holder, it));
    let fill = loop {
        let turn = turns.acquire().await;
        if let Some(source) = find_here(fetcher, fragment, demand.clone()).await? {
            return send(&fetcher.local, Bytes::OnDisk(source.into()), &wanted, range, stream)
                .await;
        }
        // The slot is freed first, so that a stalled holder or bucket does not block this peer's
        // reads of local data.
        drop(turn);
        let Some(request) = to_fill else { break None };
        if let Some(fill) = level::Fill::begin(fetcher, request).await? {
            break Some(fill);
        }
    };
    if let Some(fill) = fill {
        return fill.run(stream.out).await;
    }
    if wanted.holder != fetcher.local.device {
        check_link(&fetcher.peers, wanted.holder, fragment.pack, lane).await?;
        return relay(fetcher, asker, wanted, read, demand, stream).await;
    }
    demand.inspect(|request| cache::note_missed(&fetcher.cache, request, true));
    let Some(pack) = fetcher.cold.recall(fragment.pack).await? else {
        // It may have signed for a fragment that has since gone from its disk.
        fetcher.local.work_queue.add(fragment.pack);
        return Ok(());
    };
    let store = fetcher.local.store.clone();
    let cached = blocking(move || Ok(store.source(fragment).map(Arc::new))).await?;
    let bytes = cached.map_or(Bytes::FromBucket(pack), Bytes::OnDisk);
    let _turn = turns.acquire().await;
    send(&fetcher.local, bytes, &wanted, range, stream).await
}

async fn find_here(
    fetcher: &Arc<Fetcher>,
    fragment: FragmentId,
    demand: Option<Request>,
) -> Result<Option<Source>> {
    let fetcher = fetcher.clone();
    blocking(move || {
        let source = fetcher.local.store.source(fragment);
        demand.filter(|_| source.is_some()).inspect(|it| cache::note_answered(&fetcher.cache, it));
        Ok(source)
    })
    .await
}

async fn send(
    local: &Local,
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
        local.counters.served.add(block.len());
        stream.out.write(block).await?;
    }
    if let Bytes::OnDisk(source) = bytes
        && range.len() > BLOCK
    {
        task::spawn_blocking(move || source.done_with(range));
    }
    Ok(())
}

/// Passes a read on: to a neighbour that this device had the pack copied to, or else to its holder.
async fn relay(
    fetcher: &Fetcher,
    asker: DeviceId,
    wanted: Wanted,
    mut read: Read,
    demand: Option<Request>,
    mut stream: Stream,
) -> Result<()> {
    let (len, mut keepers) = (read.range.len(), fetcher.cache.keepers(wanted.fragment.pack));
    keepers.retain(|&keeper| {
        ![read.reader, asker].contains(&keeper) && fetcher.peers.contacts.get(keeper).is_some()
    });
    for holder in keepers.into_iter().filter(|&it| !fetcher.is_disfavoured(it)) {
        if super::stock(fetcher, holder, wanted.fragment.pack).await == Stock::Whole {
            let mut answer = onward(&fetcher.peers, asker, Wanted { holder, ..wanted }).await?;
            return answer.back.copy_to(&mut stream.out, len as u64).await.map(drop);
        }
    }
    if let Some((request, next)) = demand.zip(fetcher.peers.next_hop(wanted.holder)) {
        read.claimed = cache::note_passing(&fetcher.cache, &request, next, read.claimed);
    }
    let mut answer =
        onward(&fetcher.peers, asker, Wanted { purpose: Purpose::Read(read), ..wanted }).await?;
    answer.back.copy_to(&mut stream.out, len as u64).await.map(drop)
}
