//! `job`: running a task on each file of a folder, where the files are.

use std::{
    ffi::OsString,
    io::{self, IsTerminal},
    time::Duration,
};

use anyhow::Result;
use clap::{Args, Subcommand};
use packmule_agent::api::{
    self, ErrorKind, JobDevice, JobPlan, JobState, NewJob, OfferedTask, RunState,
};

use crate::{
    Session, exit,
    output::{Text, note},
    progress::Bar,
    prompt, units,
};

/// The failures that are printed unless all are asked for.
const FAILURES: usize = 10;

/// Run a task on each file of a folder, on the devices nearest to the files, and bring back the results
#[derive(Args)]
pub(crate) struct Job {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    Run(Run),
    /// List your jobs and those that this device works on, newest first
    List,
    /// Show a job's progress, where its tasks ran, and why any failed
    Show {
        /// Its id, or the unique start of that
        id: String,
        /// List every file
        #[arg(long)]
        all: bool,
        /// Wait this long for it to end, and exit as `job run --wait` does
        #[arg(long, value_name = "T", value_parser = units::parse_duration)]
        wait: Option<Duration>,
    },
    /// Stop a job; the results so far stay
    Cancel {
        /// Its id, or the unique start of that
        id: String,
    },
    /// List which device offers which task
    Tasks,
}

/// Start a job; files whose results are up to date are left out
#[derive(Args)]
struct Run {
    /// A task from `job tasks`, such as lines or sha256
    task: String,
    /// A folder or a file in the team's tree
    path: OsString,
    /// The folder in the tree for the results
    #[arg(long, value_name = "PATH")]
    out: OsString,
    /// Only files whose names match, in any letter case, such as '*.jpg'
    #[arg(long = "match", value_name = "GLOB")]
    pattern: Option<String>,
    /// Use enough devices to have the results back in this time, or refuse at once
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    deadline: Option<Duration>,
    /// Finish even if this many of its devices fail
    #[arg(long, value_name = "N", default_value_t = 0)]
    survive: u8,
    /// Also run it on files whose results are up to date
    #[arg(long)]
    all: bool,
    /// Show which devices would run it, and start nothing
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    /// Wait this long for the results to arrive
    #[arg(long, value_name = "T", value_parser = units::parse_duration)]
    wait: Option<Duration>,
}

impl Job {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let Session { client, out } = session;
        match self.action.unwrap_or(Action::List) {
            Action::Run(run) => run.run(session).await,
            Action::List => {
                let jobs = client.jobs().await?;
                out.show(&jobs, |text| list(text, &jobs))
            }
            Action::Show { id, all, wait } => {
                let job = await_job(session, &id, wait).await?;
                out.show(&job, |text| describe(text, &job, all))?;
                wait.map_or(Ok(()), |_| verdict(&job))
            }
            Action::Cancel { id } => {
                let job = client.cancel_job(&id).await?;
                out.show(&job, |text| match job.state {
                    JobState::Cancelled => text.line(format_args!(
                        "Cancelled job {}. Its devices stop when they hear of that. The results so far stay.",
                        job.id.short()
                    )),
                    _ => text.line(format_args!("Job {} had already ended.", job.id.short())),
                })
            }
            Action::Tasks => {
                let tasks = client.offered_tasks().await?;
                out.show(&tasks, |text| offers(text, &tasks))
            }
        }
    }
}

impl Run {
    async fn run(self, session: &Session) -> Result<()> {
        let Session { client, out } = session;
        let mut request = NewJob::new(self.task, self.path, self.out);
        (request.pattern, request.deadline_s) = (self.pattern, self.deadline.map(Into::into));
        (request.survive, request.all) = (self.survive, self.all);
        let spinner = Bar::spinner("planning");
        let plan = client.plan_job(&request).await?;
        drop(spinner);
        plan.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
        if self.dry_run {
            return out.show(&plan, |text| describe_plan(text, &plan));
        }
        if plan.exposed > 0 && io::stdin().is_terminal() && io::stderr().is_terminal() {
            let answer = prompt::read("Run it all the same? Type yes or no:", |_| true)?;
            if !answer.trim().to_lowercase().starts_with('y') {
                return Err(exit::error(ErrorKind::Failed, "nothing was started"));
            }
        }
        let mut job = client.run_job(&request).await?;
        if self.wait.is_some() {
            let warnings = job.warnings;
            job = await_job(session, &job.id.to_string(), self.wait).await?;
            job.warnings = warnings;
        }
        out.show(&job, |text| {
            describe(text, &job, false);
            if !job.state.has_ended() {
                let id = job.id.short();
                text.line(format_args!("`packmule job show {id}` shows how far it has come."));
            }
        })?;
        self.wait.map_or(Ok(()), |_| verdict(&job))
    }
}

async fn await_job(session: &Session, id: &str, wait: Option<Duration>) -> Result<api::Job> {
    let _spinner =
        wait.map(|_| Bar::spinner("waiting for the results; the job goes on if you stop this"));
    Ok(session.client.job(id, wait.unwrap_or_default()).await?)
}

/// How a command that has waited for `job` ends.
fn verdict(job: &api::Job) -> Result<()> {
    let id = job.id.short();
    let (kind, message) = match job.state {
        JobState::Done => return Ok(()),
        JobState::Cancelled => (ErrorKind::Failed, format!("job {id} was cancelled")),
        JobState::Failed => {
            let failed = job.tasks - job.done;
            let again = "the same `job run` tries only those again";
            (
                ErrorKind::Failed,
                format!("{failed} of {} failed; {again}", units::count(job.tasks, "task")),
            )
        }
        _ => (ErrorKind::NotYet, format!("job {id} is not finished yet, and goes on")),
    };
    Err(exit::error(kind, message))
}

fn shown(path: &Option<api::RawPath>) -> String {
    path.as_ref().map_or("(deleted or private)".into(), ToString::to_string)
}

fn list(text: &mut Text, jobs: &[api::Job]) {
    if jobs.is_empty() {
        return text.line("No jobs. `packmule job tasks` lists what can be run.");
    }
    let rows = jobs.iter().map(|job| {
        [
            job.id.short(),
            units::time(job.time_ms),
            job.user_name.clone(),
            job.task.clone(),
            job.state.to_string(),
            format!("{}/{}", job.done, job.tasks),
            job.failed.to_string(),
            shown(&job.path),
        ]
    });
    text.table(["ID", "SINCE", "FROM", "TASK", "STATE", "DONE", "FAILED", "PATH"], rows);
}

fn files(text: &mut Text, tasks: u64, bytes: u64, unchanged: u64) {
    let mut line = format!("{} to work on ({})", units::count(tasks, "file"), units::size(bytes));
    if unchanged > 0 {
        line += &format!(", and {unchanged} up to date");
    }
    text.field("Files", line);
}

fn describe_plan(text: &mut Text, plan: &JobPlan) {
    files(text, plan.tasks, plan.bytes, plan.unchanged);
    text.field("Estimate", units::span(plan.estimate_s));
    devices(text, &plan.devices);
}

fn describe(text: &mut Text, job: &api::Job, all: bool) {
    text.line(format_args!(
        "Job {}: {} on {}: {}",
        job.id.short(),
        job.task,
        shown(&job.path),
        job.state
    ));
    files(text, job.tasks, job.bytes, job.unchanged);
    if job.tasks == 0 {
        return;
    }
    text.field("Progress", format_args!("{} done, {} failed", job.done, job.failed));
    let mut results = format!("{} in {}", units::size(job.result_bytes), shown(&job.out));
    if job.arrived < job.done {
        results += &format!("; {} of {} have reached {}", job.arrived, job.done, job.user_name);
    }
    text.field("Results", results);
    if job.bytes_saved > 0 {
        text.field(
            "Saved",
            format_args!("{} against fetching the files", units::size(job.bytes_saved)),
        );
    }
    if job.state == JobState::Running {
        text.field("Estimate", format_args!("{} from its start", units::span(job.estimate_s)));
    }
    text.line("");
    devices(text, &job.devices);
    if all {
        text.line("");
        let rows = job.runs.iter().map(|run| {
            let state = match run.state {
                RunState::Done => "done",
                RunState::Failed => "failed",
                _ if job.state.has_ended() => "not run",
                _ => "waiting",
            };
            [state.into(), run.device_name.clone(), run.path.to_string()]
        });
        text.table(["STATE", "DEVICE", "FILE"], rows);
    }
    let failures = job.runs.iter().filter_map(|run| Some((run, run.error.as_ref()?)));
    for (run, error) in failures.take(if all { usize::MAX } else { FAILURES }) {
        text.line("");
        text.line(format_args!("{} failed on {}:", run.path, run.device_name));
        error.lines().for_each(|line| text.line(format_args!("  {line}")));
    }
    if !all && job.failed > FAILURES as u64 {
        text.line(format_args!(
            "`packmule job show {} --all` has the other failures.",
            job.id.short()
        ));
    }
}

fn devices(text: &mut Text, devices: &[JobDevice]) {
    let rows = devices.iter().map(|it| {
        let has_work = it.waiting > 0 || it.planned > 0 && it.done + it.failed == 0;
        let remark = match (has_work, it.in_reach, it.low_battery) {
            (true, false, _) => "out of reach",
            (true, true, true) => "waits for its battery to be charged",
            _ => "",
        };
        let [planned, standby, done, failed] =
            [it.planned, it.standby, it.done, it.failed].map(|n| n.to_string());
        [it.name.clone(), planned, standby, done, failed, remark.into()]
    });
    if !devices.is_empty() {
        text.table(["DEVICE", "GIVEN", "STANDBY", "DONE", "FAILED", ""], rows);
    }
}

fn offers(text: &mut Text, tasks: &[OfferedTask]) {
    let rows = tasks.chunk_by(|one, other| one.task == other.task).map(|offers| {
        let name = |it: &OfferedTask| {
            format!("{}{}", it.device_name, if it.allowed { "" } else { " (not for you)" })
        };
        [offers[0].task.clone(), Vec::from_iter(offers.iter().map(name)).join(", ")]
    });
    text.table(["TASK", "DEVICES"], rows);
}
