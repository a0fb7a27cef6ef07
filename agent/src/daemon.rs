//! Building the agent's services from the lowest layer up, starting them, and stopping them.

mod contact;
mod server;

use std::{net::SocketAddr, path::Path, sync::Arc};

use axum::Router;
use packmule_directory::Identity;
use packmule_env::task;
use tokio::sync::mpsc;

use self::{
    contact::Dispatcher,
    server::{Server, status::StatusSources},
};
use crate::{
    Config,
    api::{Error, Result},
    features::{
        checkpoint,
        inbox::{self, Inbox},
        jobs,
        pin::{self, Pins},
        retention::{self, Retention},
        share::{self, Sharing, parcels},
        station::Stations,
        stick::Sticks,
        watch::{self, Watches},
    },
    files::{Files, small_writes},
    packs::{
        audit,
        cache::Cache,
        courier::{self, BundleQueue, Courier},
        custody::Custody,
        fetch::Fetcher,
        prefetch::Prefetcher,
        scrub,
        upkeep::{self, Upkeep},
    },
    peers::{NewContact, Peers},
    state::{Local, home::Home, tasks::blocking},
    transport::Endpoint,
};

/// A running agent. It serves its home folder until it is stopped or dropped.
pub struct Agent {
    peers: Arc<Peers>,
    #[cfg(test)]
    pub(crate) fetcher: Arc<Fetcher>,
}

impl Agent {
    /// Starts the agent of `home`, which [`setup`](crate::setup) has made.
    pub async fn start(home: &Path, config: Config) -> Result<Self> {
        let home = home.to_owned();
        let agent = blocking(move || {
            let (server, peers, contacts) = open(&home, config)?;
            start(server, peers, contacts)
        });
        let agent = agent.await?;
        let local = &agent.peers.local;
        let name = local.replica.roster().device_name(local.device);
        tracing::info!("{name} is listening on {}", agent.address());
        if local.replica.identity().is_locked() {
            tracing::info!("it holds and carries, and opens no file until `packmule unlock`");
        }
        Ok(agent)
    }

    #[cfg(test)]
    pub(crate) fn peers(&self) -> &Arc<Peers> {
        &self.peers
    }

    /// Where it listens for contacts.
    pub fn address(&self) -> SocketAddr {
        self.peers.contacts.endpoint.address()
    }

    /// Waits until the agent finds one of its databases damaged. Stop it then, and start it again
    /// in a new process, which builds the database anew.
    pub async fn damaged(&self) {
        self.peers.local.home.damage.cancelled().await;
    }

    /// Ends its contacts, and saves what it has learnt.
    pub async fn stop(self) {
        let tasks = &self.peers.local.tasks;
        tasks.stop();
        tokio::join!(tasks.ended(), self.peers.contacts.endpoint.close());
        let links = self.peers.local.links.clone();
        _ = task::spawn_blocking(move || links.close()).await;
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.peers.local.tasks.stop();
    }
}

/// Takes the home folder and both sockets, and loads the device's state. This blocks.
fn open(home: &Path, config: Config) -> Result<(Server, Arc<Peers>, mpsc::Receiver<NewContact>)> {
    config.check()?;
    let home = Arc::new(Home::lock(home)?);
    home.adjust_ballast(0);
    let socket = Endpoint::bind(config.listen)?;
    let identity = Identity::load(home.path())?.ok_or_else(|| {
        Error::failed(format!(
            "{} has no device yet; run `packmule init` or `packmule join`",
            home.path().display()
        ))
    })?;
    let server = Server::bind(home.path())?;
    let local = Arc::new(Local::open(home, identity, config)?);
    let congestion = local.config.congestion.unwrap_or_default();
    let endpoint = Endpoint::new(socket, &local.key, congestion, local.links.clone())?;
    let (peers, contacts) = Peers::open(&local, endpoint)?;
    Ok((server, peers, contacts))
}

/// Builds the other services, and starts them all once nothing more can fail. This blocks.
fn start(server: Server, peers: Arc<Peers>, contacts: mpsc::Receiver<NewContact>) -> Result<Agent> {
    let local = peers.local.clone();
    let cache = Arc::new(Cache::open(&peers)?);
    let stations = Arc::new(Stations::open(&cache)?);
    let cold = stations.cold_store();
    let (courier, commands) = Courier::new(&peers, &cold);
    let fetcher = Arc::new(Fetcher::new(&peers, &cache, &courier, &cold));
    let custody = Arc::new(Custody::new(&peers, &cold));
    let files = Arc::new(Files::new(&cache, &fetcher, &custody));
    let sharing = Arc::new(Sharing::new(&courier, &fetcher));
    let inbox = Arc::new(Inbox::new(&files)?);
    let pins = Arc::new(Pins::open(&peers, &fetcher)?);
    let watches = Arc::new(Watches::open(&files)?);
    parcels::clear_unfinished(&local);
    jobs::clear_scratch(&local);
    let queue = BundleQueue::open(&courier)?;

    // Delivering a parcel can call for more upkeep, so that is waited for twice.
    let (small, upkeep) = (&files.small_writes.flush, &local.work_queue.flush);
    let flushes = [small, upkeep, &sharing.flush, &inbox.flush, upkeep].map(Arc::clone).into();
    let sticks = Arc::new(Sticks::new(&courier, flushes));
    let routes = Router::new()
        .merge(server::status::routes(StatusSources::new(
            &courier, &cache, &fetcher, &watches, &stations,
        )))
        .merge(server::bundles::routes(courier.clone()))
        .merge(server::files::routes(files.clone()))
        .merge(server::inventory::routes(files.clone()))
        .merge(server::jobs::routes(files.clone()))
        .merge(server::links::routes(local.clone()))
        .merge(server::pins::routes(pins.clone()))
        .merge(server::remote::routes(peers.clone()))
        .merge(server::saving::routes(local.replica.clone()))
        .merge(server::sharing::routes(files.clone(), courier.clone(), inbox.clone()))
        .merge(server::stick::routes(sticks))
        .merge(server::team::routes(peers.clone()))
        .merge(server::upgrade::routes(local.replica.clone()))
        .merge(server::upkeep::routes(peers.clone()))
        .merge(server::watch::routes(watches.clone()));

    let routes = server::lock::guard(routes, local.replica.clone());

    let (tasks, replica) = (&local.tasks, || local.replica.clone());
    tasks.spawn(local.links.clone().run());
    peers.start();
    cache.start();
    tasks.spawn_to_end(courier::run(courier.clone(), queue, commands));
    tasks.spawn(upkeep::run(Arc::new(Upkeep::new(&custody, &courier, &fetcher))));
    tasks.spawn(small_writes::run(files.clone()));
    tasks.spawn(scrub::run(peers.clone()));
    tasks.spawn(checkpoint::run(local.clone()));
    tasks.spawn(audit::run(peers.clone()));
    Arc::new(Prefetcher::new(&peers, &cache, &fetcher)).start();
    let (retention, sender) = (Arc::new(Retention::new(&custody, &fetcher)), local.clone());
    tasks.spawn(replica().while_unlocked(move || share::run(sharing.clone())));
    tasks.spawn(replica().while_unlocked(move || parcels::run(sender.clone())));
    tasks.spawn(replica().while_unlocked(move || inbox::run(inbox.clone())));
    tasks.spawn(replica().while_unlocked(move || pin::run(pins.clone())));
    tasks.spawn(replica().while_unlocked(move || retention::run(retention.clone())));
    tasks.spawn(replica().while_unlocked(move || jobs::run(files.clone())));
    stations.start(&fetcher, &courier);
    watch::start(&watches);
    tasks.spawn(contact::run(
        Arc::new(Dispatcher::new(&courier, &fetcher, routes.clone())),
        contacts,
    ));
    tasks.spawn_to_end(server.serve(routes, tasks.token()));
    Ok(Agent {
        peers,
        #[cfg(test)]
        fetcher,
    })
}
