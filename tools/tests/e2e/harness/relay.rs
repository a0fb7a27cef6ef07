//! A link that a test can cut: UDP forwarded on loopback.

use std::{
    collections::{HashMap, hash_map::Entry},
    net::{Ipv4Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use tokio::{
    net::UdpSocket,
    task::{JoinHandle, JoinSet},
};

use super::block_on;

/// Whoever dials [`address`](Self::address) reaches the target, while the link is open.
pub(crate) struct Relay {
    pub(crate) address: SocketAddr,
    meter: Arc<Meter>,
    task: JoinHandle<()>,
}

#[derive(Default)]
struct Meter {
    allowance: AtomicU64,
    forward: AtomicU64,
    back: AtomicU64,
}

impl Meter {
    fn admits(&self, len: usize, tally: &AtomicU64) -> bool {
        let spend = |left: u64| Some(left.saturating_sub(len as u64));
        let open = self.allowance.try_update(SeqCst, SeqCst, spend).is_ok_and(|left| left > 0);
        tally.fetch_add(if open { len as u64 } else { 0 }, SeqCst);
        open
    }
}

impl Relay {
    /// An open link to `target`.
    pub(crate) fn to(target: SocketAddr) -> Self {
        let meter = Arc::new(Meter { allowance: u64::MAX.into(), ..Meter::default() });
        block_on(async {
            let front = bind().await;
            let address = front.local_addr().unwrap();
            Self { address, task: tokio::spawn(forward(front, target, meter.clone())), meter }
        })
    }

    pub(crate) fn open(&self) {
        self.allow(u64::MAX);
    }

    /// Drops every packet from now on.
    pub(crate) fn cut(&self) {
        self.allow(0);
    }

    /// Opens the link for about `bytes` more, both ways together.
    pub(crate) fn allow(&self, bytes: u64) {
        self.meter.allowance.store(bytes, SeqCst);
    }

    pub(crate) fn is_cut(&self) -> bool {
        self.meter.allowance.load(SeqCst) == 0
    }

    /// The bytes passed so far towards the target, and back from it.
    pub(crate) fn passed(&self) -> (u64, u64) {
        (self.meter.forward.load(SeqCst), self.meter.back.load(SeqCst))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn bind() -> Arc<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    // The default buffer would lose packets whenever the test's threads are slow.
    _ = rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 4 << 20);
    Arc::new(socket)
}

async fn forward(front: Arc<UdpSocket>, target: SocketAddr, meter: Arc<Meter>) {
    let (mut callers, mut returns, mut packet) = (HashMap::new(), JoinSet::new(), vec![0; 1 << 16]);
    while let Ok((len, caller)) = front.recv_from(&mut packet).await {
        let rear = match callers.entry(caller) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let rear = bind().await;
                returns.spawn(back(rear.clone(), front.clone(), caller, meter.clone()));
                new.insert(rear)
            }
        };
        if meter.admits(len, &meter.forward) {
            _ = rear.send_to(&packet[..len], target).await;
        }
    }
}

async fn back(rear: Arc<UdpSocket>, front: Arc<UdpSocket>, caller: SocketAddr, meter: Arc<Meter>) {
    let mut packet = vec![0; 1 << 16];
    while let Ok((len, _)) = rear.recv_from(&mut packet).await {
        if meter.admits(len, &meter.back) {
            _ = front.send_to(&packet[..len], caller).await;
        }
    }
}
