//! Real agents in this process, for tests that reach into them.

use std::{path::Path, time::Duration};

use tokio::time::{sleep, timeout};

use crate::{
    Agent, Client, Config,
    api::{Attributes, Invite, Put, Role, State},
    setup::{self, Names},
    transport::{Opening, Stream},
};

pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// The founder, or one whom the `host` invites.
pub(crate) async fn start(
    site: &Path,
    name: &str,
    host: Option<&(Agent, Client)>,
) -> (Agent, Client) {
    let (home, names) = (site.join(name), Names::new(Some(name.into()), None));
    match host {
        None => setup::init(&home, &names),
        Some((_, client)) => {
            // It blocks its own requests, so it could never sign for a fragment that fell to it.
            let role = if name == "greedy" { Role::Carrier } else { Role::Member };
            let invite = Invite { role, ..Invite::default() };
            setup::join(&home, &client.invite(&invite).await.unwrap().token, &names)
        }
    }
    .unwrap();
    let config = Config {
        listen: Some(([127, 0, 0, 1], 0).into()),
        peers: host.iter().map(|(agent, _)| agent.address().to_string()).collect(),
        no_discovery: true,
        ..Config::default()
    };
    let started = (Agent::start(&home, config).await.unwrap(), Client::new(home));
    let joined = async {
        while !started.1.status().await.unwrap().joined {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(PATIENCE, joined).await.unwrap();
    started
}

pub(crate) async fn store_safely(client: &Client, path: &str) {
    let mut put = Put::from(path);
    put.storage.code = Some("1/2".into());
    let mut upload = client.create(put, Attributes::default()).await.unwrap();
    let noise: Vec<u8> = (0..400).flat_map(|_| packmule_bundle::random::<4096>()).collect();
    upload.write(noise.into()).await.unwrap();
    upload.finish().await.unwrap();
    assert_eq!(client.wait_until_safe(path, PATIENCE).await.unwrap().state, State::Safe);
}

/// Takes every place for a request of `asker` to `peer`, as fast as they come free.
pub(crate) async fn clog<T>(asker: &Agent, peer: &Agent, meanwhile: impl Future<Output = T>) -> T {
    let contact = asker.peers().contacts.get(peer.peers().local.device).unwrap();
    let mut stalled: Vec<Stream> = Vec::new();
    while let Ok(stream) = timeout(Duration::from_secs(2), contact.open(&Opening::Pull)).await {
        stalled.push(stream.unwrap());
    }
    tokio::pin!(meanwhile);
    loop {
        tokio::select! {
            biased;
            stream = contact.open(&Opening::Pull) => stalled.push(stream.unwrap()),
            outcome = &mut meanwhile => return outcome,
        }
    }
}
