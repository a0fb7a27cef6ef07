//! Repair, played out by devices that share nothing but their logs.
#![allow(clippy::unwrap_used)]

mod world;

use std::time::Duration;

use packmule_vault::placement::{Battery, Policy, State};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use world::{World, id};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

fn fixed(code: &str) -> Policy {
    Policy::default().with_code(code.parse().unwrap())
}

/// A stored pack, with the counts of work done set back to zero.
fn stored(homes: &[u8], policy: Policy, seed: u8) -> World {
    let mut world = World::new(homes, policy, seed);
    world.run(4, SECOND);
    assert_eq!((world.published, world.moved), (1, world.target(0).n()));
    (world.published, world.moved) = (0, 0);
    world
}

fn assert_settled(world: &mut World, at: usize) {
    let before = (world.published, world.moved);
    world.run(10, 12 * HOUR);
    assert_eq!((world.published, world.moved), before);
    let health = world.health(at);
    assert!(health.state == State::Safe && health.complete, "{health:?}");
    let on = world.nodes.iter().filter(|node| node.place.is_some());
    assert_eq!(on.map(|node| node.disk.len()).sum::<usize>(), world.target(at).n());
}

#[test]
fn a_pack_stored_alone_turns_safe_as_devices_join() {
    for (policy, at_last) in [(Policy::default(), 3), (fixed("3/7"), 4)] {
        let mut world = stored(&[0], policy, 1);
        assert_eq!(world.health(0).state, State::LocalOnly);
        for _ in 0..7 {
            world.join();
            for _ in 0..8 {
                world.run(1, SECOND);
                assert!(world.nodes.len() == 2 || world.health(0).state == State::Safe);
            }
            assert_settled(&mut world, 0);
        }
        assert_eq!(world.health(0).tolerates, at_last);
    }
}

#[test]
fn eight_devices_are_destroyed_down_to_three() {
    for seed in 0..10 {
        let mut world = stored(&[0; 8], fixed("3/5"), seed);
        world.absent_after = 3 * SECOND;
        for _ in 0..5 {
            world.destroy(world.holders()[0]);
            world.run(8, SECOND);
            let survivor = world.holders()[0];
            assert_settled(&mut world, survivor);
        }
        assert_eq!(world.health(world.holders()[0]).tolerates, 1);
        assert!(world.moved <= 6, "{}", world.moved);
    }
}

#[test]
fn a_shrinking_team_codes_again_to_keep_a_margin() {
    let mut world = stored(&[0; 3], Policy::default().with_importance(0.6).unwrap(), 1);
    assert_eq!(world.target(0).k, 2);
    world.destroy(2);
    world.nodes[2].retired = true;
    world.run(8, SECOND);
    assert_settled(&mut world, 0);
}

#[test]
fn a_damaged_fragment_is_mended_once_even_with_the_writer_off() {
    let mut world = stored(&[0; 5], fixed("3/5"), 1);
    world.nodes[0].place = None;
    world.damage(3);
    world.run(2, SECOND);
    assert_eq!((world.health(1).state, world.published, world.moved), (State::Safe, 0, 1));
}

#[test]
fn nights_and_weekends_move_nothing() {
    let mut world = stored(&[0; 3], Policy::default(), 1);
    let holder = world.holders()[1];
    for hours_away in [14, 14, 64, 14] {
        world.nodes[holder].place = Some(1);
        world.run(hours_away, HOUR);
        world.nodes[holder].place = Some(0);
        world.run(10, HOUR);
    }
    assert_eq!((world.published, world.moved), (0, 0));
}

#[test]
fn repair_comes_sooner_only_when_the_margin_is_gone() {
    for (code, moved) in [("2/3", 1), ("2/4", 0)] {
        let mut world = stored(&[0; 6], fixed(code), 1);
        world.destroy(world.holders()[0]);
        world.run(80, HOUR);
        assert_eq!(world.moved, moved, "{code}");
    }
}

#[test]
fn a_holder_on_a_trip_alone_gives_nobody_up() {
    let mut world = stored(&[0; 6], fixed("1/3"), 1);
    let traveller = world.holders()[0];
    world.nodes[traveller].place = Some(1);
    world.run(5 * 24, HOUR);
    assert_eq!((world.published, world.moved), (0, 0));
}

#[test]
fn what_was_stored_before_the_camps_were_named_comes_to_outlive_either() {
    let mut world = stored(&[0; 8], Policy::default(), 1);
    let camp = |at: usize| Some(if at < 6 { "ridge" } else { "valley" }.to_owned());
    world.nodes.iter_mut().enumerate().for_each(|(at, node)| node.camp = camp(at));
    world.run(20, MINUTE);
    world.nodes[7].battery = Battery::Left(MINUTE);
    assert_settled(&mut world, 0);
    (0..6).for_each(|at| world.destroy(at));
    assert!(world.exists());
}

#[test]
fn a_late_mule_moves_nothing_and_an_edge_that_returns_is_taken_back() {
    let mut world = stored(&[0, 0, 0, 0, 1, 1, 1, 1], fixed("2/4"), 1);
    world.nodes[4..].iter_mut().for_each(|node| node.place = Some(1));
    world.run(24, 6 * HOUR);
    assert_eq!(world.published, 0);
    world.run(10, 6 * HOUR);
    assert_eq!([0, 4].map(|at| world.health(at).state), [State::Safe; 2]);
    world.nodes[4..].iter_mut().for_each(|node| node.place = Some(0));
    world.run(10, MINUTE);
    assert_settled(&mut world, 0);
    assert_eq!(world.holders().iter().filter(|&&at| at < 4).count(), 2);
}

#[test]
fn a_holder_that_returns_trims_its_surplus() {
    let mut world = stored(&[0; 7], fixed("3/5"), 1);
    let holder = world.holders()[1];
    world.nodes[holder].place = None;
    world.run(20, 12 * HOUR);
    world.nodes[holder].place = Some(0);
    world.run(4, SECOND);
    assert_settled(&mut world, 0);
    assert_eq!((world.published, world.moved), (1, 1));
}

#[test]
fn a_holder_hands_over_before_battery_or_disk_runs_out() {
    for disk in [false, true] {
        let mut world = stored(&[0; 6], fixed("3/5"), 1);
        let holder = world.holders()[1];
        world.nodes[holder].short_of_space = disk;
        world.nodes[holder].battery = if disk { Battery::Mains } else { Battery::Left(5 * MINUTE) };
        world.run(6, SECOND);
        assert_eq!(world.nodes[holder].disk.is_empty(), disk);
        world.destroy(holder);
        world.nodes[holder].retired = true;
        assert_eq!((world.health(0).tolerates, world.moved), (2, 1));
    }
}

#[test]
fn holders_that_are_all_short_of_space_do_not_pass_a_fragment_round() {
    let mut world = stored(&[0; 4], fixed("2/3"), 1);
    for node in &mut world.nodes {
        (node.short_of_space, node.hides_shortage) = (true, true);
        node.refuses = !node.disk.is_empty();
    }
    world.run(20, SECOND);
    let published = world.published;
    world.run(20, SECOND);
    assert!(world.exists());
    assert_eq!(world.published, published);
}

#[test]
fn a_holder_that_refuses_is_replaced() {
    for devices in [5, 6] {
        let mut world = World::new(&vec![0; devices], fixed("3/5"), 1);
        world.run(1, SECOND);
        let holder = (1..5).find(|&at| world.target(0).holders.contains(&id(at))).unwrap();
        world.nodes[holder].refuses = true;
        world.run(60, MINUTE);
        assert_settled(&mut world, 0);
    }
}

#[test]
fn the_next_in_line_acts_when_the_first_stays_silent() {
    // With no absence to wait for, whoever is first in line publishes in the first step.
    let mut world = stored(&[0; 7], fixed("3/5"), 1);
    let holder = world.holders()[1];
    world.destroy(holder);
    world.nodes[holder].retired = true;
    world.run(1, SECOND);
    assert_eq!(world.published, 1);
    let first = (0..7).find(|&at| world.is_publisher(at)).unwrap();

    let mut world = stored(&[0; 7], fixed("3/5"), 1);
    world.destroy(holder);
    world.nodes[holder].retired = true;
    world.nodes[first].idle = true;
    world.run(10, SECOND);
    assert_eq!(world.published, 0);
    world.run(6, MINUTE);
    assert_eq!((world.published, world.moved), (1, 1));
}

#[test]
fn no_partition_loses_a_pack_and_every_one_settles() {
    for seed in 0..120 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let policy =
            [Policy::default(), fixed("1/2"), fixed("2/4"), fixed("3/5")][seed as usize % 4];
        let homes: Vec<u8> = (0..6).map(|_| rng.random_range(0..2)).collect();
        let mut world = stored(&homes, policy, seed as u8);
        world.absent_after = 20 * MINUTE;
        for _ in 0..12 {
            for node in &mut world.nodes {
                node.place = Some(rng.random_range(0..3));
                node.short_of_space = rng.random_bool(0.25);
            }
            for _ in 0..rng.random_range(1..8) {
                world.run(1, 5 * MINUTE);
                assert!(world.exists(), "seed {seed}");
            }
        }
        for node in &mut world.nodes {
            (node.place, node.short_of_space) = (Some(0), false);
        }
        world.run(20, 5 * MINUTE);
        assert_settled(&mut world, 0);
    }
}
