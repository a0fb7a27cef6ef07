//! The devices that could take part in a job, and how fast each has been.

use std::collections::BTreeMap;

use packmule_bundle::{DeviceId, UserId};
use packmule_directory::{Acl, Right, View};
use packmule_vault::jobs::{MAX_WORKERS, Worker};

use super::{format::Offer, offer, progress::Progress, show};
use crate::{
    api::{Error, ErrorKind, NewJob, Result},
    peers::Peers,
};

/// Seconds for each unit of work on a device that has not run the task yet.
const BUILT_IN_PACE: f64 = 0.01;
const PROGRAM_PACE: f64 = 0.2;
/// How many of the latest jobs are searched for earlier runs.
const RECENT_JOBS: usize = 16;

pub(super) struct Candidate {
    pub(super) device: DeviceId,
    pub(super) user: UserId,
    pub(super) offer: Offer,
}

pub(super) struct Candidates {
    pub(super) usable: Vec<Candidate>,
    /// Why each other device that offers the task is left out.
    pub(super) reasons: Vec<String>,
}

impl Candidates {
    /// `inputs` and `results` are the ACLs of the job's two folders.
    pub(super) fn find(
        peers: &Peers,
        view: &View,
        request: &NewJob,
        inputs: &Acl,
        results: &Acl,
    ) -> Result<Self> {
        let (roster, team, NewJob { task, path, out, .. }) = (view.roster(), peers.team(), request);
        let offers =
            offer::all(&peers.local.config, view)?.into_iter().filter(|it| it.2.task == *task);
        let usable: Vec<_> =
            offers.map(|(device, user, offer)| Candidate { device, user, offer }).collect();
        if usable.is_empty() {
            let message = format!("no device offers the task {task:?}; see `packmule job tasks`");
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        let mut found = Self { usable, reasons: Vec::new() };
        found.leave_out(view, |it| {
            let user = roster.user_name(it.user);
            if !it.offer.allows(view.me(), it.user, roster) {
                Some(format!("its owner does not let you run {task}"))
            } else if inputs.right(it.user).is_none() {
                Some(format!("{user} may not read {path}"))
            } else if results.right(it.user) != Some(Right::Write) {
                Some(format!("{user} may not write to {out}"))
            } else {
                (!team.is_live(it.device)).then(|| "it has been silent for too long".into())
            }
        });
        let has_suffix =
            |suffix: &str| found.usable.iter().filter(|it| it.offer.suffix == suffix).count();
        let suffixes = found.usable.iter().map(|it| &it.offer.suffix);
        let usual = suffixes
            .max_by_key(|suffix| (has_suffix(suffix), *suffix))
            .cloned()
            .unwrap_or_default();
        found.leave_out(view, |it| {
            (it.offer.suffix != usual).then(|| format!("its suffix is not {usual:?}"))
        });
        // Such a device would wait for a charge. The word of one that is away may be days old.
        let is_flat =
            |it: &Candidate| team.is_in_reach(it.device) && peers.is_battery_low(it.device);
        if found.usable.iter().filter(|it| !is_flat(it)).count() > request.survive.into() {
            found.leave_out(view, |it| is_flat(it).then(|| "its battery is low".into()));
        }
        // In a very large team, those that store the most are the likeliest to be near the files.
        let held = |it: &Candidate| team.device(it.device).map_or(0, |device| device.held);
        found.usable.sort_by_key(|it| (it.device != view.device(), std::cmp::Reverse(held(it))));
        found.usable.truncate(MAX_WORKERS);
        Ok(found)
    }

    fn leave_out(&mut self, view: &View, reason: impl Fn(&Candidate) -> Option<String>) {
        self.usable.retain(|candidate| {
            let Some(why) = reason(candidate) else { return true };
            self.reasons
                .push(format!("not {}, as {why}", view.roster().device_name(candidate.device)));
            false
        });
    }

    /// The set of those whose user `may`, by their places.
    pub(super) fn set_of(&self, may: impl Fn(UserId) -> bool) -> u64 {
        self.usable.iter().rev().fold(0, |set, it| set << 1 | u64::from(may(it.user)))
    }

    /// The same devices for the scheduler, each as fast as it was in the latest jobs with `task`.
    pub(super) fn workers(&self, view: &View, task: &str) -> Result<Vec<Worker>> {
        let mut measured = BTreeMap::<DeviceId, (f64, f64)>::new();
        for head in show::heads(view)?.into_iter().take(RECENT_JOBS) {
            let Some(job) = Progress::load(view, head)?.filter(|job| job.plan.task == task) else {
                continue;
            };
            for (index, worker, output) in job.outputs().filter(|(.., output)| output.ms > 0) {
                let (seconds, units) = measured.entry(job.plan.device(worker)).or_default();
                *seconds += f64::from(output.ms) / 1000.0;
                *units += Worker::units(job.plan.inputs[index].size);
            }
        }
        let pace = |(seconds, units): (f64, f64)| seconds / units;
        let overall = measured.values().copied().reduce(|a, b| (a.0 + b.0, a.1 + b.1));
        let worker = |it: &Candidate| {
            let guess = if it.offer.is_built_in { BUILT_IN_PACE } else { PROGRAM_PACE };
            let pace = measured.get(&it.device).copied().or(overall).map_or(guess, pace);
            Worker::new(it.device, it.offer.parallel.into(), pace)
        };
        Ok(self.usable.iter().map(worker).collect())
    }
}
