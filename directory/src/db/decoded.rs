//! Rows that were read lately, kept as they were decoded.
//!
//! Work on a file reads the rnodes of the folders above it many times over.

use std::{
    any::Any,
    collections::HashMap,
    sync::{Arc, Mutex},
};

use packmule_env::sync::lock;

use crate::error::Result;

/// When the rows take about this many bytes, all are forgotten. Those in use come back at once.
const LIMIT: usize = 256 << 10;
/// What a row takes beyond its encoding, roughly.
const OVERHEAD: usize = 512;

type Row = Option<Arc<dyn Any + Send + Sync>>;

/// It belongs to one snapshot or transaction, so it holds nothing from another state.
#[derive(Default)]
pub(super) struct Decoded(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    rows: HashMap<Vec<u8>, Row>,
    bytes: usize,
}

impl Decoded {
    /// The row at `key`. If it is not kept, `read` gives it with the length of its encoding.
    pub(super) fn get<V: Any + Send + Sync>(
        &self,
        key: Vec<u8>,
        read: impl FnOnce(&[u8]) -> Result<Option<(V, usize)>>,
    ) -> Result<Option<Arc<V>>> {
        let known = lock(&self.0).rows.get(&key).cloned();
        if let Some(Ok(row)) = known.map(|row| row.map(Arc::downcast).transpose()) {
            return Ok(row);
        }
        let (row, len) = read(&key)?.map(|(row, len)| (Arc::new(row), len)).unzip();
        let mut kept = lock(&self.0);
        if kept.bytes > LIMIT {
            kept.rows.clear();
            kept.bytes = 0;
        }
        kept.bytes += OVERHEAD + len.unwrap_or(0);
        kept.rows.insert(key, row.clone().map(|row| row as _));
        Ok(row)
    }

    /// The row at `key` is being changed.
    pub(super) fn forget(&self, key: &[u8]) {
        lock(&self.0).rows.remove(key);
    }
}
