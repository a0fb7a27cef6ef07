//! A base station: an agent that copies every pack, and the directory, to a bucket.
//!
//! It records in the log which packs the bucket has. That makes it a source for each of them, and
//! lets it delete its own fragments of them when its disk fills. The bucket never counts as a
//! holder of its own.

pub(crate) mod archive;
mod backlog;
mod bucket;
mod credentials;
pub(crate) mod keys;
mod packs;
mod recall;
mod restore;
mod trash;
mod uplink;
mod uploads;

use futures_util::future::BoxFuture;
use packmule_bundle::{FragmentId, PackId};
use packmule_vault::Pack;
use std::sync::{Arc, Mutex};

use packmule_directory::EntryId;
use tokio::sync::{Notify, watch};

use self::{
    backlog::Backlog,
    bucket::{Bucket, Meter},
    recall::Recall,
};
use crate::{
    Config,
    api::{Result, Uplink},
    packs::{cache::Cache, cold::ColdStore, courier::Courier, fetch::Fetcher},
    peers::Peers,
    state::{Local, policy::SendOptions, tasks::lock},
};

pub(crate) struct Station {
    local: Arc<Local>,
    cache: Arc<Cache>,
    bucket: Bucket,
    link: watch::Sender<Link>,
    backlog: Mutex<Backlog>,
    recall: Recall,
    /// Wakes the uplink to check the bucket now.
    check: Notify,
}

/// What is known of the bucket.
#[derive(Clone, Default)]
struct Link {
    up: bool,
    trouble: Option<String>,
    /// Whether this device has taken in all that it can read of the bucket's directory.
    pulled: bool,
    /// The heads of the directory that it has.
    heads: Vec<EntryId>,
    /// How many packs it has, and their size.
    stored: (u64, u64),
    /// The size of its trash.
    trash: u64,
}

impl Station {
    /// `None` unless the settings name a bucket. This makes no request.
    pub(crate) fn open(cache: &Arc<Cache>) -> Result<Option<Arc<Self>>> {
        let Local { config, replica, links, .. } = &*cache.local;
        Ok(Bucket::configured(config, Meter(Some(links.clone())))?.map(|bucket| {
            Arc::new(Self {
                local: cache.local.clone(),
                cache: cache.clone(),
                bucket,
                link: watch::Sender::default(),
                backlog: Mutex::new(Backlog::new(replica.subscribe())),
                recall: Recall::default(),
                check: Notify::new(),
            })
        }))
    }
}

impl ColdStore for Station {
    fn is_up(&self) -> bool {
        self.link.borrow().up
    }

    fn is_pulling(&self) -> bool {
        !self.link.borrow().pulled
    }

    fn recall(&self, pack: PackId) -> BoxFuture<'_, Result<Option<Arc<Pack>>>> {
        Box::pin(recall::recall(self, pack))
    }

    fn send_later(&self, options: SendOptions, fragment: FragmentId) {
        self.recall.order((options, fragment));
    }
}

/// Starts the background work. A device that is no longer a station withdraws what it said of its
/// bucket.
pub(crate) fn start(
    station: Option<&Arc<Station>>,
    peers: &Arc<Peers>,
    fetcher: &Arc<Fetcher>,
    courier: &Arc<Courier>,
) {
    let tasks = &peers.local.tasks;
    let Some(station) = station else { return tasks.spawn(uplink::resign(peers.local.clone())) };
    tasks.spawn(uplink::run(station.clone(), peers.clone(), fetcher.clone()));
    tasks.spawn(recall::run(station.clone(), courier.clone()));
}

/// Fails if `config` names a bucket that could not be used as it stands. This makes no request.
pub(crate) fn check(config: &Config) -> Result<()> {
    Bucket::configured(config, Meter(None)).map(drop)
}

/// The figures for `status`. This blocks.
pub(crate) fn describe(station: &Station) -> Result<Uplink> {
    let Link { up, trouble, heads, stored, trash, .. } = station.link.borrow().clone();
    let mut backlog = lock(&station.backlog);
    backlog.catch_up(&station.local)?;
    let (packs_waiting, bytes_waiting) = backlog.size();
    let directory_waiting = heads != station.local.replica.heads();
    Ok(Uplink {
        bucket: station.bucket.name().into(),
        up,
        trouble,
        up_to_date: !directory_waiting && packs_waiting == 0 && backlog.is_complete(),
        directory_waiting,
        packs_waiting,
        bytes_waiting,
        packs_stored: stored.0,
        bytes_stored: stored.1,
        bytes_in_trash: trash,
    })
}
