//! Watched folders: continuous backups, which never write to the folder, and [`two_way`] folders.
//!
//! Each has a [`Scanner`]. The kernel's [`events`] become [`hints`]: paths to check. A
//! [`local_scan`] of those paths queues what is new, changed or moved in a [`batch`], and [`prune`]
//! walks the backup to find what was deleted locally. A two-way folder has a pass of its own in
//! place of those three.

mod batch;
mod events;
mod hints;
mod index;
mod job;
mod list;
mod local_scan;
mod lost;
mod moves;
pub(crate) mod others;
mod prune;
mod renamed;
mod rules;
mod scanner;
mod schedule;
mod source;
mod store;
mod top;
mod two_way;
mod volume;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_directory::{View, When, db::Db};
use packmule_env::{fs, time::sleep};
use tokio_util::sync::CancellationToken;

use self::{
    hints::Hints,
    list::{List, Settings},
    scanner::{Progress, Scanner},
    top::Anchor,
};
use crate::{
    api::{Error, ErrorKind, Named, NewWatch, RawPath, Result, Watch, WatchState},
    files::{Files, access, change, keep},
    peers::Peers,
    state::{
        Local,
        tasks::{blocking, lock},
    },
};

/// A scanner that is told to stop is waited for this long. Its disk may have hung.
const STOPPING: Duration = Duration::from_secs(5);

/// The watches of this device.
pub(crate) struct Watches {
    pub(crate) local: Arc<Local>,
    peers: Arc<Peers>,
    files: Arc<Files>,
    list: List,
    running: Mutex<Vec<Arc<Running>>>,
    /// Held while a watch is added or removed.
    changing: tokio::sync::Mutex<()>,
}

/// What a scanner shares with the rest of the agent.
struct Running {
    settings: Settings,
    hints: Arc<Hints>,
    progress: Mutex<Progress>,
    stop: CancellationToken,
    ended: CancellationToken,
}

impl Watches {
    /// The watches in the list, and those in the settings, which join it.
    pub(crate) fn open(files: &Arc<Files>) -> Result<Self> {
        let home = files.local.home.path();
        let list = List::open(home)?;
        for dir in &files.local.config.watch {
            let own =
                dir.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest)));
            let dir = own.unwrap_or_else(|| dir.clone());
            check_absolute(&dir)?;
            // This may fail, because its drive may be unplugged now.
            let dir = fs::canonicalize(&dir).unwrap_or_else(|_| dir.components().collect());
            check_place(home, &dir)?;
            let dir = RawPath::from(dir.as_path());
            if list.all().iter().all(|known| known.dir != dir) {
                let settings = Settings::new(&NewWatch::from(dir))?;
                check_overlap(&list, &settings, |Settings { path, .. }| {
                    // This device may not know its user's name yet.
                    let private = path.below(&"/home".into()).filter(|_| !path.is_empty());
                    let names = |path: RawPath| {
                        path.names().skip(1).fold(RawPath::default(), |path, name| path.join(name))
                    };
                    Ok(private.map_or_else(|| path.clone(), names))
                })?;
                list.put(settings)?;
            }
        }
        if files.local.config.backup_inbox {
            let mut new = NewWatch::from(inbox(&files.local).as_path());
            let device = files.local.replica.roster().device_name(files.local.device);
            new.path = Some(format!("inbox-{device}").into());
            if list.all().iter().all(|known| known.dir != new.dir) {
                list.put(Settings::new(&new)?)?;
            }
        }
        Ok(Self {
            local: files.local.clone(),
            peers: files.peers.clone(),
            files: files.clone(),
            list,
            running: Mutex::default(),
            changing: Default::default(),
        })
    }

    pub(crate) fn describe(&self, view: &View) -> Vec<Watch> {
        let running = lock(&self.running).clone();
        let mut all: Vec<_> = running.iter().map(|watch| watch.describe(view)).collect();
        all.sort_by(|one, other| one.dir.cmp(&other.dir));
        all.extend(self.list.damage().map(|(dir, reason)| Watch {
            dir,
            state: WatchState::Paused,
            reason: Some(reason),
            ..Watch::default()
        }));
        all
    }

    /// The files of two-way folders that have conflict copies, by their paths in the tree.
    pub(crate) fn conflicts(&self) -> Vec<RawPath> {
        let of = |watch: &Arc<Running>| lock(&watch.progress).conflicts.clone();
        lock(&self.running).iter().flat_map(of).map(|(_, file)| file).collect()
    }

    pub(crate) fn covers_inbox(&self) -> bool {
        let inbox = RawPath::from(inbox(&self.local).as_path());
        self.list.all().iter().any(|watch| watch.dir == inbox)
    }

    async fn describe_one(&self, watch: Arc<Running>) -> Result<Watch> {
        self.local.replica.read(move |view| Ok(watch.describe(view))).await
    }

    async fn end(&self, dir: &RawPath) -> Option<Arc<Running>> {
        let watch =
            lock(&self.running).extract_if(.., |watch| watch.settings.dir == *dir).next()?;
        watch.stop.cancel();
        watch.ended.cancelled().await;
        Some(watch)
    }
}

impl Running {
    fn pause(&self, reason: String) {
        let progress = &mut *lock(&self.progress);
        (progress.state, progress.reason) = (WatchState::Paused, Some(reason));
    }

    /// Its settings, with the place where its backup was last seen.
    fn current(&self) -> Settings {
        match lock(&self.progress).place.clone() {
            Some((path, anchor)) => {
                Settings { path, anchor: Some(anchor), ..self.settings.clone() }
            }
            None => self.settings.clone(),
        }
    }

    fn describe(&self, view: &View) -> Watch {
        let settings = self.current();
        // While the device is locked, the folder cannot be looked at.
        let top = top::follow(view, &settings).ok().flatten();
        let followers = top.as_ref().and_then(|top| view.followers(top).ok()).unwrap_or_default();
        let access = top.and_then(|top| access::of(view, &top).ok());
        let read_only = access.as_ref().is_some_and(|access| !access.writable);
        let (path, acl) = access.map_or((settings.path, None), |it| (it.path, Some(it.acl)));
        // A scanner sets its state to working before it takes its hints. Reading in this order
        // therefore never shows a watch as idle while it has work.
        let (waiting, progress) = (self.hints.due().is_some(), lock(&self.progress).clone());
        Watch {
            dir: self.settings.dir.clone(),
            path,
            storage: self.settings.storage.clone(),
            acl,
            state: match progress.state {
                WatchState::Idle if waiting => WatchState::Working,
                state => state,
            },
            reason: progress.reason,
            skipped: progress.skipped,
            scans: progress.scans,
            read_bytes: progress.read_bytes,
            two_way: self.settings.two_way,
            read_only,
            waiting: progress.waiting,
            conflicts: progress.conflicts.iter().map(|it| self.settings.dir.join(&it.0)).collect(),
            followers: followers.into_iter().map(|id| Named::new(id, view.roster())).collect(),
        }
    }
}

/// Starts every watch in the list.
pub(crate) fn start(watches: &Arc<Watches>) {
    watches.list.all().into_iter().for_each(|settings| _ = launch(watches, settings));
    let (local, watches) = (&watches.local, watches.clone());
    let publish = move || others::publish(watches.clone());
    local.tasks.spawn(local.replica.clone().while_unlocked(publish));
}

fn inbox(local: &Local) -> PathBuf {
    let inbox = local.config.inbox_in(local.home.path());
    fs::canonicalize(&inbox).unwrap_or(inbox)
}

fn launch(watches: &Arc<Watches>, settings: Settings) -> Arc<Running> {
    let watch = Arc::new(Running {
        settings,
        hints: Arc::default(),
        progress: Mutex::default(),
        stop: watches.local.tasks.token(),
        ended: CancellationToken::new(),
    });
    lock(&watches.running).push(watch.clone());
    let (scanner, launched) = (Scanner::new(watches.clone(), watch.clone()), watch.clone());
    watches.local.tasks.spawn_to_end(async move {
        let _ended = watch.ended.clone().drop_guard();
        let hung = async {
            watch.stop.cancelled().await;
            sleep(STOPPING).await;
        };
        tokio::select! {
            () = scanner.run() => {}
            () = hung => {}
        }
    });
    launched
}

/// Adds a watch, or changes its settings. The folder at that path is accepted as the one to back
/// up, even if it is on another drive than before, and so are the readers that its backup has now.
pub(crate) async fn add(watches: Arc<Watches>, new: NewWatch) -> Result<Watch> {
    let (_changing, shared) = (watches.changing.lock().await, watches.clone());
    let (finding, asked) = (watches.clone(), new.clone());
    if let Some((old, dir)) = blocking(move || Ok(renamed::find(&finding, &asked))).await? {
        watches.end(&old.dir).await;
        let (moving, unmoved) = (watches.clone(), old.clone());
        let moved = blocking(move || renamed::follow(&moving, &old, dir)).await;
        launch(&watches, moved.clone().unwrap_or(unmoved));
        moved?;
    }
    let settings = blocking(move || admit(&shared, new)).await?;
    watches.end(&settings.dir).await;
    watches.describe_one(launch(&watches, settings)).await
}

fn admit(watches: &Watches, mut new: NewWatch) -> Result<Settings> {
    let (list, given): (_, &Path) = (&watches.list, new.dir.as_ref());
    check_absolute(given)?;
    if new.two_way && !fs::exists(given) && list.all().iter().all(|known| known.dir != new.dir) {
        check_place(watches.local.home.path(), given)?;
        // Only the last folder is made, since a missing one above it may be an unplugged drive.
        _ = fs::create_dir(given);
    }
    let dir = fs::canonicalize(given).and_then(|dir| fs::read_dir(&dir).map(|_| dir));
    let dir =
        dir.map_err(|error| Error::from(error).during(format_args!("cannot watch {}", new.dir)))?;
    if dir != inbox(&watches.local) {
        check_place(watches.local.home.path(), &dir)?;
    }
    new.dir = dir.as_path().into();
    let keep = new.keep.as_deref().map(keep::parse).transpose()?;
    let known = list.all().into_iter().find(|known| known.dir == new.dir);
    let mut settings =
        known.as_ref().map_or_else(|| Settings::new(&new), |known| known.changed(&new))?;
    check_nesting(list, &settings)?;
    let placed = watches.local.replica.edit_blocking(|editor| {
        let view = editor.view();
        settings.path = change::absolute(&view, &settings.path)?;
        if let Some(known) = &known {
            let now = top::path(&view, known)?;
            if new.path.is_some() && now != settings.path {
                let message = format!(
                    "{} is backed up as {now}; `packmule watch remove` it first",
                    known.dir
                );
                return Err(Error::new(ErrorKind::Exists, message));
            }
            settings.path = now;
        }
        check_overlap(list, &settings, |watch| top::path(&view, watch))?;
        let there = view.resolve(settings.path.as_bytes(), When::Now).ok();
        let (is_there, only_follows) = (there.is_some(), new.acl.is_none() && keep.is_none());
        match (check_top(&view, &settings.path), there.filter(|it| it.is_folder())) {
            (Err(error), Some(top))
                if error.kind == ErrorKind::Denied
                    && settings.two_way
                    && only_follows
                    && !top.nodes().is_empty() =>
            {
                settings.anchor = Some(Anchor::of(&view, &top, settings.anchor.as_ref())?);
                return Ok(());
            }
            (checked, _) => checked?,
        }
        // A deleted folder comes back empty, which must not pass for the deletion of its files.
        if settings.two_way && !is_there {
            two_way::forget(&settings.index_path(watches.local.home.path()))?;
        }
        let acl = if is_there { &new.acl } else { &settings.acl };
        let own = top::follow(&view, &settings)?;
        let make = if known.is_some() { change::mkdir_accepting } else { change::mkdir };
        make(editor, &settings.path, acl.as_deref())?;
        // A new ACL can change which of two folders has the name, so the path is the second choice.
        let top = own.map_or_else(|| editor.make_folders(settings.path.as_bytes()), Ok)?;
        settings.anchor = Some(Anchor::of(&editor.view(), &top, settings.anchor.as_ref())?);
        Ok(keep.map_or(Ok(()), |keep| editor.set_keep(&top, keep))?)
    });
    match placed {
        // It waits, paused, for the device to meet its team.
        Err(error) if error.kind == ErrorKind::NotYet && keep.is_none() && new.acl.is_none() => {
            check_overlap(list, &settings, |watch| Ok(watch.path.clone()))?
        }
        placed => placed?,
    }
    list.put(settings.clone())?;
    Ok(settings)
}

/// Ends the watch that has `dir` as its folder or as its path in the tree.
pub(crate) async fn remove(watches: Arc<Watches>, dir: RawPath) -> Result<Watch> {
    let (_changing, shared) = (watches.changing.lock().await, watches.clone());
    let settings = blocking(move || {
        let replica = &shared.local.replica;
        let local = fs::canonicalize(&dir).map_or_else(|_| dir.clone(), |dir| dir.as_path().into());
        let (all, path) =
            (shared.list.all(), replica.read_blocking(|view| change::absolute(view, &dir)).ok());
        let place = |known| replica.read_blocking(|view| top::path(view, known)).ok();
        let by_path = || all.iter().find(|known| path.is_some() && place(known) == path);
        let same =
            |known: &&Settings| [&local, &dir].iter().any(|dir| dir.names().eq(known.dir.names()));
        let settings = all.iter().find(same).or_else(by_path).ok_or_else(|| {
            Error::new(
                ErrorKind::NotFound,
                format!("{dir} is not watched; see `packmule watch list`"),
            )
        })?;
        shared.list.remove(&settings.dir)?;
        Ok(settings.clone())
    })
    .await?;
    let watch = watches.end(&settings.dir).await;
    let index = settings.index_path(watches.local.home.path());
    let (shared, last) =
        (watches.clone(), watch.as_ref().map_or(settings, |watch| watch.current()));
    let clear = blocking(move || {
        Db::remove(&index)?;
        let top = shared.local.replica.read_blocking(|view| top::follow(view, &last))?;
        top.map_or(Ok(()), |top| two_way::follow(&shared, &top, false))
    });
    clear.await.unwrap_or_else(|error| tracing::warn!("cannot clear up after a watch: {error}"));
    match watch {
        Some(watch) => watches.describe_one(watch).await,
        None => Ok(Watch::default()),
    }
}

fn check_absolute(dir: &Path) -> Result<()> {
    let partial = || {
        Error::invalid(format!(
            "cannot watch {}; give its whole path, from / down",
            RawPath::from(dir)
        ))
    };
    dir.is_absolute().then_some(()).ok_or_else(partial)
}

fn check_place(home: &Path, dir: &Path) -> Result<()> {
    let shown = RawPath::from(dir);
    if dir.starts_with(home) {
        Err(Error::invalid(format!(
            "{shown} is part of the agent's home folder, and cannot be watched; `packmule run --backup-inbox` backs up the inbox"
        )))
    } else if fs::is_file(dir) {
        Err(Error::new(
            ErrorKind::NotAFolder,
            format!("{shown} is not a folder; watch the one that it is in"),
        ))
    } else {
        Ok(())
    }
}

fn check_top(view: &View, path: &RawPath) -> Result<()> {
    if path.name().is_empty() {
        return Err(Error::invalid("a watched folder cannot be / itself; give a PATH below it"));
    }
    access::check_writable(view, path)
}

/// Two two-way watches must not write to the same local folder.
fn check_nesting(list: &List, new: &Settings) -> Result<()> {
    let nests = |other: &Settings| {
        new.two_way
            && other.two_way
            && other.dir != new.dir
            && new.dir.below(&other.dir).or(other.dir.below(&new.dir)).is_some()
    };
    list.all().into_iter().find(nests).map_or(Ok(()), |other| {
        let message = format!(
            "{} is synced both ways already, and one of it and {} is inside the other; choose a folder beside it",
            other.dir, new.dir
        );
        Err(Error::new(ErrorKind::Exists, message))
    })
}

/// Two watches of one device must not write to the same place.
fn check_overlap(
    list: &List,
    new: &Settings,
    place: impl Fn(&Settings) -> Result<RawPath>,
) -> Result<()> {
    let ours = place(new)?;
    for other in list.all().iter().filter(|other| other.dir != new.dir) {
        let theirs = place(other)?;
        if ours.below(&theirs).or(theirs.below(&ours)).is_some() {
            let message = format!(
                "{} is backed up as {}, so {} cannot be as {}; give it another PATH with `packmule watch add DIR PATH`",
                other.dir, other.path, new.dir, new.path
            );
            return Err(Error::new(ErrorKind::Exists, message));
        }
    }
    Ok(())
}
