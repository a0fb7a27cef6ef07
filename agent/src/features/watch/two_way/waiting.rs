//! The files whose content has not reached this device, and when to try them again.

use std::{collections::BTreeMap, time::Duration};

use packmule_env::time::Instant;

use crate::api::RawPath;

/// The most that are listed. Beyond that, each try compares the whole folder.
const MAX_LISTED: usize = 16_384;
/// The writer of a new version sends it unasked. Fetching it too would move it twice, so that is
/// done only once no bundle has come for this long.
const QUIET: Duration = Duration::from_millis(800);
/// While bundles do come, a file is waited for as long as it takes at this many bytes a second.
const SLOWEST: u64 = 8_000;
/// With no news, they are still tried this often.
const RETRY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(in crate::features::watch) struct Waiting {
    /// Since when each has been waited for.
    listed: BTreeMap<RawPath, Instant>,
    /// Those that the pass under way is trying again.
    retried: BTreeMap<RawPath, Instant>,
    more: u64,
    due: Option<Instant>,
    last_bundle: Option<Instant>,
}

impl Waiting {
    pub(in crate::features::watch) fn count(&self) -> u64 {
        self.listed.len() as u64 + self.more
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.due
    }

    /// More content may be in reach now.
    pub(in crate::features::watch) fn wake(&mut self) {
        self.due = self.due.map(|_| Instant::now());
    }

    /// A bundle has come, or is coming.
    pub(in crate::features::watch) fn note_bundle(&mut self) {
        self.last_bundle = Some(Instant::now());
    }

    /// The paths to try again now. The empty one stands for all.
    pub(super) fn take_due(&mut self) -> Vec<RawPath> {
        if self.due.take_if(|due| *due <= Instant::now()).is_none() {
            return Vec::new();
        }
        self.retried.append(&mut self.listed);
        match std::mem::take(&mut self.more) {
            0 => self.retried.keys().cloned().collect(),
            _ => vec![RawPath::default()],
        }
    }

    pub(super) fn end_pass(&mut self) {
        self.retried.clear();
        self.due.take_if(|_| self.listed.is_empty() && self.more == 0);
    }

    pub(super) fn remove(&mut self, path: &RawPath) {
        self.listed.remove(path);
    }

    pub(super) fn has(&self, path: &RawPath) -> bool {
        self.since(path).is_some()
    }

    fn since(&self, path: &RawPath) -> Option<Instant> {
        self.listed.get(path).or(self.retried.get(path)).copied()
    }

    /// Whether the `size` bytes of `path` may be about to come unasked.
    pub(super) fn may_be_coming(&self, path: &RawPath, size: u64) -> bool {
        let Some(since) = self.since(path) else { return self.listed.len() < MAX_LISTED };
        since.elapsed() < QUIET
            || self.last_bundle.is_some_and(|last| last.elapsed() < QUIET)
                && since.elapsed() < QUIET + Duration::from_secs(size / SLOWEST)
    }

    pub(super) fn add(&mut self, path: &RawPath, is_coming: bool) {
        let now = Instant::now();
        match self.since(path) {
            None if self.listed.len() >= MAX_LISTED => self.more += 1,
            since => _ = self.listed.insert(path.clone(), since.unwrap_or(now)),
        }
        let due = now + if is_coming { QUIET } else { RETRY };
        self.due = Some(self.due.map_or(due, |known| known.min(due)));
    }
}
