//! Devices moving about a field: random waypoint, alone or in groups.

use std::{collections::HashMap, f64::consts::TAU, ops::RangeInclusive};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// A position in metres.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Point {
    pub(crate) x: f64,
    pub(crate) y: f64,
}

impl Point {
    pub(crate) fn distance(self, other: Self) -> f64 {
        (self.x - other.x).hypot(self.y - other.y)
    }
}

/// How devices move.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Model {
    /// Each walks to a random point, pauses, and picks another.
    Waypoint,
    /// Reference-point group mobility: each group's centre moves by random waypoint, and its
    /// members wander within `radius` metres of it. Device `i` starts in group `i % groups`. The
    /// first `commuters` devices walk over to a random group after each pause.
    Groups { groups: usize, radius: f64, commuters: usize },
}

/// The field and who moves on it.
#[derive(Clone, Debug)]
pub(crate) struct Field {
    pub(crate) model: Model,
    pub(crate) devices: usize,
    /// The side of the square, in metres.
    pub(crate) side: f64,
    /// In metres a second, above zero.
    pub(crate) speed: RangeInclusive<f64>,
    /// In seconds.
    pub(crate) pause: RangeInclusive<f64>,
}

impl Field {
    /// People on foot, who pause for up to two minutes.
    pub(crate) fn walking(model: Model, devices: usize, side: f64) -> Self {
        Self { model, devices, side, speed: 0.5..=1.5, pause: 0.0..=120.0 }
    }

    fn anywhere(&self, rng: &mut ChaCha8Rng) -> Point {
        Point { x: rng.random::<f64>() * self.side, y: rng.random::<f64>() * self.side }
    }
}

/// One random-waypoint walk.
#[derive(Clone, Copy, Debug, Default)]
struct Walk {
    at: Point,
    to: Point,
    speed: f64,
    pause: f64,
}

impl Walk {
    fn from(at: Point) -> Self {
        Self { at, to: at, ..Self::default() }
    }

    /// Walks and pauses for `seconds`. Says whether it is time for the next waypoint.
    fn advance(&mut self, seconds: f64) -> bool {
        let left = self.at.distance(self.to);
        let stride = self.speed * seconds;
        if left > stride {
            self.at.x += (self.to.x - self.at.x) * stride / left;
            self.at.y += (self.to.y - self.at.y) * stride / left;
            return false;
        }
        self.at = self.to;
        self.pause -= seconds;
        self.pause <= 0.0
    }

    fn head_for(&mut self, to: Point, field: &Field, rng: &mut ChaCha8Rng) {
        self.to = to;
        self.speed = rng.random_range(field.speed.clone());
        self.pause = rng.random_range(field.pause.clone());
    }
}

/// The devices' positions over time. The same field and seed give the same movement.
pub(crate) struct Mobility {
    field: Field,
    rng: ChaCha8Rng,
    centres: Vec<Walk>,
    /// Each device's group, and its walk relative to that group's centre.
    members: Vec<(usize, Walk)>,
}

impl Mobility {
    pub(crate) fn new(field: Field, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        // Walking alone is being a group of one.
        let (groups, radius) = match field.model {
            Model::Waypoint => (field.devices, 0.0),
            Model::Groups { groups, radius, .. } => (groups.max(1), radius),
        };
        let centres = (0..groups).map(|_| Walk::from(field.anywhere(&mut rng))).collect();
        let members = (0..field.devices)
            .map(|i| (i % groups, Walk::from(within(radius, &mut rng))))
            .collect();
        Self { field, rng, centres, members }
    }

    /// Moves everybody on. Waypoints change between steps, so keep steps short beside a walk.
    pub(crate) fn step(&mut self, seconds: f64) {
        let Self { field, rng, centres, members } = self;
        for centre in centres.iter_mut() {
            if centre.advance(seconds) {
                centre.head_for(field.anywhere(rng), field, rng);
            }
        }
        let Model::Groups { radius, commuters, .. } = field.model else { return };
        for (device, (group, walk)) in members.iter_mut().enumerate() {
            if !walk.advance(seconds) {
                continue;
            }
            if device < commuters {
                let next = rng.random_range(0..centres.len());
                walk.at.x += centres[*group].at.x - centres[next].at.x;
                walk.at.y += centres[*group].at.y - centres[next].at.y;
                *group = next;
            }
            walk.head_for(within(radius, rng), field, rng);
        }
    }

    /// Where each device is.
    pub(crate) fn positions(&self) -> Vec<Point> {
        let place = |centre: f64, offset: f64| (centre + offset).clamp(0.0, self.field.side);
        let position = |(group, walk): &(usize, Walk)| {
            let centre = self.centres[*group].at;
            Point { x: place(centre.x, walk.at.x), y: place(centre.y, walk.at.y) }
        };
        self.members.iter().map(position).collect()
    }

    /// The pairs within `range` metres of each other, the lower index first, in order.
    pub(crate) fn links(&self, range: f64) -> Vec<(usize, usize)> {
        let positions = self.positions();
        let mut cells: HashMap<(i64, i64), Vec<usize>> = HashMap::new();
        let mut links = Vec::new();
        for (device, &at) in positions.iter().enumerate() {
            let (column, row) = ((at.x / range) as i64, (at.y / range) as i64);
            let around = (-1..=1).flat_map(|x| {
                (-1..=1).map(move |y| (column.saturating_add(x), row.saturating_add(y)))
            });
            let near = around.filter_map(|cell| cells.get(&cell)).flatten();
            links.extend(
                near.filter(|&&other| positions[other].distance(at) <= range)
                    .map(|&other| (other, device)),
            );
            cells.entry((column, row)).or_default().push(device);
        }
        links.sort_unstable();
        links
    }
}

/// A point spread evenly over the disc around the origin.
fn within(radius: f64, rng: &mut ChaCha8Rng) -> Point {
    let (distance, angle) = (radius * rng.random::<f64>().sqrt(), TAU * rng.random::<f64>());
    Point { x: distance * angle.cos(), y: distance * angle.sin() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn walkers_keep_to_the_field_and_to_their_speed() {
        let mut mobility = Mobility::new(Field::walking(Model::Waypoint, 10, 100.0), 1);
        let mut walked = 0.0;
        for _ in 0..500 {
            let before = mobility.positions();
            mobility.step(2.0);
            for (from, to) in before.into_iter().zip(mobility.positions()) {
                assert!(from.distance(to) <= 3.0 + 1e-9);
                assert!((0.0..=100.0).contains(&to.x) && (0.0..=100.0).contains(&to.y));
                walked += from.distance(to);
            }
        }
        assert!(walked > 2_000.0, "{walked}");
    }

    #[test]
    fn members_stay_together_and_commuters_do_not() {
        let model = Model::Groups { groups: 3, radius: 20.0, commuters: 1 };
        let mut mobility = Mobility::new(Field::walking(model, 9, 1_000.0), 2);
        let mut strayed = false;
        for _ in 0..1_000 {
            mobility.step(5.0);
            let at = mobility.positions();
            assert!(at[3].distance(at[6]) <= 40.0);
            strayed |= at[0].distance(at[3]) > 100.0;
        }
        assert!(strayed);
    }

    #[test]
    fn links_are_exactly_the_pairs_in_range() {
        let mobility = Mobility::new(Field::walking(Model::Waypoint, 60, 400.0), 3);
        let at = mobility.positions();
        let pairs = (0..60).flat_map(|a| (a + 1..60).map(move |b| (a, b)));
        let near: Vec<_> = pairs.filter(|&(a, b)| at[a].distance(at[b]) <= 70.0).collect();
        assert!(!near.is_empty());
        assert_eq!(mobility.links(70.0), near);
    }
}
