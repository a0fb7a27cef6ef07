//! A simulated process: what `packmule_env` sees as the current machine.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, SocketAddr},
    panic::{self, Location},
    path::Path,
    pin::Pin,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Waker,
    time::{Duration, SystemTime},
};

use packmule_env::{
    fs,
    machine::{Origin, Task},
    net,
};
use rand::{Rng, RngExt};
use tokio::{
    io::DuplexStream,
    sync::mpsc,
    time::{Instant, sleep},
};

use super::{
    Machine,
    coroutine::{self, Blocking},
    lock,
    socket::Socket,
    task::{Ended, Hosted},
    tls,
};
use crate::sim::disk;

/// A process whose tasks are polled this often at one instant is in a busy loop. Real work stays
/// far below it, since datagrams and blocking work take time.
const SPIN: u32 = 50_000;
/// The most virtual time that passes before blocking work starts, in milliseconds.
const MAX_LATENCY: u64 = 2;
/// The same for looking up a name. Two peers that meet thus dial together only some of the time.
const MAX_LOOKUP: u64 = 500;
const ETHERNET_MTU: u32 = 1500;
/// Calls that a local socket holds before they are accepted, and bytes that a call holds unread.
const BACKLOG: usize = 1024;
const STREAM_BUFFER: usize = 1 << 20;

pub(super) struct Process {
    pub(super) machine: Machine,
    this: Weak<Self>,
    disk: Arc<disk::Process>,
    alive: AtomicBool,
    tasks: Mutex<Tasks>,
}

struct Tasks {
    wakers: BTreeMap<u64, Waker>,
    added: u64,
    /// The instant of the last poll, and how many there were at it.
    polls: (Instant, u32),
}

impl Process {
    pub(super) fn new(machine: Machine, disk: Arc<disk::Process>) -> Arc<Self> {
        let tasks = Tasks { wakers: BTreeMap::new(), added: 0, polls: (Instant::now(), 0) };
        Arc::new_cyclic(|this| Self {
            machine,
            this: this.clone(),
            disk,
            alive: true.into(),
            tasks: tasks.into(),
        })
    }

    /// Runs `work` in this process. It gives `None` if it panics or the process is killed.
    #[track_caller]
    pub(super) fn run<F: Future>(
        self: &Arc<Self>,
        work: F,
    ) -> impl Future<Output = Option<F::Output>> + use<F> {
        let hosted = Hosted::new(self.clone(), Box::pin(work), Location::caller());
        async { hosted.await.ok() }
    }

    pub(super) fn is_alive(&self) -> bool {
        self.alive.load(Relaxed)
    }

    /// Cuts the process off from its disk and sockets at once. Its tasks are dropped later.
    pub(super) fn kill(&self) {
        if self.alive.swap(false, Relaxed) {
            self.disk.fence();
            self.wake_tasks();
        }
    }

    pub(super) fn wake_tasks(&self) {
        lock(&self.tasks).wakers.values().for_each(Waker::wake_by_ref);
    }

    pub(super) fn has_tasks(&self) -> bool {
        !lock(&self.tasks).wakers.is_empty()
    }

    pub(super) fn add_task(&self) -> u64 {
        let mut tasks = lock(&self.tasks);
        let key = tasks.added;
        tasks.added += 1;
        // A new task is polled without being woken.
        tasks.wakers.insert(key, Waker::noop().clone());
        key
    }

    pub(super) fn set_waker(&self, key: u64, waker: Waker) {
        lock(&self.tasks).wakers.insert(key, waker);
    }

    pub(super) fn remove_task(&self, key: u64) {
        lock(&self.tasks).wakers.remove(&key);
    }

    /// Kills the process if it is in a busy loop, which would otherwise stop virtual time for good.
    pub(super) fn count_poll(&self, origin: Origin) {
        let (now, mut tasks) = (Instant::now(), lock(&self.tasks));
        let polls = if tasks.polls.0 == now { tasks.polls.1 + 1 } else { 1 };
        tasks.polls = (now, polls);
        drop(tasks);
        if polls == SPIN && self.is_alive() {
            self.machine.report(format!("a busy loop, in or with the task spawned at {origin}"));
            self.kill();
        }
    }

    fn check_alive(&self) -> io::Result<Arc<Self>> {
        self.this.upgrade().filter(|_| self.is_alive()).ok_or(io::ErrorKind::NetworkDown.into())
    }
}

/// Kills a process when it is dropped, as its `main` returning would.
pub(super) struct KillOnDrop(pub(super) Arc<Process>);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        self.0.kill();
    }
}

impl packmule_env::machine::Machine for Process {
    fn wall(&self) -> SystemTime {
        self.machine.wall()
    }

    fn uptime(&self) -> Duration {
        self.machine.uptime()
    }

    fn boot_id(&self) -> String {
        self.machine.boot_id()
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        self.machine.random().fill_bytes(bytes);
    }

    fn host(self: Arc<Self>, task: Task, origin: Origin) -> Task {
        let hosted = Hosted::new(self, task, origin);
        Box::pin(async {
            // Whoever joins the task learns of the panic, as in a real process.
            if let Err(Ended::Panicked(payload)) = hosted.await {
                panic::resume_unwind(payload);
            }
        })
    }

    fn host_blocking(self: Arc<Self>, work: Box<dyn FnOnce() + Send>, origin: Origin) -> Task {
        let latency = self.machine.random().random_range(0..=MAX_LATENCY);
        let task = async move {
            if latency > 0 {
                sleep(Duration::from_millis(latency)).await;
            }
            Blocking::new(work).await;
        };
        self.host(Box::pin(task), origin)
    }

    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>) {
        coroutine::block_on(future);
    }

    fn disk(&self) -> Arc<dyn fs::Disk> {
        self.disk.clone()
    }

    fn network(&self) -> &dyn net::Network {
        self
    }
}

impl net::Network for Process {
    fn bind_udp(&self, address: SocketAddr) -> io::Result<Arc<dyn quinn::AsyncUdpSocket>> {
        Ok(Socket::bind(self.check_alive()?, address)?)
    }

    fn first_hop_mtu(&self, _: IpAddr) -> Option<u32> {
        Some(ETHERNET_MTU)
    }

    fn interface_towards(&self, _: IpAddr) -> Option<String> {
        Some("eth0".into())
    }

    /// A machine's name resolves once it can be reached and listens, much as with mDNS. Waiting for
    /// that is free, whereas dialling an absent address takes a key exchange every few seconds.
    fn lookup<'a>(&'a self, host: &'a str) -> Pin<Box<dyn Future<Output = IpAddr> + Send + 'a>> {
        Box::pin(async move {
            let ip = loop {
                let found = self.machine.world().network().resolve(self.machine.ip(), host);
                match found {
                    Ok(ip) => break ip,
                    Err(change) => change.await,
                }
            };
            let delay = self.machine.random().random_range(1..=MAX_LOOKUP);
            sleep(Duration::from_millis(delay)).await;
            ip
        })
    }

    fn addresses(&self) -> Vec<IpAddr> {
        vec![self.machine.ip()]
    }

    fn host_name(&self) -> String {
        self.machine.name().into()
    }

    fn listen_local(&self, path: &Path) -> io::Result<mpsc::Receiver<DuplexStream>> {
        let (backlog, callers) = mpsc::channel(BACKLOG);
        let listener = LocalListener { process: Arc::downgrade(&self.check_alive()?), backlog };
        self.machine.local_sockets().insert(path.into(), listener);
        Ok(callers)
    }

    fn connect_local(&self, path: &Path) -> io::Result<DuplexStream> {
        self.check_alive()?;
        let sockets = self.machine.local_sockets();
        let listener = sockets.get(path).ok_or(io::ErrorKind::NotFound)?;
        let (ours, theirs) = tokio::io::duplex(STREAM_BUFFER);
        let listens = listener.process.upgrade().is_some_and(|process| process.is_alive());
        if listens && listener.backlog.try_send(theirs).is_ok() {
            Ok(ours)
        } else {
            Err(io::ErrorKind::ConnectionRefused.into())
        }
    }

    fn seed_tls(&self, provider: &mut rustls::crypto::CryptoProvider) {
        tls::seed(provider);
    }
}

/// A local socket, and the process that made it.
pub(super) struct LocalListener {
    process: Weak<Process>,
    backlog: mpsc::Sender<DuplexStream>,
}
