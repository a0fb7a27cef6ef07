//! A database's file on a simulated disk. redb's own backend takes only a file of the system.

use std::ops::Bound::{self, Unbounded};

use packmule_env::fs::{File, FileExt, TryLockError};
use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub(super) struct SimulatedBackend(pub(super) File);

impl StorageBackend for SimulatedBackend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_exact_at(out, offset)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_all_at(data, offset)?)
    }

    fn close(&self) -> Result<(), BackendError> {
        Ok(self.0.unlock()?)
    }

    /// When a part cannot be locked, redb locks the whole file.
    fn try_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool, BackendError> {
        if (start, end) != (Unbounded, Unbounded) {
            return Err(BackendError::Unsupported);
        }
        match self.0.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }
}
