//! Running a task on each file of a folder, on the devices that are nearest to those files.
//!
//! A job has no coordinator. The submitter puts a plan in the log, which gives each file a worker
//! and its standbys. Each worker stores its results as files and reports in the log. The submitter
//! collects them in the way that a two-way folder gets new versions.

mod batch;
mod candidates;
mod duplicates;
mod execute;
pub(crate) mod format;
mod inputs;
pub(crate) mod offer;
mod places;
mod progress;
mod reach;
mod review;
pub(crate) mod show;
pub(crate) mod submit;

use std::{collections::HashMap, sync::Arc, time::Duration};

use packmule_bundle::{PackId, Priority};
use packmule_directory::{JobId, Record};
use packmule_env::{
    task::JoinSet,
    time::{Instant, sleep},
};

pub(crate) use self::execute::clear_scratch;
use self::{
    batch::Wanted,
    review::{Orders, Reviewer},
};
use crate::{
    files::Files,
    packs::fetch,
    state::{store::Reason, tasks::blocking},
};

/// The pause before work that got nowhere is tried again.
const RETRY: Duration = Duration::from_secs(15);
/// Lets changes gather between two reviews. A slow review rests for longer.
const PAUSE: Duration = Duration::from_millis(20);

/// The work that is under way. It is cancelled when this is dropped.
#[derive(Default)]
struct Running {
    /// Each ends with its job, if it got nowhere.
    batches: JoinSet<Option<JobId>>,
    /// By the name of their task. Each task has one batch at a time.
    current: HashMap<String, (tokio::task::Id, JobId, Wanted)>,
    collecting: JoinSet<()>,
}

impl Running {
    fn follow(&mut self, files: &Arc<Files>, mut orders: Orders) {
        for (_, job, wanted) in self.current.values() {
            wanted.set(orders.due.remove(job).unwrap_or_default());
        }
        for batch in orders.batches {
            let (task, job) = (batch.plan.task.clone(), batch.job);
            let wanted = Wanted::new(orders.due.remove(&job).unwrap_or_default());
            let work = batch::run(files.clone(), batch, wanted.checker());
            let handle = self.batches.spawn(async move { (!work.await).then_some(job) });
            self.current.insert(task, (handle.id(), job, wanted));
        }
        if self.collecting.is_empty() && !orders.collect.is_empty() {
            self.collecting.spawn(collect(files.clone(), orders.collect));
        }
    }

    /// Waits for any work to end, and gives the job that is to rest, if any.
    async fn next(&mut self) -> Option<JobId> {
        tokio::select! {
            Some(ended) = self.batches.join_next_with_id() => {
                let id = ended.as_ref().map_or_else(|error| error.id(), |(id, _)| *id);
                let job = self.current.extract_if(|_, it| it.0 == id).next().map(|(_, it)| it.1);
                ended.map_or(job, |(_, stuck)| stuck)
            }
            Some(_) = self.collecting.join_next() => None,
            else => std::future::pending().await,
        }
    }
}

/// Does this device's part of every job, until the agent stops or is locked.
pub(crate) async fn run(files: Arc<Files>) {
    let (local, mut running) = (&files.local, Running::default());
    let (mut directory, mut peers) = (local.replica.subscribe(), files.peers.changes());
    let (mut arrivals, mut reviewer) = (local.arrivals.subscribe(), Reviewer::default());
    loop {
        let (shared, began) = (files.clone(), Instant::now());
        let busy = running.current.keys().cloned().collect();
        let review = blocking(move || {
            offer::publish(&shared.local)?;
            let orders = reviewer.review(&shared, busy)?;
            Ok((reviewer, orders))
        });
        let mut orders;
        (reviewer, orders) = match review.await {
            Ok(reviewed) => reviewed,
            Err(error) => {
                tracing::warn!("cannot see to jobs: {error}");
                sleep(RETRY).await;
                reviewer = Reviewer::default();
                continue;
            }
        };
        let (is_open, again) = (orders.is_open, orders.again);
        let (inputs, rest) = (std::mem::take(&mut orders.request), began.elapsed() * 4);
        running.follow(&files, orders);
        if let Err(error) = fetch::request_at(&files.fetcher, inputs, Priority::Normal).await {
            tracing::debug!("cannot send for the files of a job: {error}");
        }
        sleep(PAUSE + rest).await;
        let news = async {
            loop {
                let changes = directory.next().await;
                if is_open || changes.jobs || changes.team {
                    break;
                }
            }
        };
        tokio::select! {
            stuck = running.next() => stuck.into_iter().for_each(|job| reviewer.rest(job)),
            () = news => {}
            _ = peers.changed(), if is_open => {}
            _ = arrivals.changed(), if is_open => {}
            () = sleep(again.unwrap_or_default()), if again.is_some() => {}
        }
    }
}

/// Fetches results that are in reach, and that nobody is carrying here.
async fn collect(files: Arc<Files>, packs: Vec<PackId>) {
    for pack in packs {
        if fetch::bring(&files.fetcher, pack, Reason::Pushed).await == Ok(true) {
            files.local.work_queue.record(Record::Got(pack));
        }
    }
    sleep(RETRY).await;
}
