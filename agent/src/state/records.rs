//! The agent's own database: the queue, gossip and the like.
//!
//! It holds nothing that a file depends on, so a damaged one is thrown away and begun again.

use packmule_env::fs;
use serde::{Serialize, de::DeserializeOwned};
use std::sync::Arc;

use packmule_directory::db::{Db, Rows, Table, Tx};
use packmule_router::Millis;

use super::{
    clock::{Clock, Reading},
    home::Home,
    tasks::blocking,
};
use crate::api::{ErrorKind, Result};

const FILE: &str = "agent.redb";
const DAMAGED: &str = "agent.damaged";
const CACHE: usize = 2 << 20;
const VERSION: u8 = 1;

/// The number of each table, in one place so that no two share one.
pub(crate) mod table {
    pub(super) const CLOCK: u8 = 1;
    pub(super) const POWERED_OFF: u8 = 2;
    pub(crate) const BUNDLES: u8 = 10;
    pub(crate) const ROUTES: u8 = 11;
    pub(crate) const ENCOUNTERS: u8 = 12;
    pub(crate) const EXPIRED: u8 = 13;
    pub(crate) const BEHIND: u8 = 14;
    pub(crate) const REPORTS: u8 = 20;
    pub(crate) const COMPANY: u8 = 21;
    pub(crate) const SHARED: u8 = 22;
    pub(crate) const FORMER: u8 = 40;
    pub(crate) const SCRUB: u8 = 23;
    pub(crate) const SENT: u8 = 60;
    pub(crate) const RECEIVED: u8 = 61;
    pub(crate) const STANDALONE: u8 = 62;
    pub(crate) const PARCEL_RECEIPTS: u8 = 67;
    pub(crate) const JOBS: u8 = 70;
    pub(crate) const HABITS: u8 = 90;
    pub(crate) const UPLINK: u8 = 91;
    pub(crate) const BUCKET_TRASH: u8 = 92;
}

const CLOCK: Table<(), Reading> = Table::new(table::CLOCK);
const POWERED_OFF: Table<(), Millis> = Table::new(table::POWERED_OFF);

/// Every method may block on the disk.
pub(crate) struct Records {
    home: Arc<Home>,
    db: Db,
    /// Saved with every write, so that no time in a record is ever ahead of it.
    pub(crate) clock: Clock,
    /// The time of the last write before this run of the agent.
    pub(crate) stopped: Millis,
    /// When the machine was last switched off. An age from before then is only a lower bound.
    pub(crate) powered_off: Millis,
}

impl Records {
    pub(crate) fn open(home: Arc<Home>) -> Result<Self> {
        let marker = home.path().join(DAMAGED);
        if !fs::exists(&marker) {
            match Self::load(home.clone()) {
                Err(error) if error.kind == ErrorKind::Damaged => {}
                loaded => return loaded,
            }
        }
        tracing::warn!(
            "{FILE} is damaged; starting with an empty queue, which custody fills again"
        );
        _ = Db::remove(&home.path().join(FILE));
        _ = fs::remove_file(marker);
        Self::load(home)
    }

    fn load(home: Arc<Home>) -> Result<Self> {
        let (db, found) = Db::open(home.path().join(FILE), CACHE, VERSION)?;
        if found > VERSION {
            let newer = packmule_bundle::Error::Newer { what: FILE, found, known: VERSION };
            return Err(packmule_directory::Error::from(newer).into());
        }
        let reading = db.read(|rows| rows.get(&CLOCK, &()))?.unwrap_or_default();
        let (clock, stopped) = (Clock::resume(&reading), reading.time());
        let powered_off = match reading.is_from_another_boot() {
            true => stopped,
            false => db.read(|rows| rows.get(&POWERED_OFF, &()))?.unwrap_or(0),
        };
        Ok(Self { home, db, clock, stopped, powered_off })
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(Rows) -> Result<T>) -> Result<T> {
        self.watched(self.db.read(read))
    }

    /// Changes rows, all or none. A change that is not `durable` reaches the disk with the next
    /// one that is.
    pub(crate) fn write<T>(
        &self,
        durable: bool,
        change: impl FnOnce(&mut Tx) -> Result<T>,
    ) -> Result<T> {
        self.watched(self.db.write(durable, |tx| {
            let result = change(tx)?;
            tx.put(&CLOCK, &(), &self.clock.reading())?;
            tx.put(&POWERED_OFF, &(), &self.powered_off)?;
            Ok(result)
        }))
    }

    /// Stores the one row of `table` durably, from async code.
    pub(crate) async fn save<V: Serialize + DeserializeOwned + Send + 'static>(
        self: &Arc<Self>,
        table: &'static Table<(), V>,
        value: V,
    ) -> Result<()>
    where
        Table<(), V>: Sync,
    {
        let records = self.clone();
        blocking(move || records.write(true, |tx| Ok(tx.put(table, &(), &value)?))).await
    }

    fn watched<T>(&self, result: Result<T>) -> Result<T> {
        if result.as_ref().is_err_and(|error| error.kind == ErrorKind::Damaged)
            && fs::write(self.home.path().join(DAMAGED), []).is_ok()
        {
            self.home.damage.cancel();
        }
        result
    }
}
