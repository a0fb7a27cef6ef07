//! The lab as its users run it. Tests that need root also need `cargo build -p packmule`.

#![allow(clippy::unwrap_used)]

use std::{
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Output, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use serde_json::Value;
use tempfile::TempDir;

const TESTBED: &str = env!("CARGO_BIN_EXE_packmule-testbed");
const PAIR: &str = "[[device]]\nname = \"pair\"\ncount = 2\n[[link]]\nbetween = \"pair\"\n";

/// A folder with the scenario `s.toml`, and `tmp` for the lab's scratch.
struct Bench(TempDir);

impl Bench {
    fn new(steps: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("s.toml"), format!("{PAIR}{steps}")).unwrap();
        fs::create_dir(folder.path().join("tmp")).unwrap();
        Self(folder)
    }

    fn lab(&self, wrapper: &[&str]) -> Command {
        let words = [wrapper, &[TESTBED, "lab", "s.toml"]].concat();
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(&self.0).env("TMPDIR", self.0.path().join("tmp"));
        command
    }

    fn result(&self, ending: &str) -> String {
        fs::read_to_string(self.0.path().join(format!("lab-results/s.{ending}"))).unwrap()
    }

    fn scratch_is_gone(&self) -> bool {
        fs::read_dir(self.0.path().join("tmp")).unwrap().next().is_none()
    }

    /// How many processes work in the scratch folder.
    fn processes(&self) -> usize {
        let all = fs::read_dir("/proc").unwrap().flatten();
        let folders = all.filter_map(|process| fs::read_link(process.path().join("cwd")).ok());
        folders.filter(|folder| folder.starts_with(self.0.path().join("tmp"))).count()
    }
}

fn said(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

fn until(done: impl Fn() -> bool) {
    let started = Instant::now();
    while !done() {
        assert!(started.elapsed() < Duration::from_secs(60));
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[test]
fn a_mistake_is_reported_with_its_line_before_anything_is_made() {
    let bench = Bench::new("[[step]]\nkil = \"pair-1\"\n");
    let output = bench.lab(&[]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(said(&output).contains("s.toml:7: unknown key `kil`"), "{}", said(&output));
    assert!(bench.scratch_is_gone() && !bench.0.path().join("lab-results").exists());
}

#[test]
fn without_rights_it_checks_a_scenario_and_says_what_playing_needs() {
    let bench = Bench::new("[[step]]\nsync = \"all\"\n");
    let powerless: &[&str] = if geteuid().is_root() {
        &["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
    } else {
        &[]
    };
    assert!(bench.lab(powerless).arg("--check").output().unwrap().status.success());
    let output = bench.lab(powerless).output().unwrap();
    assert!(!output.status.success() && said(&output).contains("as root"), "{}", said(&output));
}

#[test]
#[ignore = "needs root"]
fn a_false_expectation_fails_at_its_line() {
    let step = |count| {
        format!(
            "[[step]]\non = \"pair-2\"\nrun = \"packmule status --json\"\nexpect = \"peers.count == {count}\"\n"
        )
    };
    let bench = Bench::new(&[step(1), step(2), step(1)].concat());
    let output = bench.lab(&[]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    let verdict = "line 10: on pair-2: expected peers.count == 2, but it is 1";
    assert!(said(&output).contains(verdict), "{}", said(&output));
    let report: Value = serde_json::from_str(&bench.result("json")).unwrap();
    let steps: Vec<_> =
        report["steps"].as_array().unwrap().iter().map(|step| &step["passed"]).collect();
    assert!(report["passed"] == false && steps == [true, false], "{report}");
    assert!(bench.result("svg").contains("s failed") && bench.scratch_is_gone());
}

#[test]
#[ignore = "needs root"]
fn a_command_that_fails_hangs_or_never_comes_true_fails_the_scenario() {
    for (step, verdict) in [
        ("run = \"echo broken >&2; false; true\"", "broken"),
        ("run = \"sleep 600\"\nwithin = \"1s\"", "did not end within 1s"),
        ("until = \"false\"\nwithin = \"1s\"", "still not so after 1s"),
        ("run = \"mkdir once\"\nthroughout = \"10m\"", "File exists"),
    ] {
        let bench = Bench::new(&format!("[[step]]\non = \"pair-1\"\n{step}\n"));
        let output = bench.lab(&[]).env("LC_ALL", "C").output().unwrap();
        assert!(!output.status.success() && said(&output).contains(verdict), "{}", said(&output));
        until(|| bench.processes() == 0);
    }
}

#[test]
#[ignore = "needs root"]
fn no_process_outlives_the_lab_however_it_is_stopped() {
    for signal in [Signal::INT, Signal::KILL] {
        let bench = Bench::new("[[step]]\non = \"pair-1\"\nrun = \"exec sleep 600\"\n");
        let mut lab = bench.lab(&[]).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut progress = BufReader::new(lab.stderr.take().unwrap()).lines();
        assert!(progress.any(|line| line.unwrap().contains("sleep 600")));
        until(|| bench.processes() >= 3);
        kill_process(Pid::from_child(&lab), signal).unwrap();
        assert!(!lab.wait().unwrap().success());
        until(|| bench.processes() == 0);
        if signal == Signal::INT {
            assert!(bench.scratch_is_gone() && bench.result("json").contains("interrupted"));
        }
    }
}

#[test]
#[ignore = "needs root"]
fn the_quick_scenarios_pass() {
    let (out, shipped) =
        (tempfile::tempdir().unwrap(), Path::new(env!("CARGO_MANIFEST_DIR")).join("scenarios"));
    let files = ["chain", "discovery", "one-way", "recovery"]
        .map(|name| shipped.join(format!("{name}.toml")));
    let output =
        Command::new(TESTBED).arg("lab").args(files).arg("--out").arg(out.path()).output().unwrap();
    assert!(output.status.success() && said(&output).contains("4 passed"), "{}", said(&output));
}
