//! Typed tables over redb, for the directory's index and the agent's own records.
//!
//! All tables share one B-tree and differ in their first key byte, which spares opening a redb
//! table for every row. Keys are postcard too, so their parts must have a fixed length and sort
//! as bytes: ids, bytes and [`Be`].

mod decoded;
mod overflow;
mod pages;
mod pending;
mod simulated;
#[cfg(test)]
mod tests;

use std::{
    io,
    marker::PhantomData,
    ops::Bound,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_env::{
    fs::{self, File},
    machine,
    sync::lock,
    task,
    time::Instant,
};
use redb::{Database, Durability, ReadableDatabase, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use self::{
    decoded::Decoded,
    overflow::Overflow,
    pages::{Pages, Sums},
    pending::{Pending, RawRow, RawScan},
};
use crate::{Error, error::Result};

/// How long opening a database again waits for those who still read it.
const LAST_READERS: Duration = Duration::from_secs(5);
const CHECKING_CACHE: usize = 128 << 10;

type Bytes = &'static [u8];
const ROWS: TableDefinition<Bytes, Bytes> = TableDefinition::new("rows");
const VERSION: Table<(), u8> = Table::new(0);

/// A number that sorts as bytes.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Be(#[serde(with = "postcard::fixint::be")] pub u64);

/// A set of rows with keys `K` and values `V`.
pub struct Table<K, V>(u8, PhantomData<fn(K, V)>);

impl<K: Serialize, V> Table<K, V> {
    /// The table with this number, which no other table of the database may have. 0 is taken.
    pub const fn new(number: u8) -> Self {
        Self(number, PhantomData)
    }

    pub(crate) fn key(&self, parts: &impl Serialize) -> Vec<u8> {
        let mut key = Vec::with_capacity(64);
        key.push(self.0);
        postcard::serialize_with_flavor(parts, Append(key)).expect("keys are plain data")
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::serialize_with_flavor(value, Append(Vec::with_capacity(256)))
        .expect("rows are plain data")
}

/// Has postcard write at the end of a buffer. Its own way to do so is slow for single bytes, which
/// ids are written as.
struct Append(Vec<u8>);

impl postcard::ser_flavors::Flavor for Append {
    type Output = Vec<u8>;

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<Vec<u8>> {
        Ok(self.0)
    }
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| Error::Damaged("a row does not decode".into()))
}

fn failure(error: impl Into<redb::Error>) -> Error {
    match error.into() {
        redb::Error::Io(error)
            if matches!(
                error.kind(),
                io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof
            ) =>
        {
            Error::Damaged(error.to_string())
        }
        redb::Error::Io(error) => Error::Io(error),
        error @ (redb::Error::PreviousIo
        | redb::Error::DatabaseAlreadyOpen
        | redb::Error::DatabaseClosed) => Error::Io(io::Error::other(error.to_string())),
        error => Error::Damaged(error.to_string()),
    }
}

fn open_file(
    sums: &Arc<Sums>,
    overflow: &Arc<Overflow>,
    cache: usize,
    check: bool,
) -> Result<Database> {
    let (mut builder, began) = (Database::builder(), Instant::now());
    builder.set_cache_size(cache).set_check_integrity_on_open(check);
    // The caller holds a lock, and the simulator's one thread cannot wait with it.
    let patience = if machine::current().is_some() { Duration::ZERO } else { LAST_READERS };
    loop {
        match builder.create_with_backend(Pages::open(sums.clone(), overflow.clone())?) {
            Err(redb::DatabaseError::DatabaseAlreadyOpen) if began.elapsed() < patience => {
                task::sleep_blocking(Duration::from_millis(2))
            }
            opened => return opened.map_err(failure),
        }
    }
}

pub(crate) fn remove_if_there(file: &Path) -> io::Result<()> {
    fs::remove_file(file).or_else(|error| if fs::exists(file) { Err(error) } else { Ok(()) })
}

/// redb trusts its pages, so it may panic on a damaged file.
pub(crate) fn guarded<T, E: From<Error>>(work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Error::Damaged("a page cannot be read".into()).into()))
}

/// A database file, which is opened again after an I/O error. On a full disk it can still be opened
/// and read, and only durable writes fail.
pub struct Db {
    path: PathBuf,
    cache: usize,
    open: Mutex<Option<Arc<Open>>>,
}

struct Open {
    database: Database,
    sums: Arc<Sums>,
    overflow: Arc<Overflow>,
}

impl Db {
    /// Opens the database at `path`, or makes it with this `version` of its format, and gives the
    /// version that it has. At most `cache` bytes of it are in memory.
    pub fn open(path: PathBuf, cache: usize, version: u8) -> Result<(Self, u8)> {
        let db = Self { path, cache, open: Mutex::new(None) };
        let sums = db.no_sums();
        if sums.load() {
            *lock(&db.open) = Some(db.open_with(sums, Arc::default(), false)?);
        }
        if let Some(found) = db.write(false, |tx| tx.rows().get(&VERSION, &()))? {
            return Ok((db, found));
        }
        // A failed write goes back to the last durable one, which must have the table and this row.
        db.write_or_overflow(true, |tx| tx.put(&VERSION, &(), &version))?;
        Ok((db, version))
    }

    /// Deletes the database at `path`, if there is one.
    pub fn remove(path: &Path) -> io::Result<()> {
        remove_if_there(path)?;
        remove_if_there(&Sums::file(path))
    }

    fn no_sums(&self) -> Arc<Sums> {
        Arc::new(Sums::new(&self.path, 4 * self.cache as u64))
    }

    fn opened(&self) -> Result<Arc<Open>> {
        let mut open = lock(&self.open);
        if let Some(open) = &*open {
            return Ok(open.clone());
        }
        // redb trusts a file that was closed cleanly, so a flipped bit would pass for a row.
        let (sums, overflow) = (self.no_sums(), Arc::default());
        let is_large = sums.is_large();
        if is_large {
            // The check goes in the order of the keys, which after a boot would cost a seek for
            // every page.
            let path = self.path.clone();
            _ = task::spawn_thread(move || File::open(path)?.read_ahead());
            // The check reads each page once in a pass, which a large cache only slows.
            guarded(|| open_file(&sums, &overflow, CHECKING_CACHE, true).map(drop))?;
        }
        Ok(open.insert(self.open_with(sums, overflow, !is_large)?).clone())
    }

    fn open_with(
        &self,
        sums: Arc<Sums>,
        overflow: Arc<Overflow>,
        check: bool,
    ) -> Result<Arc<Open>> {
        let database = guarded(|| open_file(&sums, &overflow, self.cache, check))?;
        sums.complete();
        // Opening has changed the header, which the saved sums are tied to.
        sums.save(&overflow);
        Ok(Arc::new(Open { database, sums, overflow }))
    }

    fn failed(&self, error: impl Into<redb::Error>) -> Error {
        self.close();
        failure(error)
    }

    /// Has the file opened and checked again at its next use.
    pub(crate) fn close(&self) {
        lock(&self.open).take();
    }

    /// Whether any snapshot is alive.
    pub(crate) fn is_being_read(&self) -> bool {
        lock(&self.open).as_ref().is_some_and(|open| Arc::strong_count(open) > 1)
    }

    /// Keeps later writes in memory, until the database is closed. That discards them.
    pub(crate) fn overflow(&self) -> Result<()> {
        self.opened().map(|open| open.overflow.begin())
    }

    /// How many bytes are in memory only, if writes have stopped going to the disk.
    pub(crate) fn overflowed(&self) -> Option<u64> {
        lock(&self.open).as_ref()?.overflow.size()
    }

    /// The rows as they are now, whatever is written later.
    pub fn snapshot(&self) -> Result<Snapshot> {
        guarded(|| {
            let open = self.opened()?;
            open.sums.check()?;
            let read = open.database.begin_read().map_err(|error| self.failed(error))?;
            let table = read.open_table(ROWS).map_err(|error| self.failed(error))?;
            Ok(Snapshot { table, decoded: Decoded::default(), open })
        })
    }

    /// Reads the rows as they are now.
    pub fn read<T, E: From<Error>>(&self, read: impl FnOnce(Rows) -> Result<T, E>) -> Result<T, E> {
        self.snapshot()?.read(read)
    }

    /// Changes rows, all or none. A change that is not `durable` is visible at once, and reaches
    /// the disk with the next one that is.
    pub fn write<T, E: From<Error>>(
        &self,
        durable: bool,
        change: impl FnOnce(&mut Tx) -> Result<T, E>,
    ) -> Result<T, E> {
        if !durable {
            return self.write_or_overflow(false, change);
        }
        guarded(|| {
            if self.overflowed().is_some() {
                // The disk may have room again.
                self.close();
            }
            let open = self.opened()?;
            let result = open.write(self, Commit::Durable, change)?;
            if open.overflow.size().is_some() {
                self.close();
                return Err(Error::Io(io::ErrorKind::StorageFull.into()).into());
            }
            Ok(result)
        })
    }

    /// As [`write`](Self::write), for rows that can be made again: on a full disk the change
    /// succeeds, and is not durable. Durable changes should be rare here, since each also spares a
    /// large database the check of its whole file after a crash.
    pub(crate) fn write_or_overflow<T, E: From<Error>>(
        &self,
        durable: bool,
        change: impl FnOnce(&mut Tx) -> Result<T, E>,
    ) -> Result<T, E> {
        guarded(|| {
            let open = self.opened()?;
            let commit = match durable {
                false => Commit::Visible,
                true if open.sums.is_large() => Commit::Resumable,
                true => Commit::Durable,
            };
            open.write(self, commit, change)
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Commit {
    Visible,
    Durable,
    /// Durable, with what it takes to open the file without reading all of it: redb's list of free
    /// pages, and the sums. That costs a second sync, and a write of a thousandth of the file.
    Resumable,
}

impl Open {
    fn write<T, E: From<Error>>(
        &self,
        db: &Db,
        commit: Commit,
        change: impl FnOnce(&mut Tx) -> Result<T, E>,
    ) -> Result<T, E> {
        self.sums.check()?;
        let mut write = self.database.begin_write().map_err(|error| db.failed(error))?;
        if commit == Commit::Visible {
            write.set_durability(Durability::None).map_err(failure)?;
        }
        write.set_quick_repair(commit == Commit::Resumable);
        let table = write.open_table(ROWS).map_err(|error| db.failed(error))?;
        let mut tx = Tx { table, pending: Pending::default(), decoded: Decoded::default() };
        let result = change(&mut tx);
        let flushed = if result.is_ok() { tx.pending.flush(&mut tx.table) } else { Ok(()) };
        drop(tx);
        self.sums.check()?;
        let result = result?;
        flushed.inspect_err(|_| db.close())?;
        write.commit().map_err(|error| db.failed(error))?;
        if commit == Commit::Resumable {
            self.sums.save(&self.overflow);
        }
        Ok(result)
    }
}

/// A consistent set of rows to read.
pub struct Snapshot {
    table: redb::ReadOnlyTable<Bytes, Bytes>,
    decoded: Decoded,
    open: Arc<Open>,
}

impl Snapshot {
    /// Its rows.
    pub fn rows(&self) -> Rows<'_> {
        Rows(Source::Snapshot(self))
    }

    /// Fails if a page was damaged, even when `read` took that for a row that is not there.
    pub fn read<T, E: From<Error>>(&self, read: impl FnOnce(Rows) -> Result<T, E>) -> Result<T, E> {
        let result = guarded(|| read(self.rows()));
        self.open.sums.check()?;
        result
    }
}

/// Rows being changed.
pub struct Tx<'t> {
    table: redb::Table<'t, Bytes, Bytes>,
    pending: Pending,
    decoded: Decoded,
}

impl Tx<'_> {
    /// Its rows, with the changes so far.
    pub fn rows(&self) -> Rows<'_> {
        Rows(Source::Tx(self))
    }

    /// Sets a row.
    pub fn put<K: Serialize, V: Serialize>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        value: &V,
    ) -> Result<()> {
        self.set(table, key, Some(value))
    }

    /// Removes a row, if it is there.
    pub fn remove<K: Serialize, V>(&mut self, table: &Table<K, V>, key: &K) -> Result<()> {
        self.change(&table.key(key), None).map(drop)
    }

    /// Sets a row, or removes it if there is no `value`.
    pub fn set<K: Serialize, V: Serialize>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        value: Option<&V>,
    ) -> Result<()> {
        self.change(&table.key(key), value.map(encode).as_deref()).map(drop)
    }

    /// Sets a row unless it holds a greater encoding, which gives the same row in any order.
    pub(crate) fn put_max<K: Serialize, V: Serialize>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        value: &V,
    ) -> Result<()> {
        let (key, value) = (table.key(key), encode(value));
        match self.swap(&key, Some(&value))? {
            Some(old) if old > value => self.swap(&key, Some(&old)).map(drop),
            _ => Ok(()),
        }
    }

    pub(crate) fn swap(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        match self.change(key, value)? {
            Some(pending) => Ok(pending.map(Vec::from)),
            None => Ok(self.table.get(key).map_err(failure)?.map(|old| old.value().to_vec())),
        }
    }

    /// Every change goes through here. It gives the pending one that it replaces.
    fn change(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<Option<Option<Box<[u8]>>>> {
        if self.pending.is_full() {
            self.pending.flush(&mut self.table)?;
        }
        self.decoded.forget(key);
        Ok(self.pending.set(key, value))
    }
}

/// Rows to read, of a [`Snapshot`] or a [`Tx`].
#[derive(Clone, Copy)]
pub struct Rows<'a>(Source<'a>);

#[derive(Clone, Copy)]
enum Source<'a> {
    Snapshot(&'a Snapshot),
    Tx(&'a Tx<'a>),
}

impl<'a> Rows<'a> {
    /// One row.
    pub fn get<K: Serialize, V: DeserializeOwned>(
        self,
        table: &Table<K, V>,
        key: &K,
    ) -> Result<Option<V>> {
        self.raw(&table.key(key), decode)
    }

    /// As [`get`](Self::get), and quick for a row that is read again and again.
    pub(crate) fn shared<K: Serialize, V: DeserializeOwned + Send + Sync + 'static>(
        self,
        table: &Table<K, V>,
        key: &K,
    ) -> Result<Option<Arc<V>>> {
        let decoded = match self.0 {
            Source::Snapshot(snapshot) => &snapshot.decoded,
            Source::Tx(tx) => &tx.decoded,
        };
        decoded.get(table.key(key), |key| self.raw(key, |row| Ok((decode(row)?, row.len()))))
    }

    fn raw<T>(self, key: &[u8], read: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        let row = match self.0 {
            Source::Snapshot(snapshot) => snapshot.table.get(key),
            Source::Tx(tx) => match tx.pending.get(key) {
                Some(row) => return row.map(read).transpose(),
                None => tx.table.get(key),
            },
        };
        row.map_err(failure)?.map(|row| read(row.value())).transpose()
    }

    /// The rows whose keys start with the parts in `prefix`, in order. `()` gives them all.
    pub fn scan<K: Serialize, V>(
        self,
        table: &Table<K, V>,
        prefix: &impl Serialize,
    ) -> Result<Scan<'a, K, V>> {
        self.scan_from(table, prefix, prefix)
    }

    /// The rows whose keys are no greater than `last`, in order.
    pub(crate) fn scan_up_to<K: Serialize, V>(
        self,
        table: &Table<K, V>,
        last: &K,
    ) -> Result<Scan<'a, K, V>> {
        self.range(Bound::Included(&table.key(&())), Bound::Included(&table.key(last)))
    }

    /// As [`scan`](Self::scan), leaving out the keys before `start`.
    pub fn scan_from<K: Serialize, V>(
        self,
        table: &Table<K, V>,
        prefix: &impl Serialize,
        start: &impl Serialize,
    ) -> Result<Scan<'a, K, V>> {
        let (start, mut end) = (table.key(start), table.key(prefix));
        while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
        let end = match end.last_mut() {
            Some(byte) => {
                *byte += 1;
                Bound::Excluded(&end[..])
            }
            None => Bound::Unbounded,
        };
        self.range(Bound::Included(&start), end)
    }

    fn range<K, V>(self, start: Bound<&[u8]>, end: Bound<&[u8]>) -> Result<Scan<'a, K, V>> {
        let bounds = (start, end);
        let (stored, pending) = match self.0 {
            Source::Snapshot(snapshot) => (snapshot.table.range(bounds), None),
            Source::Tx(tx) => (tx.table.range(bounds), Some(&tx.pending)),
        };
        Ok(Scan(RawScan::new(stored.map_err(failure)?, pending, bounds), PhantomData))
    }
}

/// Rows in the order of their keys.
pub struct Scan<'a, K, V>(RawScan<'a>, PhantomData<fn(K, V)>);

impl<K: DeserializeOwned, V: DeserializeOwned> Scan<'_, K, V> {
    fn row(row: Result<RawRow>) -> Result<(K, V)> {
        let row = row?;
        Ok((decode(row.key().get(1..).unwrap_or_default())?, decode(row.value())?))
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned> Iterator for Scan<'_, K, V> {
    type Item = Result<(K, V)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(Self::row)
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned> DoubleEndedIterator for Scan<'_, K, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.next_back().map(Self::row)
    }
}
