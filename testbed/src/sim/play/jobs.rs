//! Jobs on the files that the other commands use, and what has become of them at the end.

use std::{collections::BTreeMap, time::Duration};

use packmule_agent::api::{Job, JobState, Kind, NewJob, RunState, Runtime};

use super::{Player, ending::Patience};
use crate::sim::{
    model::{RESULTS, Screen, Submission},
    plan::Slot,
};

/// A standby gives a silent worker 21 minutes.
const FINISHING: Duration = Duration::from_secs(45 * 60);

impl Player {
    pub(super) async fn run_job(
        &mut self,
        on: Slot,
        path: &str,
        screen: &Screen,
        survive: u8,
        cancel: bool,
    ) {
        if path == "/" {
            return;
        }
        let out = self.model.results_folder(path);
        let mut request = NewJob::new("sha256", path, &*out);
        request.survive = survive;
        let answer = self.call(on, async |client| client.run_job(&request).await).await;
        self.tell_command(
            on,
            &format!("job run sha256 {path} --out {out} --survive {survive}"),
            &answer,
        );
        let id = answer.ok().map(|job| job.id.to_string());
        if let Some(id) = id.as_ref().filter(|_| cancel) {
            let answer = self.call(on, async |client| client.cancel_job(id).await).await;
            self.tell_command(on, "job cancel JOB", &answer);
        }
        let inputs = screen.files(path).map(|(row, _)| (row.path.clone(), row.versions.clone()));
        self.model.record_job(Submission {
            device: on,
            id,
            path: path.into(),
            inputs: inputs.collect(),
        });
    }

    /// K6: jobs end. Then the model judges their results.
    pub(super) async fn check_jobs(&mut self, devices: &[Slot]) {
        let jobs = self.model.acknowledged_jobs();
        let is_owed = devices.len() == self.devices.len()
            && self.model.devices_with_losses() == 0
            && !self.model.was_short_of_room;
        for &on in devices.iter().filter(|_| is_owed && !jobs.is_empty()) {
            _ = self.call(on, async |client| client.set_battery(Runtime::MAINS).await).await;
        }
        for (nth, on, id) in jobs.into_iter().filter(|(_, on, _)| devices.contains(on)) {
            let wait = if is_owed { FINISHING } else { Duration::ZERO };
            let (mut patience, mut last) = (Patience::new(wait), None::<Job>);
            loop {
                last = self
                    .call(on, async |client| client.job(&id, Duration::ZERO).await)
                    .await
                    .ok()
                    .or(last);
                if last.as_ref().is_some_and(|job| job.state.has_ended()) || !patience.pause().await
                {
                    break;
                }
            }
            match last {
                Some(job) if job.state.has_ended() || !is_owed => {
                    self.check_results(nth, on, &job, is_owed).await
                }
                last if is_owed => {
                    let text = format!("job {nth} of d{on} is {:?}", last.map(|job| job.state));
                    self.model.report("K6", "job-never-ends", text);
                }
                _ => {}
            }
        }
        if let Some(&on) = devices.iter().find(|on| is_owed && self.model.has_job_from(**on)) {
            let mut patience = Patience::new(FINISHING);
            while let Some(path) = self.duplicate_result(on).await {
                if !patience.pause().await {
                    return self.model.report(
                        "K6",
                        "task-has-two-results",
                        format!("d{on} lists {path} twice"),
                    );
                }
            }
        }
    }

    async fn check_results(&mut self, nth: usize, on: Slot, job: &Job, is_owed: bool) {
        let Some(screen) = self.look(on).await else { return };
        if job.state == JobState::Done && job.runs.iter().any(|run| run.state != RunState::Done) {
            self.model.report(
                "K5",
                "job-is-called-done",
                format!("job {nth} has tasks that are not done"),
            );
        }
        for (input, result) in
            job.runs.iter().filter_map(|run| Some((&run.path, run.result.as_ref()?)))
        {
            match self.read(on, &result.into()).await {
                Ok(bytes) => self.model.judge_result(nth, &input.to_string(), &screen, &bytes),
                Err(error)
                    if is_owed
                        && self.call(on, async |it| it.entry(result).await).await.is_ok() =>
                {
                    self.model.report(
                        "K1",
                        "result-is-lost",
                        format!("d{on} cannot read {result}: {error}"),
                    );
                }
                Err(_) => {}
            }
        }
    }

    async fn duplicate_result(&self, on: Slot) -> Option<String> {
        let listing =
            self.call(on, async |client| client.ls_recursive(RESULTS).await?.collect().await);
        let (entries, mut seen) = (listing.await.ok()?, BTreeMap::new());
        let mut rows = entries.iter().filter(|entry| entry.kind == Kind::File);
        rows.find_map(|entry| {
            let path = entry.path.to_string();
            // A mark further to the left is part of the input's name, which ends in its own extension.
            let name = path.strip_suffix(".out")?;
            let marked = name.rsplit_once(".conflict-").filter(|(_, mark)| !mark.contains('.'));
            seen.insert(
                (marked.map_or(name, |(name, _)| name).to_owned(), entry.digest),
                path.clone(),
            )
        })
    }
}
