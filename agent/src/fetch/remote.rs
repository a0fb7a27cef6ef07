//! Reading a range of a fragment from a device in reach. Any device on the way that has the bytes
//! answers in the holder's place.

use std::{ops::Range, sync::Arc};

use packmule_bundle::{DeviceId, FragmentId};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::{
    agent::Services,
    api::{Error, Result},
    counters::Counter,
    net::{Lane, MAX_HOPS, Opening, Stream, one_less, open_towards},
    store::fragment_len,
    tasks::blocking,
};

/// Reads that one peer is served at once, each with up to a stream's window in memory.
pub(crate) const MAX_SERVED: usize = 4;
const BLOCK: usize = 256 << 10;

/// A request for bytes. The answer is those bytes, or a stream that ends early.
#[derive(Serialize, Deserialize)]
pub(crate) struct Wanted {
    holder: DeviceId,
    hops_left: u8,
    fragment: FragmentId,
    range: Range<u32>,
    /// The asker got bad bytes, so each device on the way should check its copy.
    suspect: bool,
}

pub(super) async fn read(
    services: &Services,
    holder: DeviceId,
    fragment: FragmentId,
    range: Range<usize>,
    progress: &Counter,
) -> Result<Vec<u8>> {
    let (len, range) = (range.len(), range.start as u32..range.end as u32);
    let wanted = Wanted { holder, hops_left: MAX_HOPS, fragment, range, suspect: false };
    let mut stream = ask(services, wanted).await?;
    let mut bytes = Vec::with_capacity(len);
    while bytes.len() < len {
        let before = bytes.len();
        stream.back.append_to(&mut bytes, len).await?;
        progress.add(bytes.len() - before);
        services.counters.fetched.add(bytes.len() - before);
    }
    Ok(bytes)
}

/// Tells `holder` that its `fragment` came out wrong, so that it is mended before the next scrub.
pub(super) async fn complain(services: Arc<Services>, holder: DeviceId, fragment: FragmentId) {
    _ = ask(
        &services,
        Wanted { holder, hops_left: MAX_HOPS, fragment, range: 0..0, suspect: true },
    )
    .await;
}

async fn ask(services: &Services, wanted: Wanted) -> Result<Stream> {
    open_towards(&services.census, &services.contacts, wanted.holder, &Opening::Fetch(wanted)).await
}

/// Answers a request, or passes it on.
pub(crate) async fn serve(
    services: &Arc<Services>,
    wanted: Wanted,
    turns: &Semaphore,
    mut stream: Stream,
) -> Result<()> {
    let Wanted { fragment, suspect, .. } = wanted;
    let range = wanted.range.start as usize..wanted.range.end as usize;
    if range.end > fragment_len(fragment) {
        return Err(Error::invalid("the range lies outside its fragment"));
    }
    let turn = turns.acquire().await;
    stream.out.set_lane(Lane::Read);
    let shared = services.clone();
    let source = blocking(move || {
        if suspect && shared.store.weed(fragment) {
            shared.agenda.add(fragment.pack);
        }
        Ok(shared.store.source(fragment).filter(|_| !suspect))
    });
    if let Some(source) = source.await?.map(Arc::new) {
        for start in range.clone().step_by(BLOCK) {
            let (source, part) = (source.clone(), start..range.end.min(start + BLOCK));
            let block = blocking(move || source.read(part)).await?;
            services.counters.served.add(block.len());
            stream.out.write(block).await?;
        }
    } else if wanted.holder == services.device {
        // It may have signed for a fragment that has since gone from its disk.
        services.agenda.add(fragment.pack);
    } else {
        // A holder that has stalled must not keep this peer from the others.
        drop(turn);
        let mut onward =
            ask(services, Wanted { hops_left: one_less(wanted.hops_left)?, ..wanted }).await?;
        onward.back.pour_into(&mut stream.out, range.len() as u64).await?;
    }
    Ok(())
}
