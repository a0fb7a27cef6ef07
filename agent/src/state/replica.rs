//! This device's copy of the directory, and news of its changes.

mod locking;
mod shares;

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, OnceLock, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use packmule_bundle::DeviceId;
use packmule_directory::{
    Changes, CheckpointId, Directory, Editor, EntryId, Identity, Layout, LogPoint, Record, Roster,
    View, Witnesses,
};
use tokio::sync::{Notify, watch};

use self::shares::Shares;
pub(crate) use self::shares::held_back;
use super::{
    home::Home,
    tasks::{blocking, lock},
};
use crate::api::{Error, ErrorKind, Result};

/// No entries are taken in while more of the index than this waits in memory for room on the disk.
const MAX_IN_MEMORY: u64 = 128 << 20;

/// The directory, for async code and for blocking threads.
#[derive(Clone)]
pub(crate) struct Replica(Arc<Shared>);

struct Shared {
    home: Arc<Home>,
    directory: Directory,
    shares: Shares,
    locked: watch::Sender<bool>,
    changing_lock: Arc<tokio::sync::Mutex<()>>,
    /// The devices whose whole log it has had in this run, with the heads of that log.
    heard_out: Mutex<HashMap<DeviceId, Vec<EntryId>>>,
    /// Is marked as changed when more may be known of what other devices have seen.
    heard: watch::Sender<()>,
    /// The heads just after an entry was written in this run.
    first_written: OnceLock<Vec<EntryId>>,
    /// The size of the last entries that came, if there was no room for them, or else 0.
    refused: AtomicU64,
    subscribers: Mutex<Vec<Weak<Inbox>>>,
    grown: watch::Sender<()>,
    news: watch::Sender<()>,
}

#[derive(Default)]
struct Inbox {
    changes: Mutex<Option<Changes>>,
    wake: Notify,
}

/// Gathers the changes that its owner has not looked at yet, in bounded space.
pub(crate) struct Subscription(Arc<Inbox>);

impl Subscription {
    /// Waits for changes. Nothing is lost if the wait is given up.
    pub(crate) async fn next(&mut self) -> Changes {
        loop {
            if let Some(changes) = self.take() {
                return changes;
            }
            self.0.wake.notified().await;
        }
    }

    /// The changes so far, if there are any.
    pub(crate) fn take(&mut self) -> Option<Changes> {
        lock(&self.0.changes).take()
    }
}

impl Replica {
    pub(crate) fn open(home: Arc<Home>, identity: Identity, share: Option<u64>) -> Result<Self> {
        let directory = Directory::open(home.path(), identity)?;
        Ok(Self(Arc::new(Shared {
            home,
            locked: watch::Sender::new(directory.identity().is_locked()),
            changing_lock: Arc::default(),
            directory,
            shares: Shares::new(share),
            heard_out: Mutex::default(),
            heard: watch::Sender::new(()),
            first_written: OnceLock::new(),
            refused: 0.into(),
            subscribers: Mutex::default(),
            grown: watch::Sender::new(()),
            news: watch::Sender::new(()),
        })))
    }

    /// The team now. This does not block.
    pub(crate) fn roster(&self) -> Arc<Roster> {
        self.0.directory.roster()
    }

    /// The entries that no other has seen. This does not block.
    pub(crate) fn heads(&self) -> Vec<EntryId> {
        self.0.directory.heads()
    }

    /// The checkpoint that the log starts with. This does not block.
    pub(crate) fn checkpoint(&self) -> Option<CheckpointId> {
        self.0.directory.checkpoint()
    }

    /// What changes from now on.
    pub(crate) fn subscribe(&self) -> Subscription {
        let inbox = Arc::default();
        let mut subscribers = lock(&self.0.subscribers);
        subscribers.retain(|subscriber| subscriber.strong_count() > 0);
        subscribers.push(Arc::downgrade(&inbox));
        Subscription(inbox)
    }

    /// Is marked as changed whenever the log grows.
    pub(crate) fn growth(&self) -> watch::Receiver<()> {
        self.0.grown.subscribe()
    }

    /// Like [`Self::growth`], but not for the layouts of new packs or other devices' receipts. A
    /// large write adds those many times a second, and they need not be passed on quickly.
    pub(crate) fn news(&self) -> watch::Receiver<()> {
        self.0.news.subscribe()
    }

    pub(crate) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let replica = self.clone();
        blocking(move || replica.read_blocking(read)).await
    }

    /// Makes changes, all or none. They are durable when this returns.
    pub(crate) async fn edit<T: Send + 'static>(
        &self,
        edit: impl FnOnce(&mut Editor) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let replica = self.clone();
        blocking(move || replica.edit_blocking(edit)).await
    }

    pub(crate) fn read_blocking<T>(&self, read: impl FnOnce(&View) -> Result<T>) -> Result<T> {
        self.watched(self.0.directory.read(read))
    }

    pub(crate) fn edit_blocking<T>(
        &self,
        edit: impl FnOnce(&mut Editor) -> Result<T>,
    ) -> Result<T> {
        self.write(true, |directory| directory.edit(edit))
    }

    /// As [`Self::edit_blocking`], but peers are not told until the log grows again.
    pub(crate) fn edit_untold_blocking<T>(
        &self,
        edit: impl FnOnce(&mut Editor) -> Result<T>,
    ) -> Result<T> {
        self.write_with_room(0, None, |directory| directory.edit(edit))
    }

    /// Publishes the layout of a new pack. Peers are told of it with a delay.
    pub(crate) fn add_first_layout_blocking(&self, layout: Layout) -> Result<()> {
        self.write(false, |directory| {
            Ok(directory.edit(|editor| editor.record(Record::Layout(layout)))?)
        })?;
        self.0.first_written.get_or_init(|| self.heads());
        Ok(())
    }

    /// Takes in entries from another replica, and says how many were new. `None` means that one
    /// came before an entry that it builds on. See [`Directory::ingest`] for `more`.
    pub(crate) fn ingest_blocking(&self, entries: &[Vec<u8>], more: bool) -> Result<Option<usize>> {
        let bytes = entries.iter().map(|entry| entry.len() as u64).sum();
        if bytes > 0 {
            let has_room = self.has_room_for(bytes);
            let before = self.0.refused.swap(if has_room { 0 } else { bytes }, Relaxed);
            if !has_room {
                let full = "the disk is too full to take in the team's changes; free some space";
                if before == 0 {
                    tracing::warn!("{full}");
                }
                return Err(Error::new(ErrorKind::Full, full));
            }
        }
        self.write_with_room(bytes, Some(false), |directory| {
            match directory.ingest(entries, more) {
                Err(packmule_directory::Error::Gap) => Ok(None),
                new => Ok(Some(new?)),
            }
        })
    }

    /// Whether it has refused entries, and still has no room for them.
    pub(crate) fn is_full_blocking(&self) -> bool {
        let refused = self.0.refused.load(Relaxed);
        refused > 0 && !self.has_room_for(refused)
    }

    fn has_room_for(&self, entry_bytes: u64) -> bool {
        self.0.home.has_room_for_entries(entry_bytes)
            && self.0.directory.index_in_memory().is_none_or(|bytes| bytes < MAX_IN_MEMORY)
    }

    /// Once a disk that was full has room, refills the ballast and brings the index up to date.
    /// The caller must hold no view.
    pub(crate) fn take_room_back_blocking(&self) -> Result<()> {
        self.0.home.adjust_ballast(0);
        if self.0.home.note_index_in_memory(self.0.directory.index_in_memory()) {
            self.write(false, |directory| Ok(directory.return_index_to_disk()?))?;
        }
        Ok(())
    }

    /// Says that this replica has all that another has.
    pub(crate) fn caught_up_blocking(&self) -> Result<()> {
        self.write(false, |directory| Ok(directory.caught_up()?))
    }

    /// Says that it has all that `device` had when its log had these `heads`.
    pub(crate) fn note_heard_out(&self, device: DeviceId, heads: &[EntryId]) {
        lock(&self.0.heard_out).insert(device, heads.into());
        self.0.heard.send_replace(());
    }

    /// Whether it has had all that `device` had, at some time since the agent started.
    pub(crate) fn has_heard_out(&self, device: DeviceId) -> bool {
        lock(&self.0.heard_out).contains_key(&device)
    }

    /// What other devices have seen, by their entries and by what they have told it in contacts.
    pub(crate) fn witnesses(&self, view: &View) -> Result<Witnesses> {
        let (mut witnesses, told) = (view.witnesses()?, lock(&self.0.heard_out).clone());
        for (device, heads) in told {
            // The view may be older, and lack a receipt that the device has taken back.
            if view.has_all(&heads)? {
                witnesses.add(device, view.point_of(&heads)?);
            }
        }
        Ok(witnesses)
    }

    /// Is marked as changed when [`Self::witnesses`] may have more to say.
    pub(crate) fn heard(&self) -> watch::Receiver<()> {
        self.0.heard.subscribe()
    }

    /// A point in the log that has an entry of this run, if one is known.
    pub(crate) fn this_run(&self, view: &View) -> Result<Option<LogPoint>> {
        match self.0.first_written.get() {
            Some(heads) if view.has_all(heads)? => Ok(Some(view.point_of(heads)?)),
            _ => Ok(None),
        }
    }

    /// Writes an entry for [`Self::this_run`], unless there is one.
    pub(crate) fn mark_this_run_blocking(&self) -> Result<()> {
        if self.0.first_written.get().is_none() {
            self.edit_blocking(|editor| Ok(editor.confirm()?))?;
            self.0.first_written.get_or_init(|| self.heads());
        }
        Ok(())
    }

    /// See [`Directory::tend_checkpoints`].
    pub(crate) fn tend_checkpoints_blocking(&self, least_dead: Option<u64>) -> Result<()> {
        self.write(true, |directory| Ok(directory.tend_checkpoints(least_dead)?))
    }

    /// Checks the log and its index on the disk. Damage has the agent start again and mend it.
    pub(crate) fn verify_blocking(&self) -> Result<()> {
        self.write(false, |directory| Ok(directory.verify()?))
    }

    fn write<T>(&self, is_news: bool, write: impl FnOnce(&Directory) -> Result<T>) -> Result<T> {
        self.write_with_room(0, Some(is_news), write)
    }

    /// As [`Self::write`], where the log is known to grow by `bytes`. With `None` for `is_news`,
    /// only subscribers hear of it.
    fn write_with_room<T>(
        &self,
        bytes: u64,
        is_news: Option<bool>,
        write: impl FnOnce(&Directory) -> Result<T>,
    ) -> Result<T> {
        self.0.home.adjust_ballast(bytes);
        let result = write(&self.0.directory);
        self.0.home.note_index_in_memory(self.0.directory.index_in_memory());
        let changes = self.0.directory.take_changes();
        if changes.log || changes.tree || changes.team {
            for inbox in lock(&self.0.subscribers).iter().filter_map(Weak::upgrade) {
                lock(&inbox.changes).get_or_insert_default().merge(&changes);
                inbox.wake.notify_one();
            }
            let Some(is_news) = is_news else { return self.watched(result) };
            if is_news || changes.tree || changes.team || changes.packs.is_empty() {
                self.0.news.send_replace(());
            }
            self.0.grown.send_replace(());
            self.0.heard.send_replace(());
        }
        self.watched(result)
    }

    fn watched<T>(&self, result: Result<T>) -> Result<T> {
        if result.as_ref().is_err_and(|error| error.kind == ErrorKind::Damaged)
            && self.0.directory.mark_damaged().is_ok()
        {
            self.0.home.damage.cancel();
        }
        result
    }
}
