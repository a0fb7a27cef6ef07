//! What goes wrong on a mule's route.

use packmule_bundle::Priority;
use packmule_router::{Removal, Strategy, Verdict, Waiting};

use crate::net::{DAY, HOUR, MINUTE, Net, SECOND, config, peer};

const HOME: usize = 0;
const MULE: usize = 1;
const FAR: usize = 2;
const OTHER: usize = 3;

fn route() -> Net {
    Net::new(4, config(Strategy::Guided))
}

#[test]
fn a_thousand_bundles_at_each_end_all_arrive() {
    let mut net = route();
    let (out, back) = (net.send(HOME, FAR, 1_000), net.send(FAR, HOME, 1_000));
    for end in [HOME, FAR, HOME] {
        net.meet(MULE, end);
        net.run(HOUR);
    }
    assert_eq!(net.devices[FAR].delivered, out);
    assert_eq!(net.devices[HOME].delivered, back);
    assert_eq!(net.devices[MULE].router.usage().carried, 0);
}

#[test]
fn ten_thousand_bundles_cost_one_offer_a_hop_and_none_when_nothing_is_new() {
    let mut net = route();
    net.send(HOME, FAR, 10_000);
    net.meet(HOME, MULE);
    assert_eq!(net.offers.len(), 10_000);
    net.crash(HOME);
    net.crash(MULE);
    net.meet(HOME, MULE);
    assert_eq!(net.offers.len(), 10_000);
    net.meet(MULE, FAR);
    assert_eq!((net.offers.len(), net.devices[FAR].delivered.len()), (20_000, 10_000));
}

#[test]
fn every_short_contact_makes_progress() {
    for rounds in 8..16 {
        let mut net = route();
        let ids = net.send(HOME, FAR, 40);
        for (from, to) in [(HOME, MULE), (MULE, FAR)] {
            let arrived = |net: &Net| net.held(to, &ids).len() + net.devices[to].delivered.len();
            while arrived(&net) < ids.len() {
                let before = arrived(&net);
                net.connect(from, to);
                (0..2 * rounds).for_each(|_| _ = net.round());
                net.cut(from, to);
                net.run(5 * SECOND);
                assert!(arrived(&net) > before, "stuck at {before} with {rounds} rounds");
            }
        }
    }
}

#[test]
fn transfers_that_were_cut_resume_first_and_in_order() {
    let mut net = route();
    let ids = net.send(HOME, FAR, 10);
    net.connect(HOME, MULE);
    while net.copies(HOME, ids[1]) == Some(8) {
        net.step(MULE, HOME);
        net.step(HOME, MULE);
    }
    net.cut(HOME, MULE);
    net.offers.clear();
    net.meet(HOME, MULE);
    assert_eq!(net.offers.iter().map(|(_, label)| label.id).collect::<Vec<_>>(), ids);
}

#[test]
fn a_reboot_keeps_copies_ages_and_hops() {
    let mut net = route();
    let id = net.send(HOME, FAR, 1)[0];
    net.run(HOUR);
    net.meet(HOME, MULE);
    net.run(HOUR);
    let label = |net: &Net| net.devices[MULE].router.bundle(id, net.now).unwrap().label;
    let before = label(&net);
    assert_eq!((before.age, before.hops, before.copies), (2 * HOUR + 10 * SECOND, 1, 2));
    net.crash(MULE);
    assert_eq!(label(&net), before);
}

#[test]
fn a_transfer_outlasts_any_silence() {
    let mut net = route();
    let ids = net.send(HOME, FAR, 1);
    net.connect(HOME, MULE);
    while net.copies(HOME, ids[0]) == Some(8) {
        net.step(MULE, HOME);
        net.step(HOME, MULE);
    }
    net.now += DAY;
    net.run(SECOND);
    assert_eq!((net.held(MULE, &ids), net.offers.len()), (ids, 1));
}

#[test]
fn a_bundle_between_devices_never_heard_of_is_kept() {
    let mut net = route();
    let ids = net.send(HOME, 200, 1);
    net.meet(HOME, MULE);
    net.run(MINUTE);
    net.meet(MULE, OTHER);
    net.run(DAY);
    net.crash(OTHER);
    assert_eq!(net.held(OTHER, &ids), ids);
}

#[test]
fn a_full_spool_holds_senders_back_until_there_is_room() {
    let mut net = route();
    net.devices[MULE].router.set_spool_bytes(100_000);
    let ids = net.send(HOME, FAR, 300);
    net.connect(HOME, MULE);
    net.run(0);
    assert_eq!(net.held(MULE, &ids), ids[..100]);
    assert!(net.offers.len() < 110, "{} offers", net.offers.len());
    let last = net.devices[HOME].router.bundle(ids[299], net.now).unwrap();
    assert_eq!((last.waiting, last.label.copies), (Waiting::Room(peer(MULE).device), 8));
    net.cut(HOME, MULE);

    for end in [FAR, HOME, FAR, HOME, FAR] {
        net.run(HOUR);
        net.meet(MULE, end);
    }
    assert_eq!(net.devices[FAR].delivered, ids);
    assert_eq!(net.held(HOME, &ids), ids);
}

#[test]
fn copies_of_a_delivered_bundle_go_and_are_not_accepted_again() {
    let mut net = route();
    let id = net.send(HOME, FAR, 1)[0];
    let label = net.devices[HOME].router.bundle(id, net.now).unwrap().label;
    for (a, b) in [(HOME, MULE), (HOME, OTHER), (MULE, FAR), (OTHER, FAR), (HOME, FAR)] {
        net.meet(a, b);
        net.crash(FAR);
    }
    assert_eq!(net.devices[FAR].delivered, [id]);
    for carrier in [MULE, OTHER] {
        net.crash(carrier);
        assert_eq!(net.devices[carrier].removed, [(id, Removal::Delivered)]);
        assert_eq!(net.devices[carrier].router.wants(&label), Verdict::Refuse);
    }
    // Only a receipt ends custody.
    let home = &mut net.devices[HOME].router;
    assert_eq!(home.bundle(id, net.now).unwrap().waiting, Waiting::Receipt);
    assert!(home.settle(id));
    assert_eq!((home.usage().custody, home.wants(&label)), (0, Verdict::Refuse));
}

#[test]
fn expiry_is_reported_at_the_source_and_at_the_carrier() {
    let mut net = route();
    let mut label = net.label(HOME, FAR, Priority::Normal, 1);
    label.ttl = HOUR;
    let id = net.submit(HOME, label);
    net.run(30 * MINUTE);
    net.meet(HOME, MULE);
    net.run(30 * MINUTE - 10 * SECOND - 1);
    assert!(net.copies(HOME, id).is_some() && net.copies(MULE, id).is_some());
    net.run(1);
    for node in [HOME, MULE] {
        assert_eq!(net.devices[node].removed, [(id, Removal::Expired)]);
    }
}
