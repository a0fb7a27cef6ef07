//! A job's result is what its task makes of its input. The simulator's task is `sha256`.

use std::collections::BTreeMap;

use ring::digest::{SHA256, digest};

use super::{Model, Screen};
use crate::sim::plan::{Content, Slot};

/// Where all results go. Listings leave it out, since a result is no content that a user wrote.
pub(in crate::sim) const RESULTS: &str = "/results";
/// The length of a result, which no other content may have.
pub(in crate::sim) const RESULT_SIZE: u64 = 65;

/// One `job run`.
pub(in crate::sim) struct Submission {
    pub(in crate::sim) device: Slot,
    /// `None` if it was not acknowledged.
    pub(in crate::sim) id: Option<String>,
    pub(in crate::sim) path: String,
    /// The files that its user saw there, with their versions.
    pub(in crate::sim) inputs: BTreeMap<String, Vec<Content>>,
}

fn result_of(content: Content) -> Vec<u8> {
    let hash = digest(&SHA256, &content.bytes());
    hash.as_ref().iter().flat_map(|byte| format!("{byte:02x}").into_bytes()).chain(*b"\n").collect()
}

impl Model {
    /// Jobs on one path share a folder, so a later one runs only on what has changed.
    pub(in crate::sim) fn results_folder(&self, path: &str) -> String {
        let first = self.jobs.iter().position(|job| job.path == path);
        format!("{RESULTS}/{}", first.unwrap_or(self.jobs.len()))
    }

    pub(in crate::sim) fn record_job(&mut self, job: Submission) {
        self.jobs.push(job);
    }

    pub(in crate::sim) fn has_job_from(&self, device: Slot) -> bool {
        self.jobs.iter().any(|job| job.device == device)
    }

    /// The number, device and id of each.
    pub(in crate::sim) fn acknowledged_jobs(&self) -> Vec<(usize, Slot, String)> {
        let numbered = self.jobs.iter().enumerate();
        numbered.filter_map(|(nth, job)| Some((nth, job.device, job.id.clone()?))).collect()
    }

    /// K3: `result` is what job number `nth` lists for `input`. If that file has not changed, the result
    /// is of one of its versions. Otherwise it is at least of something that was written.
    pub(in crate::sim) fn judge_result(
        &mut self,
        nth: usize,
        input: &str,
        now: &Screen,
        result: &[u8],
    ) {
        let job = &self.jobs[nth];
        let is_alone = self.jobs.iter().filter(|other| other.path == job.path).count() == 1;
        let is_unchanged =
            |then: &&Vec<_>| now.live_row(input).is_some_and(|row| row.versions == **then);
        let possible = match job.inputs.get(input).filter(is_unchanged).filter(|_| is_alone) {
            Some(versions) => versions.clone(),
            None => self.contents().chain(self.parcels.iter().copied()).collect(),
        };
        if !possible.iter().any(|content| result_of(*content) == result) {
            let source = self.contents().find(|content| result_of(*content) == result);
            let text = format!(
                "job {nth} has the result of {source:?} for {input}, and saw {:?}",
                job.inputs
            );
            self.report("K3", "wrong-result", text);
        }
    }
}
