//! The content that programs last read or wrote at each path, which is the base of their next save.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
};

use packmule_agent::api::{Entry, Hash, RawPath};
use packmule_env::sync::lock;

/// At least this many paths are remembered, and at most twice as many.
const MAX_PATHS: usize = 8192;

/// By login and path.
type Digests = HashMap<(String, RawPath), Option<Hash>>;

#[derive(Clone, Default)]
pub(super) struct Seen {
    /// The latest paths, and the ones before them.
    digests: Arc<Mutex<[Digests; 2]>>,
    /// Empty for the device's own user.
    login: String,
}

impl Seen {
    /// What one person has read says nothing of what another has.
    pub(super) fn for_login(&self, name: &str) -> Self {
        Self { digests: self.digests.clone(), login: name.into() }
    }

    pub(super) fn note(&self, file: &Entry) {
        self.set(&file.path, file.digest);
    }

    pub(super) fn set(&self, path: &RawPath, digest: Option<Hash>) {
        let [latest, earlier] = &mut *self.lock();
        if latest.len() >= MAX_PATHS {
            *earlier = std::mem::take(latest);
        }
        latest.insert((self.login.clone(), path.clone()), digest);
    }

    pub(super) fn at(&self, path: &RawPath) -> Option<Hash> {
        let key = (self.login.clone(), path.clone());
        *self.lock().iter().find_map(|paths| paths.get(&key))?
    }

    fn lock(&self) -> MutexGuard<'_, [Digests; 2]> {
        lock(&self.digests)
    }
}
