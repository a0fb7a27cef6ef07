//! Copies that follow what there is to spare, and what a source can tell of them.

use packmule_bundle::Priority;
use packmule_router::{Config, Millis, Strategy};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::net::{DAY, HOUR, MINUTE, Net, SECOND, config, peer};

const TRUCK: usize = 0;
const FAR: usize = 1;
const SOURCE: usize = 2;

fn adaptive() -> Config {
    let mut config = config(Strategy::Guided);
    config.adapts_copies = true;
    config
}

/// A camp of `size` devices from [`SOURCE`] on, and `others` that are not in it.
fn camp(size: usize, others: usize, config: Config) -> Net {
    let mut net = Net::new(SOURCE + size + others, config);
    (SOURCE..SOURCE + size).for_each(|a| (SOURCE..a).for_each(|b| net.connect(a, b)));
    net
}

fn visit(net: &mut Net, node: usize, size: usize) {
    (SOURCE..SOURCE + size).for_each(|mate| net.connect(node, mate));
}

/// How many of three new bundles the truck brings to the far device.
fn crossing(net: &mut Net) -> usize {
    let before = net.devices[FAR].delivered.len();
    net.send(SOURCE, FAR, 3);
    net.run(10 * SECOND);
    net.isolate(TRUCK);
    net.meet(TRUCK, FAR);
    net.devices[FAR].delivered.len() - before
}

#[test]
fn a_carrier_takes_everything_whether_it_was_parked_came_late_or_came_back() {
    for (size, config) in
        [3, 7, 20].into_iter().flat_map(|n| [(n, adaptive()), (n, Config::default())])
    {
        for (late, breaks) in [(0, false), (HOUR, false), (0, true)] {
            let mut net = camp(size, 0, config);
            net.set_team(|node, member| member.is_carrier = node == TRUCK);
            net.run(late);
            visit(&mut net, TRUCK, size);
            net.run(DAY);
            if breaks {
                net.isolate(TRUCK);
                net.run(MINUTE);
                visit(&mut net, TRUCK, size);
            }
            assert_eq!(crossing(&mut net), 3, "{size} {late} {breaks}");
        }
    }
}

#[test]
fn a_carrier_that_only_a_camp_mate_reaches_is_loaded_through_it() {
    let mut net = camp(7, 0, adaptive());
    net.set_team(|node, member| member.is_carrier = node == TRUCK);
    net.connect(TRUCK, SOURCE + 1);
    net.run(DAY);
    assert_eq!(crossing(&mut net), 3);
}

#[test]
fn a_device_that_was_once_seen_to_travel_is_a_carrier_for_good() {
    let (size, stranger) = (7, SOURCE + 7);
    let delivered = |travels: bool| {
        let mut net = camp(size, 1, adaptive());
        visit(&mut net, TRUCK, size);
        net.run(DAY);
        net.isolate(TRUCK);
        travels.then(|| net.meet(TRUCK, stranger));
        net.run(HOUR);
        visit(&mut net, TRUCK, size);
        net.run(60 * DAY);
        net.crash(SOURCE);
        [TRUCK].into_iter().chain(SOURCE + 1..stranger).for_each(|it| net.connect(SOURCE, it));
        net.run(DAY);
        crossing(&mut net)
    };
    assert_eq!((delivered(true), delivered(false)), (3, 0));
}

#[test]
fn a_device_of_another_camp_is_a_carrier_from_the_first_day() {
    let mut net = camp(7, 0, adaptive());
    net.set_team(|node, it| it.camp = Some(if node < SOURCE { "hill" } else { "base" }.into()));
    visit(&mut net, TRUCK, 7);
    net.run(10 * MINUTE);
    assert_eq!(crossing(&mut net), 3);
}

#[test]
fn a_carrier_does_not_hand_its_load_to_the_camps_on_its_way() {
    let mut net = camp(7, 7, adaptive());
    let halt = SOURCE + 7..SOURCE + 14;
    net.set_team(|node, it| {
        it.is_carrier = node == TRUCK;
        it.camp = Some(["hill", "base", "halt"][node.saturating_add(5) / 7].into());
    });
    halt.clone().for_each(|a| (halt.start..a).for_each(|b| net.connect(a, b)));
    let ids = net.send(SOURCE, FAR, 3);
    net.meet(TRUCK, SOURCE);
    halt.clone().for_each(|node| net.connect(TRUCK, node));
    net.run(2 * HOUR);
    assert_eq!(net.held(TRUCK, &ids), ids);
    assert!(halt.clone().all(|node| net.held(node, &ids).is_empty()));
}

#[test]
fn idle_visitors_do_not_use_up_a_bundle_that_has_waited() {
    let delivered = |config| {
        let mut net = camp(7, 8, config);
        net.run(HOUR);
        net.send(SOURCE, FAR, 1);
        for idle in SOURCE + 7..SOURCE + 15 {
            net.meet(idle, SOURCE);
            net.run(10 * MINUTE);
        }
        net.meet(TRUCK, SOURCE);
        net.meet(TRUCK, FAR);
        net.devices[FAR].delivered.len()
    };
    assert_eq!((delivered(adaptive()), delivered(Config::default())), (1, 0));
}

#[test]
fn copies_follow_the_team_the_priority_and_the_battery_unless_they_are_fixed() {
    let copies = |devices, config, priority, is_low| {
        let mut net = Net::new(devices, config);
        net.set_team(|_, _| {});
        net.devices[SOURCE].router.set_low_battery(is_low);
        let id = net.send_as((SOURCE, FAR), 1, priority, 1)[0];
        net.copies(SOURCE, id).unwrap()
    };
    assert_eq!(copies(10, adaptive(), Priority::Normal, false), 8);
    let by_priority = [Priority::Bulk, Priority::Normal, Priority::Urgent];
    assert_eq!(by_priority.map(|it| copies(100, adaptive(), it, false)), [10, 20, 40]);
    assert_eq!(copies(100, adaptive(), Priority::Normal, true), 8);
    assert_eq!(copies(100, Config::default(), Priority::Urgent, false), 8);
}

#[test]
fn a_fixed_number_of_copies_and_a_costly_link_bound_even_the_carriers() {
    let loaded = |config, is_costly: bool| {
        let mut net = Net::new(14, config);
        net.set_team(|node, member| member.is_carrier = node > SOURCE);
        let id = net.send(SOURCE, FAR, 1)[0];
        for carrier in SOURCE + 1..14 {
            net.connect(SOURCE, carrier);
            is_costly.then(|| net.set_costly(SOURCE, carrier));
        }
        net.run(MINUTE);
        (SOURCE + 1..14).filter(|&carrier| net.copies(carrier, id).is_some()).count()
    };
    assert_eq!(loaded(adaptive(), false), 11);
    assert!(loaded(adaptive(), true) <= 8 && loaded(Config::default(), false) <= 8);
}

#[test]
fn carriers_with_little_room_take_different_bundles() {
    let mut config = adaptive();
    config.spool_bytes = 2_000;
    let mut net = Net::new(5, config);
    net.set_team(|node, member| member.is_carrier = node > SOURCE);
    let ids = net.send(SOURCE, FAR, 4);
    [3, 4].into_iter().for_each(|carrier| net.meet(SOURCE, carrier));
    assert_eq!([net.held(3, &ids), net.held(4, &ids)].concat(), ids);
}

#[test]
fn a_source_knows_who_took_a_bundle_and_when_after_a_restart() {
    let mut net = Net::new(3, adaptive());
    let (id, began) = (net.send(SOURCE, FAR, 1)[0], net.now);
    net.meet(SOURCE, TRUCK);
    net.crash(SOURCE);
    let carriers = net.devices[SOURCE].router.bundle(id, net.now).unwrap().carriers;
    assert_eq!(
        Vec::from_iter(carriers.iter().map(|it| (it.device, it.since))),
        [(peer(TRUCK).device, began)]
    );
}

#[test]
fn estimates_are_within_a_factor_of_two_for_most_bundles_on_a_regular_round() {
    // The stay here, the way there, the stay there and the way back.
    for legs in [[30, 120, 30, 120], [600, 60, 600, 60], [10, 300, 10, 40]] {
        let (mut net, mut rng) = (Net::new(3, adaptive()), ChaCha8Rng::seed_from_u64(1));
        net.set_team(|node, member| member.is_carrier = node == TRUCK);
        let (mut waiting, mut ratios) = (Vec::<(Millis, Option<Millis>)>::new(), Vec::new());
        for (leg, minutes) in legs.into_iter().enumerate().cycle().take(4 * 30 + 3) {
            net.isolate(TRUCK);
            [Some(SOURCE), None, Some(FAR), None][leg].inspect(|&at| net.connect(TRUCK, at));
            net.run(SECOND);
            if leg == 2 {
                let arrived = waiting.drain(..net.devices[FAR].delivered.len() - ratios.len());
                let ratio = |(at, guess): (Millis, Option<Millis>)| {
                    guess.map_or(0.0, |guess| guess as f64 / (net.now - at) as f64)
                };
                ratios.extend(arrived.map(ratio));
            }
            let length = minutes * MINUTE * rng.random_range(75..=125) / 100;
            let sent_after = rng.random_range(0..length);
            net.run(sent_after);
            let id = net.send(SOURCE, FAR, 1)[0];
            waiting.push((net.now, net.devices[SOURCE].router.estimate(id, net.now)));
            net.run(length - sent_after);
        }
        assert_eq!(ratios[0], 0.0, "there is no ground for one in the first round");
        let near = ratios.iter().filter(|ratio| (0.5..=2.0).contains(*ratio)).count();
        assert!(10 * near >= 8 * ratios.len(), "{legs:?}: {near} of {}", ratios.len());
    }
}
