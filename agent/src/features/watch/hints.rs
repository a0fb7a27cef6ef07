//! The paths that a watch should check, and when. If there are too many, a full scan replaces them.

use std::{collections::BTreeMap, sync::Mutex, time::Duration};

use packmule_env::time::Instant;
use tokio::sync::Notify;

use crate::{api::RawPath, local_file::REST, state::tasks::lock};

/// The wait after an event. It is longer than [`REST`] because file times lag the clock by a tick.
pub(super) const SETTLE: Duration = REST.saturating_add(Duration::from_millis(20));
/// Further events delay the check of a path by at most this.
const MAX_DELAY: Duration = Duration::from_secs(2);
const LIMIT: usize = 16_384;

/// What is known of a path that needs checking.
#[derive(Clone, Copy, Default)]
pub(super) struct Hint {
    /// It was created, removed or moved, so all that is under it needs checking too.
    pub(super) deep: bool,
    /// It was written to, so it is read even if its fingerprint is the same.
    pub(super) written: bool,
    /// Whether its latest writer has closed it, if that is known.
    pub(super) closed: Option<bool>,
}

struct Waiting {
    hint: Hint,
    due: Instant,
    latest: Instant,
}

#[derive(Default)]
pub(super) struct Hints {
    state: Mutex<State>,
    pub(super) wake: Notify,
}

#[derive(Default)]
struct State {
    /// By path below the watched folder.
    waiting: BTreeMap<RawPath, Waiting>,
    /// Nothing is due before this.
    due: Option<Instant>,
}

impl Hints {
    /// Something has just happened to `path`.
    pub(super) fn event(&self, path: RawPath, hint: Hint) {
        let now = Instant::now();
        let latest = now + if hint.deep { SETTLE } else { MAX_DELAY };
        self.add(path, hint, true, now + SETTLE, latest);
    }

    /// Has `path` looked at again by `due`.
    pub(super) fn again(&self, path: RawPath, hint: Hint, due: Instant) {
        self.add(path, hint, false, due, due);
    }

    /// Has everything looked at.
    pub(super) fn scan(&self) {
        self.event(RawPath::default(), Hint { deep: true, ..Hint::default() });
    }

    fn add(&self, mut path: RawPath, mut hint: Hint, newest: bool, due: Instant, latest: Instant) {
        let mut state = lock(&self.state);
        let (mut due, mut latest) = (due, latest);
        if state.waiting.len() >= LIMIT && !state.waiting.contains_key(&path) {
            (path, hint, due) = (
                RawPath::default(),
                Hint { deep: true, ..Hint::default() },
                Instant::now() + SETTLE,
            );
            latest = due;
        }
        let waiting = state.waiting.entry(path).or_insert(Waiting { hint, due, latest });
        let known = &mut waiting.hint;
        (known.deep, known.written) = (known.deep | hint.deep, known.written | hint.written);
        known.closed =
            if newest { hint.closed.or(known.closed) } else { known.closed.or(hint.closed) };
        waiting.latest = waiting.latest.min(latest);
        waiting.due = waiting.latest.min(if newest { due } else { waiting.due });
        let due = waiting.due;
        if state.due.is_none_or(|known| due < known) {
            state.due = Some(due);
            self.wake.notify_one();
        }
    }

    pub(super) fn due(&self) -> Option<Instant> {
        lock(&self.state).due
    }

    /// The hint from events for `path` that came after its last hint was taken.
    pub(super) fn newer(&self, path: &RawPath) -> Option<Hint> {
        lock(&self.state).waiting.get(path).map(|waiting| waiting.hint)
    }

    /// Takes the hints that are due at `now`.
    pub(super) fn take(&self, now: Instant) -> BTreeMap<RawPath, Hint> {
        let mut state = lock(&self.state);
        let taken = state.waiting.extract_if(.., |_, waiting| waiting.due <= now);
        let taken = taken.map(|(path, waiting)| (path, waiting.hint)).collect();
        state.due = state.waiting.values().map(|waiting| waiting.due).min();
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_events_becomes_one_scan() {
        let hints = Hints::default();
        (0..3 * LIMIT).for_each(|nth| hints.event(nth.to_string().into(), Hint::default()));
        let taken = hints.take(Instant::now() + MAX_DELAY);
        assert_eq!(taken.len(), LIMIT + 1);
        assert!(taken[&RawPath::default()].deep && hints.due().is_none());
    }
}
