//! Urgent bundles go first, and bulk still gets its turn.

use packmule_bundle::Priority::{self, Bulk, Normal, Urgent};
use packmule_router::{Link, Strategy};

use crate::net::{Net, config, peer};

fn shares(net: &Net, first: usize) -> [usize; 3] {
    let offers = &net.offers[..first];
    let count = |priority| offers.iter().filter(|(_, label)| label.priority == priority).count();
    [Urgent, Normal, Bulk].map(count)
}

fn backlog(to: usize, sizes: [(Priority, u64); 3]) -> Net {
    let mut net = Net::new(3, config(Strategy::Guided));
    for (priority, size) in sizes {
        net.send_as((0, to), 400, priority, size);
    }
    net
}

#[test]
fn a_busy_contact_is_shared_sixteen_to_four_to_one() {
    for to in [1, 2] {
        let mut net = backlog(to, [(Bulk, 1_000), (Normal, 1_000), (Urgent, 1_000)]);
        net.meet(0, 1);
        assert_eq!(shares(&net, 4), [4, 0, 0]);
        assert_eq!(shares(&net, 210), [160, 40, 10]);
    }
}

#[test]
fn the_shares_are_of_bytes_not_of_bundles() {
    let mut net = backlog(1, [(Bulk, 1 << 20), (Normal, 4 << 20), (Urgent, 16 << 20)]);
    net.meet(0, 1);
    assert!(shares(&net, 90).iter().all(|share| (29..=31).contains(share)));
}

#[test]
fn bulk_gets_through_a_run_of_contacts_too_short_for_a_full_turn() {
    let mut net = backlog(1, [(Bulk, 1_000), (Normal, 1_000), (Urgent, 1_000)]);
    let first_bulk = net.devices[0].router.bundles(net.now).nth(800).unwrap().label.id;
    for _ in 0..12 {
        net.connect(0, 1);
        (0..14).for_each(|_| _ = net.round());
        net.cut(0, 1);
    }
    assert!(net.devices[1].delivered.len() < 12 * 16);
    assert!(net.devices[1].delivered.contains(&first_bulk));
}

#[test]
fn an_urgent_bundle_overtakes_a_backlog_that_is_under_way() {
    for to in [1, 2] {
        let mut net = Net::new(3, config(Strategy::Guided));
        net.send_as((0, to), 100, Normal, 1 << 20);
        net.connect(0, 1);
        (0..20).for_each(|_| _ = net.round());
        let offered = net.offers.len();
        let urgent = net.send_as((0, to), 1, Urgent, 200)[0];
        net.run(0);
        assert_eq!(net.offers[offered].1.id, urgent);
    }
}

#[test]
fn urgent_bundles_can_be_asked_for_alone_while_other_offers_fill_the_window() {
    let mut net = Net::new(2, config(Strategy::Guided));
    net.send_as((0, 1), 100, Normal, 1_000);
    let (now, urgent) = (net.now, net.label(0, 1, Urgent, 1 << 20));
    let router = &mut net.devices[0].router;
    let contact = router.contact_up(peer(1), Link::Direct, now);
    assert!(router.next_offers_from(contact, 1, Urgent, now).is_empty());
    assert!(router.next_offers(contact, 100, now).len() < 100);
    router.submit(urgent, now).unwrap();
    let offers = router.next_offers_from(contact, 100, Urgent, now);
    assert_eq!(Vec::from_iter(offers.iter().map(|offer| offer.label.id)), [urgent.id]);
}

#[test]
fn bundles_for_the_peer_go_before_those_it_would_carry() {
    let mut net = Net::new(3, config(Strategy::Spray));
    net.send_as((0, 2), 5, Normal, 1_000);
    let theirs = net.send_as((0, 1), 1, Normal, 1_000)[0];
    net.meet(0, 1);
    assert_eq!(net.offers[0].1.id, theirs);
}
