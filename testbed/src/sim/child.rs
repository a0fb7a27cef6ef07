//! Each run has a process of its own, since only the first simulation in a process is repeatable.
//! So a run that hangs or aborts is also a violation, and not the end of a batch.

use std::{
    fmt,
    io::{self, Read, Seek, Write},
    process::{Command, Stdio},
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use tracing_subscriber::{
    filter::Targets,
    fmt::{format::Writer, time::FormatTime},
    prelude::*,
};

use super::{
    engine,
    model::Violation,
    plan::Plan,
    play::{self, Outcome},
};

/// Of real time for one step. The longest take a small part of this in an unoptimised build.
const LIMIT: Duration = Duration::from_secs(600);
const HUNG: i32 = 3;

#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    pub(super) plan: Plan,
    /// Ends the run at the first violation of this kind.
    pub(super) until: Option<String>,
    pub(super) log: Option<String>,
}

pub(super) fn run(request: &Request) -> Result<Outcome> {
    let mut input = tempfile::tempfile()?;
    input.write_all(&serde_json::to_vec(request)?)?;
    input.rewind()?;
    // This is the same program even after a build has replaced its file.
    let mut child = Command::new("/proc/self/exe");
    let output = child.args(["sim", "--child"]).stdin(input).stderr(Stdio::inherit()).output();
    let output = output.context("cannot start a process for a run")?;
    let violation = match output.status.code() {
        Some(0) => return Ok(serde_json::from_slice(&output.stdout)?),
        Some(HUNG) => Violation::new("K6", "run-hangs", "one step did not end"),
        _ => {
            Violation::new("K6", "run-aborts", format!("its process ended with {}", output.status))
        }
    };
    Ok(Outcome { violations: vec![violation], ..Outcome::default() })
}

/// The child's side of [`run`].
pub(super) fn serve() -> Result<()> {
    let mut input = Vec::new();
    io::stdin().read_to_end(&mut input)?;
    let request: Request = serde_json::from_slice(&input)?;
    request.log.as_deref().map(start_log).transpose()?;
    let (stepped, steps) = mpsc::sync_channel(1);
    thread::spawn(move || {
        loop {
            match steps.recv_timeout(LIMIT) {
                Ok(()) => {}
                Err(RecvTimeoutError::Timeout) => std::process::exit(HUNG),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    });
    let on_step = || _ = stepped.try_send(());
    let mut outcome = play::play(&request.plan, request.until.as_deref(), on_step)?;
    outcome.cpu_s = Duration::try_from(clock_gettime(ClockId::ProcessCPUTime))?.as_secs_f64();
    Ok(io::stdout().write_all(&serde_json::to_vec(&outcome)?)?)
}

pub(super) fn start_log(level: &str) -> Result<()> {
    let filter = format!("error,packmule={level},packmule_testbed=info");
    let filter: Targets = filter.parse().context("--log takes a level, such as debug")?;
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let lines = lines.with_ansi(false).with_timer(Whereabouts);
    Ok(tracing_subscriber::registry().with(lines).with(filter).try_init()?)
}

/// Starts a line of the log with the virtual time and the machine.
struct Whereabouts;

impl FormatTime for Whereabouts {
    fn format_time(&self, out: &mut Writer) -> fmt::Result {
        match engine::whereabouts() {
            Some((machine, time)) => write!(out, "{:>10.3} {machine:<3}", time.as_secs_f64()),
            None => write!(out, "{:>14}", "step"),
        }
    }
}
