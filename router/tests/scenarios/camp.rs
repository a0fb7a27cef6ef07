//! Twelve devices that stay together, and a mule that none of them has met.

use std::ops::Range;

use packmule_router::{Millis, Strategy};
use rand::{RngExt, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

use crate::net::{DAY, HOUR, MINUTE, Net, SECOND, config};

const CAMP: usize = 12;
const MULE: usize = 12;
const FAR: usize = 13;
const ELSEWHERE: usize = 14;
const EACH: usize = 2;

#[derive(Clone, Debug)]
struct Story {
    strategy: Strategy,
    /// Between one device being switched on and the next.
    gaps: Range<Millis>,
    /// The gaps are between single links, which come up in any order, as redialling makes them.
    link_by_link: bool,
    /// The bundles are there before the camp is.
    queued_first: bool,
    /// How long the camp is together before the bundles are made, and again before the mule comes.
    together: Millis,
    /// How many of the camp the mule's radio reaches.
    reached: usize,
    /// The mule has a day of history, with this device.
    mule_knows: Option<usize>,
    /// The camp met the far device before it gathered.
    far_was_here: bool,
    /// Every device of the camp restarts shortly before the mule comes.
    restart: bool,
}

impl Default for Story {
    fn default() -> Self {
        Self {
            strategy: Strategy::Guided,
            gaps: 0..300,
            link_by_link: false,
            queued_first: false,
            together: 10 * SECOND,
            reached: CAMP,
            mule_knows: None,
            far_was_here: false,
            restart: false,
        }
    }
}

impl Story {
    fn gather(&self, net: &mut Net, rng: &mut ChaCha8Rng) {
        if self.link_by_link {
            let mut links: Vec<_> = (0..CAMP).flat_map(|a| (0..a).map(move |b| (a, b))).collect();
            links.shuffle(rng);
            for (a, b) in links {
                net.connect(a, b);
                net.run(rng.random_range(self.gaps.clone()));
            }
            return;
        }
        for node in 0..CAMP {
            (0..node).for_each(|other| net.connect(node, other));
            net.run(rng.random_range(self.gaps.clone()));
        }
    }

    /// How many bundles the mule's first crossing delivers.
    fn delivered(&self, seed: u64) -> usize {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut net = Net::new(ELSEWHERE + 1, config(self.strategy));
        let queue = |net: &mut Net| (0..CAMP).for_each(|node| drop(net.send(node, FAR, EACH)));
        if self.far_was_here {
            (0..CAMP).for_each(|node| net.meet(node, FAR));
        }
        if let Some(known) = self.mule_knows {
            net.meet(MULE, known);
            net.run(DAY);
        }
        if self.queued_first {
            queue(&mut net);
        }
        self.gather(&mut net, &mut rng);
        net.run(self.together);
        if !self.queued_first {
            queue(&mut net);
        }
        net.run(self.together);
        if self.restart {
            (0..CAMP).for_each(|node| net.crash(node));
            self.gather(&mut net, &mut rng);
            net.run(10 * SECOND);
        }

        let mut order: Vec<_> = (0..CAMP).collect();
        order.shuffle(&mut rng);
        for &node in &order[..self.reached] {
            net.connect(MULE, node);
            net.run(rng.random_range(0..400));
        }
        net.run(10 * SECOND);
        net.isolate(MULE);
        net.run(MINUTE);
        net.meet(MULE, FAR);
        net.devices[FAR].delivered.len()
    }

    #[track_caller]
    fn delivers_everything(&self) {
        let delivered: Vec<_> = (0..3).map(|seed| self.delivered(seed)).collect();
        assert_eq!(delivered, [CAMP * EACH; 3], "by seed, in {self:?}");
    }
}

#[test]
fn plain_spray_spends_the_copies_before_the_mule_comes() {
    assert_eq!(Story { strategy: Strategy::Spray, ..Story::default() }.delivered(0), 0);
}

#[test]
fn the_mule_takes_everything_however_old_the_camp_is() {
    for together in [2 * SECOND, 20 * MINUTE, 2 * DAY] {
        Story { together, ..Story::default() }.delivers_everything();
    }
}

#[test]
fn a_mule_with_a_history_of_its_own_takes_everything() {
    for together in [10 * SECOND, 3 * HOUR] {
        Story { together, mule_knows: Some(FAR), ..Story::default() }.delivers_everything();
    }
}

#[test]
fn a_mule_that_reaches_one_device_takes_everything() {
    for together in [10 * SECOND, 3 * HOUR] {
        Story { together, reached: 1, ..Story::default() }.delivers_everything();
    }
}

#[test]
fn the_mule_takes_everything_from_a_camp_that_gathered_slowly() {
    for (gaps, together) in [(200..3 * SECOND, 15 * SECOND), (MINUTE..20 * MINUTE, 3 * HOUR)] {
        Story { gaps, together, ..Story::default() }.delivers_everything();
    }
}

#[test]
fn the_mule_takes_what_was_queued_before_the_camp_gathered() {
    let rhythms = [(0..300, 10 * SECOND), (200..3 * SECOND, MINUTE), (MINUTE..20 * MINUTE, DAY)];
    for (gaps, together) in rhythms {
        Story { gaps, together, queued_first: true, ..Story::default() }.delivers_everything();
    }
}

#[test]
fn the_mule_takes_everything_from_a_camp_whose_links_came_up_in_any_order() {
    for (gaps, together) in [(0..60, 3 * SECOND), (0..300, 10 * SECOND)] {
        for (queued_first, reached) in [(false, CAMP), (true, CAMP), (false, 1)] {
            let story = Story { gaps: gaps.clone(), together, reached, ..Story::default() };
            Story { link_by_link: true, queued_first, ..story }.delivers_everything();
        }
    }
}

#[test]
fn the_mule_leaves_no_last_copy_with_a_camp_that_once_knew_the_destination() {
    let rhythms = [(0..300, 10 * SECOND), (0..300, HOUR), (MINUTE..20 * MINUTE, 10 * MINUTE)];
    for (gaps, together) in rhythms {
        let story = Story { gaps, together, far_was_here: true, ..Story::default() };
        story.delivers_everything();
        Story { mule_knows: Some(ELSEWHERE), ..story }.delivers_everything();
    }
}

#[test]
fn the_mule_takes_everything_after_a_power_cut() {
    for together in [10 * SECOND, 3 * HOUR] {
        Story { together, restart: true, ..Story::default() }.delivers_everything();
    }
}

#[test]
fn a_camp_at_rest_says_nothing() {
    let mut net = Net::new(FAR + 1, config(Strategy::Guided));
    Story::default().gather(&mut net, &mut ChaCha8Rng::seed_from_u64(0));
    net.send(0, FAR, 100);
    net.run(10 * MINUTE);
    let said = (net.hellos, net.offers.len());
    net.run(DAY);
    assert_eq!((net.hellos, net.offers.len()), said);
}

#[test]
fn a_mule_that_lives_in_the_camp_takes_the_mornings_bundles() {
    for stop in [FAR, ELSEWHERE] {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let mut net = Net::new(ELSEWHERE + 1, config(Strategy::Guided));
        for day in 0..4 {
            Story::default().gather(&mut net, &mut rng);
            (0..CAMP).for_each(|node| net.connect(MULE, node));
            net.run(4 * HOUR);
            let ids = net.send(3, FAR, usize::from(day == 3));
            net.run(4 * HOUR);
            assert_eq!(net.held(MULE, &ids), ids);
            (0..CAMP).for_each(|node| net.isolate(node));
            net.meet(MULE, stop);
            net.run(16 * HOUR);
        }
    }
}
