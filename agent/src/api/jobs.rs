//! Jobs: one task for each file of a folder, run where the files are.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{DeviceId, JobId, RawPath, Seconds};

/// Asks for a job.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NewJob {
    /// The name of a task that some device offers.
    pub task: String,
    /// The folder of its inputs, or one file.
    pub path: RawPath,
    /// The folder for its results, which is made if it is missing.
    pub out: RawPath,
    /// Only the files that match this pattern, as in `find`.
    #[serde(rename = "match")]
    pub pattern: Option<String>,
    /// The job is refused unless its results are expected back in this time.
    pub deadline_s: Option<Seconds>,
    /// How many of its devices may fail.
    pub survive: u8,
    /// Also run it on the files whose results are up to date.
    pub all: bool,
}

impl NewJob {
    /// A job that runs `task` on each file under `path`.
    pub fn new(task: impl Into<String>, path: impl Into<RawPath>, out: impl Into<RawPath>) -> Self {
        Self { task: task.into(), path: path.into(), out: out.into(), ..Self::default() }
    }
}

/// What a job would do.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobPlan {
    /// The files to work on.
    pub tasks: u64,
    /// The files that are left out because their results are up to date.
    pub unchanged: u64,
    /// The length of the files to work on.
    pub bytes: u64,
    /// How long it should take.
    pub estimate_s: u64,
    /// The devices that take part.
    pub devices: Vec<JobDevice>,
    /// The results that would have readers who cannot read their inputs.
    pub exposed: u64,
    /// What the user should know first, in words.
    pub warnings: Vec<String>,
}

/// A job, as far as news of it has reached this device.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Job {
    /// Its id.
    pub id: JobId,
    /// The name of its task.
    pub task: String,
    /// The folder of its inputs, unless that is gone or shut to this user.
    pub path: Option<RawPath>,
    /// The same for its results.
    pub out: Option<RawPath>,
    /// The name of the user who submitted it.
    pub user_name: String,
    /// When, by that device's clock.
    pub time_ms: i64,
    /// How it stands.
    pub state: JobState,
    /// The files to work on.
    pub tasks: u64,
    /// Those that have a result.
    pub done: u64,
    /// Those that will get none.
    pub failed: u64,
    /// The results that have reached the device which submitted it.
    pub arrived: u64,
    /// The files that were left out because their results were up to date.
    pub unchanged: u64,
    /// How many of its devices may fail.
    pub survive: u8,
    /// The deadline that it was planned for.
    pub deadline_s: Option<u64>,
    /// How long it was expected to take.
    pub estimate_s: u64,
    /// The length of the files to work on.
    pub bytes: u64,
    /// The length of the results so far.
    pub result_bytes: u64,
    /// The inputs that the submitter has not had to fetch so far, less the results in their place.
    pub bytes_saved: u64,
    /// The devices that take part.
    pub devices: Vec<JobDevice>,
    /// Each of its tasks. A list of jobs leaves these out.
    pub runs: Vec<JobRun>,
    /// Those of its [`JobPlan`], in the answer that starts it.
    pub warnings: Vec<String>,
}

/// How a job stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum JobState {
    /// Some tasks have not been heard of.
    Running,
    /// All tasks have ended, and results are on their way to the submitter.
    Delivering,
    /// The submitter has every result.
    Done,
    /// Some tasks failed. The submitter has the results of the others.
    Failed,
    /// It was cancelled, or the device that submitted it was retired.
    Cancelled,
}

impl JobState {
    /// Whether there is nothing more to wait for.
    pub fn has_ended(self) -> bool {
        !matches!(self, Self::Running | Self::Delivering)
    }
}

impl fmt::Display for JobState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Running => "running",
            Self::Delivering => "delivering",
            Self::Done => "done",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        })
    }
}

/// One device's part in a job.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobDevice {
    /// The device.
    pub device: DeviceId,
    /// Its name.
    pub name: String,
    /// The tasks that it was given.
    pub planned: u64,
    /// Those for which it is a standby.
    pub standby: u64,
    /// The tasks that it has done.
    pub done: u64,
    /// Those that failed on it.
    pub failed: u64,
    /// Those that wait for it.
    pub waiting: u64,
    /// Whether there is a live path to it now.
    pub in_reach: bool,
    /// Whether it last said that its battery is too low to run tasks.
    pub low_battery: bool,
}

/// One task of a job.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobRun {
    /// Its input, or that file's id if it is gone or shut to this user.
    pub path: RawPath,
    /// How it stands.
    pub state: RunState,
    /// Where it ran, or the device that it waits for.
    pub device: DeviceId,
    /// The name of that device.
    pub device_name: String,
    /// Its result, while that exists.
    pub result: Option<RawPath>,
    /// Why it failed, with the end of its error output. Only the submitter can read that.
    pub error: Option<String>,
}

/// How one task stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RunState {
    /// No news of its end has come.
    Waiting,
    /// It has a result.
    Done,
    /// It will get none.
    Failed,
}

/// A task that a device offers.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OfferedTask {
    /// Its name.
    pub task: String,
    /// The device.
    pub device: DeviceId,
    /// The name of that device.
    pub device_name: String,
    /// What is added to a file's name to name its result.
    pub suffix: String,
    /// Whether it is part of Packmule, and runs no other program.
    pub built_in: bool,
    /// How many files it works on at once.
    pub parallel: u16,
    /// Whether this user may ask for it.
    pub allowed: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct JobRequest {
    /// A job's id, or the start of one.
    pub(crate) id: String,
    /// How long to wait for it to end.
    pub(crate) wait_s: Option<Seconds>,
}
