//! Which links are up when. It has no clock and no network: times go in, and changes come out.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use crate::network::{Change, Shape};

/// From one device to another.
pub(super) type Way = (usize, usize);

/// What a link is told to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    Up,
    Down,
    /// Up and down for random times with these means. A `regular` link begins down, and keeps to
    /// exactly these times.
    Flapping {
        up: Duration,
        down: Duration,
        regular: bool,
    },
}

/// A link going up or down.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Flip {
    pub(super) at_s: f64,
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) up: bool,
}

#[derive(Default)]
struct Link {
    shape: Shape,
    up: bool,
    flap: Option<Flap>,
}

struct Flap {
    /// The mean time down, then up.
    means: [Duration; 2],
    next: Duration,
    /// `None` for a regular link.
    random: Option<ChaCha8Rng>,
}

impl Flap {
    fn stay(&mut self, up: bool) {
        let exponential = |random: &mut ChaCha8Rng| -(1.0 - random.random::<f64>()).ln();
        self.next +=
            self.means[usize::from(up)].mul_f64(self.random.as_mut().map_or(1.0, exponential));
    }
}

pub(super) struct Links {
    links: BTreeMap<Way, Link>,
    trace: VecDeque<Flip>,
    seed: u64,
    changed: Vec<Way>,
    pub(super) history: Vec<Flip>,
}

impl Links {
    /// All links are down. `trace` is in order of time.
    pub(super) fn new(trace: &[Flip], seed: u64) -> Self {
        let trace = trace.iter().copied().collect();
        Self { links: BTreeMap::new(), trace, seed, changed: Vec::new(), history: Vec::new() }
    }

    pub(super) fn shape(&mut self, way: Way, shape: Shape) {
        self.links.entry(way).or_default().shape = shape;
        self.changed.push(way);
    }

    pub(super) fn set(&mut self, now: Duration, (from, to): Way, state: State) {
        let (up, flap) = match state {
            State::Up => (true, None),
            State::Down => (false, None),
            State::Flapping { up, down, regular } => {
                // Both ways draw the same numbers, and so flap together.
                let mut random = ChaCha8Rng::seed_from_u64(self.seed);
                random.set_stream((from.min(to) as u64) << 32 | from.max(to) as u64);
                let starts_up = !regular && random.random_bool(up.div_duration_f64(up + down));
                let mut flap =
                    Flap { means: [down, up], next: now, random: (!regular).then_some(random) };
                flap.stay(starts_up);
                (starts_up, Some(flap))
            }
        };
        let link = self.links.entry((from, to)).or_default();
        link.flap = flap;
        if std::mem::replace(&mut link.up, up) != up {
            self.note(Flip { at_s: now.as_secs_f64(), from, to, up });
        }
    }

    fn note(&mut self, flip: Flip) {
        self.changed.push((flip.from, flip.to));
        self.history.push(flip);
    }

    /// What the network must be told so as to be right at `now`.
    pub(super) fn poll(&mut self, now: Duration) -> Vec<Change> {
        let at_s = now.as_secs_f64();
        while let Some(Flip { from, to, up, .. }) =
            self.trace.pop_front_if(|flip| flip.at_s <= at_s)
        {
            self.set(now, (from, to), if up { State::Up } else { State::Down });
        }
        let mut flips = Vec::new();
        for (&(from, to), Link { up, flap, .. }) in &mut self.links {
            while let Some(flap) = flap.as_mut().filter(|flap| flap.next <= now) {
                *up = !*up;
                flap.stay(*up);
                flips.push(Flip { at_s, from, to, up: *up });
            }
        }
        flips.into_iter().for_each(|flip| self.note(flip));
        let change = |(from, to)| {
            let link: &Link = &self.links[&(from, to)];
            Change { from, to, shape: link.up.then_some(link.shape) }
        };
        self.changed.drain(..).map(change).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_link_flaps_both_ways_together_for_its_share_of_the_time_until_it_is_set() {
        let mut links = Links::new(&[], 7);
        for way in [(0, 1), (1, 0)] {
            links.set(
                Duration::ZERO,
                way,
                State::Flapping { up: 30 * SECOND, down: 10 * SECOND, regular: false },
            );
        }
        let (mut up, mut seconds_up) = ([false; 2], 0);
        for second in 0..100_000 {
            for change in links.poll(second * SECOND) {
                up[change.from] = change.shape.is_some();
            }
            assert_eq!(up[0], up[1]);
            seconds_up += u32::from(up[0]);
        }
        assert!((73_000..77_000).contains(&seconds_up), "{seconds_up}");
        links.set(100_000 * SECOND, (0, 1), State::Up);
        links.poll(100_000 * SECOND);
        assert!(links.poll(101_000 * SECOND).iter().all(|change| change.from == 1));
    }

    #[test]
    fn a_regular_link_keeps_to_its_times() {
        let mut links = Links::new(&[], 7);
        let state = State::Flapping { up: 3 * SECOND, down: 17 * SECOND, regular: true };
        links.set(Duration::ZERO, (0, 1), state);
        (0..45).for_each(|second| _ = links.poll(second * SECOND));
        let flips: Vec<_> = links.history.iter().map(|flip| (flip.at_s, flip.up)).collect();
        assert_eq!(flips, [(17.0, true), (20.0, false), (37.0, true), (40.0, false)]);
    }

    #[test]
    fn a_trace_brings_a_link_up_on_time_and_in_its_shape() {
        let mut links = Links::new(&[Flip { at_s: 5.0, from: 0, to: 1, up: true }], 0);
        let shape = Shape { delay: SECOND, ..Shape::default() };
        links.shape((0, 1), shape);
        assert_eq!(links.poll(4 * SECOND)[0].shape, None);
        assert_eq!(links.poll(5 * SECOND)[0].shape, Some(shape));
        assert!(links.poll(6 * SECOND).is_empty());
    }
}
