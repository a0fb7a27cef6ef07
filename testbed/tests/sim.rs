//! Whole teams in the simulator: a fixed batch of seeds, and the failures that were mended.

#![allow(clippy::unwrap_used)]

use std::{fs, process::Command};

use serde_json::Value;

/// The figures of a run of `sim` in which no rule was broken.
#[track_caller]
fn sim(args: &str) -> Value {
    let mut command = Command::new(env!("CARGO_BIN_EXE_packmule-testbed"));
    command.current_dir(env!("CARGO_MANIFEST_DIR"));
    command.args(["sim", "--json", "--jobs", "2", "--shrink", "0"]).args(args.split(' '));
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    let figures: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("sim {args}: {said}"));
    assert!(output.status.success(), "sim {args}: {:#}\n{said}", figures["violations"]);
    figures
}

#[test]
fn a_seed_decides_all_that_happens() {
    let [one, other] = ["--seed 0 --twice", "--seed 1"].map(sim);
    assert_ne!(one["trace"], other["trace"]);
}

#[test]
fn the_failures_that_were_mended_stay_so() {
    let plans = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/plans")).unwrap();
    for plan in plans {
        let figures = sim(&format!("--replay tests/plans/{}", plan.unwrap().file_name().display()));
        assert!(figures["operations"].as_u64().unwrap() > 1, "{figures}");
    }
}

#[test]
#[ignore = "takes minutes"]
fn a_batch_of_seeds_breaks_no_rule() {
    let figures = sim("--seeds 0..16");
    for (figure, least) in [("faults", 1000), ("operations", 1000), ("versions_read", 200)] {
        assert!(figures[figure].as_u64().unwrap() >= least, "{figures}");
    }
}
