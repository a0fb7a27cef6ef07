//! Locks among the clients of this one server. dav-server keeps them, but never lets one run out.

use std::{collections::HashSet, time::SystemTime};

use axum::http::{HeaderValue, StatusCode, request::Parts};
use dav_server::{davpath::DavPath, ls::DavLockSystem, memls::MemLs};
use tokio::sync::Mutex;

use super::Refusal;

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
    pub(super) fn system(&self) -> Box<dyn DavLockSystem> {
        self.system.clone()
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
