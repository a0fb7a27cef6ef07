//! Carrying what is shared with or sent to a user, so that they can read it with no peer, and the
//! new versions in a two-way folder to the devices that follow it.
//!
//! The log holds each push, and a `Got` for each pack that has arrived, so all the state here can
//! be rebuilt after a crash. The sender queues each pack's fragments as bundles for the user. The
//! recipient rebuilds the pack from any k of them and keeps it while it is current.

mod awaited;
pub(crate) mod grant;
mod owed;
pub(crate) mod parcels;
mod scan;
pub(crate) mod track;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use packmule_bundle::{FragmentId, PackId};
use packmule_directory::{Changes, View};
use packmule_env::time::{Instant, sleep, sleep_until};

use self::{awaited::Awaited, owed::Owed, scan::ShareScan};
use crate::{
    api::{ErrorKind, Result},
    packs::{
        courier::Courier,
        fetch::{self, Fetcher},
    },
    peers::Peers,
    state::{
        Local,
        jobs::PackJobs,
        pack_state::PackState,
        store::Reason,
        tasks::{Flush, blocking},
    },
};

/// The most packs that are tracked for one user at a time. Others are added as these arrive.
const MAX_PACKS: usize = 4096;
/// Lets changes gather between two rounds.
const ROUND_PAUSE: Duration = Duration::from_millis(10);
const RETRY: Duration = Duration::from_secs(5);

/// What pushing and collecting work with.
pub(crate) struct Sharing {
    local: Arc<Local>,
    peers: Arc<Peers>,
    courier: Arc<Courier>,
    fetcher: Arc<Fetcher>,
    /// Waits until what is owed is queued, and what has come is rebuilt.
    pub(crate) flush: Arc<Flush>,
}

impl Sharing {
    pub(crate) fn new(courier: &Arc<Courier>, fetcher: &Arc<Fetcher>) -> Self {
        Self {
            local: courier.local.clone(),
            peers: courier.peers.clone(),
            courier: courier.clone(),
            fetcher: fetcher.clone(),
            flush: Arc::default(),
        }
    }
}

/// The packs that this device has to send and to receive.
#[derive(Default)]
struct ShareWork {
    scan: ShareScan,
    owed: Owed,
    awaited: Awaited,
    /// Packs to get whole onto the shelf.
    to_collect: BTreeSet<PackId>,
}

impl ShareWork {
    /// Takes in `changes`, and gives the bundles to queue. This blocks.
    fn round(&mut self, sharing: &Sharing, changes: &Changes) -> Result<owed::Orders> {
        let Self { scan, owed, awaited, to_collect } = self;
        scan.update(&sharing.local, changes, owed, awaited)?;
        sharing.local.replica.read_blocking(|view| {
            let arrived = sharing.local.arrivals.take_packs();
            awaited.note(&changes.packs, arrived);
            owed.note(&changes.packs);
            awaited.look(sharing, view, to_collect)?;
            owed.look(&sharing.local, view, to_collect)
        })
    }

    fn due(&self) -> Instant {
        [self.owed.due(), self.awaited.due()]
            .into_iter()
            .flatten()
            .fold(self.scan.due(), Instant::min)
    }
}

/// Runs until the agent stops.
pub(crate) async fn run(sharing: Arc<Sharing>) {
    let (mut directory, mut reach) = (sharing.local.replica.subscribe(), sharing.peers.reach());
    let (mut work, mut changes) = (ShareWork::default(), Changes::default());
    let mut jobs = PackJobs::new();
    let (mut flushing, mut arrivals) = (Vec::new(), sharing.local.arrivals.subscribe());
    loop {
        sharing.flush.gather(&mut flushing);
        directory.take().inspect(|more| changes.merge(more));
        let (shared, news) = (sharing.clone(), std::mem::take(&mut changes));
        let round = blocking(move || {
            let orders = work.round(&shared, &news)?;
            Ok((work, orders))
        });
        let orders;
        (work, orders) = match round.await {
            Ok(done) => done,
            Err(error) => {
                tracing::warn!("cannot see to what is shared and sent: {error}");
                sleep(RETRY).await;
                work = ShareWork::default();
                continue;
            }
        };
        work.owed.queue(&sharing, orders).await;
        jobs.packs().iter().for_each(|pack| _ = work.to_collect.remove(pack));
        while jobs.has_room()
            && let Some(pack) = work.to_collect.pop_first()
        {
            jobs.start(pack, collect_or_request(sharing.fetcher.clone(), pack));
        }

        if jobs.is_empty() {
            flushing.clear();
        }
        sleep(ROUND_PAUSE).await;
        tokio::select! {
            (pack, collected) = jobs.next() => changes.packs.extend((collected == Some(true)).then_some(pack)),
            next = directory.next() => changes = next,
            _ = arrivals.changed() => {}
            () = sharing.flush.asked() => {}
            _ = reach.changed() => {
                work.owed.reach_changed();
                work.awaited.postpone_fetching();
            }
            () = sleep_until(work.due()) => {}
        }
    }
}

/// Says whether the pack is here now. If not, the next full scan tries again.
async fn collect_or_request(fetcher: Arc<Fetcher>, pack: PackId) -> bool {
    let outcome = match collect(&fetcher, pack).await {
        Err(error) if error.kind == ErrorKind::NotYet => {
            fetch::request(&fetcher, vec![pack]).await.map(|()| false)
        }
        outcome => outcome,
    };
    let failed = |error: &_| tracing::warn!("cannot collect pack {}: {error}", pack.short());
    outcome.inspect_err(failed).unwrap_or(false)
}

/// Puts the whole of `id`, checked, on the shelf in place of its fragments.
async fn collect(fetcher: &Arc<Fetcher>, id: PackId) -> Result<bool> {
    if !fetch::bring(fetcher, id, Reason::Pushed).await? {
        return Ok(false);
    }
    let store = fetcher.local.store.clone();
    let clear = move |view: &View| {
        for fragment in PackState::read(view, id)?.file_names().filter(|name| name.k > 1) {
            store.pushed.remove(&fragment)?;
        }
        Ok(true)
    };
    fetcher.local.replica.read(clear).await
}

/// Keeps a pack that is here from being evicted, unless it is held. This blocks.
fn keep(local: &Local, pack: PackId) -> Result<()> {
    let (store, whole) = (&local.store, FragmentId::whole(pack));
    if store.held.contains(&whole) || store.pushed.contains(&whole) {
        return Ok(());
    }
    if let Some(shelf) = store.shelves().into_iter().find(|shelf| shelf.contains(&whole)) {
        store.pushed.link(&whole, shelf, &whole)?;
        store.asked.remove(&whole)?;
        store.uncache(pack);
    }
    Ok(())
}
