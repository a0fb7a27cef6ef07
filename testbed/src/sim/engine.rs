//! Runs the shipped agent on simulated machines, in virtual time, on one thread.
//!
//! A [`World`] has machines and the links between them. A [`Machine`] runs processes: agents, and
//! the commands that talk to them. Each process is a `packmule_env` machine, so everything that it
//! spawns, opens or sends stays within the simulation.

mod agent;
mod coroutine;
mod entropy;
pub(super) mod estimates;
mod link;
#[cfg(test)]
mod link_tests;
mod machine;
mod network;
mod process;
mod row;
mod socket;
mod task;
#[cfg(test)]
mod team_tests;
#[cfg(test)]
mod tests;
mod tls;

use std::{
    fmt,
    hash::{DefaultHasher, Hash, Hasher},
    sync::{Arc, Mutex, MutexGuard},
    thread,
    time::Duration,
};

use anyhow::{Result, anyhow};
// Killing a process unwinds its stacks, which poisons locks without harming what they guard.
use packmule_env::sync::lock;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use tokio::{runtime, task::LocalSet, time::Instant};

use self::network::Network;
pub(crate) use self::{agent::AgentProcess, machine::Machine, task::whereabouts};
use crate::network::Shape;

/// An unoptimised build nests large futures on the stack.
const STACK: usize = 64 << 20;

/// Runs `play` in a new world. It may use tokio's timers and `spawn_local`.
///
/// The first simulation in a process is the same for the same `seed`. Later ones may differ, since
/// tokio and other libraries count in statics.
pub(crate) fn simulate<T: Send>(seed: u64, play: impl AsyncFnOnce(World) -> T + Send) -> Result<T> {
    task::catch_panic_messages();
    let run = move || {
        entropy::seed_this_thread(seed);
        let runtime =
            runtime::Builder::new_current_thread().enable_time().start_paused(true).build()?;
        Ok(LocalSet::new().block_on(&runtime, async { play(World::new(seed)).await }))
    };
    // A new thread has new thread-local generators, which libraries seed on first use.
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("sim".into()).stack_size(STACK);
        thread.spawn_scoped(scope, run)?.join().map_err(|_| anyhow!("the simulator panicked"))?
    })
}

/// The machines of one simulation, and the record of what they did.
#[derive(Clone)]
pub(crate) struct World(Arc<Shared>);

struct Shared {
    seed: u64,
    began: Instant,
    network: Mutex<Network>,
    trace: Mutex<DefaultHasher>,
    findings: Mutex<Vec<Finding>>,
}

/// Something that no program should do, whatever the faults: a panic, or a busy loop.
#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub(crate) machine: String,
    pub(crate) at: Duration,
    pub(crate) what: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} at {:.3} s: {}", self.machine, self.at.as_secs_f64(), self.what)
    }
}

impl World {
    fn new(seed: u64) -> Self {
        Self(Arc::new(Shared {
            seed,
            began: Instant::now(),
            network: Mutex::default(),
            trace: Mutex::default(),
            findings: Mutex::default(),
        }))
    }

    /// A machine that is on, with an empty disk and no links. Its name must be unique.
    pub(crate) fn add_machine(&self, name: &str) -> Machine {
        Machine::new(self.clone(), name)
    }

    /// Shapes one direction of a link, or takes it down and drops what is on its way.
    pub(crate) fn set_link(&self, from: &Machine, to: &Machine, shape: Option<Shape>) {
        let random = || self.random(("link", from.name(), to.name()));
        self.network().set_link(from.ip(), to.ip(), shape, random);
    }

    /// Brings up both directions of a link.
    fn connect(&self, a: &Machine, b: &Machine, shape: Shape) {
        self.set_link(a, b, Some(shape));
        self.set_link(b, a, Some(shape));
    }

    /// The bytes that `from` has sent towards `to`, with headers, whether or not they arrived.
    #[cfg(test)]
    fn sent(&self, from: &Machine, to: &Machine) -> u64 {
        self.network().link(from.ip(), to.ip()).map_or(0, |link| link.sent)
    }

    /// The virtual time since the world began.
    pub(crate) fn elapsed(&self) -> Duration {
        self.0.began.elapsed()
    }

    /// Adds `event`, and the time, to the trace.
    pub(crate) fn note(&self, event: impl Hash) {
        (self.elapsed(), event).hash(&mut *lock(&self.0.trace));
    }

    /// A hash of every datagram and every note so far.
    pub(crate) fn trace(&self) -> u64 {
        lock(&self.0.trace).finish()
    }

    /// The findings since the last call.
    pub(crate) fn take_findings(&self) -> Vec<Finding> {
        std::mem::take(&mut lock(&self.0.findings))
    }

    fn report(&self, machine: &str, what: String) {
        lock(&self.0.findings).push(Finding { machine: machine.into(), at: self.elapsed(), what });
    }

    fn network(&self) -> MutexGuard<'_, Network> {
        lock(&self.0.network)
    }

    /// A generator for one purpose. With one each, leaving a step out of a run changes little else.
    fn random(&self, purpose: impl Hash) -> ChaCha8Rng {
        let mut seed = DefaultHasher::new();
        (self.0.seed, purpose).hash(&mut seed);
        ChaCha8Rng::seed_from_u64(seed.finish())
    }
}
