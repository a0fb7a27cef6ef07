//! Peers that flood or stall, against real agents in this process.

use std::{net::SocketAddr, time::Duration};

use packmule_bundle::{Format, SigningKey};
use packmule_directory::Summary;
use tempfile::TempDir;
use tokio::{task::JoinSet, time::timeout};

use crate::{
    Agent,
    peers::sync::Batch,
    testing::{PATIENCE, clog, start, store_safely},
    transport::{Endpoint, Opening, Stream, endpoint::STRANGER_WINDOW},
};

fn stranger(of: &crate::Agent, address: SocketAddr) -> Endpoint {
    Endpoint::new(
        Endpoint::bind(Some(address)).unwrap(),
        &SigningKey::generate(),
        Default::default(),
        of.peers().local.links.clone(),
    )
    .unwrap()
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_host_that_floods_with_handshakes_keeps_nobody_out() {
    let site = TempDir::new().unwrap();
    let ana = start(site.path(), "ana", None).await;
    let (flooder, target) = (stranger(&ana.0, ([127, 0, 0, 2], 0).into()), ana.0.address());
    let (connected, mut silent) = tokio::sync::mpsc::channel(100);
    for _ in 0..100 {
        let (connecting, connected) =
            (flooder.connect(target, Default::default()).unwrap(), connected.clone());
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
    let stranger = stranger(&ana.0, ([127, 0, 0, 1], 0).into());
    let connection = stranger.connect(ana.0.address(), Default::default()).unwrap().await.unwrap();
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
    let contact = greedy.0.peers().contacts.get(ana.0.peers().local.device).unwrap();
    // Half of its requests stop short, and the rest wait behind them.
    let mut stalled: Vec<Stream> = Vec::new();
    while let Ok(stream) = timeout(Duration::from_millis(500), contact.open(&Opening::Pull)).await {
        let mut stream = stream.unwrap();
        if stalled.len() % 2 == 1 {
            stream.out.send(&Summary::default()).await.unwrap();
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

/// Has `asker` hand `relay` a request for `to`, and waits until the relay has given it up.
async fn is_given_up(asker: &Agent, relay: &Agent, to: &Agent) {
    let (from, to) = (asker.peers().local.device, to.peers().local.device);
    let contact = asker.peers().contacts.get(relay.peers().local.device).unwrap();
    let mut stream = contact.open(&Opening::Bundle { from, to, hops_left: 8 }).await.unwrap();
    let answer = timeout(PATIENCE, stream.back.append_to(&mut Vec::new(), 1)).await;
    assert!(answer.expect("the relay still holds the request").is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_neither_sends_a_request_back_nor_waits_for_ever_to_pass_it_on() {
    let site = TempDir::new().unwrap();
    let ana = start(site.path(), "ana", None).await;
    let ben = start(site.path(), "ben", Some(&ana)).await;
    let cam = start(site.path(), "cam", Some(&ana)).await;
    is_given_up(&ben.0, &ana.0, &ben.0).await;

    clog(&ana.0, &cam.0, is_given_up(&ben.0, &ana.0, &cam.0)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_neighbour_that_stalls_relayed_requests_leaves_the_relay_its_own() {
    let site = TempDir::new().unwrap();
    let ana = start(site.path(), "ana", None).await;
    let greedy = start(site.path(), "greedy", Some(&ana)).await;
    let cam = start(site.path(), "cam", Some(&ana)).await;
    let (from, to) = (greedy.0.peers().local.device, cam.0.peers().local.device);
    let contact = greedy.0.peers().contacts.get(ana.0.peers().local.device).unwrap();
    let mut stalled = JoinSet::new();
    for _ in 0..120 {
        let mut stream = contact.open(&Opening::Bundle { from, to, hops_left: 8 }).await.unwrap();
        stalled.spawn(async move { _ = stream.back.append_to(&mut Vec::new(), 1).await });
    }
    let onward = ana.0.peers().contacts.get(to).unwrap();
    let own = async {
        for _ in 64..120 {
            stalled.join_next().await;
        }
        let mut own = Vec::new();
        for _ in 0..48 {
            own.push(onward.open(&Opening::Call).await.unwrap());
        }
    };
    timeout(PATIENCE, own).await.unwrap();
}

#[test]
fn a_batch_of_empty_entries_is_refused_before_it_is_built() {
    let batch = |count: &[u8], len: usize| [&[Batch::VERSION], count, &vec![0; len + 1]].concat();
    assert!(Batch::decode(&batch(&[0x80, 0x01], 1 << 7)).is_ok());
    assert!(Batch::decode(&batch(&[0x80, 0x80, 0x80, 0x02], 1 << 22)).is_err());
}
