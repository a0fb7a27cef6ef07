//! `packmule demo`.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::Stdio,
};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::Site;

#[test]
fn it_restores_a_real_folder_and_leaves_nothing() {
    let site = Site::new();
    site.sample_tree("tree");
    fs::create_dir(site.path("tmp")).unwrap();
    let mut demo = site.device("unused").command("demo tree --json");
    let output = demo.env("TMPDIR", site.path("tmp")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let summary: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(summary["identical"], true);
    assert_eq!(summary["destroyed"].as_array().unwrap().len(), 4);
    assert_eq!(fs::read_dir(site.path("tmp")).unwrap().count(), 0);
}

#[test]
fn it_clears_up_on_ctrl_c() {
    let site = Site::new();
    fs::create_dir(site.path("tmp")).unwrap();
    let mut demo = site.device("unused").command("demo");
    let mut demo = demo.env("TMPDIR", site.path("tmp")).stdout(Stdio::piped()).spawn().unwrap();
    let mut story = BufReader::new(demo.stdout.take().unwrap()).lines();
    assert!(story.any(|line| line.unwrap().starts_with("2.")));
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    assert_eq!(demo.wait().unwrap().code(), Some(130));
    assert_eq!(fs::read_dir(site.path("tmp")).unwrap().count(), 0);
}
