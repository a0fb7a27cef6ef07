//! Cache admission, relay placement, prefetching and group copies.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use packmule_bundle::{DeviceId, PackId};
use packmule_vault::{caching::*, placement::*};

const NOW: Duration = Duration::from_secs(1000);
const DAY: Duration = Duration::from_secs(86_400);
const LOW: Battery = Battery::Left(Duration::from_secs(600));
const PACK: PackId = PackId::from_bytes([1; 32]);

fn id(number: u8) -> DeviceId {
    DeviceId::from_bytes([number; 16])
}

fn chain(length: u8) -> Vec<Device> {
    let device = |at: u8| {
        let mut device = Device::in_reach(id(at));
        device.neighbours = (0..length).filter(|other| other.abs_diff(at) == 1).map(id).collect();
        device.free = Some(1000);
        device
    };
    (0..length).map(device).collect()
}

fn read(cache: &mut Cache<u32>, now: Duration, key: u32) -> Option<Vec<u32>> {
    cache.request(now, key);
    cache.offer(key, 10)
}

#[test]
fn a_long_scan_does_not_flush_what_is_in_use() {
    let mut cache = Cache::new(30);
    for key in [1, 1, 1, 2, 2].into_iter().chain(100..40_000) {
        read(&mut cache, NOW, key);
    }
    assert!(cache.contains(&1) && cache.contains(&2));
    assert_eq!(cache.used(), 30);
}

#[test]
fn old_demand_fades() {
    let mut cache = Cache::new(10);
    (0..8).for_each(|_| drop(read(&mut cache, NOW, 1)));
    assert_eq!(read(&mut cache, NOW + DAY, 2), None);
    assert_eq!(read(&mut cache, NOW + 4 * DAY, 3), Some(vec![1]));
}

#[test]
fn the_cache_yields_its_room_coldest_first() {
    let mut cache = Cache::new(30);
    for key in [1, 1, 1, 2, 3, 3] {
        read(&mut cache, NOW, key);
    }
    assert_eq!((cache.offer(9, 31), cache.offer(9, u64::MAX), cache.used()), (None, None, 30));
    assert_eq!(cache.resize(15), [2, 3]);
    assert_eq!((cache.resize(0), cache.used()), (vec![1], 0));
}

fn verdicts(devices: Vec<Device>, claimed: bool) -> Vec<Verdict> {
    let (team, mut relay) = (Team::new(id(1), devices), Relay::default());
    let request = Passing { pack: PACK, size: 100, reader: id(0), next: id(2), claimed };
    (0..12).map(|_| relay.pass(NOW, &team, &request)).collect()
}

#[test]
fn a_busy_relay_picks_the_best_keeper_and_the_rest_stand_down() {
    let mut devices = chain(4);
    devices[1].neighbours.push(id(3));
    devices[1].held = 5000;
    let seen = verdicts(devices.clone(), false);
    assert_eq!(seen[2..5], [Verdict::Forward, Verdict::CopyTo(id(3)), Verdict::Claim]);
    assert_eq!(seen[11], Verdict::CopyTo(id(1)));
    assert_eq!(verdicts(devices.clone(), true), [Verdict::Forward; 12]);

    devices[3].battery = LOW;
    assert_eq!(verdicts(devices.clone(), false)[3], Verdict::CopyTo(id(1)));
    devices[1].battery = LOW;
    assert_eq!(verdicts(devices, false), [Verdict::Forward; 12]);
}

#[test]
fn sources_are_asked_nearest_first_sparing_low_batteries() {
    let mut devices = chain(5);
    devices[1].battery = LOW;
    devices[2].in_reach = false;
    let mut sources = [9, 1, 2, 4, 3].map(id);
    rank_sources(&Team::new(id(0), devices), &mut sources);
    assert_eq!(sources, [3, 4, 1, 2, 9].map(id));
}

#[test]
fn prefetching_waits_to_settle_and_takes_the_most_used_that_fit() {
    let file = |key, uses, size, idle| Usage { key, uses, size, idle };
    let files = [
        file("stale", 5, 400, 30 * DAY),
        file("fresh", 5, 400, Duration::ZERO),
        file("huge", 90, 5000, DAY),
        file("unused", 0, 0, DAY),
        file("rare", 1, 400, DAY),
    ];
    let mut devices = chain(1);
    let fetch = |devices: &[Device], stayed| {
        prefetch(&Team::new(id(0), devices.to_vec()), stayed, NOW, &files, 1000)
    };
    assert_eq!(fetch(&devices, NOW), ["fresh", "stale"]);
    assert!(fetch(&devices, NOW / 2).is_empty());
    devices[0].battery = LOW;
    assert!(fetch(&devices, NOW).is_empty());
}

#[test]
fn a_group_gets_a_copy_only_while_it_pays() {
    let layouts = [Layout { k: 1, holders: vec![id(0), id(1)] }];
    let receipts: Vec<Receipt> = layouts[0].receipts().collect();
    let (policy, writer) = (Policy::default(), id(0));
    let pack = Pack { id: PACK, size: 100, policy, writer, layouts: &layouts, receipts: &receipts };
    let team = Team::new(id(0), chain(7));
    let far = [(id(4), 1.0), (id(5), 4.0), (id(6), 1.0)];
    // 4 is on the way to 5, so its copy is free. One for 6 would cost the hop that it saves.
    let copies = [ExtraCopy { to: id(4), from: None }, ExtraCopy { to: id(5), from: Some(id(4)) }];
    assert_eq!(group_copies(&team, &pack, &far, &[]), copies);
    assert_eq!(group_copies(&team, &pack, &[(id(5), 3.0)], &[]), []);
    assert_eq!(group_copies(&team, &pack, &far, &[id(5)]), []);
    assert_eq!(group_copies(&team, &pack, &[(id(1), 50.0), (id(6), 1.0)], &[]), []);
}
