//! One watch's loop: when it makes a pass, and when it pauses.

use std::{cell::Cell, path::Path, sync::Arc, time::Duration};

use packmule_directory::{Item, View};
use packmule_env::{
    fs, task,
    time::{Instant, sleep_until},
};

use super::{
    Running, Watches,
    batch::{self, Batch},
    events::Events,
    hints::Hint,
    index::Index,
    job::{self, Job, Skipped},
    local_scan::LocalScan,
    prune::{self, PendingDeletions},
    schedule::ReadSchedule,
    top::{self, Anchor},
    two_way::TwoWay,
    volume::{self, Identity, Volume},
};
use crate::{
    api::{Error, ErrorKind, Problems, RawPath, Result, WatchState},
    files::readers::Target,
    state::tasks::lock,
};

/// Changes gather for this long between passes, so that many small files share a pack.
const SPACING: Duration = Duration::from_millis(500);
/// The same for a two-way folder, whose changes others wait for.
const TWO_WAY_SPACING: Duration = Duration::from_millis(200);
/// The tree's changes, and content that arrives, gather for this long.
const NEWS_SPACING: Duration = Duration::from_millis(20);
/// The pause between full scans: at least this long, and this many times what the last scan took.
/// `ROUTINE` applies while events arrive, and `POLLING` when some are missed.
const ROUTINE: (Duration, u32) = (Duration::from_secs(60), 200);
const POLLING: (Duration, u32) = (Duration::from_secs(1), 10);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// Bounds on the time until a paused watch tries again.
const RETRY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

/// A scanner's state, for `watch list`.
#[derive(Clone, Default)]
pub(super) struct Progress {
    pub(super) state: WatchState,
    pub(super) reason: Option<String>,
    /// Where the backup has gone since the watch started.
    pub(super) place: Option<(RawPath, Anchor)>,
    pub(super) skipped: Problems,
    pub(super) scans: u64,
    pub(super) read_bytes: u64,
    /// Files whose content has yet to arrive.
    pub(super) waiting: u64,
    /// Each conflict copy, with the path in the tree of the file that has the name.
    pub(super) conflicts: Vec<(RawPath, RawPath)>,
}

pub(super) struct Scanner {
    watches: Arc<Watches>,
    watch: Arc<Running>,
    /// The identity that the folder had when it was last accepted.
    found: Option<Identity>,
    /// `None` while the folder is away.
    session: Option<Session>,
    /// Only one of these two is used, by the kind of watch.
    index: Option<Index>,
    two_way: TwoWay,
    schedule: ReadSchedule,
    skipped: Skipped,
    next_scan: Instant,
    paused: Option<(Instant, String)>,
}

/// State that is valid until the watched folder is unmounted or replaced.
struct Session {
    place: (u64, Identity),
    volume: Volume,
    events: Events,
    deletions: PendingDeletions,
}

impl Scanner {
    pub(super) fn new(watches: Arc<Watches>, watch: Arc<Running>) -> Self {
        Self {
            found: watch.settings.found,
            watches,
            watch,
            session: None,
            index: None,
            two_way: TwoWay::default(),
            schedule: ReadSchedule::default(),
            skipped: Skipped::default(),
            next_scan: Instant::now(),
            paused: None,
        }
    }

    pub(super) async fn run(mut self) {
        let (watch, mut earliest) = (self.watch.clone(), Instant::now());
        let mut earliest_news = earliest;
        let (local, is_two_way) = (self.watches.local.clone(), watch.settings.two_way);
        let (mut directory, mut arrivals) = (local.replica.subscribe(), local.arrivals.subscribe());
        let mut reach = self.watches.peers.reach();
        while !watch.stop.is_cancelled() {
            let deletions = self.session.as_ref().and_then(|session| session.deletions.due());
            let sooner = [watch.hints.due(), deletions]
                .into_iter()
                .flatten()
                .filter(|_| self.paused.is_none())
                .min();
            let news = self.two_way.due().filter(|_| self.paused.is_none());
            if news.is_some() {
                lock(&watch.progress).state = WatchState::Working;
            }
            let due = sooner.map_or(self.next_scan, |it| it.min(self.next_scan)).max(earliest);
            let due = news.map_or(due, |news| news.max(earliest_news).min(due));
            let is_due = tokio::select! {
                biased;
                () = watch.stop.cancelled() => break,
                () = sleep_until(due) => true,
                () = watch.hints.wake.notified() => false,
                changes = directory.next(), if is_two_way => {
                    // The change may be the undelete that a paused watch waits for.
                    if changes.tree && self.paused.is_some() {
                        self.next_scan = self.next_scan.min(Instant::now() + RETRY.0);
                    }
                    self.two_way.note(&changes);
                    false
                }
                _ = arrivals.changed(), if is_two_way => {
                    self.two_way.pending.waiting.note_bundle();
                    self.two_way.pending.waiting.wake();
                    false
                }
                _ = reach.changed(), if is_two_way => {
                    self.two_way.pending.waiting.wake();
                    false
                }
            };
            if !is_due {
                continue;
            }
            directory.take().filter(|_| is_two_way).inspect(|changes| self.two_way.note(changes));
            let takes_hints = earliest <= Instant::now();
            if takes_hints && watch.hints.due().is_some_and(|due| due <= Instant::now())
                || !is_two_way
            {
                earliest = Instant::now() + if is_two_way { TWO_WAY_SPACING } else { SPACING };
            }
            earliest_news = Instant::now() + NEWS_SPACING;
            let replica = &self.watches.local.replica;
            if replica.identity().is_locked() {
                watch.pause(packmule_directory::Error::Locked.to_string());
                watch.stop.run_until_cancelled(replica.until_locked_is(false)).await;
                continue;
            }
            let step = task::spawn_blocking(move || {
                self.step(takes_hints);
                self
            });
            match step.await {
                Ok(scanner) => self = scanner,
                Err(error) => {
                    return watch.pause(format!("{}; restart the agent", Error::from(error)));
                }
            }
        }
    }

    fn step(&mut self, takes_hints: bool) {
        if self.paused.is_none() {
            lock(&self.watch.progress).state = WatchState::Working;
        }
        let (outcome, dir) = (self.pass(takes_hints), &self.watch.settings.dir);
        let (state, reason) = match outcome {
            Err(_) if self.watch.stop.is_cancelled() => return,
            Err(error) => {
                let (since, said) = self.paused.take().unwrap_or((Instant::now(), String::new()));
                if said != error.message {
                    tracing::warn!("the backup of {dir} is paused: {error}");
                }
                // Checking for a missing drive is cheap. Other failures cost writes, so they back
                // off.
                let wait =
                    if self.session.is_some() { since.elapsed() / 4 } else { Duration::ZERO };
                self.next_scan = Instant::now() + wait.clamp(RETRY.0, RETRY.1);
                self.paused = Some((since, error.message.clone()));
                self.index.take_if(|_| {
                    !fs::exists(self.watch.settings.index_path(self.watches.local.home.path()))
                });
                (WatchState::Paused, Some(error.message))
            }
            Ok(()) => {
                if self.paused.take().is_some() {
                    tracing::info!("the backup of {dir} goes on");
                }
                let session = self.session.as_ref();
                let gap = session.and_then(|session| session.events.gap());
                let busy = session.is_some_and(|session| session.deletions.due().is_some())
                    || self.two_way.due().is_some();
                let state = if busy { WatchState::Working } else { WatchState::Idle };
                (state, gap.map(|gap| format!("{gap}, so changes are found by scanning")))
            }
        };
        let progress = &mut *lock(&self.watch.progress);
        if let Some(reason) =
            reason.as_ref().filter(|_| self.paused.is_none() && reason != progress.reason)
        {
            tracing::warn!("{dir}: {reason}");
        }
        (progress.state, progress.reason, progress.skipped) =
            (state, reason, self.skipped.problems());
        progress.waiting = self.two_way.pending.waiting.count();
        progress.conflicts = self.two_way.pending.conflicts.clone().into_iter().collect();
    }

    fn pass(&mut self, takes_hints: bool) -> Result<()> {
        let (watches, watch, began) = (self.watches.clone(), self.watch.clone(), Instant::now());
        let (dir, local): (_, &Path) = (&watch.settings.dir, watch.settings.dir.as_ref());
        let mut hints = if takes_hints { watch.hints.take(began) } else { Default::default() };
        let found = fs::read_dir(local).and_then(|_| fs::metadata(local)).map_err(|error| {
            self.session = None;
            match prune::is_absence(&error) {
                true => job::missing(dir),
                false => Error::from(error).during(format_args!("cannot read {dir}")),
            }
        })?;
        let place = (found.dev(), volume::identity(&found));
        self.session.take_if(|session| session.place != place);
        let (top, target) = match self.top() {
            // If it is made again, that must not pass for the deletion of what may be the last copies.
            Err(error) if watch.settings.two_way && error.kind == ErrorKind::NotFound => {
                self.two_way.forget(&watch.settings.index_path(watches.local.home.path()))?;
                return Err(error);
            }
            found => found?,
        };
        let job = Job {
            watches: &watches,
            watch: &watch,
            index: &(),
            top,
            target,
            identity: place.1,
            storing: &Cell::default(),
            began,
        };
        let one_way = match &mut self.index {
            _ if watch.settings.two_way => None,
            Some(index) => Some(job.with(&*index)),
            none => Some(job.with(&*none.insert(Index::open(job.index_path())?))),
        };
        one_way.iter().try_for_each(batch::adopt_claimed)?;

        let session = match &mut self.session {
            Some(session) => session,
            none => {
                let volume = Volume::of(local);
                if let Some(what) = volume.is_not_storage() {
                    return Err(Error::invalid(format!(
                        "{dir} is {what}, which is never backed up"
                    )));
                }
                let certain = volume.keeps_inodes() && found.created().is_ok();
                match &one_way {
                    None => self.two_way.check_folder(&job, certain, self.found.is_none())?,
                    Some(_) if self.found.is_none_or(|known| certain && known == place.1) => {}
                    Some(job) => check_folder(job)?,
                }
                if self.found != Some(place.1) {
                    watches.list.set_found(dir, place.1)?;
                    self.found = Some(place.1);
                }
                self.next_scan = began;
                let events = Events::new(local, watch.hints.clone());
                none.insert(Session {
                    place,
                    volume,
                    events,
                    deletions: PendingDeletions::default(),
                })
            }
        };
        if self.next_scan <= began {
            hints.insert(RawPath::default(), Hint { deep: true, ..Hint::default() });
        }
        let whole = hints.get(&RawPath::default()).is_some_and(|hint| hint.deep);
        if whole && !session.events.is_working() {
            session.events = Events::new(local, watch.hints.clone());
        } else if whole {
            session.events.begin_again();
        }

        if let Some(job) = &one_way {
            let batch = Batch::new(job, &mut self.schedule, &mut self.skipped);
            let scanned =
                LocalScan::new(job, &hints, &mut session.events, batch).run(&session.volume)?;
            for path in &scanned {
                session.deletions.search(job, path, true)?;
            }
            for path in hints.keys().filter(|path| !whole && !scanned.contains(path)) {
                session.deletions.search(job, path, false)?;
            }
            session.deletions.delete_due(job, began)?;
        } else {
            let disk = (&session.volume, &mut session.events);
            self.two_way.pass(&job, hints, disk, (&mut self.schedule, &mut self.skipped))?;
        }

        let (least, times) = if session.events.gap().is_some() { POLLING } else { ROUTINE };
        let pause =
            (began.elapsed().saturating_sub(job.storing.get()) * times).clamp(least, LONGEST_PAUSE);
        let next = Instant::now() + watch.settings.scan_every_s.map_or(pause, Into::into);
        self.next_scan = if whole { next } else { self.next_scan.min(next) };
        lock(&watch.progress).scans += u64::from(whole);
        Ok(())
    }

    /// The backup's folder in the tree, which is made if it is missing.
    fn top(&self) -> Result<(Item, Target)> {
        let (replica, settings) = (&self.watches.local.replica, self.watch.current());
        let note = |view: &View, top: Item| {
            let anchor = Anchor::of(view, &top, settings.anchor.as_ref())?;
            Ok::<_, Error>((Target::new(view, &top)?, anchor, top))
        };
        let found = replica.read_blocking(|view| {
            top::find(view, &settings)?.map(|top| note(view, top)).transpose()
        })?;
        let (target, anchor, top) = found.map(Ok).unwrap_or_else(|| {
            replica.edit_blocking(|editor| {
                let top = top::make(editor, &settings)?;
                self.watch.hints.scan();
                note(&editor.view(), top)
            })
        })?;
        let path = RawPath::from(top.path());
        if settings.anchor.as_ref() != Some(&anchor) || settings.path != path {
            self.watches.list.set_anchor(&settings, &path, &anchor)?;
            lock(&self.watch.progress).place = Some((path, anchor));
        }
        Ok((top, target))
    }
}

/// Refuses a folder that has taken the watched one's place: a bare mount point, or another drive.
fn check_folder(job: &Job) -> Result<()> {
    let dir = &job.watch.settings.dir;
    let is_empty = fs::read_dir(dir)?.next().is_none();
    let had_any = job.read(|view| Ok(!view.page(&job.top, None, 1)?.0.is_empty()))?;
    if !had_any || !is_empty && job.resembles(&job.top)? {
        return Ok(());
    }
    Err(job::replaced(dir)?)
}
