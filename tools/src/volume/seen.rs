//! The content that programs last read or wrote at each path, which is the base of their next save.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use packmule_agent::api::{Entry, Hash, RawPath};

/// At least this many paths are remembered, and at most twice as many.
const MAX_PATHS: usize = 8192;

/// The latest paths, and the ones before them.
#[derive(Default)]
pub(super) struct Seen(Mutex<[HashMap<RawPath, Option<Hash>>; 2]>);

impl Seen {
    pub(super) fn note(&self, file: &Entry) {
        self.set(&file.path, file.digest);
    }

    pub(super) fn set(&self, path: &RawPath, digest: Option<Hash>) {
        let [latest, earlier] = &mut *self.lock();
        if latest.len() >= MAX_PATHS {
            *earlier = std::mem::take(latest);
        }
        latest.insert(path.clone(), digest);
    }

    pub(super) fn at(&self, path: &RawPath) -> Option<Hash> {
        *self.lock().iter().find_map(|paths| paths.get(path))?
    }

    fn lock(&self) -> MutexGuard<'_, [HashMap<RawPath, Option<Hash>>; 2]> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
