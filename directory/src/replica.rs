//! One device's copy of the directory.

mod checkpoints;
mod draft;
mod locking;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::UNIX_EPOCH,
};

use packmule_env::{fs, sync::lock, time};

use self::checkpoints::Checkpoints;
use crate::{
    Changes, Editor, Error, Identity, Level, Roster, View,
    checkpoint::piece::Piece,
    db::{Db, Snapshot, guarded},
    error::Result,
    keys::Keyring,
    log::{Entry, LogFile, Meta},
    tables::{self, FRONTIER},
    writer::{State, Writer},
};

const INDEX: &str = "directory.redb";
/// Left behind when damage is found, so that the next start builds the index again.
const DAMAGED: &str = "directory.damaged";
const CACHE: usize = 8 << 20;
/// The index is synced after this much log or this many commits. A crash costs redoing them.
const SYNC_AFTER: (u64, u32) = (8 << 20, 128);
/// With less free space than this, changes to the index stay in memory, which leaves the rest of
/// the disk to the log.
const LAST_ROOM: u64 = 3 << 20;
/// A transaction needs room for a copy of each page that it changes, and the old pages are freed
/// only by a sync. So when space is short, this much log is taken in at a time and then synced.
const SMALL_STEP: usize = 32 << 10;

/// Milliseconds since 1970 by this device's clock.
pub fn wall_clock() -> i64 {
    match time::wall().duration_since(UNIX_EPOCH) {
        Ok(since) => since.as_millis() as i64,
        Err(before) => -(before.duration().as_millis() as i64),
    }
}

#[derive(Default)]
struct Unsynced {
    bytes: u64,
    commits: u32,
    /// A failed write may have taken the unsynced commits with it.
    doubtful: bool,
    /// The write that is under way has replaced the identity file.
    replaced_identity: bool,
}

/// The log and its index, in a device's home folder. Every method may block on the disk.
pub struct Directory {
    home: PathBuf,
    db: Db,
    log: LogFile,
    keyring: Keyring,
    supported: Level,
    writing: Mutex<Unsynced>,
    /// The state in memory, and the rows that it belongs to. Those are let go after a failure,
    /// since the database cannot be opened again while anyone reads it.
    current: Mutex<(Arc<State>, Option<Arc<Snapshot>>)>,
    changes: Mutex<Changes>,
    /// It is taken before `writing`.
    checkpoints: Mutex<Checkpoints>,
    /// A draft never stores the device's keys.
    is_draft: bool,
}

impl Directory {
    /// Opens the directory of the device `identity`, which was saved in `home`. An index that is
    /// missing, damaged or from another release is built again from the log.
    pub fn open(home: &Path, identity: Identity) -> Result<Self> {
        Self::open_at(home, identity, Level::NEWEST)
    }

    /// As a device that works at no level above `supported`, so that tests can make an older team.
    pub(crate) fn open_at(home: &Path, identity: Identity, supported: Level) -> Result<Self> {
        let identity = Arc::new(identity);
        let opened = match fs::exists(home.join(DAMAGED)) {
            true => Err(Error::Damaged("found in the last run".into())),
            false => guarded(|| Self::start(home, identity.clone(), supported)),
        };
        let Err(Error::Damaged(why)) = opened else { return opened };
        tracing::warn!("building the directory's index again from the log ({why})");
        Db::remove(&home.join(INDEX))?;
        crate::db::remove_if_there(&home.join(DAMAGED))?;
        Self::start(home, identity, supported)
    }

    fn start(home: &Path, identity: Arc<Identity>, supported: Level) -> Result<Self> {
        let directory = Self::load(home, identity, supported)?;
        directory.edit(|editor| editor.introduce())?;
        directory.resume_checkpoints()?;
        Ok(directory)
    }

    fn load(home: &Path, identity: Arc<Identity>, supported: Level) -> Result<Self> {
        let (db, version) = Db::open(home.join(INDEX), CACHE, tables::VERSION)?;
        if version != tables::VERSION {
            return Err(Error::Damaged(format!("its index has version {version}")));
        }
        let log = LogFile::open(home)?;
        let snapshot = db.snapshot()?;
        let state = State::load(identity, snapshot.rows(), &log)?;
        Ok(Self {
            home: home.into(),
            db,
            log,
            keyring: Keyring::default(),
            supported,
            writing: Mutex::new(Unsynced { doubtful: true, ..Unsynced::default() }),
            current: Mutex::new((Arc::new(state), Some(Arc::new(snapshot)))),
            changes: Mutex::default(),
            checkpoints: Mutex::default(),
            is_draft: false,
        })
    }

    /// The team now. This does not touch the disk.
    pub fn roster(&self) -> Arc<Roster> {
        lock(&self.current).0.roster.clone()
    }

    /// As [`View::heads`]. This does not touch the disk.
    pub fn heads(&self) -> Vec<crate::EntryId> {
        lock(&self.current).0.frontier.heads.clone()
    }

    /// As [`View::checkpoint`]. This does not touch the disk.
    pub fn checkpoint(&self) -> Option<crate::CheckpointId> {
        lock(&self.current).0.frontier.base.as_ref().map(|base| base.id)
    }

    /// The bytes of `user`'s entries in the log, with 256 more for the index of each. With `None`,
    /// those of devices that no member has certified. This does not touch the disk.
    pub fn share_of_log(&self, user: Option<packmule_bundle::UserId>) -> u64 {
        let state = lock(&self.current).0.clone();
        let shares = state.frontier.shares.iter();
        let user_of = |device| state.roster.device(device).map(|device| device.user);
        shares.filter(|(device, _)| user_of(**device) == user).map(|(_, bytes)| bytes).sum()
    }

    /// Reads the directory as it is now, whatever is written meanwhile.
    pub fn read<T, E: From<Error>>(
        &self,
        read: impl FnOnce(&View) -> Result<T, E>,
    ) -> Result<T, E> {
        let (state, snapshot) = loop {
            let current = lock(&self.current).clone();
            match current {
                (state, Some(snapshot)) => break (state, snapshot),
                _ => self.write(|_| Ok::<_, Error>(()))?,
            }
        };
        snapshot.read(|rows| {
            read(&View { rows, state: &state, log: &self.log, keyring: &self.keyring })
        })
    }

    /// Makes changes as this device, all or none. They are durable when this returns. A crash before
    /// then may leave the first of several entries.
    pub fn edit<T, E: From<Error>>(
        &self,
        edit: impl FnOnce(&mut Editor) -> Result<T, E>,
    ) -> Result<T, E> {
        self.edit_at(wall_clock(), edit)
    }

    pub(crate) fn edit_at<T, E: From<Error>>(
        &self,
        time: i64,
        edit: impl FnOnce(&mut Editor) -> Result<T, E>,
    ) -> Result<T, E> {
        self.write(|writer| {
            writer.fold()?;
            let mut editor = Editor::new(writer, time);
            editor.keep_up_with_level()?;
            let result = edit(&mut editor)?;
            editor.finish()?;
            Ok(result)
        })
    }

    /// Takes in entries from another replica, each after those it builds on, and returns how many
    /// were new. The entries before a bad one are kept. The pieces of a checkpoint come in the same way.
    ///
    /// With `more` to come, the tree may lag until a call without it, so that a long run of late
    /// entries is put in its place once.
    pub fn ingest(&self, entries: &[Vec<u8>], more: bool) -> Result<usize> {
        let (mut new, mut rest) = (0, entries);
        loop {
            let pieces = rest.iter().take_while(|bytes| Piece::is_one(bytes)).count();
            let count = rest[pieces..].iter().take_while(|bytes| !Piece::is_one(bytes)).count();
            let (run, after) = rest.split_at(pieces + count);
            if pieces > 0 {
                new += self.ingest_pieces(&run[..pieces])?;
            }
            let ingest = || self.ingest_entries(&run[pieces..], more || !after.is_empty());
            new += match ingest() {
                // A checkpoint may have come whole, and not been adopted at once.
                Err(Error::Gap) if lock(&self.current).0.next_piece.is_some() => {
                    self.ingest_pieces(&[])?;
                    ingest()?
                }
                new => new?,
            };
            rest = after;
            if rest.is_empty() {
                return Ok(new);
            }
        }
    }

    fn ingest_entries(&self, entries: &[Vec<u8>], more: bool) -> Result<usize> {
        let step = if self.is_short_of_room() { SMALL_STEP } else { usize::MAX };
        let (mut new, mut start, mut bytes) = (0, 0, 0);
        for (at, entry) in entries.iter().enumerate() {
            if bytes >= step {
                new += self.ingest_at_once(&entries[start..at], true)?;
                (start, bytes) = (at, 0);
            }
            bytes += entry.len();
        }
        Ok(new + self.ingest_at_once(&entries[start..], more)?)
    }

    fn ingest_at_once(&self, entries: &[Vec<u8>], more: bool) -> Result<usize> {
        let decoded: Vec<_> = entries.iter().map(|bytes| Entry::decode(bytes)).collect();
        self.write(|writer| {
            let mut new = Ok(0);
            for entry in decoded {
                match entry.and_then(|entry| writer.receive(&entry, None)) {
                    Ok(fresh) => new = new.map(|count| count + usize::from(fresh)),
                    Err(error @ (Error::Io(_) | Error::Damaged(_))) => return Err(error),
                    Err(refusal) => {
                        new = Err(refusal);
                        break;
                    }
                }
            }
            if !more {
                writer.free_stranded()?;
            }
            writer.update_roster()?;
            if !more || new.is_err() || !writer.must_rewind()? {
                writer.fold()?;
                let mut editor = Editor::new(writer, wall_clock());
                if !more {
                    editor.tend()?;
                }
                editor.finish()?;
            }
            Ok(new)
        })?
    }

    /// Says that this replica now has all that another has. A recovered device then knows which of
    /// its user's decryption keys is current, and forgets the later ones.
    pub fn caught_up(&self) -> Result<()> {
        if lock(&self.current).0.identity.team().is_some() {
            return Ok(());
        }
        self.edit(|editor| editor.finish_recovery())
    }

    /// Reads the index and every entry back from the disk, and fails if any is damaged.
    pub fn verify(&self) -> Result<()> {
        self.close_index()?;
        self.read(|view| {
            (0..view.base().map_or(0, |base| base.pieces))
                .try_for_each(|it| view.piece(it).map(drop))?;
            view.rows.scan(&tables::ENTRIES, &())?.try_for_each(|row| match row?.1 {
                Meta { check: None, place, .. } => self.log.checked_bytes(place).map(drop),
                _ => Ok(()),
            })
        })
    }

    /// How many bytes of the index are in memory only, if its disk has run out of room. Nothing
    /// depends on them, since the log has it all.
    pub fn index_in_memory(&self) -> Option<u64> {
        self.db.overflowed()
    }

    /// Brings the index on the disk up to date, after [`index_in_memory`](Self::index_in_memory).
    pub fn return_index_to_disk(&self) -> Result<()> {
        self.close_index()?;
        self.write(|_| Ok(()))
    }

    fn close_index(&self) -> Result<()> {
        let mut unsynced = lock(&self.writing);
        (unsynced.doubtful, lock(&self.current).1) = (true, None);
        guarded(|| {
            self.db.close();
            Ok(())
        })
    }

    /// Whether a copy of the whole index might not fit. It is several times the size of the log.
    fn is_short_of_room(&self) -> bool {
        let log = lock(&self.current).0.frontier.indexed;
        self.log.room() < (32 << 20) + 8 * log
    }

    /// What has changed since the last call.
    pub fn take_changes(&self) -> Changes {
        std::mem::take(&mut lock(&self.changes))
    }

    /// Has the next [`open`](Self::open) build the index again, after an [`Error::Damaged`].
    pub fn mark_damaged(&self) -> Result<()> {
        Ok(fs::write(self.home.join(DAMAGED), [])?)
    }

    fn write<T, E: From<Error>>(
        &self,
        change: impl FnOnce(&mut Writer) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut unsynced = lock(&self.writing);
        let is_full = self.log.room() < LAST_ROOM;
        if unsynced.doubtful {
            lock(&self.current).1 = None;
            // What does not fit in memory may fit in the pages that it had before the crash.
            let is_recovered =
                is_full && self.db.overflow().and_then(|()| self.recover(&mut unsynced)).is_ok();
            if !is_recovered {
                self.recover(&mut unsynced)?;
            }
        }
        if is_full {
            self.db.overflow()?;
        }
        let state = State::clone(&lock(&self.current).0);
        let end = state.frontier.indexed;
        self.log.check_reaches(end)?;
        self.commit(&mut unsynced, state, change).inspect_err(|_| {
            if unsynced.doubtful {
                lock(&self.current).1 = None;
            }
            // What was refused must not take effect at the next start. But a new identity may have
            // given up keys that only those entries hold.
            if !unsynced.replaced_identity && self.log.len().is_ok_and(|len| len > end) {
                _ = self.log.truncate(end);
            }
        })
    }

    /// Makes the index cover the log file again, after a start or a failed write.
    fn recover(&self, unsynced: &mut Unsynced) -> Result<()> {
        let State { identity, next_piece, .. } = State::clone(&lock(&self.current).0);
        let mut state = State::load(identity, self.db.snapshot()?.rows(), &self.log)?;
        state.next_piece = next_piece;
        self.log.check_reaches(state.frontier.indexed)?;
        // Entries that a killed process wrote may be in memory only, and are about to be relied on.
        self.log.sync()?;
        while !self.commit(unsynced, state, |writer| {
            let done = writer.catch_up(SYNC_AFTER.0)?;
            writer.update_roster()?;
            writer.update_identity(false);
            if done || !writer.must_rewind()? {
                writer.fold()?;
            }
            Ok::<_, Error>(done)
        })? {
            state = State::clone(&lock(&self.current).0);
        }
        unsynced.doubtful = false;
        Ok(self.log.truncate(lock(&self.current).0.frontier.indexed)?)
    }

    fn commit<T, E: From<Error>>(
        &self,
        unsynced: &mut Unsynced,
        state: State,
        change: impl FnOnce(&mut Writer) -> Result<T, E>,
    ) -> Result<T, E> {
        let (start, identity) = (state.frontier.indexed, state.identity.clone());
        let durable = unsynced.bytes >= SYNC_AFTER.0
            || unsynced.commits >= SYNC_AFTER.1
            || self.is_short_of_room();
        let was_doubtful = std::mem::replace(&mut unsynced.doubtful, true);
        unsynced.replaced_identity = false;
        let (result, state, changes) = self.db.write_or_overflow(durable, |tx| {
            let mut writer = Writer {
                tx,
                log: &self.log,
                keyring: &self.keyring,
                supported: self.supported,
                state,
                changes: Changes::default(),
                roster_due: false,
            };
            let result = change(&mut writer).inspect_err(|_| unsynced.doubtful = was_doubtful)?;
            if writer.state.frontier.indexed > start {
                self.log.sync().map_err(Error::from)?;
            }
            if !Arc::ptr_eq(&identity, &writer.state.identity) && !self.is_draft {
                writer.state.identity.save_noting(&self.home, &mut unsynced.replaced_identity)?;
            }
            writer.state.frontier.roster_basis = Some(writer.state.identity.roster_basis());
            writer.tx.put(&FRONTIER, &(), &writer.state.frontier)?;
            Ok::<_, E>((result, writer.state, writer.changes))
        })?;
        if durable {
            (unsynced.bytes, unsynced.commits) = (0, 0);
        }
        unsynced.bytes += state.frontier.indexed - start;
        unsynced.commits += 1;
        let snapshot = Arc::new(self.db.snapshot()?);
        *lock(&self.current) = (Arc::new(state), Some(snapshot));
        unsynced.doubtful = was_doubtful;
        lock(&self.changes).merge(&changes);
        Ok(result)
    }
}
