//! Whom each strategy gives copies to.

use packmule_router::{Link, Removal, Strategy, Verdict};

use crate::net::{HOUR, Net, SECOND, config, peer};

const FAR: usize = 6;

#[test]
fn each_baseline_spreads_as_its_name_says() {
    let cases = [
        (Strategy::Direct, [Some(8), None, None, None, None]),
        (Strategy::Spray, [Some(1), Some(4), Some(2), Some(1), None]),
        (Strategy::Epidemic, [Some(8), Some(1), Some(1), Some(1), Some(1)]),
    ];
    for (strategy, expected) in cases {
        let mut net = Net::new(5, config(strategy));
        let id = net.send(0, FAR, 1)[0];
        (1..5).for_each(|node| net.meet(0, node));
        assert_eq!([0, 1, 2, 3, 4].map(|node| net.copies(node, id)), expected, "{strategy}");
    }
}

#[test]
fn a_last_copy_moves_to_a_clearly_better_carrier_and_to_no_other() {
    let (source, carrier, equal, better) = (0, 1, 2, 3);
    let mut config = config(Strategy::Guided);
    config.copies = 1;
    let mut net = Net::new(FAR + 1, config);
    for _ in 0..4 {
        for (a, b) in [(carrier, 4), (equal, 4), (better, FAR), (source, 4)] {
            net.meet(a, b);
        }
        net.run(HOUR);
    }
    net.meet(carrier, 5);
    net.meet(carrier, FAR);
    net.run(HOUR);
    let id = net.send(source, FAR, 1)[0];
    for (a, b) in [(source, carrier), (carrier, equal), (carrier, better)] {
        net.meet(a, b);
        net.run(HOUR);
    }
    let copies = [source, carrier, equal, better].map(|node| net.copies(node, id));
    assert_eq!(copies, [Some(0), None, None, Some(1)]);
    assert_eq!(net.devices[carrier].removed, [(id, Removal::HandedOn)]);
}

#[test]
fn a_live_path_spends_no_copies_and_spraying_resumes_when_it_breaks() {
    let mut net = Net::new(3, config(Strategy::Guided));
    net.devices[0].router.set_reachable([peer(2)]);
    net.connect(0, 1);
    let first = net.send(0, 2, 1);
    net.run(10 * SECOND);
    assert!(net.devices[0].router.has_bundles_for(peer(2)));
    net.open(0, 2, Link::Tunnel);
    net.run(SECOND);
    assert_eq!((net.copies(0, first[0]), net.copies(1, first[0])), (Some(8), None));
    assert_eq!(net.devices[2].delivered, first);

    net.cut(0, 2);
    let second = net.send(0, 2, 1);
    net.run(SECOND);
    net.devices[0].router.set_reachable([]);
    net.run(SECOND);
    assert_eq!(net.held(1, &[first[0], second[0]]), second);
}

#[test]
fn a_stick_spends_no_copies_and_may_be_read_twice() {
    let mut net = Net::new(3, config(Strategy::Guided));
    let id = net.send(0, 2, 1)[0];
    let label = net.devices[0].router.worth_writing(net.now).next().unwrap().label;
    let reader = &mut net.devices[1].router;
    reader.take_in(label, &[peer(0).device], net.now).unwrap();
    assert_eq!(reader.take_in(label, &[], net.now), Err(Verdict::Have));
    assert_eq!((net.copies(0, id), net.copies(1, id)), (Some(8), Some(0)));
    net.meet(1, 2);
    assert_eq!(net.devices[2].delivered, [id]);
}
