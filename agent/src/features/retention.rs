//! Forgetting history that has been kept long enough, and winning back its space.
//!
//! The wall clock is not used. A device notes on its own [clock](crate::state::clock) when it first
//! saw a version replaced or deleted, and counts from there. So a fault can only delay an expiry.

mod compact;
mod expire;
mod rescue;

use std::{sync::Arc, time::Duration};

use packmule_directory::Keep;
use packmule_env::time::{Instant, sleep, sleep_until};

use self::compact::Compactor;
use crate::{
    packs::{custody::Custody, fetch::Fetcher},
    peers::Peers,
    state::{Local, tasks::blocking},
};

/// Bounds on the time between passes, which is an eighth of the shortest retention.
const INTERVAL: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(3600));
/// A pass is followed by a pause of this many times its length.
const REST: u32 = 20;
/// The pause after a change to the log, which lets further changes collect.
const GLANCE: Duration = Duration::from_secs(1);

/// What expiring and compacting work with.
pub(crate) struct Retention {
    local: Arc<Local>,
    peers: Arc<Peers>,
    fetcher: Arc<Fetcher>,
    custody: Arc<Custody>,
}

impl Retention {
    pub(crate) fn new(custody: &Arc<Custody>, fetcher: &Arc<Fetcher>) -> Self {
        Self {
            local: custody.local.clone(),
            peers: custody.peers.clone(),
            fetcher: fetcher.clone(),
            custody: custody.clone(),
        }
    }
}

/// Expires and compacts until the agent stops.
pub(crate) async fn run(retention: Arc<Retention>) {
    tokio::join!(
        expire_for_ever(&retention.peers),
        Compactor::default().run(&retention),
        rescue::run(&retention)
    );
}

async fn expire_for_ever(peers: &Arc<Peers>) {
    let mut changes = peers.local.replica.subscribe();
    let (mut changed, mut due) = (true, None::<Instant>);
    let (mut last, mut rested) = (None::<Instant>, Instant::now());
    loop {
        changed |= changes.take().is_some_and(|changes| changes.tree);
        let interval = match peers.local.replica.read(|view| Ok(view.shortest_keep()?)).await {
            Ok(Keep::For(keep)) => (keep / 8).clamp(INTERVAL.0, INTERVAL.1),
            _ => INTERVAL.1,
        };
        let earliest = last.map_or(rested, |last| rested.max(last + interval));
        let next = if changed { Some(earliest) } else { due.map(|due| due.max(earliest)) };
        if next.is_none_or(|next| next > Instant::now()) {
            // The wait is capped, because timers stop while the machine is suspended and the ages
            // of versions do not.
            let until = next.unwrap_or(earliest + INTERVAL.1).max(Instant::now() + INTERVAL.0);
            tokio::select! {
                () = sleep_until(until) => {}
                news = changes.next() => {
                    changed |= news.tree;
                    sleep(GLANCE).await;
                }
            }
            continue;
        }
        let (shared, began) = (peers.clone(), Instant::now());
        let wait = blocking(move || expire::pass(&shared)).await.unwrap_or_else(|error| {
            tracing::warn!("cannot expire old versions: {error}");
            Some(Duration::from_secs(60))
        });
        (changed, last, rested) = (false, Some(began), Instant::now() + began.elapsed() * REST);
        due = wait.map(|wait| Instant::now() + wait.min(INTERVAL.1));
    }
}
