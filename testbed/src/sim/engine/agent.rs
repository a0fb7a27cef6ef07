//! An agent as a process, run the way `packmule run` runs it.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_agent::{
    Agent, Config,
    api::{Error, ErrorKind},
};
use tokio::{
    sync::Notify,
    task::JoinHandle,
    time::{Instant, sleep},
};

use super::{Machine, lock, process::Process};

/// `packmule run` gives up if a database is damaged again this soon after a restart for damage.
const RELAPSE: Duration = Duration::from_secs(10);
/// How long a process that exits waits for its remaining tasks, and how often it checks on them.
const EXIT: (Duration, Duration) = (Duration::from_secs(1), Duration::from_millis(5));

/// A running agent. Dropping this kills it.
pub(crate) struct AgentProcess {
    shared: Arc<Shared>,
    supervisor: JoinHandle<()>,
}

struct Shared {
    home: PathBuf,
    config: Config,
    /// Replaced at each restart.
    process: Mutex<Arc<Process>>,
    stop: Notify,
}

impl AgentProcess {
    pub(super) async fn start(
        machine: Machine,
        home: PathBuf,
        config: Config,
    ) -> Result<Self, Error> {
        let process = machine.start_process().into();
        let shared = Arc::new(Shared { home, config, process, stop: Notify::new() });
        let (started, outcome) = tokio::sync::oneshot::channel();
        let supervisor = tokio::spawn(supervise(shared.clone(), started));
        let agent = Self { shared, supervisor };
        let killed = || Error::new(ErrorKind::NoAgent, "the agent was killed as it started");
        outcome.await.map_err(|_| killed())?.map(|()| agent)
    }

    /// Stops it as Ctrl-C would, and waits until it has exited.
    pub(crate) async fn stop(mut self) {
        self.shared.stop.notify_one();
        _ = (&mut self.supervisor).await;
    }

    /// Kills it as SIGKILL would.
    pub(crate) fn kill(&self) {
        self.shared.process().kill();
    }

    /// False once it has been killed, or has given up on a damaged database.
    pub(crate) fn is_running(&self) -> bool {
        self.shared.process().is_alive()
    }
}

impl Drop for AgentProcess {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Shared {
    fn process(&self) -> Arc<Process> {
        lock(&self.process).clone()
    }

    /// Runs the agent until it is asked to stop or finds damage, and says whether it found damage.
    async fn serve(&self, started: Option<Started>) -> bool {
        let agent = Agent::start(&self.home, self.config.clone()).await;
        if let Some(started) = started {
            _ = started.send(agent.as_ref().map(drop).map_err(Error::clone));
        }
        let Ok(agent) = agent.inspect_err(|error| tracing::warn!("cannot start: {error}")) else {
            return false;
        };
        let damaged = tokio::select! {
            () = self.stop.notified() => false,
            () = agent.damaged() => true,
        };
        agent.stop().await;
        damaged
    }
}

type Started = tokio::sync::oneshot::Sender<Result<(), Error>>;

async fn supervise(shared: Arc<Shared>, started: Started) {
    let mut started = Some(started);
    loop {
        let (process, began, is_restart) = (shared.process(), Instant::now(), started.is_none());
        let damaged = process.run(shared.serve(started.take())).await == Some(true);
        // The last task to end closes the databases, which needs the disk.
        let deadline = Instant::now() + EXIT.0;
        while process.is_alive() && process.has_tasks() && Instant::now() < deadline {
            sleep(EXIT.1).await;
        }
        let restart = damaged && process.is_alive() && !(is_restart && began.elapsed() < RELAPSE);
        process.kill();
        if !restart {
            return;
        }
        *lock(&shared.process) = process.machine.start_process();
    }
}
