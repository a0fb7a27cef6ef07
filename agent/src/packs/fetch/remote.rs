//! Asking a device in reach for a range of a fragment, or about its cache. Requests go hop by hop,
//! and any device on the way that has the bytes answers in the holder's place.

use std::{ops::Range, sync::Arc, time::Duration};

use packmule_bundle::{DeviceId, Format, FragmentId, PackId, Priority};
use packmule_directory::View;
use packmule_env::time::timeout;
use packmule_vault::Buffer;
use serde::{Deserialize, Serialize};

use super::Fetcher;
use crate::{
    api::{Error, Result},
    peers::{
        Peers,
        route::{least_towards, open_towards},
    },
    state::{counters::Counter, pack_state::PackState},
    transport::{
        Lane, MAX_HOPS, Opening, Stream,
        messages::{Purpose, Read, Wanted},
    },
};

/// How long a question about a cache may take. Nothing depends on the answer.
const TIMEOUT: Duration = Duration::from_secs(2);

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

/// Starts a request to `holder`.
async fn ask(
    peers: &Peers,
    holder: DeviceId,
    fragment: FragmentId,
    purpose: Purpose,
) -> Result<Stream> {
    let wanted = Wanted { holder, hops_left: MAX_HOPS, fragment, purpose };
    open_towards(peers, holder, &Opening::Fetch(wanted)).await
}

/// Fails unless the first hop towards `device` may carry a read of `pack`. A read that somebody waits
/// for is never bulk, and no copy for a cache crosses a costly link.
pub(super) async fn check_link(
    peers: &Peers,
    device: DeviceId,
    pack: PackId,
    lane: Lane,
) -> Result<()> {
    let least = least_towards(peers, device);
    let crosses = match lane {
        Lane::Spare => least == Priority::Bulk && !peers.is_costly(device),
        _ if least == Priority::Bulk || (least, lane) == (Priority::Normal, Lane::Read) => true,
        _ => {
            let priority = move |view: &View| Ok(PackState::read(view, pack)?.storage.priority);
            peers.local.replica.read(priority).await? >= least
        }
    };
    crosses.then_some(()).ok_or_else(|| Error::failed("the link's limits hold it back"))
}

/// Asks for `range`, which then comes back on the stream.
pub(super) async fn begin_read(
    peers: &Peers,
    holder: DeviceId,
    fragment: FragmentId,
    (range, lane): (Range<usize>, Lane),
) -> Result<Stream> {
    check_link(peers, holder, fragment.pack, lane).await?;
    let range = range.start as u32..range.end as u32;
    let read = Read { range, reader: peers.local.device, lane, claimed: false };
    ask(peers, holder, fragment, Purpose::Read(read)).await
}

pub(super) async fn read(
    peers: &Peers,
    holder: DeviceId,
    fragment: FragmentId,
    (range, lane): (Range<usize>, Lane),
    progress: &Counter,
) -> Result<Buffer> {
    let len = range.len();
    let mut stream = begin_read(peers, holder, fragment, (range, lane)).await?;
    let mut bytes = Buffer::with_capacity(len);
    while bytes.len() < len {
        let before = bytes.len();
        stream.back.append_to(&mut bytes, len).await?;
        progress.add(bytes.len() - before);
        peers.local.counters.fetched.add(bytes.len() - before);
    }
    Ok(bytes)
}

/// Tells `holder` that its `fragment` came out wrong, so that it is mended before the next scrub.
pub(super) async fn complain(peers: Arc<Peers>, holder: DeviceId, fragment: FragmentId) {
    _ = ask(&peers, holder, fragment, Purpose::Complain).await;
}

/// What `device` has of `pack`, as far as it says in time.
pub(crate) async fn stock(fetcher: &Fetcher, device: DeviceId, pack: PackId) -> Stock {
    enquire(fetcher, device, pack, Purpose::Stock).await
}

/// Asks `device` to cache `pack`, and says whether it will try, or has it.
pub(crate) async fn ask_to_keep(fetcher: &Fetcher, device: DeviceId, pack: PackId) -> bool {
    enquire(fetcher, device, pack, Purpose::Keep).await != Stock::Neither
}

async fn enquire(fetcher: &Fetcher, device: DeviceId, pack: PackId, purpose: Purpose) -> Stock {
    let request = ask(&fetcher.peers, device, FragmentId::whole(pack), purpose);
    let answer = timeout(TIMEOUT, async { request.await?.back.receive().await }).await;
    if answer.is_err() {
        fetcher.disfavour(device);
    }
    answer.ok().and_then(Result::ok).unwrap_or(Stock::Neither)
}
