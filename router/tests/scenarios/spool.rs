//! Fair shares of a carrier's spool, and the drop order.

use packmule_bundle::{
    BundleId,
    Priority::{Bulk, Normal, Urgent},
};
use packmule_router::{Error, Removal, Strategy};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::net::{MINUTE, Net, config};

const MULE: usize = 0;
const FAR: usize = 9;

fn with_spool(bytes: u64) -> Net {
    let mut net = Net::new(FAR + 1, config(Strategy::Spray));
    net.devices.iter_mut().for_each(|device| device.router.set_spool_bytes(0));
    net.devices[MULE].router.set_spool_bytes(bytes);
    net
}

fn evicted(net: &Net) -> Vec<BundleId> {
    let removed = net.devices[MULE].removed.iter();
    removed.filter(|(_, why)| *why == Removal::Evicted).map(|&(id, _)| id).collect()
}

#[test]
fn sources_share_the_spool_equally_whoever_came_first_and_however_urgent() {
    let mut net = with_spool(90_000);
    let ids = [(1, Urgent), (2, Normal), (3, Bulk)].map(|(source, priority)| {
        let ids = net.send_as((source, FAR), 200, priority, 1_000);
        net.meet(source, MULE);
        ids
    });
    assert_eq!(ids.map(|ids| net.held(MULE, &ids).len()), [30, 30, 30]);
}

#[test]
fn what_a_modest_source_leaves_goes_to_the_others() {
    let mut net = with_spool(90_000);
    let ids = [(1, 200), (2, 10), (3, 200)].map(|(source, count)| {
        let ids = net.send(source, FAR, count);
        net.meet(source, MULE);
        ids
    });
    assert_eq!(ids.map(|ids| net.held(MULE, &ids).len()), [40, 10, 40]);
}

#[test]
fn rival_sources_stay_within_the_spool_and_stop_evicting_each_other() {
    for seed in 0..10 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut net = with_spool(100_000);
        for source in 1..5 {
            for _ in 0..100 {
                net.send_as((source, FAR), 1, Normal, rng.random_range(1..3_000));
            }
            net.connect(source, MULE);
        }
        while net.round() {
            assert!(net.devices[MULE].router.usage().spool_bytes <= 100_000, "seed {seed}");
        }
        net.run(10 * MINUTE);
        let settled = evicted(&net);
        net.run(10 * MINUTE);
        assert_eq!(evicted(&net), settled, "seed {seed}");
        for source in 1..5 {
            let carried = net.devices[MULE].router.bundles(net.now).map(|queued| queued.label);
            let own = carried.filter(|label| label.source == crate::net::peer(source).device);
            let bytes: u64 = own.map(|label| label.size).sum();
            assert!((19_000..=31_000).contains(&bytes), "seed {seed}: {bytes}");
        }
    }
}

#[test]
fn the_lowest_priority_goes_first_and_the_newest_within_it() {
    let mut net = with_spool(6_000);
    let [bulk, normal, _] = [Bulk, Normal, Urgent].map(|p| net.send_as((1, FAR), 2, p, 1_000));
    net.meet(1, MULE);
    for _ in 0..3 {
        net.send(2, FAR, 1);
        net.meet(2, MULE);
    }
    assert_eq!(evicted(&net), [bulk[1], bulk[0], normal[1]]);
}

#[test]
fn a_source_displaces_only_its_own_bundles_of_lower_priority() {
    let mut net = with_spool(2_000);
    let normal = net.send(1, FAR, 3);
    net.meet(1, MULE);
    assert_eq!(net.held(MULE, &normal), normal[..2]);
    let urgent = net.send_as((1, FAR), 1, Urgent, 1_000);
    net.meet(1, MULE);
    assert_eq!((net.held(MULE, &urgent), evicted(&net)), (urgent, vec![normal[1]]));
}

#[test]
fn a_bundle_that_cannot_fit_evicts_nothing_and_blocks_nothing() {
    let mut net = with_spool(5_000);
    net.send(1, FAR, 4);
    net.meet(1, MULE);
    net.send_as((2, FAR), 1, Urgent, 6_000);
    let small = net.send(2, FAR, 1);
    net.meet(2, MULE);
    assert_eq!((net.held(MULE, &small), evicted(&net)), (small, vec![]));
}

#[test]
fn a_full_spool_still_takes_deliveries() {
    let mut net = with_spool(0);
    let ids = net.send(1, MULE, 3);
    net.meet(1, MULE);
    assert_eq!(net.devices[MULE].delivered, ids);
}

#[test]
fn custody_displaces_carried_bundles_and_is_never_displaced() {
    let mut config = config(Strategy::Spray);
    config.max_bundles = 3;
    let mut net = Net::new(3, config);
    let carried = net.send(1, FAR, 3);
    net.meet(1, MULE);
    let own = net.send_as((MULE, FAR), 3, Bulk, 1_000);
    assert_eq!(evicted(&net), [carried[2], carried[1], carried[0]]);

    let one_more = net.label(MULE, FAR, Urgent, 1);
    assert_eq!(net.devices[MULE].router.submit(one_more, net.now), Err(Error::Full));
    net.send_as((2, FAR), 1, Urgent, 1);
    net.meet(2, MULE);
    assert_eq!(net.held(MULE, &own), own);
}

#[test]
fn evicted_bundles_cross_on_a_later_trip_of_the_only_mule() {
    for strategy in [Strategy::Spray, Strategy::Guided] {
        let mut net = Net::new(FAR + 1, config(strategy));
        net.devices.iter_mut().for_each(|device| device.router.set_spool_bytes(0));
        (1..3).for_each(|source| drop(net.send(source, FAR, 30)));
        for _ in 0..3 {
            net.crash(MULE);
            net.devices[MULE].router.set_spool_bytes(20_000);
            for stop in [1, 2, FAR] {
                net.meet(MULE, stop);
                net.run(30 * MINUTE);
            }
        }
        assert!(!evicted(&net).is_empty());
        assert_eq!(net.devices[FAR].delivered.len(), 60, "{strategy}");
    }
}
