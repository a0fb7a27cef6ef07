//! Running jobs, and seeing how they stand.

use std::time::Duration;

use super::Client;
use crate::api::{Job, JobPlan, JobRequest, NewJob, OfferedTask, Result};

impl Client {
    /// What `job` would do, and what to warn its user of. Nothing is changed.
    pub async fn plan_job(&self, job: &NewJob) -> Result<JobPlan> {
        self.call("/v1/jobs/plan", job).await
    }

    /// Submits `job`. It goes on while this device is off.
    pub async fn run_job(&self, job: &NewJob) -> Result<Job> {
        self.call("/v1/jobs/run", job).await
    }

    /// The latest jobs that this user submitted or that this device has a part in, newest first.
    pub async fn jobs(&self) -> Result<Vec<Job>> {
        self.ask("/v1/jobs").await
    }

    /// The job whose id begins with `id`, once it has ended or `wait` has passed.
    pub async fn job(&self, id: &str, wait: Duration) -> Result<Job> {
        self.call("/v1/jobs/show", &JobRequest { id: id.into(), wait_s: Some(wait.into()) }).await
    }

    /// Has the devices of a job stop when they hear of this. The results so far stay.
    pub async fn cancel_job(&self, id: &str) -> Result<Job> {
        self.call("/v1/jobs/cancel", &JobRequest { id: id.into(), wait_s: None }).await
    }

    /// Which device offers which task.
    pub async fn offered_tasks(&self) -> Result<Vec<OfferedTask>> {
        self.ask("/v1/jobs/tasks").await
    }
}
