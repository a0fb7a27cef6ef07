//! When a standby stops waiting for the workers before it. It needs no shared clock.

use std::time::Duration;

/// How long a worker of the standby's own edge may be out of reach. It covers a restart.
const GRACE: Duration = Duration::from_secs(10);
/// How long a worker in another edge has, unless the deadline is nearer: a mule's round trip.
const FAR: Duration = Duration::from_secs(3 * 86_400);
/// Added to the time limit of a task, for fetching its input and storing its result.
const MARGIN: Duration = Duration::from_secs(60);

/// Where a worker is, as a standby sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Presence {
    /// There is a live path to it.
    InReach,
    /// It belongs here, and has been out of reach for this long.
    Missing(Duration),
    /// It lives in another edge.
    Far,
    /// It has declined the task, has left the team, or has too little battery.
    Unable,
}

/// What a standby knows of a worker that comes before it.
#[derive(Debug, Clone, Copy)]
pub struct Sighting {
    presence: Presence,
    quiet: Duration,
}

impl Sighting {
    /// `quiet` is the time since the worker last reported, or else since the standby learnt of the job.
    pub fn new(presence: Presence, quiet: Duration) -> Self {
        Self { presence, quiet }
    }
}

/// How long the workers of one job may be quiet.
#[derive(Debug, Clone, Copy)]
pub struct Patience {
    in_reach: Duration,
    far: Duration,
}

impl Patience {
    /// For tasks that may each run for `timeout`.
    pub fn new(timeout: Duration, deadline: Option<Duration>) -> Self {
        let in_reach = timeout.saturating_mul(2).saturating_add(MARGIN);
        Self { in_reach, far: deadline.map_or(FAR, |deadline| FAR.min(deadline / 2)).max(in_reach) }
    }
}

/// Whether all the `earlier` workers of a task, in their order, have failed or stayed silent.
pub fn is_standby_needed(earlier: &[Sighting], patience: Patience) -> bool {
    // A worker's turn begins only when that of the one before it has run out.
    let (mut quiet, mut turns) = (Duration::MAX, Duration::ZERO);
    earlier.iter().all(|worker| {
        quiet = quiet.min(worker.quiet);
        let turn = match worker.presence {
            Presence::Unable => return true,
            Presence::Missing(span) => return span >= GRACE,
            Presence::InReach => patience.in_reach,
            Presence::Far => patience.far,
        };
        turns = turns.saturating_add(turn);
        quiet >= turns
    })
}

#[cfg(test)]
mod tests {
    use super::{Presence::*, *};

    fn needed(earlier: &[(Presence, u64)]) -> bool {
        let seen = |&(presence, quiet)| Sighting::new(presence, Duration::from_secs(quiet));
        let patience = Patience::new(Duration::from_secs(20), None);
        is_standby_needed(&Vec::from_iter(earlier.iter().map(seen)), patience)
    }

    #[test]
    fn a_standby_waits_for_a_worker_that_is_slow_far_or_restarting() {
        assert!(!needed(&[(InReach, 99)]) && needed(&[(InReach, 100)]));
        assert!(!needed(&[(Far, 86_400)]) && needed(&[(Far, 3 * 86_400)]));
        assert!(!needed(&[(Missing(GRACE / 2), 500)]) && needed(&[(Missing(GRACE), 0)]));
        assert!(needed(&[]) && needed(&[(Unable, 0)]));
    }

    #[test]
    fn a_second_standby_gives_the_first_its_turn() {
        assert!(!needed(&[(InReach, 150), (InReach, 150)]));
        assert!(needed(&[(InReach, 200), (InReach, 200)]));
        // The first worker reported until it died, so the first standby has only just begun.
        assert!(!needed(&[(Missing(GRACE), 30), (InReach, 5000)]));
    }
}
