//! What this device keeps: the replica, its database, the store, and the queues of work on them.

pub(crate) mod arrivals;
pub(crate) mod clock;
pub(crate) mod counters;
pub(crate) mod home;
pub(crate) mod jobs;
pub(crate) mod links;
pub(crate) mod pack_state;
pub(crate) mod policy;
pub(crate) mod power;
pub(crate) mod records;
pub(crate) mod replica;
pub(crate) mod store;
pub(crate) mod tasks;
pub(crate) mod work_queue;

use std::{net::SocketAddr, sync::Arc};

use packmule_bundle::{DeviceId, SigningKey, UserId};
use packmule_directory::Identity;

use self::{
    arrivals::Arrivals, counters::Counters, home::Home, links::Links, records::Records,
    replica::Replica, store::Store, tasks::Tasks, work_queue::PackWorkQueue,
};
use crate::{Config, api::Result};

/// Who this device is and what its home folder holds. It knows nothing of the network.
pub(crate) struct Local {
    pub(crate) config: Config,
    pub(crate) device: DeviceId,
    pub(crate) user: UserId,
    pub(crate) key: SigningKey,
    /// Where its inviter could be reached.
    pub(crate) first_addresses: Vec<SocketAddr>,
    pub(crate) home: Arc<Home>,
    pub(crate) tasks: Tasks,
    pub(crate) counters: Counters,
    pub(crate) links: Arc<Links>,
    pub(crate) records: Arc<Records>,
    pub(crate) replica: Replica,
    pub(crate) store: Arc<Store>,
    pub(crate) work_queue: Arc<PackWorkQueue>,
    pub(crate) arrivals: Arrivals,
}

impl Local {
    /// Opens the log, the databases and the store. This blocks.
    pub(crate) fn open(home: Arc<Home>, identity: Identity, config: Config) -> Result<Self> {
        let records = Arc::new(Records::open(home.clone())?);
        Ok(Self {
            device: identity.device(),
            user: identity.user(),
            key: identity.signing_key(),
            first_addresses: identity.first_addresses().to_vec(),
            replica: Replica::open(home.clone(), identity, config.log_share)?,
            store: Arc::new(Store::open(home.clone(), &config, records.clock.clone())?),
            links: Arc::new(Links::open(home.clone(), &config)?),
            records,
            tasks: Tasks::default(),
            counters: Counters::default(),
            work_queue: Arc::default(),
            arrivals: Arrivals::default(),
            config,
            home,
        })
    }
}
