//! Locks among the clients of this one server. dav-server keeps them, but never lets one run out.

use std::{
    collections::HashSet,
    time::{Duration, SystemTime},
};

use axum::http::{HeaderValue, StatusCode, request::Parts};
use dav_server::{
    davpath::DavPath,
    ls::{DavLock, DavLockSystem, LsFuture},
    memls::MemLs,
};
use futures_util::FutureExt;
use packmule_agent::api::RawPath;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use tokio::sync::Mutex;

use super::{Refusal, in_tree};

/// The most locks at once, and the most paths that they are asked for.
const MAX_LOCKED: usize = 1024;

pub(super) struct Locks {
    system: Box<MemLs>,
    /// Each path that may be locked, and when that was last asked for.
    paths: Mutex<Vec<(DavPath, SystemTime)>>,
}

impl Default for Locks {
    fn default() -> Self {
        Self { system: MemLs::new(), paths: Mutex::default() }
    }
}

impl Locks {
    /// The locks as a client sees them for whom the folder `root` is at `prefix`.
    pub(super) fn within(&self, root: RawPath, prefix: &str) -> LocksWithin {
        LocksWithin { system: self.system.clone(), root, prefix: prefix.into() }
    }

    /// Drops the locks that have run out, and sees to it that one asked for now will.
    pub(super) async fn prepare(
        &self,
        head: &mut Parts,
        path: &DavPath,
        is_new_lock: bool,
    ) -> Result<(), Refusal> {
        let (mut paths, now) = (self.paths.lock().await, SystemTime::now());
        let (mut kept, mut tokens) = (Vec::new(), HashSet::new());
        for (path, asked) in paths.iter() {
            let mut live = false;
            for lock in self.system.discover(path).await {
                if lock.timeout_at.is_some_and(|end| end <= now) {
                    _ = self.system.unlock(&lock.path, &lock.token).await;
                } else {
                    live = true;
                    tokens.insert(lock.token);
                }
            }
            // The request that asked may still be under way.
            if live || asked.elapsed().is_ok_and(|since| since.as_secs() < 60) {
                kept.push((path.clone(), *asked));
            }
        }
        *paths = kept;
        if head.method == "LOCK" {
            let others = paths.iter().filter(|(other, _)| other != path).count();
            if others >= MAX_LOCKED || is_new_lock && tokens.len() >= MAX_LOCKED {
                let message =
                    format!("there are {MAX_LOCKED} locks, which is the limit; try again later");
                return Err((StatusCode::SERVICE_UNAVAILABLE, message));
            }
            paths.retain(|(other, _)| other != path);
            paths.push((path.clone(), now));
            let finite = |value: &HeaderValue| value.as_bytes().starts_with(b"Second-");
            if !head.headers.get("timeout").is_some_and(finite) {
                head.headers.insert("timeout", HeaderValue::from_static("Second-600"));
            }
        }
        Ok(())
    }
}

/// Logins reach one file by different paths, so locks are kept by its path in the whole tree.
#[derive(Clone, Debug)]
pub(super) struct LocksWithin {
    system: Box<MemLs>,
    root: RawPath,
    prefix: String,
}

impl LocksWithin {
    pub(super) fn in_whole_tree(&self, path: &RawPath) -> DavPath {
        dav_path("", &path.names().fold(self.root.clone(), |path, name| path.join(name)))
    }

    fn inner(&self, path: &DavPath) -> DavPath {
        self.in_whole_tree(&in_tree(path))
    }

    /// A lock on a folder above the root shows as one on the root.
    fn outer(&self, lock: DavLock) -> DavLock {
        let path = in_tree(&lock.path).below(&self.root).unwrap_or_default();
        DavLock { path: Box::new(dav_path(&self.prefix, &path)), ..lock }
    }
}

/// The names have been through this parser before, or are those of a login's folder, which is checked.
fn dav_path(prefix: &str, path: &RawPath) -> DavPath {
    let names = path.names().map(|name| percent_encode(name, NON_ALPHANUMERIC).to_string());
    let url = format!("{prefix}/{}", Vec::from_iter(names).join("/"));
    let mut path = DavPath::new(&url).expect("an encoded path is valid");
    _ = path.set_prefix(prefix);
    path
}

impl DavLockSystem for LocksWithin {
    fn lock(
        &self,
        path: &DavPath,
        principal: Option<&str>,
        owner: Option<&xmltree::Element>,
        timeout: Option<Duration>,
        shared: bool,
        deep: bool,
    ) -> LsFuture<'_, Result<DavLock, DavLock>> {
        let lock = self.system.lock(&self.inner(path), principal, owner, timeout, shared, deep);
        lock.map(|lock| lock.map(|it| self.outer(it)).map_err(|it| self.outer(it))).boxed()
    }

    fn unlock(&self, path: &DavPath, token: &str) -> LsFuture<'_, Result<(), ()>> {
        self.system.unlock(&self.inner(path), token)
    }

    fn refresh(
        &self,
        path: &DavPath,
        token: &str,
        timeout: Option<Duration>,
    ) -> LsFuture<'_, Result<DavLock, ()>> {
        let lock = self.system.refresh(&self.inner(path), token, timeout);
        lock.map(|lock| lock.map(|it| self.outer(it))).boxed()
    }

    fn check(
        &self,
        path: &DavPath,
        principal: Option<&str>,
        ignore_principal: bool,
        deep: bool,
        tokens: &[String],
    ) -> LsFuture<'_, Result<(), DavLock>> {
        let free = self.system.check(&self.inner(path), principal, ignore_principal, deep, tokens);
        free.map(|free| free.map_err(|it| self.outer(it))).boxed()
    }

    fn discover(&self, path: &DavPath) -> LsFuture<'_, Vec<DavLock>> {
        let locks = self.system.discover(&self.inner(path));
        locks.map(|locks| locks.into_iter().map(|it| self.outer(it)).collect()).boxed()
    }

    fn delete(&self, path: &DavPath) -> LsFuture<'_, Result<(), ()>> {
        self.system.delete(&self.inner(path))
    }
}
