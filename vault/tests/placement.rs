//! The chooser, availability and health.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use packmule_bundle::{DeviceId, PackId};
use packmule_vault::placement::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const SIZE: u64 = 8 << 20;
const HOUR: Duration = Duration::from_secs(3600);

fn id(number: u8) -> DeviceId {
    DeviceId::from_bytes([number; 16])
}

/// Edges of these sizes, seen from device 0. Only the first edge is in reach.
fn edges(sizes: &[u8]) -> Vec<Device> {
    let mut devices = Vec::new();
    for &size in sizes {
        let first = devices.len() as u8;
        for number in first..first + size {
            let mut device = Device::away(id(number), HOUR);
            device.in_reach = first == 0;
            device.neighbours = (first..first + size).filter(|&n| n != number).map(id).collect();
            devices.push(device);
        }
    }
    devices
}

fn fixed(code: &str) -> Policy {
    Policy::default().with_code(code.parse().unwrap())
}

fn choose(devices: &[Device], policy: Policy, seed: u64) -> Plan {
    plan(&Team::new(id(0), devices.to_vec()), &Request::new(SIZE, policy, seed))
}

fn loads(plan: &Plan, devices: u8) -> Vec<usize> {
    (0..devices).map(|n| plan.layout.holders.iter().filter(|&&h| h == id(n)).count()).collect()
}

fn totals(devices: &[Device], policy: Policy) -> Vec<usize> {
    let plans: Vec<Plan> = (0..600).map(|seed| choose(devices, policy, seed)).collect();
    let count = devices.len();
    (0..count).map(|at| plans.iter().map(|plan| loads(plan, count as u8)[at]).sum()).collect()
}

#[test]
fn defaults_suit_teams_of_every_size() {
    for (devices, k, n) in [(1, 1, 1), (2, 1, 2), (3, 1, 2), (4, 2, 4), (7, 3, 6), (30, 8, 16)] {
        let plan = choose(&edges(&[devices]), Policy::default(), 1);
        assert_eq!((plan.layout.k, plan.layout.n()), (k, n), "{devices} devices");
        assert_eq!(plan.shortfalls.is_empty(), devices > 1);
        assert!(plan.availability < 1.0);
    }
}

#[test]
fn low_importance_still_survives_one_loss() {
    for w in [0.0, 0.3, 0.5] {
        let plan = choose(&edges(&[5]), Policy::default().with_importance(w).unwrap(), 1);
        assert_eq!((plan.layout.k, plan.layout.n(), plan.tolerates), (4, 5, 1));
    }
}

#[test]
fn devices_that_went_dark_together_are_no_far_edge() {
    let mut devices = edges(&[3, 2]);
    let is_all_here = |devices: &[Device], seed| {
        loads(&choose(devices, Policy::default(), seed), 5)[3..] == [0, 0]
    };
    assert!(!(0..20).any(|seed| is_all_here(&devices, seed)));
    for dark in &mut devices[3..] {
        dark.companions = (0..5).map(id).filter(|&other| other != dark.id).collect();
    }
    assert!((0..20).all(|seed| is_all_here(&devices, seed)));
}

#[test]
fn a_fixed_code_is_dealt_out_evenly() {
    assert_eq!(loads(&choose(&edges(&[7]), fixed("3/7"), 1), 7), [1; 7]);
    assert_eq!(loads(&choose(&edges(&[4, 4]), fixed("4/8"), 1), 8), [1; 8]);
    let plan = choose(&edges(&[3]), fixed("3/7"), 1);
    let mut loads = loads(&plan, 3);
    loads.sort_unstable();
    assert_eq!((loads, plan.tolerates), (vec![2, 2, 3], 1));
    assert_eq!(plan.shortfalls, [Shortfall::FewDevices { devices: 3 }]);
}

#[test]
fn named_camps_are_outlived_on_the_first_day_however_unequal() {
    for camps in [&[1, 1][..], &[7, 1], &[7, 2], &[5, 5], &[12, 3, 1]] {
        let names = camps.iter().enumerate().flat_map(|(camp, &size)| vec![camp.to_string(); size]);
        let mut devices = edges(&[camps.iter().sum::<usize>() as u8]);
        devices.iter_mut().zip(names).for_each(|(device, name)| device.camp = Some(name));
        for seed in 0..20 {
            let plan = choose(&devices, Policy::default(), seed);
            assert_eq!(plan.shortfalls, [], "{camps:?}");
            for lost in &devices {
                let left = devices.iter().zip(loads(&plan, devices.len() as u8));
                let left: usize = left.filter(|it| it.0.camp != lost.camp).map(|it| it.1).sum();
                assert!(left >= plan.layout.k.into(), "{camps:?}: {:?}", plan.layout);
            }
        }
        devices[camps[0]..].iter_mut().for_each(|device| device.free = Some(0));
        assert!(choose(&devices, Policy::default(), 0).shortfalls.contains(&Shortfall::Camp));
    }
}

#[test]
fn unequal_edges_each_get_k() {
    for seed in 0..50 {
        for code in ["2/4", "4/8"] {
            let plan = choose(&edges(&[9, 5]), fixed(code), seed);
            assert_eq!(loads(&plan, 9).iter().sum::<usize>(), usize::from(plan.layout.k));
        }
    }
}

#[test]
fn a_mule_in_stale_gossip_does_not_join_two_edges() {
    let mut devices = edges(&[3, 3]);
    devices[3].neighbours.push(id(2));
    let team = Team::new(id(0), devices);
    assert_eq!(team.edge(id(0)), team.edge(id(2)));
    assert_ne!(team.edge(id(2)), team.edge(id(3)));
}

#[test]
fn company_keeps_those_who_leave_at_night_and_not_a_visitor() {
    let mut company = Company::default();
    for hour in 0..24 * 10 {
        let here: &[u8] = match hour % 24 {
            0..14 => &[],
            14 => &[1, 2, 9],
            15..22 => &[1, 2],
            _ => &[1],
        };
        company.observe(HOUR, &here.iter().copied().map(id).collect::<Vec<_>>());
    }
    assert_eq!(company.companions(), [id(1), id(2)]);
    assert!((company.absence(id(2)) - 0.2).abs() < 0.03);
}

#[test]
fn four_devices_share_three_fragments() {
    for total in totals(&edges(&[4]), fixed("2/3")) {
        assert!((410..490).contains(&total), "{total}");
    }
}

#[test]
fn load_follows_room_and_battery() {
    let mut devices = edges(&[8]);
    devices.iter_mut().for_each(|device| device.free = Some(100 << 30));
    devices[1].free = Some(10 << 30);
    devices[2].battery = Battery::Left(5 * HOUR);
    devices[3].free = Some(1000);
    devices[4].risk = 0.5;
    let totals = totals(&devices, fixed("1/2"));
    assert!(totals[1] * 4 < totals[0] && totals[2] * 2 < totals[0], "{totals:?}");
    assert_eq!(totals[3..5], [0, 0]);
}

#[test]
fn named_readers_get_a_small_code_close_by_that_is_still_safe() {
    let link = |number: u8| {
        let mut device = Device::in_reach(id(number));
        device.neighbours = (0..20).filter(|n| number.abs_diff(*n) == 1).map(id).collect();
        device
    };
    let team = Team::new(id(0), (0..20).map(link));
    let readers = [id(17), id(18)];
    for seed in 0..20 {
        let request = Request::new(SIZE, Policy::default(), seed);
        assert_eq!(plan(&team, &request).tolerates, 8);
        let near = plan(&team, &request.read_by(&readers));
        assert!(near.layout.k < 8 && near.availability >= 1.0 - 1e-6, "{near:?}");
        assert!(readers.iter().all(|reader| near.layout.holders.contains(reader)), "{near:?}");
    }
}

#[test]
fn one_member_away_does_not_delay_safety() {
    for size in 3..10 {
        let mut devices = edges(&[size]);
        devices[2].in_reach = false;
        let plan = choose(&devices, Policy::default(), 1);
        assert!(plan.tolerates >= 1 && !plan.layout.holders.contains(&id(2)), "{size}");
    }
    let pair = [Device::in_reach(id(0)), Device::away(id(1), HOUR)];
    assert_eq!(loads(&choose(&pair, Policy::default(), 1), 2), [1, 1]);
}

#[test]
fn a_floor_buys_a_dearer_code_or_is_reported() {
    let floor = |floor| Policy::default().with_reliability(floor).unwrap();
    let met = choose(&edges(&[3]), floor(0.9999), 1);
    assert_eq!((met.layout.k, met.layout.n(), met.shortfalls.len()), (1, 3, 0));
    let unmet = choose(&edges(&[3]), floor(1.0), 1);
    assert_eq!(unmet.layout.n(), 3);
    let words = unmet.explain(&Team::new(id(0), edges(&[3]))).join("\n");
    assert!(words.contains("3 full copies") && words.contains("Falls short: reliability"));
}

#[test]
fn a_lifetime_needs_batteries_that_last() {
    let mut devices = edges(&[6]);
    devices[1..].iter_mut().for_each(|device| device.battery = Battery::Left(HOUR));
    let plan = choose(&devices, Policy::default().with_lifetime(10 * HOUR).unwrap(), 1);
    assert!(plan.layout.k == 1 && plan.layout.holders.contains(&id(0)));
}

#[test]
fn full_devices_and_wild_gossip_still_give_a_plan() {
    let mut devices = edges(&[3]);
    (devices[1].risk, devices[2].absence, devices[0].risk) = (f64::NAN, 7.0, -1.0);
    assert!((0.0..1.0).contains(&choose(&devices, Policy::default(), 1).availability));
    devices.iter_mut().for_each(|device| device.free = Some(0));
    let plan = choose(&devices, Policy::default(), 1);
    assert_eq!((plan.shortfalls[0], plan.layout.holders), (Shortfall::NoRoom, vec![id(0)]));
}

#[test]
fn a_policy_is_small_and_always_valid() {
    assert_eq!("5/3".parse::<Code>(), Err(PolicyError::KAboveN { k: 5, n: 3 }));
    for text in ["0/3", "3/65", "3", "a/b", "-1/2", ""] {
        assert!(text.parse::<Code>().is_err(), "{text}");
    }
    assert!(Policy::default().with_importance(f64::NAN).is_err());
    assert!(Policy::default().with_reliability(1.5).is_err());
    assert!(Policy::default().with_lifetime(Duration::ZERO).is_err());
    let mut bytes = postcard::to_stdvec(&fixed("3/7")).unwrap();
    assert_eq!(bytes, [0xc0, 0x3e, 0, 0, 1, 3, 7]);
    assert_eq!(postcard::from_bytes::<Policy>(&bytes).unwrap(), fixed("3/7"));
    bytes[5] = 9;
    assert!(postcard::from_bytes::<Policy>(&bytes).is_err());
}

#[test]
fn availability_agrees_with_enumeration() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for _ in 0..300 {
        let (n, k, edge_loss) = (rng.random_range(1..8), rng.random_range(1..7), rng.random());
        let holding = |_| Holding {
            edge: rng.random_range(0..3),
            fragments: rng.random_range(1..3),
            failure: rng.random(),
        };
        let holdings: Vec<Holding> = (0..n).map(holding).collect();
        let mut expected = 0.0;
        for outcome in 0..1usize << (n + 3) {
            let stands = |bit: usize| outcome >> bit & 1 == 1;
            let odds = |bit, failure: f64| if stands(bit) { 1.0 - failure } else { failure };
            let mut chance: f64 = (0..3).map(|edge| odds(n + edge, edge_loss)).product();
            let mut left = 0;
            for (at, holding) in holdings.iter().enumerate() {
                chance *= odds(at, holding.failure);
                left += holding.fragments * usize::from(stands(at) && stands(n + holding.edge));
            }
            expected += if left < k { chance } else { 0.0 };
        }
        assert!((loss_chance(k, &holdings, edge_loss) - expected).abs() < 1e-12);
    }
}

fn judge(devices: Vec<Device>, layouts: &[Layout], receipts: &[Receipt]) -> Health {
    let (id, policy, writer) = (PackId::from_bytes([1; 32]), Policy::default(), id(0));
    health(&Team::new(writer, devices), &Pack { id, size: SIZE, policy, writer, layouts, receipts })
}

fn layout(k: u8, holders: &[u8]) -> Layout {
    Layout { k, holders: holders.iter().copied().map(id).collect() }
}

#[test]
fn state_follows_receipts() {
    let layouts = [layout(2, &[0, 1, 2, 3]), layout(3, &[0, 1, 2, 3, 4, 5])];
    let receipts: Vec<Receipt> = layouts.iter().flat_map(Layout::receipts).collect();
    let with = |count| judge(edges(&[6]), &layouts, &receipts[..count]);
    let states = [0, 1, 2, 3, 4, 7, 10].map(|count| (with(count).state, with(count).tolerates));
    let (local, risk, safe) = (State::LocalOnly, State::AtRisk, State::Safe);
    let expected = [(local, 0), (local, 0), (risk, 0), (risk, 1), (safe, 2), (safe, 2), (safe, 3)];
    assert_eq!(states, expected);
    assert!(!with(9).complete && with(10).complete);

    let mut absent = edges(&[6]);
    absent[1] = Device::away(id(1), DEFAULT_ABSENT_AFTER + HOUR);
    assert_eq!(judge(absent, &layouts, &receipts).state, risk);
    assert_eq!(judge(edges(&[3]), &layouts, &receipts).tolerates, 1);
}

#[test]
fn tolerates_agrees_with_enumeration() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let layouts = [layout(2, &[0; 4]), layout(4, &[0; 8])];
    for _ in 0..400 {
        let count = rng.random_range(0..22);
        let receipt = |_| {
            let k = [2, 4, 4][rng.random_range(0..3)];
            Receipt { device: id(rng.random_range(0..8)), k, index: rng.random_range(0..2 * k) }
        };
        let receipts: Vec<Receipt> = (0..count).map(receipt).collect();
        let readable = |lost: u32| {
            let kept = || receipts.iter().filter(|r| lost >> r.device.as_bytes()[0] & 1 == 0);
            let of = |k| kept().filter(|r| r.k == k).fold(0u32, |all, r| all | 1 << r.index);
            of(2).count_ones() >= 2 || of(4).count_ones() >= 4
        };
        let fatal = (0..256).filter(|&lost| !readable(lost)).map(u32::count_ones).min().unwrap();
        let health = judge(edges(&[8]), &layouts, &receipts);
        assert_eq!((health.readable, health.tolerates), (fatal > 0, fatal.max(1) as usize - 1));
    }
}

#[test]
fn custody_outlasts_a_layout_that_hangs_on_one_other_device() {
    let ends = |k, holders: &[u8]| {
        let layouts = [layout(k, holders)];
        judge(edges(&[4]), &layouts, &Vec::from_iter(layouts[0].receipts())).ends_custody
    };
    assert!(!ends(2, &[1, 2, 1]) && !ends(2, &[1, 0, 1]));
    assert!(ends(2, &[1, 2, 3]) && ends(2, &[0, 1, 0]) && ends(2, &[1, 2]) && ends(1, &[1, 1]));
}

#[test]
fn a_costly_link_is_used_only_if_the_cheap_ones_are_not_enough_and_the_plan_says_so() {
    for (cheap, crossing, words) in [(3, 0, "leaves out 4 devices"), (1, 1, "over a costly link")] {
        let mut devices = edges(&[cheap + 4]);
        devices[cheap.into()..].iter_mut().for_each(|device| device.costly = true);
        let plan = choose(&devices, Policy::default(), 1);
        let crossed = loads(&plan, cheap + 4)[cheap.into()..].iter().sum::<usize>();
        assert_eq!((crossed, &plan.shortfalls[..]), (crossing, &[][..]));
        let said = plan.explain(&Team::new(id(0), devices)).join("\n");
        assert!(said.contains(words), "{said}");
    }
}
