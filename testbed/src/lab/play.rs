//! Taking a scenario's steps on a fleet.

use std::{
    panic,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, ScopedJoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use packmule_env::sync::lock;

use super::{
    files,
    links::{Links, State},
    report::{Report, Taken},
    scenario::{Action, Link, Repeat, Run, Scenario, Step},
    watch,
};
use crate::{
    fleet::{Device, Fleet},
    interrupt,
};

/// How often flapping links and the trace are attended to.
const TICK: Duration = Duration::from_millis(20);
/// Between the runs of a command that must go well throughout.
const PAUSE: Duration = Duration::from_millis(250);

pub(super) fn play(scenario: &Scenario, fleet: &Fleet, patience: u32) -> Report {
    let mut report = Report::new(scenario, fleet.network.shaper());
    eprintln!("{}: {}", scenario.name, report.setting());
    let outcome = Stage::set(scenario, fleet, patience)
        .context("before the first step")
        .and_then(|stage| stage.perform(&mut report))
        .and_then(|()| fleet.devices.iter().try_for_each(Device::check_calm));
    report.passed = outcome.is_ok();
    report.failure = outcome.err().map(|error| format!("{error:#}"));
    report
}

struct Stage<'a> {
    scenario: &'a Scenario,
    fleet: &'a Fleet,
    patience: u32,
    links: Mutex<Links>,
    batteries: Mutex<Vec<Option<Duration>>>,
    /// The timeline's zero.
    began: Instant,
}

impl<'a> Stage<'a> {
    fn set(scenario: &'a Scenario, fleet: &'a Fleet, patience: u32) -> Result<Self> {
        files::generate(&fleet.scratch().join("files"), &scenario.files, scenario.seed)?;
        fleet.form_team(|host| scenario.devices[host].role)?;
        let stage = Self {
            scenario,
            fleet,
            patience,
            links: Mutex::new(Links::new(&scenario.trace, scenario.seed)),
            batteries: Mutex::new(scenario.devices.iter().map(|device| device.battery).collect()),
            began: Instant::now(),
        };
        stage.relink(Duration::ZERO, |links, now| {
            scenario.links.iter().for_each(|link| lay(links, now, link));
        })?;
        each(&Vec::from_iter(0..fleet.devices.len()), |host| stage.start(host))?;
        Ok(Self { began: Instant::now(), ..stage })
    }

    fn now(&self) -> Duration {
        self.began.elapsed()
    }

    fn perform(&self, report: &mut Report) -> Result<()> {
        let over = AtomicBool::new(false);
        let going = || !over.load(Ordering::Relaxed);
        thread::scope(|scope| {
            let watcher =
                scope.spawn(|| watch::watch(self.fleet, self.began, self.patience, going));
            let ticker = scope.spawn(|| -> Result<()> {
                while going() {
                    self.relink(self.now(), |_, _| {})?;
                    thread::sleep(TICK);
                }
                Ok(())
            });
            let stepper = scope.spawn(|| {
                let mut taken = Vec::new();
                (self.scenario.steps.iter().try_for_each(|step| self.take(step, &mut taken)), taken)
            });
            let outcome = stepper.join();
            over.store(true, Ordering::Relaxed);
            let (outcome, steps) = outcome.unwrap_or_else(|why| panic::resume_unwind(why));
            report.finish(self.fleet, steps, joined(watcher)?, &lock(&self.links).history);
            joined(ticker).and(outcome)
        })
    }

    fn take(&self, step: &Step, taken: &mut Vec<Taken>) -> Result<()> {
        interrupt::sleep(step.at.saturating_sub(self.now()))?;
        let start_s = self.now().as_secs_f64();
        eprintln!("{start_s:7.1}s  {}", step.title);
        let outcome = self.act(&step.action, step.within * self.patience);
        // A crash is the likelier cause of whatever else went wrong.
        let outcome = self.check_alive().and(outcome);
        let (line, title, end_s) = (step.line, step.title.clone(), self.now().as_secs_f64());
        taken.push(Taken { line, title, start_s, end_s, passed: outcome.is_ok() });
        outcome.with_context(|| format!("the step on line {line}"))
    }

    fn check_alive(&self) -> Result<()> {
        self.fleet.devices.iter().try_for_each(Device::check_alive)
    }

    fn act(&self, action: &Action, limit: Duration) -> Result<()> {
        let device = |host: usize| &self.fleet.devices[host];
        match action {
            Action::Run(run) => each(&run.on, |host| self.run(device(host), run, limit)),
            Action::Sync(hosts) => self.until(limit, || self.fleet.in_sync(hosts.iter().copied())),
            Action::Flip { down, up } => self.relink(self.now(), |links, now| {
                down.iter().for_each(|way| links.set(now, *way, State::Down));
                up.iter().for_each(|way| links.set(now, *way, State::Up));
            }),
            Action::Link(link) => self.relink(self.now(), |links, now| lay(links, now, link)),
            Action::Kill(hosts) => {
                each(hosts, |host| device(host).check_alive().map(|()| device(host).kill()))
            }
            Action::Stop(hosts) => each(hosts, |host| device(host).stop()),
            Action::Start(hosts) => each(hosts, |host| self.start(host)),
            Action::Restart(hosts) => each(hosts, |host| self.restart(host)),
            Action::Wipe(hosts) => {
                each(hosts, |host| device(host).check_alive().and(device(host).wipe()))
            }
            Action::Battery(hosts, left) => each(hosts, |host| {
                lock(&self.batteries)[host] = Some(*left);
                if device(host).is_started() { self.restart(host) } else { Ok(()) }
            }),
            Action::Sleep(time) => interrupt::sleep(*time),
        }
    }

    fn relink(&self, now: Duration, edit: impl FnOnce(&mut Links, Duration)) -> Result<()> {
        // The lock is held until the network has heard, so that changes reach it in order.
        let mut links = lock(&self.links);
        edit(&mut links, now);
        let changes = links.poll(now);
        if changes.is_empty() { Ok(()) } else { self.fleet.network.change(&changes) }
    }

    fn start(&self, host: usize) -> Result<()> {
        let mut launch = self.fleet.launch(host);
        if self.scenario.discovery {
            (launch.discovery, launch.peers) = (true, Vec::new());
        }
        launch.flags = self.scenario.devices[host].flags.clone();
        let battery = lock(&self.batteries)[host];
        launch.flags.extend(battery.map(|left| format!("--battery={}s", left.as_secs())));
        self.fleet.devices[host].start(&launch)
    }

    fn restart(&self, host: usize) -> Result<()> {
        self.fleet.devices[host].stop()?;
        self.start(host)
    }

    /// Retries, but not past a crash.
    fn until(&self, limit: Duration, attempt: impl Fn() -> Result<()>) -> Result<()> {
        interrupt::retry(limit, || match self.check_alive() {
            Ok(()) => attempt().map(Ok),
            crashed => Ok(crashed),
        })?
    }

    fn run(&self, device: &Device, run: &Run, limit: Duration) -> Result<()> {
        let (began, once) = (Instant::now(), || self.run_once(device, run, limit));
        let outcome = match run.repeat {
            Repeat::UntilItGoesWell => self.until(limit, once),
            Repeat::Throughout(time) => loop {
                let outcome = once();
                if outcome.is_err() || began.elapsed() >= time {
                    break outcome;
                }
                interrupt::sleep(PAUSE)?;
            },
        };
        outcome.with_context(|| format!("on {}", device.name))
    }

    fn run_once(&self, device: &Device, run: &Run, limit: Duration) -> Result<()> {
        let mut command = device.command("sh");
        command.args(["-ec", &run.command]).env("DEVICE", &device.name);
        command.env("FILES", self.fleet.scratch().join("files"));
        command.env("SCENARIO_DIR", &self.scenario.folder);
        let output = device.namespace.run(command, "", limit)?;
        let ended_well = output.status.code() == Some(run.exit.into());
        ensure!(ended_well, "expected exit status {}, but got {}", run.exit, output.ending());
        if run.expect.is_empty() {
            return Ok(());
        }
        let json = serde_json::from_str(&output.stdout).ok();
        let json = json.context("`expect` needs one JSON value as output; is --json missing?")?;
        run.expect.iter().try_for_each(|condition| condition.check(&json))
    }
}

fn lay(links: &mut Links, now: Duration, link: &Link) {
    for way in &link.ways {
        links.shape(*way, link.shape);
        links.set(now, *way, link.state);
    }
}

/// Does `work` for all `hosts` at once.
fn each(hosts: &[usize], work: impl Fn(usize) -> Result<()> + Sync) -> Result<()> {
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = hosts.iter().map(|&host| scope.spawn(move || work(host))).collect();
        threads.into_iter().try_for_each(joined)
    })
}

fn joined<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|why| panic::resume_unwind(why))
}
