//! A base station: an agent that copies every pack, and the directory, to a bucket.
//!
//! It says in the log which packs the bucket has. That makes it a source for each of them, and
//! lets it take its own fragments of them off its disk when that fills. The bucket stands behind
//! this one device: it never counts as a further holder.

pub(crate) mod archive;
mod backlog;
mod bucket;
mod credentials;
pub(crate) mod keys;
mod packs;
mod recall;
mod restore;
mod uplink;

use std::sync::{Arc, Mutex};

use packmule_directory::EntryId;
use tokio::sync::{Notify, watch};

pub(crate) use self::recall::{recall, send_later};
use self::{backlog::Backlog, bucket::Bucket, recall::Recall};
use crate::{
    Config,
    api::{Result, Uplink},
    daemon::Services,
    state::{replica::Replica, tasks::lock},
};

pub(crate) struct Station {
    bucket: Bucket,
    link: watch::Sender<Link>,
    backlog: Mutex<Backlog>,
    recall: Recall,
    /// Has the bucket looked at now.
    check: Notify,
}

/// What is known of the bucket.
#[derive(Clone, Default)]
struct Link {
    up: bool,
    trouble: Option<String>,
    /// Whether its directory has been taken in, as far as that can be read.
    pulled: bool,
    /// The heads of the directory that it has.
    heads: Vec<EntryId>,
    /// How many packs it has, and their size.
    stored: (u64, u64),
}

impl Station {
    /// `None` unless `config` names a bucket. This makes no request.
    pub(crate) fn open(config: &Config, replica: &Replica) -> Result<Option<Arc<Self>>> {
        Ok(Bucket::configured(config)?.map(|bucket| {
            Arc::new(Self {
                bucket,
                link: watch::Sender::default(),
                backlog: Mutex::new(Backlog::new(replica.subscribe())),
                recall: Recall::default(),
                check: Notify::new(),
            })
        }))
    }

    fn is_up(&self) -> bool {
        self.link.borrow().up
    }
}

/// Fails if `config` names a bucket that could not be used as it stands. This makes no request.
pub(crate) fn check(config: &Config) -> Result<()> {
    Bucket::configured(config).map(drop)
}

/// Starts the background work.
pub(crate) fn start(services: &Arc<Services>) {
    let Some(station) = services.station.clone() else {
        return services.tasks.spawn(uplink::resign(services.clone()));
    };
    services.tasks.spawn(uplink::run(services.clone(), station.clone()));
    services.tasks.spawn(recall::run(services.clone(), station));
}

/// Whether this device makes room by itself, by moving what it holds to a bucket.
pub(crate) fn is_draining(services: &Services) -> bool {
    services.station.as_ref().is_some_and(|station| station.is_up())
}

/// Whether this device has a bucket whose directory it has yet to take in.
pub(crate) fn is_pulling(services: &Services) -> bool {
    services.station.as_ref().is_some_and(|station| !station.link.borrow().pulled)
}

/// The figures for `status`. This blocks.
pub(crate) fn describe(services: &Services) -> Result<Option<Uplink>> {
    let Some(station) = &services.station else { return Ok(None) };
    let Link { up, trouble, heads, stored, .. } = station.link.borrow().clone();
    let mut backlog = lock(&station.backlog);
    backlog.catch_up(services)?;
    let (packs_waiting, bytes_waiting) = backlog.size();
    let directory_waiting = heads != services.replica.heads();
    Ok(Some(Uplink {
        bucket: station.bucket.name().into(),
        up,
        trouble,
        up_to_date: !directory_waiting && packs_waiting == 0 && backlog.is_complete(),
        directory_waiting,
        packs_waiting,
        bytes_waiting,
        packs_stored: stored.0,
        bytes_stored: stored.1,
    }))
}
