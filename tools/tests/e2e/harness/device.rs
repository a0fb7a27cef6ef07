//! One home folder and its agent.

use std::{
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use packmule_agent::{Client, api::Status};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Line, Outcome, PATIENCE, block_on, tree, wait_for, wait_until};

/// Its agent is killed when it is dropped.
pub(crate) struct Device {
    pub(crate) name: String,
    pub(crate) home: PathBuf,
    /// The build that runs its commands, and its agent from the next start on.
    pub(crate) binary: PathBuf,
    /// A Windows agent has none, and is asked through its own commands.
    pub(crate) has_socket: bool,
    /// Where it listens, at every start.
    pub(crate) address: SocketAddr,
    /// Whom it dials from the next start on.
    pub(crate) peers: Vec<SocketAddr>,
    /// Further flags of `run`, from the next start on.
    pub(crate) flags: Vec<String>,
    /// These three are empty until the device is set up.
    pub(crate) id: String,
    pub(crate) guid: String,
    pub(crate) phrase: String,
    site: PathBuf,
    agent: Option<Child>,
    _reservation: TcpListener,
}

/// A UDP port that stays free while its agent is down: it lies below those that the system hands
/// out, and other tests keep off it while the TCP port of the same number is held.
fn reserve_port() -> (SocketAddr, TcpListener) {
    wait_for("a port is free", || {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, rand::random_range(10_000..32_000)));
        Some((address, TcpListener::bind(address).ok()?))
    })
}

pub(crate) fn todays_binary() -> PathBuf {
    std::env::var_os("PACKMULE_BINARY").unwrap_or(env!("CARGO_BIN_EXE_packmule").into()).into()
}

impl Device {
    pub(super) fn new(site: &Path, name: &str) -> Self {
        let (address, _reservation) = reserve_port();
        Self {
            name: name.into(),
            home: site.join("homes").join(name),
            binary: todays_binary(),
            has_socket: true,
            address,
            peers: Vec::new(),
            flags: Vec::new(),
            id: String::new(),
            guid: String::new(),
            phrase: String::new(),
            site: site.into(),
            agent: None,
            _reservation,
        }
    }

    /// `packmule` with these arguments in this home, not yet started.
    pub(crate) fn command(&self, line: impl Line) -> Command {
        let mut command = Command::new(&self.binary);
        command.current_dir(&self.site).arg("--home").arg(&self.home).args(line.words());
        command
    }

    pub(crate) fn run(&self, line: impl Line) -> Outcome {
        self.run_with_input(line, b"")
    }

    pub(crate) fn run_with_input(&self, line: impl Line, input: impl AsRef<[u8]>) -> Outcome {
        Outcome::of(self.command(line), input.as_ref())
    }

    /// The output of a command that has to succeed, run with `--json`.
    #[track_caller]
    pub(crate) fn json(&self, line: impl Line) -> Value {
        let mut command = self.command(line);
        command.arg("--json");
        Outcome::of(command, b"").exits(0).json()
    }

    #[track_caller]
    pub(crate) fn put_text(&self, path: &str, text: &str) {
        self.put_bytes(path, text);
    }

    #[track_caller]
    pub(crate) fn put_bytes(&self, path: &str, content: impl AsRef<[u8]>) {
        self.run_with_input(["put", "-", path], content).exits(0);
    }

    /// The content of a stored file, once it is in reach.
    #[track_caller]
    pub(crate) fn cat(&self, path: &str) -> Vec<u8> {
        self.run(["get", path, "-", "--wait", &format!("{}s", PATIENCE.as_secs())]).exits(0).stdout
    }

    /// The paths that `ls` gives with these arguments.
    #[track_caller]
    pub(crate) fn ls(&self, arguments: &str) -> Vec<String> {
        let listing = self.json(format!("ls {arguments}"));
        listing
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["path"].as_str().unwrap().into())
            .collect()
    }

    pub(crate) fn client(&self) -> Client {
        Client::new(&self.home)
    }

    #[track_caller]
    pub(crate) fn status(&self) -> Status {
        self.try_status().unwrap()
    }

    fn try_status(&self) -> Result<Status, String> {
        match self.has_socket {
            true => block_on(self.client().status()).map_err(|error| error.to_string()),
            false => serde_json::from_slice(&self.run("status --json").stdout)
                .map_err(|it| it.to_string()),
        }
    }

    pub(crate) fn init(&mut self) {
        self.adopt(&self.json(["init", "--name", &self.name]));
    }

    pub(crate) fn join(&mut self, admin: &Self, role: &str) {
        let invitation = admin.json(["invite", "--role", role]);
        self.adopt(&self.json([
            "join",
            invitation["token"].as_str().unwrap(),
            "--name",
            &self.name,
        ]));
    }

    /// Makes this a further device of the user who has `phrase`.
    pub(crate) fn recover(&mut self, phrase: &str) {
        let made = self.run_with_input(["recover", "--json", "--name", &self.name], phrase);
        self.adopt(&made.exits(0).json());
        self.phrase = phrase.into();
    }

    fn adopt(&mut self, created: &Value) {
        let field = |name: &str| created[name].as_str().unwrap_or_default().to_owned();
        (self.id, self.guid, self.phrase) =
            (field("device"), field("guid"), field("recovery_phrase"));
    }

    /// Starts the agent, and waits until it answers.
    #[track_caller]
    pub(crate) fn start(&mut self) {
        self.start_with(|_| {});
    }

    /// Like [`start`](Self::start), with a last change to the command, such as its environment.
    #[track_caller]
    pub(crate) fn start_with(&mut self, adjust: impl FnOnce(&mut Command)) {
        assert!(self.agent.is_none(), "{} runs already", self.name);
        let mut command = self.command(format!("run --no-discovery --listen {}", self.address));
        for peer in &self.peers {
            command.args(["--peer", &peer.to_string()]);
        }
        let log = File::options().create(true).append(true).open(self.log_path()).unwrap();
        command.args(&self.flags).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        adjust(&mut command);
        self.agent = Some(command.spawn().unwrap());
        wait_until(&format!("{} answers", self.name), || {
            let ended = self.agent.as_mut().unwrap().try_wait().unwrap();
            assert!(ended.is_none(), "{} did not start:\n{}", self.name, self.log());
            self.try_status().is_ok()
        });
    }

    /// Starts the agent in user and mount namespaces of its own, after `script` has run there.
    #[track_caller]
    pub(crate) fn start_confined(&mut self, script: &str) {
        let log = File::options().create(true).append(true).open(self.log_path()).unwrap();
        self.start_with(|command| {
            let mut outer = Command::new("unshare");
            outer.args(["-rm", "sh", "-c", &format!("{script} && exec \"$@\""), "sh"]);
            outer.arg(command.get_program()).args(command.get_args());
            outer.current_dir(command.get_current_dir().unwrap());
            outer.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
            *command = outer;
        });
    }

    /// Stops the agent with SIGTERM, if it runs, and asserts that it ends cleanly.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        let Some(agent) = &mut self.agent else { return };
        // wine turns only SIGINT into something that the program can catch.
        let signal = if self.has_socket { Signal::TERM } else { Signal::INT };
        kill_process(Pid::from_child(agent), signal).unwrap();
        let ended = wait_for(&format!("{} stops", self.name), || agent.try_wait().unwrap());
        self.agent = None;
        assert!(ended.success(), "{} ended with {ended}:\n{}", self.name, self.log());
    }

    /// Ends the agent with SIGKILL, if it runs.
    pub(crate) fn kill(&mut self) {
        if let Some(mut agent) = self.agent.take() {
            _ = agent.kill();
            _ = agent.wait();
        }
    }

    #[track_caller]
    pub(crate) fn restart(&mut self) {
        self.stop();
        self.start();
    }

    /// Kills the agent and deletes its home.
    pub(crate) fn wipe(&mut self) {
        self.kill();
        tree::remove(&self.home);
    }

    /// Restarts it so that it dials `edge` only, and waits for those contacts.
    #[track_caller]
    pub(crate) fn visit<'a>(&mut self, edge: impl IntoIterator<Item = &'a Self>) {
        self.peers = edge.into_iter().map(|device| device.address).collect();
        self.restart();
        self.wait_for_contacts(self.peers.len());
    }

    /// Does `work` while `other`, which dials this device, is out of contact. Then they meet again.
    #[track_caller]
    pub(crate) fn apart_from(&self, other: &mut Self, work: impl FnOnce(&Self, &Self)) {
        super::wait_in_sync([self, other]);
        other.visit([]);
        work(self, other);
        other.visit([self]);
        super::wait_in_sync([self, other]);
    }

    /// Waits until it is connected to at least `count` devices.
    #[track_caller]
    pub(crate) fn wait_for_contacts(&self, count: usize) {
        wait_until(&format!("{} has {count} contacts", self.name), || {
            self.status().peers.iter().filter(|peer| peer.connected).count() >= count
        });
    }

    /// Waits until `stat` gives `state` for `path`, which need not be known yet.
    #[track_caller]
    pub(crate) fn wait_for_state(&self, path: &str, state: &str) -> Value {
        wait_for(&format!("{path} is {state} on {}", self.name), || {
            let stat = match self.has_socket {
                true => serde_json::to_value(block_on(self.client().stat(path)).ok()?).unwrap(),
                false => self.run(["stat", path, "--json"]).json(),
            };
            (stat["state"] == state).then_some(stat)
        })
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(self.agent.as_ref().unwrap())
    }

    /// The most resident memory that the agent has had, in bytes.
    pub(crate) fn peak_memory(&self) -> u64 {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.pid().as_raw_pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }

    /// What its agents have logged so far.
    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into()
    }

    fn log_path(&self) -> PathBuf {
        self.site.join(format!("{}.log", self.name))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(12)..].join("\n");
            eprintln!("--- the end of the log of {}\n{tail}", self.name);
        } else {
            assert!(!log.contains("panicked at"), "{} panicked:\n{log}", self.name);
        }
    }
}
