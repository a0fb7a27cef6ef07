//! What the scheduler chooses in small, clear cases. `packmule-testbed jobs` measures it on large ones.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use packmule_bundle::DeviceId;
use packmule_vault::{
    jobs::{CostModel, Problem, Unschedulable, Worker, schedule},
    placement::{Battery, Code, Device, Policy, Receipt, Request, Team, plan},
};

fn id(number: u8) -> DeviceId {
    DeviceId::from_bytes([number; 16])
}

/// Four devices that all reach each other. Device 0 submits `tasks` of 9 MB, which take 10 s each, and
/// of which `holders` have whole copies.
fn problem(tasks: usize, holders: &[u8], adjust: impl Fn(u8, &mut Device)) -> Problem {
    let devices = (0..4).map(|at| {
        let mut device = Device::in_reach(id(at));
        device.neighbours = (0..4).filter(|other| *other != at).map(id).collect();
        adjust(at, &mut device);
        device
    });
    let team = Team::new(id(0), devices);
    let mut model =
        CostModel::new(&team, &[0, 1, 2, 3].map(|at| Worker::new(id(at), 1, 1.0)), None);
    let held = holders.iter().map(|at| Receipt { device: id(*at), k: 1, index: 0 });
    let pack = model.distances(&Vec::from_iter(held));
    (0..tasks).for_each(|_| model.add_task(9_000_000, &[(&pack, 9_000_000)], |_| true));
    model.problem().clone()
}

/// How many tasks each device is given first.
fn shares(problem: &Problem, deadline_s: Option<u64>) -> [usize; 4] {
    let plan = schedule(problem, 0, deadline_s.map(Duration::from_secs)).unwrap();
    assert!(deadline_s.is_none_or(|deadline| plan.finish <= deadline as f64));
    [0, 1, 2, 3]
        .map(|at| (0..problem.tasks()).filter(|task| plan.workers_of(*task) == [at]).count())
}

#[test]
fn tasks_go_to_the_data_and_equal_devices_share_them() {
    assert_eq!(shares(&problem(10, &[2], |_, _| {}), None), [0, 0, 10, 0]);
    assert_eq!(shares(&problem(10, &[1, 2], |_, _| {}), None), [0, 5, 5, 0]);
}

#[test]
fn a_device_with_little_battery_or_a_high_risk_is_spared() {
    let drained = |at, it: &mut Device| {
        if at == 1 {
            it.battery = Battery::Left(Duration::from_secs(6 * 3600));
        }
    };
    assert_eq!(shares(&problem(10, &[1, 2], drained), None), [0, 0, 10, 0]);
    let risky = |at, it: &mut Device| it.risk = if at == 2 { 0.5 } else { 0.0 };
    assert_eq!(shares(&problem(10, &[2], risky), None), [10, 0, 0, 0]);
}

#[test]
fn a_deadline_moves_only_as_many_tasks_as_it_must() {
    let problem = problem(10, &[2], |_, _| {});
    assert_eq!(shares(&problem, Some(75)), [3, 0, 7, 0]);
    let Err(Unschedulable::TooLate { fastest }) =
        schedule(&problem, 0, Some(Duration::from_secs(30)))
    else {
        panic!("four devices cannot do 100 s of work in 30 s");
    };
    assert!(!shares(&problem, Some(fastest.as_secs() + 1)).contains(&0));
}

#[test]
fn each_task_gets_one_more_device_than_may_fail() {
    let problem = problem(6, &[2, 3], |_, _| {});
    for deadline in [None, Some(Duration::from_secs(29))] {
        let plan = schedule(&problem, 2, deadline).unwrap();
        for list in (0..6).map(|task| plan.workers_of(task)) {
            assert!(list[0] != list[1] && list[0] != list[2] && list[1] != list[2], "{list:?}");
        }
    }
    let refusal = schedule(&problem, 4, None).unwrap_err();
    assert_eq!(refusal, Unschedulable::TooFewWorkers { task: 0, found: 4 });
}

#[test]
fn results_are_held_by_the_devices_that_have_them_anyway() {
    let team = Team::new(id(0), (0..6).map(|at| Device::in_reach(id(at))));
    let (policy, ends) = (Policy::default().with_code(Code::new(1, 2).unwrap()), [id(0), id(4)]);
    for seed in 0..20 {
        let mut holders =
            plan(&team, &Request::new(1000, policy, seed).preferring(&ends)).layout.holders;
        holders.sort();
        assert_eq!(holders, ends);
    }
}
