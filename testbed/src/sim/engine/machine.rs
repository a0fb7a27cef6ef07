//! A simulated computer: its processes, power and clocks.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, MutexGuard, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use packmule_agent::{Config, api::Error};
use rand_chacha::ChaCha8Rng;
use tokio::time::Instant;

use super::{
    AgentProcess, World, lock,
    process::{KillOnDrop, LocalListener, Process},
};
use crate::sim::disk::Disk;

/// What a correct wall clock shows when the world begins: 2030-01-01, in milliseconds.
const EPOCH: i64 = 1_893_456_000_000;
/// The uptime at which a machine starts its first process.
const BOOT_TIME: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(crate) struct Machine(Arc<Shared>);

struct Shared {
    world: World,
    name: String,
    ip: IpAddr,
    disk: Disk,
    suspended: AtomicBool,
    random: Mutex<ChaCha8Rng>,
    local_sockets: Mutex<BTreeMap<PathBuf, LocalListener>>,
    state: Mutex<State>,
}

struct State {
    is_on: bool,
    boots: u32,
    booted: Instant,
    clock_error: i64,
    processes: Vec<Weak<Process>>,
}

impl Machine {
    pub(super) fn new(world: World, name: &str) -> Self {
        let ip = world.network().add_host(name);
        let state = State {
            is_on: true,
            boots: 1,
            booted: Instant::now(),
            clock_error: 0,
            processes: Vec::new(),
        };
        Self(Arc::new_cyclic(|this: &Weak<Shared>| Shared {
            random: world.random(("machine", name)).into(),
            world,
            name: name.into(),
            ip,
            disk: {
                let this = this.clone();
                Disk::new(move || this.upgrade().map_or(UNIX_EPOCH, |this| Self(this).wall()))
            },
            suspended: false.into(),
            local_sockets: Mutex::default(),
            state: state.into(),
        }))
    }

    /// Its host name, which other machines can look up.
    pub(crate) fn name(&self) -> &str {
        &self.0.name
    }

    pub(crate) fn disk(&self) -> &Disk {
        &self.0.disk
    }

    /// Runs `command` as a process, whose tasks end with it. It gives `None` if it is killed or
    /// panics, or if the machine is off.
    pub(crate) async fn run<T>(&self, command: impl Future<Output = T>) -> Option<T> {
        let process = KillOnDrop(self.start_process());
        process.0.run(command).await
    }

    /// The same for a command that blocks.
    pub(crate) async fn run_blocking<T: Send + 'static>(
        &self,
        command: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        self.run(async { packmule_env::task::spawn_blocking(command).await.ok() }).await?
    }

    /// Runs `work` at once, even if the machine is off or suspended. It may use the disk, but must
    /// not wait.
    #[cfg(test)]
    pub(super) fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        packmule_env::machine::enter(self.new_process(), work)
    }

    /// Does what `packmule run` does in a home that has a device.
    pub(crate) async fn start_agent(
        &self,
        home: impl AsRef<Path>,
        config: Config,
    ) -> Result<AgentProcess, Error> {
        AgentProcess::start(self.clone(), home.as_ref().into(), config).await
    }

    /// Kills every process. What they wrote stays in the page cache.
    pub(crate) fn kill_all(&self) {
        self.processes().iter().for_each(|process| process.kill());
    }

    /// Kills every process, and starts none until [`boot`](Self::boot). It leaves the disk alone.
    pub(crate) fn power_off(&self) {
        self.kill_all();
        lock(&self.0.state).is_on = false;
        self.0.suspended.store(false, Relaxed);
        self.world().network().set_online(self.ip(), false);
    }

    /// Starts the machine afresh, with a new boot id and uptime.
    pub(crate) fn boot(&self) {
        self.power_off();
        let mut state = lock(&self.0.state);
        (state.is_on, state.boots, state.booted) = (true, state.boots + 1, Instant::now());
        self.world().network().set_online(self.ip(), true);
    }

    /// Freezes every process, and drops what is sent to the machine. All its clocks go on, so its
    /// timers fire together when it resumes.
    pub(crate) fn suspend(&self) {
        if lock(&self.0.state).is_on {
            self.0.suspended.store(true, Relaxed);
            self.world().network().set_online(self.ip(), false);
        }
    }

    pub(crate) fn resume(&self) {
        if self.0.suspended.swap(false, Relaxed) {
            self.world().network().set_online(self.ip(), true);
            self.processes().iter().for_each(|process| process.wake_tasks());
        }
    }

    /// While `hold` is set, datagrams that arrive wait in their socket, so the agent hears no news.
    pub(crate) fn hold_datagrams(&self, hold: bool) {
        self.world().network().hold(self.ip(), hold);
    }

    /// Sets the wall clock this many milliseconds ahead of the true time, or behind if negative.
    pub(crate) fn set_clock_error(&self, millis: i64) {
        lock(&self.0.state).clock_error = millis;
    }

    /// A new process, which is dead already if the machine is off.
    pub(super) fn start_process(&self) -> Arc<Process> {
        let process = self.new_process();
        if !lock(&self.0.state).is_on {
            process.kill();
        }
        process
    }

    fn new_process(&self) -> Arc<Process> {
        let machine = Arc::downgrade(&self.0);
        let on_kill = move || _ = machine.upgrade().map(|machine| Self(machine).kill_all());
        let process = Process::new(self.clone(), self.0.disk.attach(on_kill));
        let processes = &mut lock(&self.0.state).processes;
        processes.retain(|process| process.strong_count() > 0);
        processes.push(Arc::downgrade(&process));
        process
    }

    fn processes(&self) -> Vec<Arc<Process>> {
        lock(&self.0.state).processes.iter().filter_map(Weak::upgrade).collect()
    }

    pub(super) fn world(&self) -> &World {
        &self.0.world
    }

    pub(super) fn ip(&self) -> IpAddr {
        self.0.ip
    }

    pub(super) fn is_suspended(&self) -> bool {
        self.0.suspended.load(Relaxed)
    }

    pub(super) fn report(&self, what: String) {
        self.world().report(self.name(), what);
    }

    pub(super) fn random(&self) -> MutexGuard<'_, ChaCha8Rng> {
        lock(&self.0.random)
    }

    pub(super) fn local_sockets(&self) -> MutexGuard<'_, BTreeMap<PathBuf, LocalListener>> {
        lock(&self.0.local_sockets)
    }

    pub(super) fn wall(&self) -> SystemTime {
        let start = EPOCH.saturating_add(lock(&self.0.state).clock_error);
        let span = Duration::from_millis(start.unsigned_abs());
        let start = if start < 0 { UNIX_EPOCH - span } else { UNIX_EPOCH + span };
        start + self.world().elapsed()
    }

    pub(super) fn uptime(&self) -> Duration {
        BOOT_TIME + lock(&self.0.state).booted.elapsed()
    }

    pub(super) fn boot_id(&self) -> String {
        format!("{}-{}", self.name(), lock(&self.0.state).boots)
    }
}
