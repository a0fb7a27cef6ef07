//! What the log says of one job, with the reports that do not count left out.

use std::{collections::BTreeMap, sync::Arc};

use packmule_bundle::{Destination, Format, PackId, UserId};
use packmule_directory::{JobHead, View};
use serde_bytes::ByteBuf;

use super::format::{MAX_MESSAGE, Outcome, Output, Plan, Report};
use crate::api::Result;

/// The most error messages of one job that are kept.
pub(super) const MAX_MESSAGES: usize = 1000;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum End {
    Cancelled,
    Closed,
}

pub(super) struct Progress {
    pub(super) head: JobHead,
    pub(super) plan: Arc<Plan>,
    pub(super) submitter: UserId,
    pub(super) end: Option<End>,
    /// The latest for each input and worker.
    outcomes: BTreeMap<(u32, u8), Outcome>,
    /// The workers that have declined all of it.
    declined: BTreeMap<u8, ByteBuf>,
    /// How many reports each worker has made.
    pub(super) reports: Vec<u64>,
    /// How many error messages there are.
    pub(super) messages: usize,
}

/// How one task stands.
pub(super) enum Standing<'a> {
    /// It waits for this worker, unless a standby has found that one silent.
    Waiting(u8),
    Done(Delivery),
    Failed(u8, Failure<'a>),
}

pub(super) struct Delivery {
    pub(super) worker: u8,
    pub(super) output: Output,
    /// The packs of the result that have yet to reach the submitter.
    pub(super) missing: Vec<PackId>,
}

pub(super) enum Failure<'a> {
    Said(&'a [u8]),
    Retired,
    /// The result was written by someone who had just lost the right to.
    Shelved,
}

impl Progress {
    /// `None` if its plan makes no sense to this release.
    pub(super) fn load(view: &View, head: JobHead) -> Result<Option<Self>> {
        let (plan, roster) = (Plan::open(&view.job_plan(head.id)?), view.roster());
        let Some((plan, device)) = plan.zip(roster.device(head.device)) else { return Ok(None) };
        let mut progress = Self {
            head,
            reports: vec![0; plan.workers.len()],
            plan: plan.into(),
            submitter: device.user,
            end: None,
            outcomes: BTreeMap::new(),
            declined: BTreeMap::new(),
            messages: 0,
        };
        for report in view.job_reports(head.id)? {
            let (from, bytes) = report?;
            let is_submitter = roster.device(from).is_some_and(|it| it.user == device.user);
            match (Report::decode(&bytes), progress.plan.place_of(from)) {
                (Ok(Report::Closed), _) if from == head.device => progress.end = Some(End::Closed),
                (Ok(Report::Cancelled), _) if is_submitter => {
                    _ = progress.end.get_or_insert(End::Cancelled)
                }
                (Ok(Report::Outcomes(all)), Some(worker)) => progress.add(worker, all),
                (Ok(Report::Declined(why)), Some(worker)) => {
                    _ = progress.declined.insert(worker, why)
                }
                _ => {}
            }
        }
        if device.retired {
            progress.end.get_or_insert(End::Cancelled);
        }
        Ok(Some(progress))
    }

    fn add(&mut self, worker: u8, outcomes: Vec<(u32, Outcome)>) {
        self.reports[usize::from(worker)] += 1;
        for (index, mut outcome) in outcomes {
            if let Outcome::Failed(message) | Outcome::Declined(message) = &mut outcome {
                self.messages += 1;
                if self.messages > MAX_MESSAGES || message.len() > 2 * MAX_MESSAGE {
                    *message = ByteBuf::new();
                }
            }
            let at = index as usize;
            if at < self.plan.inputs.len() && self.plan.workers_of(at).contains(&worker) {
                self.outcomes.insert((index, worker), outcome);
            }
        }
    }

    pub(super) fn outcome(&self, index: usize, worker: u8) -> Option<&Outcome> {
        self.outcomes.get(&(index as u32, worker))
    }

    /// Every result that was reported, with the number of its input and its worker.
    pub(super) fn outputs(&self) -> impl Iterator<Item = (usize, u8, Output)> {
        self.outcomes.iter().filter_map(|(&(index, worker), outcome)| match outcome {
            Outcome::Done(output) => Some((index as usize, worker, *output)),
            _ => None,
        })
    }

    /// Why `worker` will give no result for input number `index`, if that is so.
    pub(super) fn failure(
        &self,
        view: &View,
        index: usize,
        worker: u8,
    ) -> Result<Option<Failure<'_>>> {
        Ok(match self.outcome(index, worker) {
            Some(Outcome::Failed(why) | Outcome::Declined(why)) => Some(Failure::Said(why)),
            Some(Outcome::Done(it)) => {
                let version = view.version_by_id(it.node, it.version)?;
                version.is_some_and(|(_, is_shelved)| is_shelved).then_some(Failure::Shelved)
            }
            None if view.roster().active(self.plan.device(worker)).is_none() => {
                Some(Failure::Retired)
            }
            None => self.declined.get(&worker).map(|why| Failure::Said(why)),
        })
    }

    pub(super) fn standing(&self, view: &View, index: usize) -> Result<Standing<'_>> {
        if let Some(delivery) = self.delivery(view, index)? {
            return Ok(Standing::Done(delivery));
        }
        let workers = self.plan.workers_of(index);
        for &worker in workers {
            if let Some(Outcome::Failed(why)) = self.outcome(index, worker) {
                return Ok(Standing::Failed(worker, Failure::Said(why)));
            }
        }
        let mut first = None;
        for &worker in workers {
            match self.failure(view, index, worker)? {
                Some(failure) => _ = first.get_or_insert(Standing::Failed(worker, failure)),
                None => return Ok(Standing::Waiting(worker)),
            }
        }
        Ok(first.unwrap_or(Standing::Waiting(0)))
    }

    /// Of the results for one input: one that is current, and of those the one that has come furthest.
    fn delivery(&self, view: &View, index: usize) -> Result<Option<Delivery>> {
        let (mut found, to) = (Vec::new(), Destination::Device(self.head.device));
        for &worker in self.plan.workers_of(index) {
            let Some(&Outcome::Done(output)) = self.outcome(index, worker) else { continue };
            let version = match view.version_by_id(output.node, output.version)? {
                Some((_, true)) => continue,
                found => found.map(|(version, _)| version).filter(|version| version.current),
            };
            let mut missing = Vec::new();
            let travels = |by| by != self.head.device && self.end != Some(End::Closed);
            for (pack, _) in version.iter().filter(|it| travels(it.device)).flat_map(|it| &it.packs)
            {
                missing.extend((!view.has_reached(*pack, to)?).then_some(*pack));
            }
            found.push(((version.is_none(), missing.len()), Delivery { worker, output, missing }));
        }
        Ok(found.into_iter().min_by_key(|(rank, _)| *rank).map(|(_, delivery)| delivery))
    }
}
