//! Short campaigns. They need `cargo build -p packmule` first.

#![allow(clippy::unwrap_used)]

use std::process::Command;

use serde_json::Value;

/// Its exit status, its figures and what it said.
fn campaign(args: &str) -> (bool, Value, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_packmule-testbed"));
    let scratch = tempfile::tempdir().unwrap();
    command.env("TMPDIR", scratch.path());
    let output = command.args(["campaign", "--json"]).args(args.split(' ')).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    let figures = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{said}"));
    let is_kept = scratch.path().read_dir().unwrap().next().is_some();
    assert_eq!(is_kept, !output.status.success(), "only a failed round is kept: {said}");
    (output.status.success(), figures, said)
}

#[test]
#[ignore = "needs root, /dev/fuse and libfaketime"]
fn a_spell_of_faults_loses_nothing() {
    let (passed, figures, said) = campaign("--seed 1 --spells 1");
    assert!(passed, "{said}");
    for (figure, least) in [("faults", 25), ("safe_claims", 10), ("versions_read_back", 10)] {
        assert!(figures[figure].as_u64().unwrap() >= least, "{figures}");
    }
}

#[test]
#[ignore = "needs root and /dev/fuse"]
fn disks_that_ignore_fsync_are_caught() {
    let (passed, figures, said) = campaign("--seed 1 --spells 1 --only partition --lying-disks");
    assert!(!passed && said.contains("would not outlast"), "{said}");
    assert!(said.contains("--seed 1") && figures["failed_seeds"][0] == 1, "{said}");
}
