//! A second log and index, which start with a checkpoint and may take the place of the first.

use std::{io, path::PathBuf, time::Duration};

use packmule_env::{fs, machine, sync::lock, task, time::Instant};

use super::{Directory, INDEX, wall_clock};
use crate::{
    Changes, Editor, Error, View,
    checkpoint::{compare::Differences, piece::Header, trust},
    db::Db,
    error::Result,
};

/// The log from before a checkpoint, if it had changes that this device could not make again.
const OLD_LOG: &str = "log.before-checkpoint";
/// How long reads and writes are held up, for the reads under way to end.
const LAST_READERS: Duration = Duration::from_secs(2);
/// Entries are copied this many bytes at a time.
const BATCH: usize = 4 << 20;

/// A folder that is removed when this is dropped.
pub(super) struct Scratch(pub(super) PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.0);
    }
}

pub(super) struct Draft {
    directory: Directory,
    /// How far the first log has been copied.
    copied: u64,
    folder: Scratch,
}

fn full() -> Error {
    Error::Io(io::ErrorKind::StorageFull.into())
}

impl Draft {
    /// Makes `folder` anew, if its disk has room for a checkpoint of `bytes` and its index.
    pub(super) fn clear(of: &Directory, folder: PathBuf, bytes: u64) -> Result<Scratch> {
        _ = fs::remove_dir_all(&folder);
        if of.log.room() < (8 << 20) + 6 * bytes {
            return Err(full());
        }
        fs::create_dir(&folder)?;
        Ok(Scratch(folder))
    }

    /// Indexes the log in `folder`. `None` if that is not a sound checkpoint.
    pub(super) fn open(of: &Directory, folder: Scratch) -> Result<Option<Self>> {
        let mut directory = Directory::load(&folder.0, of.identity(), of.supported)?;
        directory.is_draft = true;
        match directory.write(|writer| Ok::<_, Error>(writer.state.frontier.base.is_some())) {
            Ok(true) => Ok(Some(Self { directory, copied: 0, folder })),
            Ok(false) | Err(Error::Format(_) | Error::Invalid(_)) => Ok(None),
            Err(error) => Err(draft_failed(error)),
        }
    }

    /// Whether the replica with `view` can take it unchecked. It must have followed nothing yet.
    pub(super) fn is_trusted_by(&self, view: &View, header: &Header) -> Result<bool> {
        self.directory.read(|draft| trust::is_trusted(view, draft, header))
    }

    /// Takes in the entries of `view` that the checkpoint does not cover. Those that build on a
    /// damaged one are kept as they are in any log.
    pub(super) fn follow(&mut self, view: &View) -> Result<()> {
        self.copied = self.copied.max(view.base().map_or(0, |base| base.end));
        let end = view.state.frontier.indexed;
        while self.copied < end {
            let (mut entries, start) = (Vec::new(), self.copied);
            while self.copied < end.min(start + BATCH as u64) {
                let next = view.log.next(self.copied)?.filter(|(_, place)| place.end() <= end);
                self.copied = next.as_ref().map_or(end, |(_, place)| place.end());
                entries.extend(next.map(|(entry, _)| entry));
            }
            let copy = self.directory.write(|writer| {
                entries.iter().try_for_each(|entry| writer.receive_or_strand(entry, None))?;
                writer.free_stranded()?;
                writer.update_roster()?;
                writer.fold()
            });
            copy.map_err(draft_failed)?;
        }
        // An entry that was damaged on the disk since it was indexed would be left out.
        match self.directory.read(|draft| draft.has_all(&view.heads())).map_err(draft_failed)? {
            false if self.covers_base_of(view)? => {
                Err(Error::Damaged("an entry has changed".into()))
            }
            _ => Ok(()),
        }
    }

    fn covers_base_of(&self, view: &View) -> Result<bool> {
        let tips = view.base().into_iter().flat_map(|base| base.cut.dots());
        let tips = tips.filter(|dot| dot.lamport > 0).map(|dot| view.entry_at(dot));
        let tips = tips.collect::<Result<Vec<_>>>()?;
        self.directory.read(|draft| draft.has_all(&tips)).map_err(draft_failed)
    }

    pub(super) fn differences(&mut self, view: &View) -> Result<Differences> {
        self.follow(view)?;
        self.directory.read(|draft| Differences::between(view, draft))
    }
}

/// Damage to a draft is no reason to build the real index again.
fn draft_failed(error: Error) -> Error {
    match error {
        Error::Damaged(why) => Error::Io(io::Error::other(why)),
        error => error,
    }
}

impl Directory {
    /// Puts `draft` in the place of the log and the index. A crash leaves one log or the other.
    pub(super) fn adopt(&self, mut draft: Draft) -> Result<()> {
        let mut unsynced = lock(&self.writing);
        if unsynced.doubtful {
            lock(&self.current).1 = None;
            self.recover(&mut unsynced)?;
        }
        let (state, snapshot) = lock(&self.current).clone();
        let snapshot = snapshot.ok_or_else(full)?;
        let is_all = snapshot.read(|rows| {
            let old = View { rows, state: &state, log: &self.log, keyring: &self.keyring };
            draft.follow(&old)?;
            draft.directory.replace_identity((*state.identity).clone());
            let is_covered = draft.covers_base_of(&old)?;
            draft.directory.write(|writer| {
                let mut editor = Editor::new(writer, wall_clock());
                let is_all = editor.carry_over(&old)? && is_covered;
                editor.finish().map(|()| is_all)
            })
        })?;
        let Draft { directory, folder, .. } = draft;
        if directory.index_in_memory().is_some() {
            return Err(full());
        }
        // Without this, closing the index could lose what it has and the log has not.
        directory.db.write(true, |_| Ok::<_, Error>(()))?;
        drop((directory, snapshot));
        state.identity.save_for_checkpoints(&self.home)?;

        (unsynced.doubtful, lock(&self.current).1) = (true, None);
        self.wait_for_readers()?;
        self.db.close();
        let log = self.home.join("log");
        if !is_all {
            tracing::warn!("{OLD_LOG} in the home folder has changes that a checkpoint left out");
            fs::copy(&log, self.home.join(OLD_LOG))?;
            fs::sync(self.home.join(OLD_LOG))?;
        }
        // The old index must never meet the new log, nor the new index the old log.
        Db::remove(&self.home.join(INDEX))?;
        fs::sync(&self.home)?;
        self.log.replace(&self.home, &folder.0.join("log"))?;
        fs::rename(folder.0.join(INDEX), self.home.join(INDEX))?;
        self.recover(&mut unsynced)?;
        lock(&self.changes).merge(&Changes::all());
        let (was, is) = (state.frontier.indexed, lock(&self.current).0.frontier.indexed);
        tracing::info!("the log now starts with a checkpoint, and has {is} bytes; it had {was}");
        drop(unsynced);
        self.edit(|editor| editor.introduce())
    }

    fn wait_for_readers(&self) -> Result<()> {
        // The simulator's one thread cannot wait while it holds a lock.
        let patience = if machine::current().is_some() { Duration::ZERO } else { LAST_READERS };
        let began = Instant::now();
        while self.db.is_being_read() {
            if began.elapsed() >= patience {
                return Err(Error::NotYet("a checkpoint waits for a long read to end".into()));
            }
            task::sleep_blocking(Duration::from_millis(2));
        }
        Ok(())
    }
}
