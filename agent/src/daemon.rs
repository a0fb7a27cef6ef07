//! Starting the agent's services, and stopping them.

pub(crate) mod contact;
pub(crate) mod server;

use std::{net::SocketAddr, path::Path, sync::Arc};

use packmule_bundle::{DeviceId, SigningKey, UserId};
use packmule_directory::Identity;

use self::server::Server;
use crate::{
    Config,
    api::{Error, Result},
    features::{
        inbox::{self, Inbox},
        pin::{self, Pins},
        retention,
        share::{self, Arrived},
        station::{self, Station},
        watch::{self, Watches},
    },
    files::ChunkTailCache,
    packs::{
        cache::{self, Cache},
        courier::{self, BundleQueue, CommandReceiver, Courier},
        custody::Leases,
        fetch::Fetcher,
        safety::{self, Safety},
        scrub, upkeep,
    },
    peers::{self, Peers},
    state::{
        counters::Counters,
        home::Home,
        power::Power,
        records::Records,
        replica::Replica,
        store::Store,
        tasks::{Tasks, blocking},
        work_queue::PackWorkQueue,
    },
    transport::{self, Contacts, Endpoint},
};

/// A running agent. It serves its home folder until it is stopped or dropped.
pub struct Agent(Arc<Services>);

/// The way to each service. A service owns its state, and its background task, if it has one, is
/// the `run` of its module.
pub(crate) struct Services {
    pub(crate) config: Config,
    pub(crate) device: DeviceId,
    pub(crate) user: UserId,
    pub(crate) key: SigningKey,
    /// Where its inviter could be reached.
    pub(crate) first_addresses: Vec<SocketAddr>,
    pub(crate) home: Arc<Home>,
    pub(crate) tasks: Tasks,
    pub(crate) counters: Counters,
    pub(crate) records: Arc<Records>,
    pub(crate) replica: Replica,
    pub(crate) store: Arc<Store>,
    pub(crate) contacts: Contacts,
    pub(crate) power: Power,
    pub(crate) peers: Peers,
    pub(crate) safety: Safety,
    pub(crate) courier: Courier,
    pub(crate) fetcher: Fetcher,
    pub(crate) tails: ChunkTailCache,
    pub(crate) arrived: Arrived,
    pub(crate) inbox: Inbox,
    pub(crate) cache: Cache,
    pub(crate) pins: Pins,
    pub(crate) station: Option<Arc<Station>>,
    pub(crate) leases: Arc<Leases>,
    pub(crate) work_queue: Arc<PackWorkQueue>,
    pub(crate) watches: Watches,
}

impl Agent {
    /// Starts the agent of `home`, which [`setup`](crate::setup) has made.
    pub async fn start(home: &Path, config: Config) -> Result<Self> {
        let home = home.to_owned();
        let (services, queue, commands, server) = blocking(move || open(&home, config)).await?;
        let tasks = &services.tasks;
        tasks.spawn_to_end(courier::run(services.clone(), queue, commands));
        tasks.spawn_to_end(peers::run(services.clone()));
        tasks.spawn_to_end(safety::run(services.clone()));
        tasks.spawn(upkeep::run(services.clone()));
        tasks.spawn(share::run(services.clone()));
        tasks.spawn(share::parcels::run(services.clone()));
        tasks.spawn(inbox::run(services.clone()));
        tasks.spawn(scrub::run(services.clone()));
        tasks.spawn(pin::run(services.clone()));
        cache::start(&services);
        station::start(&services);
        tasks.spawn(retention::run(services.clone()));
        watch::start(&services);
        transport::start(&services);
        tasks.spawn_to_end(server.serve(server::routes(services.clone()), tasks.token()));
        let name = services.replica.roster().device_name(services.device);
        tracing::info!("{name} is listening on {}", services.contacts.endpoint.address());
        Ok(Self(services))
    }

    #[cfg(test)]
    pub(crate) fn services(&self) -> &Arc<Services> {
        &self.0
    }

    /// Where it listens for contacts.
    pub fn address(&self) -> SocketAddr {
        self.0.contacts.endpoint.address()
    }

    /// Waits until the agent finds one of its databases damaged. Stop it then, and start it again
    /// in a new process, which builds the database anew.
    pub async fn damaged(&self) {
        self.0.home.damage.cancelled().await;
    }

    /// Ends its contacts, and saves what it has learnt.
    pub async fn stop(self) {
        self.0.tasks.stop();
        tokio::join!(self.0.tasks.ended(), self.0.contacts.endpoint.close());
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.0.tasks.stop();
    }
}

fn open(
    home: &Path,
    config: Config,
) -> Result<(Arc<Services>, BundleQueue, CommandReceiver, Server)> {
    packmule_vault::check_processor()?;
    config.check()?;
    let home = Arc::new(Home::lock(home)?);
    home.adjust_ballast();
    let socket = Endpoint::bind(config.listen)?;
    let identity = Identity::load(home.path())?.ok_or_else(|| {
        Error::failed(format!(
            "{} has no device yet; run `packmule init` or `packmule join`",
            home.path().display()
        ))
    })?;
    let (device, user, key) = (identity.device(), identity.user(), identity.signing_key());
    let first_addresses = identity.first_addresses().to_vec();
    let server = Server::bind(home.path())?;
    let replica = Replica::open(home.clone(), identity)?;
    let records = Arc::new(Records::open(home.clone())?);
    let (courier, commands) = Courier::new();
    let services = Arc::new(Services {
        tasks: Tasks::default(),
        counters: Counters::default(),
        store: Arc::new(Store::open(home.clone(), &config)?),
        contacts: Contacts::new(Endpoint::new(
            socket,
            &key,
            config.congestion.unwrap_or_default(),
        )?),
        peers: Peers::open(device, &config, replica.clone(), &records)?,
        power: Power::new(config.battery),
        safety: Safety::open(&records)?,
        fetcher: Fetcher::default(),
        tails: ChunkTailCache::default(),
        arrived: Arrived::default(),
        inbox: Inbox::new(&home, &config)?,
        cache: Cache::open(&records)?,
        pins: Pins::open(&home)?,
        station: Station::open(&config, &replica)?,
        leases: Arc::default(),
        work_queue: Arc::default(),
        watches: Watches::open(home.path(), &config.watch)?,
        config,
        device,
        user,
        key,
        first_addresses,
        home,
        records,
        replica,
        courier,
    });
    services.peers.set_room(services.store.room_for_others(), services.store.held.used());
    services.peers.set_battery(services.power.read().0);
    share::parcels::clear_unfinished(&services);
    let queue = BundleQueue::open(&services)?;
    Ok((services, queue, commands, server))
}
