//! When to read a changed file: once it stops changing, or at intervals if it never does.

use std::{collections::HashMap, path::Path, time::Duration};

use packmule_bundle::Hash;
use packmule_env::{
    fs::{self, File, FileExt, Metadata},
    time::Instant,
};

use super::{
    hints::Hint,
    source::{self, ReadMode},
};
use crate::{
    api::RawPath,
    local_file::{self, REST, is_recent, sqlite},
};

/// The longer wait for a file that its writer still has open, and may soon write to again.
const REST_WHILE_OPEN: Duration = Duration::from_millis(1500);
/// The least and most time between versions of a file that keeps changing. Between these it is a
/// tenth of the time that the file has been changing.
const INTERVAL: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(300));
/// Rate limit for a file's versions: a burst of this many, refilled at one in this time. Once that
/// is used up, the gap between versions is a tenth of the time since then, up to the same time.
const ALLOWANCE: (u32, Duration) = (20, Duration::from_secs(120));
const MAX_FILES: usize = 4096;

/// The files that have changed lately.
#[derive(Default)]
pub(super) struct ReadSchedule(HashMap<RawPath, Busy>);

struct Busy {
    began: Instant,
    seen: Instant,
    stored: Instant,
    /// How much of its allowance was used when it was last stored.
    used: Duration,
    /// Since when all of its allowance has been used.
    exhausted_since: Option<Instant>,
    samples: Option<Samples>,
    /// Whether a whole interval has passed without a consistent read.
    overdue: bool,
}

/// What has been seen of a file in the current interval.
struct Samples {
    since: Instant,
    /// Its inode, its length, and the hash of what came before that.
    end: Option<(u64, u64, Hash)>,
    grew: bool,
    rewritten: bool,
}

impl Samples {
    fn new(since: Instant) -> Self {
        Self { since, end: None, grew: false, rewritten: false }
    }

    fn sample(&mut self, file: &File, now: &Metadata) {
        let tail = |len: u64| {
            let start = len.saturating_sub(4096).max(source::header_len(len));
            let mut bytes = vec![0; (len - start) as usize];
            file.read_exact_at(&mut bytes, start).ok().map(|()| Hash::of(&bytes))
        };
        if let Some((inode, len, hash)) = self.end {
            self.rewritten |= inode != now.ino() || now.len() < len || tail(len) != Some(hash);
            self.grew |= now.len() > len;
        }
        self.end = tail(now.len()).map(|hash| (now.ino(), now.len(), hash));
    }
}

impl ReadSchedule {
    /// When `path` may get its next version, if not now.
    pub(super) fn held_until(&self, path: &RawPath, now: Instant) -> Option<Instant> {
        let busy = self.0.get(path)?;
        let until = busy.stored + ((busy.stored - busy.exhausted_since?) / 10).min(ALLOWANCE.1);
        (until > now).then_some(until)
    }

    /// How the file can be read now, if it can.
    pub(super) fn choose_mode(
        &mut self,
        path: &RawPath,
        local: &Path,
        found: &Metadata,
        hint: Hint,
    ) -> Option<ReadMode> {
        let rests =
            !is_recent(found, if hint.closed == Some(false) { REST_WHILE_OPEN } else { REST });
        if rests && self.0.get(path).is_none_or(|busy| busy.samples.is_none()) {
            return Some(ReadMode::AtRest);
        }
        // The read reports a file that does not open, and it handles a busy database by itself.
        let Some(file) = local_file::open(local).ok().filter(|file| !sqlite::is_database(file))
        else {
            return Some(ReadMode::AtRest);
        };
        let now = Instant::now();
        let Some(busy) = self.busy(path, now) else { return rests.then_some(ReadMode::AtRest) };
        let samples = busy.samples.get_or_insert(Samples::new(now));
        samples.sample(&file, found);
        let due = now - samples.since >= ((now - busy.began) / 10).clamp(INTERVAL.0, INTERVAL.1);
        let growing = samples.grew && !samples.rewritten;
        let is_closed = || match fs::Watcher::TELLS_OF_CLOSING {
            true => hint.closed == Some(true),
            false => fs::has_writer(&file).is_ok_and(|has| !has),
        };
        if due && growing {
            *samples = Samples::new(now);
            busy.overdue = true;
            return Some(ReadMode::Growing);
        } else if due && !rests && is_closed() {
            // The next write may spoil the read, so this is tried at every check.
            return Some(ReadMode::Closed);
        }
        busy.overdue |= due;
        // Sample afresh: a truncated log may have only grown since.
        if due && samples.rewritten && now - samples.since >= 2 * INTERVAL.0 {
            *samples = Samples::new(now);
        }
        rests.then_some(ReadMode::AtRest)
    }

    pub(super) fn is_overdue(&self, path: &RawPath) -> bool {
        self.0.get(path).is_some_and(|busy| busy.overdue)
    }

    /// It changed while it was read.
    pub(super) fn torn(&mut self, path: &RawPath, now: Instant) {
        if let Some(busy) = self.busy(path, now) {
            let since = busy.samples.get_or_insert(Samples::new(now)).since;
            busy.overdue |= now - since >= INTERVAL.0;
        }
    }

    pub(super) fn stored(&mut self, path: &RawPath, now: Instant) {
        if let Some(busy) = self.busy(path, now) {
            let (all, used) = (
                ALLOWANCE.1 * ALLOWANCE.0,
                busy.used.saturating_sub(now - busy.stored) + ALLOWANCE.1,
            );
            busy.exhausted_since =
                (used > all - ALLOWANCE.1).then(|| busy.exhausted_since.unwrap_or(now));
            (busy.used, busy.stored) = (used.min(all), now);
            (busy.samples, busy.overdue) = (None, false);
        }
    }

    fn busy(&mut self, path: &RawPath, now: Instant) -> Option<&mut Busy> {
        let is_over = |busy: &Busy| now - busy.seen > INTERVAL.1 + INTERVAL.1 / 5;
        if self.0.get(path).is_none_or(is_over) {
            self.0.remove(path);
            if self.0.len() >= MAX_FILES {
                let rank = |busy: &Busy| {
                    (!is_over(busy), busy.overdue, busy.used, std::cmp::Reverse(busy.began))
                };
                let mut ranks: Vec<_> = self.0.values().map(rank).collect();
                let middle = *ranks.select_nth_unstable(MAX_FILES / 2).1;
                self.0.retain(|_, busy| rank(busy) > middle);
            }
            let busy = Busy {
                began: now,
                seen: now,
                used: Duration::ZERO,
                exhausted_since: None,
                stored: now,
                samples: None,
                overdue: false,
            };
            self.0.insert(path.clone(), busy);
        }
        let busy = self.0.get_mut(path)?;
        busy.seen = now;
        Some(busy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_changes_every_second_for_a_day_gets_few_versions_and_no_long_gap() {
        let (mut schedule, path, start) =
            (ReadSchedule::default(), RawPath::from("log"), Instant::now());
        let mut stored = Vec::new();
        for second in 0..86_400 {
            let now = start + Duration::from_secs(second);
            if schedule.held_until(&path, now).is_none() {
                schedule.stored(&path, now);
                stored.push(second);
            }
            schedule.stored(&format!("photo {second}").into(), now);
        }
        assert_eq!(stored[..20], Vec::from_iter(0..20));
        assert!(stored.len() < 850 && stored.windows(2).all(|pair| pair[1] - pair[0] <= 120));
        assert!(schedule.0.len() <= MAX_FILES);
    }

    #[test]
    fn someone_who_saves_twice_every_five_minutes_never_waits() {
        let (mut schedule, path, start) =
            (ReadSchedule::default(), RawPath::from("report"), Instant::now());
        for second in (0..86_400).filter(|second| second % 300 < 2) {
            let now = start + Duration::from_secs(second);
            assert_eq!(schedule.held_until(&path, now), None);
            schedule.stored(&path, now);
        }
    }
}
