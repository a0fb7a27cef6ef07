//! One device of a fleet: a home, a namespace, and at times an agent.

use std::{
    env,
    ffi::OsString,
    fs::{self, File},
    io::{BufRead, BufReader},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::{Arc, Mutex, MutexGuard, OnceLock},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use packmule_env::sync::lock;
use rustix::process::Signal;
use serde_json::Value;

use crate::{
    interrupt,
    netns::{Namespace, Process},
};

/// How an agent is started.
#[derive(Clone, Debug)]
pub(crate) struct Launch {
    pub(crate) listen: SocketAddr,
    pub(crate) peers: Vec<SocketAddr>,
    pub(crate) discovery: bool,
    /// Further arguments of `packmule run`.
    pub(crate) flags: Vec<String>,
    pub(crate) env: Vec<(String, OsString)>,
}

/// Several threads may use a device at once.
pub(crate) struct Device {
    pub(crate) name: String,
    pub(crate) home: PathBuf,
    /// Where its commands run.
    pub(crate) work: PathBuf,
    /// What its agents have printed, one after the other.
    pub(crate) log: PathBuf,
    agent: Mutex<Option<Process>>,
    pub(crate) namespace: Arc<Namespace>,
    program: PathBuf,
    path: OsString,
    phrase: OnceLock<String>,
    limit: Duration,
}

impl Device {
    pub(super) fn new(
        name: &str,
        namespace: Arc<Namespace>,
        folder: PathBuf,
        bin: &Path,
        limit: Duration,
    ) -> Result<Self> {
        let inherited = env::var_os("PATH").unwrap_or_default();
        let device = Self {
            name: name.into(),
            home: folder.join("home"),
            work: folder.join("work"),
            log: folder.join("agent.log"),
            agent: Mutex::default(),
            namespace,
            program: bin.join("packmule"),
            path: env::join_paths([bin.into()].into_iter().chain(env::split_paths(&inherited)))?,
            phrase: OnceLock::new(),
            limit,
        };
        fs::create_dir_all(&device.work)?;
        File::create(&device.log)?;
        Ok(device)
    }

    /// A command for [`Self::namespace`], in which `packmule` means this device's.
    pub(crate) fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.current_dir(&self.work).env("PATH", &self.path).env("PACKMULE_HOME", &self.home);
        // So that the default inbox, too, lies in the scratch folder.
        command.env("HOME", &self.work).env_remove("XDG_DATA_HOME").env_remove("XDG_CONFIG_HOME");
        command
    }

    /// `packmule --json ARGS`, for a caller that runs it itself.
    pub(crate) fn packmule(&self, args: &[&str]) -> Command {
        let mut command = self.command(&self.program);
        command.arg("--json").args(args);
        command
    }

    /// Runs `packmule --json ARGS`, which must succeed.
    pub(crate) fn ask(&self, args: &[&str]) -> Result<Value> {
        self.ask_with(args, "")
    }

    fn ask_with(&self, args: &[&str], stdin: &str) -> Result<Value> {
        let answer =
            self.namespace.run(self.packmule(args), stdin, self.limit).and_then(|output| {
                ensure!(output.status.success(), "{}", output.ending());
                serde_json::from_str(&output.stdout).context("its output is not JSON")
            });
        // Later arguments may be secret.
        answer
            .with_context(|| format!("`packmule {}` on {}", args.first().unwrap_or(&""), self.name))
    }

    pub(crate) fn status(&self) -> Result<Value> {
        self.ask(&["status"])
    }

    /// Runs `init` or `join`, and keeps the recovery phrase.
    pub(super) fn enrol(&self, args: &[&str]) -> Result<()> {
        let made = self.ask(&[args, &["--name", &self.name]].concat())?;
        let phrase = made["recovery_phrase"].as_str().context("no recovery phrase was shown")?;
        _ = self.phrase.set(phrase.into());
        Ok(())
    }

    fn agent(&self) -> MutexGuard<'_, Option<Process>> {
        lock(&self.agent)
    }

    /// The agent's process id.
    pub(crate) fn pid(&self) -> Option<u32> {
        self.agent().as_ref().map(Process::id)
    }

    /// Whether an agent was started and has not been stopped. It may have crashed since.
    pub(crate) fn is_started(&self) -> bool {
        self.agent().is_some()
    }

    /// Starts the agent and waits until it answers. After a wipe, the user first recovers.
    pub(crate) fn start(&self, launch: &Launch) -> Result<()> {
        ensure!(!self.is_started(), "{} is already running", self.name);
        if let Some(phrase) = self.phrase.get().filter(|_| !self.home.exists()) {
            self.ask_with(&["recover", "--name", &format!("{}-new", self.name)], phrase)?;
        }
        let mut command = self.command(&self.program);
        command.args(["run", "--listen", &launch.listen.to_string()]);
        command.args(launch.peers.iter().map(|peer| format!("--peer={peer}")));
        command.args((!launch.discovery).then_some("--no-discovery")).args(&launch.flags);
        let log = File::options().append(true).open(&self.log)?;
        command.envs(launch.env.clone()).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        *self.agent() = Some(self.namespace.spawn(command)?);
        // A crash ends the wait at once.
        interrupt::retry(self.limit, || match self.check_alive() {
            Ok(()) => self.status().map(|_| Ok(())),
            crashed => Ok(crashed),
        })?
    }

    /// Fails if the agent has ended of its own accord.
    pub(crate) fn check_alive(&self) -> Result<()> {
        let Some(status) = self.agent().as_mut().map(Process::ended).transpose()?.flatten() else {
            return Ok(());
        };
        let last = self.log_lines()?.filter(|line| !line.is_empty()).last().unwrap_or_default();
        bail!("the agent of {} ended by itself ({status}): {last}", self.name)
    }

    /// Fails if any agent of this device has panicked, even in a task that it outlived.
    pub(crate) fn check_calm(&self) -> Result<()> {
        let mut lines = self.log_lines()?.skip_while(|line| !line.contains("panicked at"));
        let Some(place) = lines.next() else { return Ok(()) };
        bail!("the agent of {}: {place} {}", self.name, lines.next().unwrap_or_default())
    }

    fn log_lines(&self) -> Result<impl Iterator<Item = String>> {
        let lines = BufReader::new(File::open(&self.log)?).split(b'\n').map_while(Result::ok);
        Ok(lines.map(|line| String::from_utf8_lossy(&line).into_owned()))
    }

    /// Asks the agent to stop, and waits until it has.
    pub(crate) fn stop(&self) -> Result<()> {
        self.check_alive()?;
        let Some(mut agent) = self.agent().take() else { return Ok(()) };
        agent.signal(Signal::TERM);
        agent
            .wait(self.limit)
            .with_context(|| format!("cannot stop the agent of {}", self.name))?;
        Ok(())
    }

    /// `kill -9`.
    pub(crate) fn kill(&self) {
        *self.agent() = None;
    }

    /// Kills the agent and erases its home.
    pub(crate) fn wipe(&self) -> Result<()> {
        self.kill();
        if self.home.exists() {
            fs::remove_dir_all(&self.home)?;
        }
        Ok(())
    }
}
