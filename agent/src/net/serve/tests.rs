//! Peers that flood or stall, against real agents in this process.

use std::{net::SocketAddr, path::Path, time::Duration};

use packmule_bundle::{Format, SigningKey};
use packmule_directory::Summary;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use super::super::{Batch, Endpoint, Opening, Stream, endpoint::STRANGER_WINDOW};
use crate::{
    Agent, Client, Config,
    api::{Attributes, Invite, Put, Role, State},
    setup::{self, Names},
};

const PATIENCE: Duration = Duration::from_secs(120);

/// The founder, or one whom the `host` invites.
async fn start(site: &Path, name: &str, host: Option<&(Agent, Client)>) -> (Agent, Client) {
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

async fn store_safely(client: &Client, path: &str) {
    let mut put = Put::from(path);
    put.storage.code = Some("1/2".into());
    let mut upload = client.create(put, Attributes::default()).await.unwrap();
    let noise: Vec<u8> = (0..400).flat_map(|_| packmule_bundle::random::<4096>()).collect();
    upload.write(noise.into()).await.unwrap();
    upload.finish().await.unwrap();
    assert_eq!(client.wait_until_safe(path, PATIENCE).await.unwrap().state, State::Safe);
}

fn stranger(address: SocketAddr) -> Endpoint {
    Endpoint::new(
        Endpoint::bind(Some(address)).unwrap(),
        &SigningKey::generate(),
        Default::default(),
    )
    .unwrap()
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_host_that_floods_with_handshakes_keeps_nobody_out() {
    let site = TempDir::new().unwrap();
    let ana = start(site.path(), "ana", None).await;
    let (flooder, target) = (stranger(([127, 0, 0, 2], 0).into()), ana.0.address());
    let (connected, mut silent) = tokio::sync::mpsc::channel(100);
    for _ in 0..100 {
        let (connecting, connected) = (flooder.connect(target).unwrap(), connected.clone());
        tokio::spawn(async move { _ = connected.send(connecting.await).await });
    }
    drop(connected);
    let mut held = Vec::new();
    while let Some(outcome) = silent.recv().await {
        held.extend(outcome);
    }

    let ben = start(site.path(), "ben", Some(&ana)).await;
    store_safely(&ben.1, "file").await;
    assert!((1..=32).contains(&held.len()), "it held {} places", held.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_can_make_an_agent_buffer_little() {
    let site = TempDir::new().unwrap();
    let ana = start(site.path(), "ana", None).await;
    let stranger = stranger(([127, 0, 0, 1], 0).into());
    let connection = stranger.connect(ana.0.address()).unwrap().await.unwrap();
    let (_greeting, mut taken) = (connection.open_bi().await.unwrap(), 0);
    let (mut unread, _back) = connection.open_bi().await.unwrap();
    while let Ok(written) = timeout(Duration::from_millis(300), unread.write(&[0; 1 << 16])).await {
        taken += written.unwrap();
    }
    assert!(taken <= STRANGER_WINDOW as usize, "{taken} bytes were taken");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_asks_for_everything_and_reads_nothing_starves_nobody() {
    let site = TempDir::new().unwrap();
    let ana = start(site.path(), "ana", None).await;
    let greedy = start(site.path(), "greedy", Some(&ana)).await;
    let contact = greedy.0.services().contacts.get(ana.0.services().device).unwrap();
    // Half of its requests stop short, and the rest wait behind them.
    let mut stalled: Vec<Stream> = Vec::new();
    while let Ok(stream) = timeout(Duration::from_millis(500), contact.open(&Opening::Pull)).await {
        let mut stream = stream.unwrap();
        if stalled.len() % 2 == 1 {
            stream.out.say(&Summary::default()).await.unwrap();
        }
        stalled.push(stream);
        assert!(stalled.len() <= 256, "it can open requests without end");
    }

    let ben = start(site.path(), "ben", Some(&ana)).await;
    ben.1.mkdir("/from ben", None).await.unwrap();
    let mut get = crate::api::Get::from("/from ben");
    get.wait_s = Some(PATIENCE.into());
    ana.1.wait_for_entry(&get).await.unwrap();
    store_safely(&ana.1, "file").await;
    assert!(contact.connection.close_reason().is_none());
}

#[test]
fn a_batch_of_empty_entries_is_refused_before_it_is_built() {
    let batch = |count: &[u8], len: usize| [&[Batch::VERSION], count, &vec![0; len + 1]].concat();
    assert!(Batch::decode(&batch(&[0x80, 0x01], 1 << 7)).is_ok());
    assert!(Batch::decode(&batch(&[0x80, 0x80, 0x80, 0x02], 1 << 22)).is_err());
}
