//! Going through the jobs, and working out what this device has to do about each.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use packmule_bundle::{DeviceId, Format, PackId};
use packmule_directory::{JobHead, JobId, NodeId, Record, View, db::Table};
use packmule_env::time::Instant;
use packmule_router::Millis;
use packmule_vault::jobs::{Patience, Presence, Sighting, is_standby_needed};
use serde::{Deserialize, Serialize};

use super::{
    RETRY,
    batch::{self, Batch},
    duplicates::{self, Duplicate},
    format::{Offer, Outcome, Report},
    offer,
    progress::{End, MAX_MESSAGES, Progress, Standing},
    reach::Reach,
};
use crate::{
    api::Result,
    config::task::TaskSettings,
    files::Files,
    peers::Peers,
    state::{policy::DEFAULT_TTL, records::table},
};

const SEEN: Table<JobId, Seen> = Table::new(table::JOBS);
/// The most tasks in a batch, after which other jobs get a turn.
const BATCH: usize = 1024;
/// The time between reviews while a job is open and nothing happens.
const ROUTINE: Duration = Duration::from_secs(60);
/// The same while a standby is about to take over.
const SOON: Duration = Duration::from_secs(2);
/// How long the submitter goes on following the results' folder, for late results and duplicates.
const KEEP_COLLECTING: Duration = Duration::from_secs(7 * 86_400);

/// What this device remembers of a job. Without it, standbys only wait for longer.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Seen {
    /// Whether this device has no part in it.
    is_foreign: bool,
    /// The number of reports at which there was nothing left to do.
    settled_at: Option<u64>,
    /// For each worker, how many reports it had made, and since when.
    workers: Vec<(u64, Millis)>,
    /// The folder that this device follows for it, and when that ends if the job has.
    collects: Option<(NodeId, Option<Millis>)>,
}

/// What to do after a review.
#[derive(Default)]
pub(super) struct Orders {
    /// The tasks that this device should run, whether or not it can yet.
    pub(super) due: BTreeMap<JobId, BTreeSet<u32>>,
    pub(super) batches: Vec<Batch>,
    /// Packs to send for.
    pub(super) request: Vec<PackId>,
    /// Packs of results to fetch now.
    pub(super) collect: Vec<PackId>,
    /// Whether any job is unfinished.
    pub(super) is_open: bool,
    /// When to review them again if nothing happens.
    pub(super) again: Option<Duration>,
}

/// What is remembered between reviews.
#[derive(Default)]
pub(super) struct Reviewer {
    /// The workers that were in reach in this run.
    met: BTreeSet<DeviceId>,
    /// Since when each has been out of reach.
    missing: BTreeMap<DeviceId, Instant>,
    /// Until when each job that got nowhere is left alone.
    resting: BTreeMap<JobId, Instant>,
    /// When each open job last had a batch, and the input at which its next one starts.
    turns: BTreeMap<JobId, (Instant, u32)>,
}

/// One review under way.
struct Review<'a> {
    reviewer: &'a mut Reviewer,
    files: &'a Files,
    view: &'a View<'a>,
    reach: Reach<'a>,
    /// The names of the tasks that have a batch.
    busy: BTreeSet<String>,
    orders: Orders,
    /// The packs that are out of reach and needed here.
    awaited: BTreeSet<PackId>,
    records: Vec<Record>,
    duplicates: Vec<Duplicate>,
}

impl Reviewer {
    pub(super) fn rest(&mut self, job: JobId) {
        self.resting.insert(job, Instant::now() + RETRY);
    }

    /// The tasks that are `busy` get no further batch. This blocks.
    pub(super) fn review(&mut self, files: &Files, busy: BTreeSet<String>) -> Result<Orders> {
        let (local, mut changed) = (&files.local, Vec::new());
        self.resting.retain(|_, until| *until > Instant::now());
        let (orders, records, duplicates) = local.replica.read_blocking(|view| {
            let mut review = Review {
                reviewer: self,
                files,
                view,
                reach: Reach::new(files, view),
                busy,
                orders: Orders::default(),
                awaited: BTreeSet::new(),
                records: Vec::new(),
                duplicates: Vec::new(),
            };
            if view.check_in_team().is_ok() {
                changed = review.all_jobs()?;
            }
            Ok((review.orders, review.records, review.duplicates))
        })?;
        if !records.is_empty() || !duplicates.is_empty() {
            local.replica.edit_blocking(|editor| {
                duplicates.iter().try_for_each(|duplicate| duplicate.remove(editor))?;
                Ok(records.into_iter().try_for_each(|record| editor.record(record))?)
            })?;
        }
        if !changed.is_empty() {
            local.records.write(false, |tx| {
                Ok(changed.iter().try_for_each(|(job, seen)| tx.put(&SEEN, job, seen))?)
            })?;
        }
        Ok(orders)
    }

    fn presence(&mut self, peers: &Peers, device: DeviceId) -> Presence {
        if peers.is_in_reach(device) {
            self.met.insert(device);
            self.missing.remove(&device);
            return if peers.is_battery_low(device) { Presence::Unable } else { Presence::InReach };
        }
        let (team, me) = (peers.team(), peers.local.device);
        let names_me = |it: &packmule_vault::placement::Device| {
            it.neighbours.contains(&me) || it.companions.contains(&me)
        };
        let belongs_here = match peers.camp(device).zip(peers.camp(me)) {
            Some((its, own)) => its == own,
            None => {
                self.met.contains(&device)
                    || team.edge(device) == team.edge(me)
                    || team.device(device).is_some_and(names_me)
            }
        };
        match belongs_here {
            true => {
                Presence::Missing(self.missing.entry(device).or_insert_with(Instant::now).elapsed())
            }
            false => Presence::Far,
        }
    }
}

impl Review<'_> {
    /// Returns what is to be remembered anew.
    fn all_jobs(&mut self) -> Result<Vec<(JobId, Seen)>> {
        let (records, mut jobs) = (&self.files.local.records, Vec::new());
        records.read(|rows| {
            for head in self.view.jobs()? {
                let head = head?;
                let seen: Seen = rows.get(&SEEN, &head.id)?.unwrap_or_default();
                if !seen.is_foreign
                    && (seen.settled_at != Some(head.reports) || seen.collects.is_some())
                {
                    jobs.push((head, seen));
                }
            }
            Ok(())
        })?;
        let turns = &mut self.reviewer.turns;
        turns.retain(|job, _| jobs.iter().any(|(head, _)| head.id == *job));
        jobs.sort_by_key(|(head, _)| (turns.get(&head.id).map(|turn| turn.0), head.time));
        let (mut changed, mut folders) = (Vec::new(), BTreeMap::<NodeId, bool>::new());
        for (head, before) in jobs {
            let mut seen = before.clone();
            if seen.settled_at != Some(head.reports) {
                let is_open = self.job(head, &mut seen)?;
                seen.settled_at = (!is_open).then_some(head.reports);
                self.orders.is_open |= is_open;
            }
            if let Some((folder, until)) = seen.collects {
                let left = until.map(|until| until.saturating_sub(records.clock.now()));
                *folders.entry(folder).or_default() |= left != Some(0);
                match left {
                    Some(0) => seen.collects = None,
                    Some(left) => self.again_in(Duration::from_millis(left)),
                    None => {}
                }
            }
            changed.extend((seen != before).then_some((head.id, seen)));
        }
        for (folder, is_wanted) in folders {
            if self.view.is_collecting(folder)? != is_wanted {
                self.records.push(Record::Collects(folder, is_wanted));
            }
        }
        if self.orders.is_open {
            self.again_in(ROUTINE);
        } else {
            self.reviewer.missing.clear();
        }
        // What is sent for must stay until it is used.
        if !self.awaited.is_empty() {
            let mut room = self.files.local.store.room_for_others() / 2;
            let fits =
                |pack: &&PackId| room.checked_sub(pack.size() as u64).map(|it| room = it).is_some();
            self.orders.request = self.awaited.iter().take_while(fits).copied().collect();
        }
        Ok(changed)
    }

    fn again_in(&mut self, span: Duration) {
        self.orders.again = Some(self.orders.again.map_or(span, |again| again.min(span)));
    }

    /// Says whether there may be more to do, even with no further report.
    fn job(&mut self, head: JobHead, seen: &mut Seen) -> Result<bool> {
        let (me, now) = (self.view.device(), self.files.local.records.clock.now());
        let Some(progress) = Progress::load(self.view, head)? else { return Ok(false) };
        let place = progress.plan.place_of(me);
        // Another's job that writes where this device collects may leave duplicates there.
        // Each side of a split may have made that folder, and the two then show as one.
        let (folder, mut shares_folder) = (self.view.follow(progress.plan.out)?, false);
        for node in folder.iter().flat_map(|it| it.nodes()).chain([&progress.plan.out]) {
            shares_folder |= self.view.is_collecting(*node)?;
        }
        seen.is_foreign = place.is_none() && head.device != me && !shares_folder;
        if seen.is_foreign {
            return Ok(false);
        }
        seen.workers.resize(progress.reports.len(), (0, now));
        for (known, &reports) in seen.workers.iter_mut().zip(&progress.reports) {
            if known.0 != reports {
                *known = (reports, now);
            }
        }
        let mut is_open = false;
        if let Some(place) = place.filter(|_| progress.end.is_none()) {
            is_open |= self.work(&progress, place, seen)?;
        }
        // A search for duplicates reads whole folders, so it waits until this device's work is done.
        if !self.orders.due.contains_key(&head.id) {
            let mut awaited = BTreeSet::new();
            let found = duplicates::find(self.view, &progress, &mut self.reach, &mut awaited)?;
            self.duplicates.extend(found);
            is_open |= !awaited.is_empty();
            if head.device == me {
                self.awaited.extend(awaited);
            }
        }
        if head.device == me {
            let until = match progress.end {
                None => None,
                Some(End::Cancelled) => Some(now),
                Some(End::Closed) => Some(now + KEEP_COLLECTING.as_millis() as Millis),
            };
            seen.collects = Some((progress.plan.out, until));
            if progress.end.is_none() {
                self.collect(&progress, seen)?;
                is_open = true;
            }
        }
        Ok(is_open)
    }

    /// The submitter's part: it closes the job, or sees to the results that are not on their way.
    fn collect(&mut self, progress: &Progress, seen: &Seen) -> Result<()> {
        let (view, clock) = (self.view, &self.files.local.records.clock);
        let mut is_complete = true;
        for index in 0..progress.plan.inputs.len() {
            let delivery = match progress.standing(view, index)? {
                Standing::Done(delivery) if !delivery.missing.is_empty() => delivery,
                standing => {
                    is_complete &= !matches!(standing, Standing::Waiting(_));
                    continue;
                }
            };
            is_complete = false;
            let (node, mut is_carried) = (delivery.output.node, false);
            for follower in
                view.followers_over(node)?.iter().filter(|it| it.device == view.device())
            {
                view.each_followed(follower, node, |_, _| -> Result<()> {
                    is_carried = true;
                    Ok(())
                })?;
            }
            // Only its worker sends a result, and that device may be gone.
            if !is_carried
                || clock.since(seen.workers[usize::from(delivery.worker)].1) > DEFAULT_TTL
            {
                for pack in delivery.missing {
                    match self.reach.has(pack)? {
                        true if self.orders.collect.contains(&pack) => {}
                        true => self.orders.collect.push(pack),
                        false => _ = self.awaited.insert(pack),
                    }
                }
            }
        }
        if is_complete {
            self.records.push(Record::JobReport(progress.head.id, Report::Closed.encode()));
        }
        Ok(())
    }

    /// A worker's part. Says whether any task may yet fall to it.
    fn work(&mut self, progress: &Progress, me: u8, seen: &Seen) -> Result<bool> {
        let (due, is_open) = self.due_tasks(progress, me, seen)?;
        let (job, plan) = (progress.head.id, &progress.plan);
        if !is_open {
            return Ok(false);
        }
        let settings = match self.accept(progress) {
            Ok(settings) => settings,
            Err(why) => {
                tracing::info!("declined job {}: {why}", job.short());
                let report = Report::Declined(batch::seal(self.view, progress.submitter, &why));
                self.records.push(Record::JobReport(job, report.encode()));
                return Ok(false);
            }
        };
        if due.is_empty() || self.files.peers.is_battery_low(self.view.device()) {
            return Ok(true);
        }
        if self.reviewer.resting.contains_key(&job) {
            self.again_in(RETRY);
        } else if !self.busy.contains(&plan.task) {
            // It starts where the last batch ended, so that tasks which are stuck hold up no others.
            let start = self.reviewer.turns.get(&job).map_or(0, |turn| turn.1);
            let tasks = self.ready(progress, due.range(start..).chain(due.range(..start)))?;
            if let Some(last) = tasks.last() {
                self.reviewer.turns.insert(job, (Instant::now(), last + 1));
                self.busy.insert(plan.task.clone());
                self.orders.batches.push(Batch {
                    job,
                    plan: plan.clone(),
                    submitter: progress.submitter,
                    collector: progress.head.device,
                    settings,
                    tasks,
                    is_terse: progress.messages >= MAX_MESSAGES,
                });
            }
        }
        self.orders.due.insert(job, due);
        Ok(true)
    }

    /// The settings to run the job with, or why this device will not.
    fn accept(&self, progress: &Progress) -> Result<TaskSettings, String> {
        let (local, task, roster) = (&self.files.local, &progress.plan.task, self.view.roster());
        let settings = offer::settings(&local.config, task);
        let settings = settings.ok_or_else(|| format!("it no longer offers {task}"))?;
        if !Offer::new(task, &settings, roster).allows(progress.submitter, local.user, roster) {
            let user = roster.user_name(progress.submitter);
            return Err(format!("its owner does not let {user} run {task}"));
        }
        match settings.suffix() == progress.plan.suffix {
            true => Ok(settings),
            false => Err(format!("its task {task} has another suffix now")),
        }
    }

    /// The tasks that fall to the worker `me` now, and whether any do or may later.
    fn due_tasks(
        &mut self,
        progress: &Progress,
        me: u8,
        seen: &Seen,
    ) -> Result<(BTreeSet<u32>, bool)> {
        let (plan, view, peers) = (&progress.plan, self.view, &self.files.peers);
        let [timeout, deadline] =
            [Some(plan.timeout_s), plan.deadline_s].map(|it| it.map(Duration::from_secs));
        let patience = Patience::new(timeout.unwrap_or_default(), deadline);
        let presences =
            Vec::from_iter(plan.workers.iter().map(|it| self.reviewer.presence(peers, *it)));
        let (mut due, mut is_open) = (BTreeSet::new(), false);
        for index in 0..plan.inputs.len() {
            let workers = plan.workers_of(index);
            let Some(turn) = workers.iter().position(|worker| *worker == me) else { continue };
            if progress.outcome(index, me).is_some() || progress.failure(view, index, me)?.is_some()
            {
                continue;
            }
            let missing = match progress.standing(view, index)? {
                Standing::Waiting(_) => None,
                Standing::Done(delivery) if !delivery.missing.is_empty() => Some(delivery.missing),
                Standing::Done(_) | Standing::Failed(..) => continue,
            };
            is_open = true;
            // A result is lost if it can be neither delivered nor read, and its maker stays silent.
            if missing.map(|packs| self.reach.has_all(packs)).transpose()? == Some(true) {
                continue;
            }
            let (mut earlier, mut is_watching) = (Vec::new(), false);
            for (place, &worker) in workers.iter().enumerate() {
                if place < turn || matches!(progress.outcome(index, worker), Some(Outcome::Done(_)))
                {
                    let is_unable = progress.failure(view, index, worker)?.is_some()
                        || view.roster().active(plan.device(worker)).is_none();
                    let presence =
                        if is_unable { Presence::Unable } else { presences[usize::from(worker)] };
                    is_watching |= matches!(presence, Presence::Missing(span) if span < ROUTINE);
                    let quiet =
                        peers.local.records.clock.since(seen.workers[usize::from(worker)].1);
                    earlier.push(Sighting::new(presence, quiet));
                }
            }
            if is_standby_needed(&earlier, patience) {
                due.insert(index as u32);
            } else if is_watching {
                self.again_in(SOON);
            }
        }
        Ok((due, is_open))
    }

    /// The first of `due` whose inputs are in reach. Those that it passes over are sent for.
    fn ready<'t>(
        &mut self,
        progress: &Progress,
        due: impl Iterator<Item = &'t u32>,
    ) -> Result<Vec<u32>> {
        let mut ready = Vec::new();
        for &index in due {
            let input = progress.plan.inputs[index as usize];
            let version = self.view.version_by_id(input.node, input.version)?;
            let mut is_ready = true;
            for (pack, _) in
                version.iter().filter(|(it, _)| it.current).flat_map(|(it, _)| &it.packs)
            {
                if !self.reach.has(*pack)? {
                    is_ready = false;
                    self.awaited.insert(*pack);
                }
            }
            ready.extend(is_ready.then_some(index));
            if ready.len() == BATCH {
                break;
            }
        }
        Ok(ready)
    }
}
