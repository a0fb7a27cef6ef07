//! No cut and no crash makes a copy or loses one.

use packmule_bundle::BundleId;
use packmule_router::Strategy;
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use crate::net::{HOUR, MINUTE, Net, SECOND, config};

const DEVICES: usize = 7;
const ABSENT: usize = 100;

/// The copies that are held, and those in doubt.
fn count(net: &Net, id: BundleId) -> (u16, u16) {
    let queued = net.devices.iter().filter_map(|device| device.router.bundle(id, net.now));
    queued.fold((0, 0), |sum, one| (sum.0 + one.label.copies, sum.1 + one.copies_in_doubt))
}

fn shake(net: &mut Net, rng: &mut ChaCha8Rng) {
    let a = rng.random_range(0..DEVICES);
    let b = (a + rng.random_range(1..DEVICES)) % DEVICES;
    match rng.random_range(0..100) {
        0..5 => net.connect(a, b),
        5..13 => net.cut(a, b),
        13 => net.crash(a),
        14..18 => {
            net.now += [SECOND, MINUTE, HOUR].choose(rng).unwrap();
            net.devices.iter_mut().for_each(|device| device.router.tick(net.now));
        }
        _ => {
            if let Some(&(here, there)) = net.links().choose(rng) {
                net.step(here, there);
            }
        }
    }
}

#[test]
fn copies_are_conserved_through_cuts_and_crashes() {
    let mut doubted = 0;
    for seed in 0..40 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let strategy = [Strategy::Spray, Strategy::Guided][seed as usize % 2];
        let mut net = Net::new(DEVICES, config(strategy));
        let mut ids = Vec::new();
        for step in 0..1_500 {
            if step % 200 == 0 {
                ids.extend(net.send(rng.random_range(0..DEVICES), ABSENT, 1));
            }
            shake(&mut net, &mut rng);
            for &id in &ids {
                let (held, in_doubt) = count(&net, id);
                assert!(held <= 8 && held + in_doubt >= 8, "seed {seed}: {held} and {in_doubt}");
            }
        }
        (0..DEVICES).for_each(|node| net.crash(node));
        doubted += ids.iter().filter(|&&id| count(&net, id).1 > 0).count();
        (0..DEVICES).for_each(|a| (0..a).for_each(|b| net.meet(a, b)));
        for &id in &ids {
            assert_eq!(count(&net, id), (8, 0), "seed {seed}");
        }
    }
    assert!(doubted > 20, "only {doubted} handovers were cut");
}

#[test]
fn every_bundle_arrives_exactly_once_whatever_came_before() {
    for seed in 0..40 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut net = Net::new(DEVICES, config(Strategy::ALL[seed as usize % 4]));
        let mut ids = Vec::new();
        for step in 0..1_500 {
            if step % 100 == 0 {
                ids.extend(net.send(rng.random_range(1..DEVICES), 0, 1));
            }
            shake(&mut net, &mut rng);
        }
        (1..DEVICES).for_each(|node| net.meet(0, node));
        net.devices[0].delivered.sort();
        assert_eq!(net.devices[0].delivered, ids, "seed {seed}");
    }
}

#[test]
fn a_lost_ack_is_settled_even_after_the_bundle_has_moved_on() {
    let mut net = Net::new(3, config(Strategy::Spray));
    let id = net.send(0, 2, 1)[0];
    net.connect(0, 1);
    while net.copies(1, id).is_none() {
        net.step(0, 1);
        net.step(1, 0);
    }
    net.crash(0);
    net.meet(1, 2);
    net.devices[1].router.settle(id);
    assert_eq!(count(&net, id), (4, 4));
    net.meet(0, 1);
    assert_eq!(count(&net, id), (4, 0));
}
