//! Asking a device in reach for a range of a fragment, or about its cache. Requests go hop by hop,
//! and any device on the way that has the bytes answers in the holder's place.

use std::{ops::Range, sync::Arc, time::Duration};

use packmule_bundle::{DeviceId, Format, FragmentId, PackId};
use packmule_vault::Buffer;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::{
    api::Result,
    daemon::Services,
    peers::route::{MAX_HOPS, open_towards},
    state::counters::Counter,
    transport::{Lane, Opening, Stream},
};

/// How long a question about a cache may take. Nothing depends on the answer.
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Wanted {
    pub(super) holder: DeviceId,
    pub(super) hops_left: u8,
    pub(super) fragment: FragmentId,
    pub(super) purpose: Purpose,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Purpose {
    /// The answer is those bytes, or a stream that ends early.
    Read(Read),
    /// The asker got bad bytes, so each device on the way should check its copy.
    Complain,
    /// The answer is the holder's [`Stock`].
    Stock,
    /// The holder is to cache the pack. The answer is [`Stock::Room`] if it will try.
    Keep,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Read {
    pub(super) range: Range<u32>,
    pub(super) reader: DeviceId,
    pub(super) lane: Lane,
    /// A relay nearer the reader sees to copies of this pack.
    pub(super) claimed: bool,
}

/// What a device has of a pack beyond what the log says.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Stock {
    Whole,
    /// It has no copy, and would keep one.
    Room,
    Neither,
}

impl Format for Stock {
    const NAME: &'static str = "answer about a cache";
    const LIMIT: usize = 2;
}

impl Stock {
    pub(crate) fn new(whole: bool, room: bool) -> Self {
        match (whole, room) {
            (true, _) => Self::Whole,
            (_, true) => Self::Room,
            _ => Self::Neither,
        }
    }
}

impl Wanted {
    fn new(holder: DeviceId, fragment: FragmentId, purpose: Purpose) -> Self {
        Self { holder, hops_left: MAX_HOPS, fragment, purpose }
    }

    async fn send(self, services: &Services) -> Result<Stream> {
        open_towards(services, self.holder, &Opening::Fetch(self)).await
    }
}

pub(super) async fn read(
    services: &Services,
    holder: DeviceId,
    fragment: FragmentId,
    (range, lane): (Range<usize>, Lane),
    progress: &Counter,
) -> Result<Buffer> {
    let (len, range) = (range.len(), range.start as u32..range.end as u32);
    let read = Read { range, reader: services.device, lane, claimed: false };
    let mut stream = Wanted::new(holder, fragment, Purpose::Read(read)).send(services).await?;
    let mut bytes = Buffer::with_capacity(len);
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
    _ = Wanted::new(holder, fragment, Purpose::Complain).send(&services).await;
}

/// What `device` has of `pack`, as far as it says in time.
pub(crate) async fn stock(services: &Services, device: DeviceId, pack: PackId) -> Stock {
    enquire(services, Wanted::new(device, FragmentId::whole(pack), Purpose::Stock)).await
}

/// Asks `device` to cache `pack`, and says whether it will try, or has it.
pub(crate) async fn ask_to_keep(services: &Services, device: DeviceId, pack: PackId) -> bool {
    let wanted = Wanted::new(device, FragmentId::whole(pack), Purpose::Keep);
    enquire(services, wanted).await != Stock::Neither
}

async fn enquire(services: &Services, wanted: Wanted) -> Stock {
    let device = wanted.holder;
    let answer =
        timeout(TIMEOUT, async { wanted.send(services).await?.back.receive().await }).await;
    if answer.is_err() {
        services.fetcher.disfavour(device);
    }
    answer.ok().and_then(Result::ok).unwrap_or(Stock::Neither)
}
