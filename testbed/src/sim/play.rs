//! Playing a plan on whole agents, through the calls that the command line makes.

mod device;
mod ending;
mod faults;
mod jobs;
mod links;
mod look;
mod membership;
mod passphrase;
mod saving;
mod team;
mod tree;
mod two_way;

use std::{collections::BTreeMap, fs, path::Path, time::Duration};

use anyhow::Result;
use packmule_agent::{
    Client, Config,
    api::{DeviceId, Error, ErrorKind, Role, Status, UserId},
};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use self::{
    device::{Parcel, Watch},
    faults::Trap,
    links::Links,
    team::Token,
};
use super::{
    disk::{Snapshot, Volume},
    engine::{self, AgentProcess, Machine, World},
    model::{Audience, Model, Screen, Violation},
    plan::{Plan, Settings, Slot, Step},
};

const HOME: &str = "/home";
/// A user gives up on a command after this long.
const PATIENCE: Duration = Duration::from_secs(60);
/// The pauses of a [`Step::Sync`], in milliseconds. A contact that was cut takes the longest.
const SYNC_PAUSES: [u64; 7] = [20, 40, 80, 160, 400, 1000, 2000];

type Answer<T> = std::result::Result<T, Error>;

/// What happened in one run.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Outcome {
    pub(super) violations: Vec<Violation>,
    /// The commands and faults, as a person would tell them.
    pub(super) story: Vec<String>,
    /// The steps that were not skipped, with the paths that were picked from listings.
    pub(super) played: Vec<Step>,
    /// Those that took effect, by kind.
    pub(super) faults: BTreeMap<String, u64>,
    pub(super) operations: u64,
    /// Those that any device's log was seen to start with.
    pub(super) checkpoints: std::collections::BTreeSet<String>,
    /// Whether `status` ever said that a member had reached their share of the log.
    pub(super) was_held_back: bool,
    /// The versions that were read back at the end.
    pub(super) versions_read: u64,
    pub(super) simulated_s: f64,
    /// The part of that in which every device was off or suspended.
    pub(super) asleep_s: f64,
    pub(super) cpu_s: f64,
    pub(super) trace: u64,
}

/// Plays `plan`, or as much of it as comes before a violation of the kind `until`.
pub(super) fn play(plan: &Plan, until: Option<&str>, on_step: impl Fn() + Sync) -> Result<Outcome> {
    engine::simulate(plan.seed, async |world| {
        let mut player = Player::new(world, plan);
        let is_found = |player: &Player| {
            player.model.violations().iter().any(|violation| Some(&*violation.kind) == until)
        };
        player.found_team().await;
        for step in &plan.steps {
            if !is_found(&player) {
                player.take(step.clone()).await;
                on_step();
            }
        }
        if !is_found(&player) {
            player.end().await;
        }
        player.finish()
    })
}

struct Player {
    world: World,
    settings: Settings,
    rng: ChaCha8Rng,
    model: Model,
    devices: BTreeMap<Slot, Device>,
    /// By their first device.
    users: BTreeMap<Slot, User>,
    tokens: BTreeMap<usize, Token>,
    parcels: Vec<Parcel>,
    /// What the commands that changed the tree named, oldest first.
    recent_paths: Vec<String>,
    links: Links,
    /// Whether the network has changed since all users last looked at their files.
    may_have_merged: bool,
    stick: Volume,
    has_passphrases: bool,
    /// Whom `WORLD` lets in: all but those who are to join as guests.
    members: Audience,
    outcome: Outcome,
}

struct User {
    guid: UserId,
    phrase: String,
    role: Role,
    /// The invitation that they joined with.
    token: Option<usize>,
}

struct Device {
    machine: Machine,
    agent: Option<AgentProcess>,
    id: DeviceId,
    user: Slot,
    /// The device that the model takes it for, which is another only for a clone.
    original: Slot,
    presence: Presence,
    trap: Option<Trap>,
    is_station: bool,
    /// Its next level if that is a station, and the only folder that it passes up.
    upstream: Option<(Slot, Option<String>)>,
    clock_error_s: i64,
    is_full: bool,
    /// A database may have to be built again, which takes room.
    is_shaken: bool,
    copy: Option<Snapshot>,
    watch: Option<Watch>,
    /// Its last listing, which holds until its log changes or it has a fault.
    screen: Option<Screen>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    /// Its agent is started again soon after a crash.
    Present,
    /// It stays off until it is used.
    Away,
    Lost,
}

impl Device {
    fn is_running(&self) -> bool {
        self.agent.as_ref().is_some_and(AgentProcess::is_running)
    }
}

impl Player {
    fn new(world: World, plan: &Plan) -> Self {
        let mut model = Model::default();
        model.was_short_of_room = plan.settings.quota.is_some();
        Self {
            world,
            settings: plan.settings.clone(),
            rng: ChaCha8Rng::seed_from_u64(plan.seed),
            model,
            devices: BTreeMap::new(),
            users: BTreeMap::new(),
            tokens: BTreeMap::new(),
            parcels: Vec::new(),
            recent_paths: Vec::new(),
            links: Links::default(),
            may_have_merged: false,
            stick: Volume::new("vfat", 1 << 30),
            has_passphrases: false,
            members: plan.guests().map(Audience::only).fold(Audience::EVERYONE, Audience::without),
            outcome: Outcome::default(),
        }
    }

    async fn take(&mut self, mut step: Step) {
        let lines = self.outcome.story.len();
        self.model.set_time(self.world.elapsed());
        match &mut step {
            Step::Tree(on, command) => _ = self.tree_command(*on, command).await,
            Step::Team(on, command) => _ = self.team_command(*on, command).await,
            Step::Device(on, command) => _ = self.device_command(*on, command).await,
            Step::Fault(on, fault) => _ = self.inject(*on, fault).await,
            Step::Network(change) => self.change_network(change).await,
            Step::Sync => {
                self.tell("devices that can reach each other catch up".into());
                self.sync().await;
                self.look_after_merge().await;
            }
            Step::Wait { ms } => self.wait(Duration::from_millis(*ms)).await,
            Step::SaveHome { on, to } => {
                if let Err(error) = self.save_home(*on, to).await {
                    self.model.report("K6", "home-not-saved", error.to_string());
                }
            }
        }
        let is_played = self.outcome.story.len() > lines;
        if !matches!(step, Step::Fault(..)) {
            self.spring_traps();
        }
        self.take_findings();
        self.outcome.played.extend(is_played.then_some(step));
    }

    fn take_findings(&mut self) {
        for finding in self.world.take_findings() {
            let kind = if finding.what.contains("panic") { "agent-panics" } else { "agent-spins" };
            self.model.report("K6", kind, finding.to_string());
        }
    }

    fn finish(mut self) -> Outcome {
        self.take_findings();
        Outcome {
            violations: self.model.violations().into(),
            simulated_s: self.world.elapsed().as_secs_f64(),
            trace: self.world.trace(),
            ..self.outcome
        }
    }

    fn tell(&mut self, line: String) {
        tracing::info!("{line}");
        self.world.note(&line);
        self.outcome.story.push(line);
    }

    /// Tells of a command, and of why it failed if it did.
    fn tell_command<T>(&mut self, on: Slot, arguments: &str, answer: &Answer<T>) {
        let failure = answer.as_ref().err().map(|error| format!("    -> {error}"));
        self.outcome.operations += 1;
        self.tell(format!("d{on}$ packmule {arguments}{}", failure.unwrap_or_default()));
    }

    fn tell_fault(&mut self, kind: &str, line: String) {
        *self.outcome.faults.entry(kind.into()).or_default() += 1;
        self.tell(line);
    }

    /// Runs a command on a device that exists.
    async fn call<T>(
        &self,
        on: Slot,
        command: impl AsyncFnOnce(&Client) -> Answer<T>,
    ) -> Answer<T> {
        let client = Client::new(HOME);
        match self.devices[&on].machine.run(timeout(PATIENCE, command(&client))).await {
            Some(answer) => answer.unwrap_or_else(|_| Err(unanswered())),
            None => Err(Error::new(ErrorKind::NoAgent, "killed")),
        }
    }

    async fn status(&mut self, on: Slot) -> Answer<Status> {
        let status = self.call(on, async |client| client.status().await).await?;
        self.outcome.checkpoints.extend(status.log.checkpoint.map(|id| id.to_string()));
        self.outcome.was_held_back |= !status.held_back.is_empty();
        self.model.see_heads(self.devices[&on].original, &status.log.heads.to_string());
        Ok(status)
    }

    /// Has the agent of `on` run, or gives `None` if there is no such device or it cannot start.
    async fn start(&mut self, on: Slot) -> Option<()> {
        let device = self.devices.get(&on).filter(|device| device.presence != Presence::Lost)?;
        if device.is_running() {
            return Some(());
        }
        if !device.machine.disk().is_armed() {
            self.spring_trap(on);
        }
        let config = self.config(on);
        let device = self.devices.get_mut(&on)?;
        if std::mem::replace(&mut device.presence, Presence::Present) == Presence::Away {
            device.machine.boot();
        }
        (device.agent, device.screen) = (None, None);
        match device.machine.start_agent(HOME, config).await {
            Ok(agent) => device.agent = Some(agent),
            Err(_) if device.trap.is_some() || device.is_full && device.is_shaken => return None,
            Err(error) => {
                let kind =
                    if device.is_full { "full-disk-stops-agent" } else { "agent-does-not-start" };
                self.model.report("K1", kind, format!("d{on} does not start: {error}"));
                self.tell(format!("d{on}$ packmule run    -> {error}"));
                return None;
            }
        }
        Some(())
    }

    fn config(&self, on: Slot) -> Config {
        let mut config = Config::default();
        config.peers = (0..on).map(|slot| format!("d{slot}")).collect();
        config.no_discovery = true;
        (config.cache, config.quota) = (self.settings.cache, self.settings.quota);
        config.absent_after = self.settings.absent_after_s.map(Duration::from_secs);
        config.checkpoint_after = self.settings.checkpoint_after;
        config.log_share = self.settings.log_share;
        config.bucket = self.devices[&on].is_station.then(|| device::BUCKET.into());
        if let Some((upstream, folder)) = &self.devices[&on].upstream {
            config.upstream = Some(self.devices[upstream].id.to_string());
            config.upload_folders.extend(folder.clone());
        }
        config
    }

    async fn stop(&mut self, on: Slot) {
        if let Some(agent) = self.devices.get_mut(&on).and_then(|device| device.agent.take()) {
            agent.stop().await;
        }
    }

    async fn save_home(&mut self, on: Slot, to: &Path) -> Result<()> {
        self.stop(on).await;
        let disk = self.devices[&on].machine.disk();
        for file in disk.files(HOME.as_ref()) {
            let copy = to.join(file.strip_prefix(HOME)?);
            copy.parent().map(fs::create_dir_all).transpose()?;
            fs::write(copy, disk.read(&file)?)?;
        }
        Ok(())
    }

    fn slots(&self, fits: impl Fn(&Device) -> bool) -> Vec<Slot> {
        self.devices.iter().filter(|(_, device)| fits(device)).map(|(slot, _)| *slot).collect()
    }

    async fn restart_crashed(&mut self) {
        for slot in self.slots(|device| device.presence == Presence::Present) {
            self.start(slot).await;
        }
    }

    async fn wait(&mut self, span: Duration) {
        self.tell(format!("{} pass", humantime::format_duration(span)));
        self.restart_crashed().await;
        sleep(span).await;
    }

    /// Waits a few seconds at most, until the devices of each camp have the same log.
    async fn sync(&mut self) {
        self.restart_crashed().await;
        for pause in SYNC_PAUSES {
            sleep(Duration::from_millis(pause)).await;
            let (mut camps, mut agree) = (BTreeMap::new(), true);
            for slot in self.slots(Device::is_running) {
                let Ok(status) = self.status(slot).await else { continue };
                let is_out = self.model.is_out(self.devices[&slot].original);
                if !is_out && (status.joined || status.refusal.is_none()) {
                    let first = camps.entry(self.links.is_far(slot)).or_insert(status.log.heads);
                    agree &= *first == status.log.heads;
                }
            }
            if agree {
                return;
            }
        }
    }
}

fn unanswered() -> Error {
    Error::new(ErrorKind::Failed, "no answer, so the user gave up")
}

/// Whether a command that ended so is sure to have changed nothing.
fn is_refused<T>(answer: &Answer<T>) -> bool {
    use ErrorKind::{Denied, Exists, Invalid, IsAFolder, NotAFolder, NotEmpty, NotFound, NotYet};
    answer.as_ref().is_err_and(|error| {
        [Denied, Exists, Invalid, IsAFolder, NotAFolder, NotEmpty, NotFound, NotYet]
            .contains(&error.kind)
    })
}
