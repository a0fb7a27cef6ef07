//! Stations: agents that pass the team's packs up, from level to level and at last to a bucket.
//!
//! A base station copies the packs, and the directory, to its bucket, and records in the log which
//! packs that has. This makes it a source for each of them, and lets it delete its own fragments of
//! them when its disk fills. A station with an upstream keeps packs on its disk until a higher level
//! has fetched them. Neither a bucket nor such a copy counts as a holder.

pub(crate) mod archive;
mod backlog;
mod bucket;
mod credentials;
mod folders;
pub(crate) mod keys;
mod levels;
mod packs;
mod recall;
mod recount;
mod restore;
mod scope;
mod staged;
mod trash;
mod uplink;
mod uploads;
mod upstream;

use futures_util::future::BoxFuture;
use packmule_bundle::{FragmentId, PackId};
use packmule_vault::Pack;
use std::sync::{Arc, Mutex};

use packmule_directory::EntryId;
use tokio::sync::{Notify, watch};

pub(crate) use self::folders::folder_id;
use self::{
    backlog::Backlog,
    bucket::{Bucket, Meter},
    recall::Recall,
    upstream::Upstream,
};
use crate::{
    Config,
    api::{CacheLevel, Result, Uplink},
    packs::{
        cache::Cache,
        cold::{ColdStore, NoColdStore},
        courier::Courier,
        fetch::Fetcher,
    },
    state::{Local, policy::SendOptions, tasks::lock},
};

/// This device's part among the team's stations. It has a bucket, an upstream or neither.
pub(crate) struct Stations {
    cache: Arc<Cache>,
    base: Option<Arc<Station>>,
    upstream: Option<Arc<Upstream>>,
}

impl Stations {
    /// This makes no request.
    pub(crate) fn open(cache: &Arc<Cache>) -> Result<Self> {
        let upstream = cache.local.config.upstream.as_ref();
        let upstream = upstream.map(|_| Arc::new(Upstream::new(&cache.peers)));
        Ok(Self { cache: cache.clone(), base: Station::open(cache)?, upstream })
    }

    pub(crate) fn cold_store(&self) -> Arc<dyn ColdStore> {
        self.base.clone().map_or(Arc::new(NoColdStore) as Arc<dyn ColdStore>, |it| it)
    }

    /// Starts the background work. A device that is no longer a station withdraws what it said of
    /// its bucket, and keeps what it staged until a bucket has that.
    pub(crate) fn start(self: &Arc<Self>, fetcher: &Arc<Fetcher>, courier: &Arc<Courier>) {
        let (peers, local) = (&self.cache.peers, &self.cache.local);
        local.tasks.spawn(levels::announce(local.clone()));
        if self.backlog().is_some() {
            local.tasks.spawn(levels::report(self.clone()));
        }
        match &self.upstream {
            Some(it) => {
                local.tasks.spawn(upstream::run(it.clone(), peers.clone(), fetcher.clone()))
            }
            None => local.tasks.spawn(upstream::drain(peers.clone())),
        }
        let Some(base) = &self.base else {
            return local.tasks.spawn(uplink::resign(local.clone()));
        };
        local.tasks.spawn(uplink::run(base.clone(), peers.clone(), fetcher.clone()));
        local.tasks.spawn(recall::run(base.clone(), courier.clone()));
    }

    /// The figures for `status`. This blocks.
    pub(crate) fn describe(&self) -> Result<(Option<Uplink>, Vec<CacheLevel>)> {
        Ok((self.base.as_deref().map(describe).transpose()?, levels::describe(self)?))
    }

    fn backlog(&self) -> Option<&Mutex<Backlog>> {
        let base = self.base.as_ref().map(|base| &*base.backlog);
        base.or(self.upstream.as_ref().map(|upstream| &*upstream.backlog))
    }
}

/// A base station.
struct Station {
    local: Arc<Local>,
    cache: Arc<Cache>,
    bucket: Bucket,
    link: watch::Sender<Link>,
    backlog: Arc<Mutex<Backlog>>,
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
    fn open(cache: &Arc<Cache>) -> Result<Option<Arc<Self>>> {
        let Local { config, links, .. } = &*cache.local;
        Ok(Bucket::configured(config, Meter(Some(links.clone())))?.map(|bucket| {
            Arc::new(Self {
                local: cache.local.clone(),
                cache: cache.clone(),
                bucket,
                link: watch::Sender::default(),
                backlog: Arc::new(Mutex::new(Backlog::new(&cache.peers))),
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

    fn makes_room(&self) -> bool {
        self.is_up() && self.local.config.upload_folders.is_empty()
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

/// Fails if `config` names a bucket that could not be used as it stands. This makes no request.
pub(crate) fn check(config: &Config) -> Result<()> {
    Bucket::configured(config, Meter(None)).map(drop)
}

fn describe(station: &Station) -> Result<Uplink> {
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
