//! The file commands on one device.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::fs::symlink,
    process::Stdio,
};

use serde_json::Value;

use crate::harness::{Site, assert_same_tree, noise, wait_in_sync, wait_until};

#[test]
fn a_tree_comes_back_as_it_was_after_a_crash() {
    let site = Site::new();
    let (mut ana, tree) = (site.founder("ana"), site.sample_tree("tree"));
    let stored = ana.json("put tree");
    assert_eq!(stored["path"], "/home/ana/tree");
    ana.kill();
    ana.start();
    assert_eq!(ana.json("get tree back")["files"], stored["files"]);
    assert_same_tree(&tree, site.path("back"));
    let stat = ana.json("stat tree");
    assert_eq!((&stat["state"], &stat["packs"]), (&"local_only".into(), &1.into()));
    assert!(!ana.run("ls -R tree").exits(0).text().contains('\x1b'));

    wait_until("it has signed for its fragment", || ana.json("stat tree")["holders"][0] == ana.id);
    let entries = ana.status().log.entries;
    assert_eq!(ana.json("put tree")["unchanged"], stored["files"]);
    assert_eq!(ana.status().log.entries, entries);
}

#[test]
fn an_edit_stores_what_changed_and_keeps_the_history() {
    let site = Site::new();
    let (ana, first) = (site.founder("ana"), noise(1, 12 << 20));
    ana.run_with_input("put - big", &first).exits(0);
    let between = jiff::Timestamp::now().to_string();
    let second = [&first[..5_000_000], b"!", &first[5_000_000..]].concat();
    site.write("big", &second);
    assert!(ana.json("put big")["new_bytes"].as_u64().unwrap() < 5 << 19);

    let versions = ana.json("versions big");
    assert_eq!(versions[0]["size"], second.len());
    assert!(ana.cat("big") == second);
    let old = versions[1]["version"].as_str().unwrap();
    assert!(ana.run(["get", "big", "-", "--version", &old[..6]]).exits(0).stdout == first);
    assert!(ana.run(["get", "big", "-", "--at", &between]).exits(0).stdout == first);
    ana.run("get big - --version 0000000000").exits(1).says("packmule versions");
}

#[test]
fn moving_deleting_and_undeleting() {
    let site = Site::new();
    let ana = site.founder("ana");
    site.write("a", "first");
    site.write("b", "second");
    for line in ["mkdir /x/y", "put a /x/y", "put b /x/b", "mv /x/y /x/z"] {
        ana.json(line);
    }
    assert_eq!(ana.ls("-R /x"), ["/x/b", "/x/z", "/x/z/a"]);
    ana.run("mv /x/b /x/z/a").exits(1).says("already exists");
    ana.run("mv /x /x/z").exits(2).says("into itself");
    ana.json("mv --force /x/b /x/z/a");
    assert_eq!(ana.cat("/x/z/a"), b"second");
    assert_eq!(ana.json("versions /x/z/a").as_array().unwrap().len(), 2);

    ana.run("rm /x/z").exits(1).says("-r");
    ana.json("rm -r /x/z");
    assert!(ana.ls("/x").is_empty());
    assert!(ana.ls("--deleted -R /x").contains(&"/x/z/a".into()));
    ana.json("undelete /x/z");
    assert_eq!(ana.cat("/x/z/a"), b"second");

    ana.json("rm /x/z/a");
    ana.json("rm --purge /x/z/a");
    ana.run("undelete /x/z/a").exits(1);
}

#[test]
fn get_overwrites_only_when_forced_and_follows_no_symlink() {
    let site = Site::new();
    let ana = site.founder("ana");
    site.write("tree/inner/file", "stored");
    site.write("tree/other", "stored");
    ana.json("put tree");
    site.write("back/other", "local");
    fs::create_dir(site.path("outside")).unwrap();
    symlink("../outside", site.path("back/inner")).unwrap();

    ana.run("get tree back").exits(1).says("--force");
    assert_eq!(site.read("back/other"), b"local");
    ana.json("get tree back --force");
    assert_same_tree(site.path("tree"), site.path("back"));
    assert_eq!(fs::read_dir(site.path("outside")).unwrap().count(), 0);
    assert_eq!(ana.json("get tree back")["unchanged"], 2);
}

#[test]
fn what_cannot_be_stored_is_named_and_the_rest_goes_on() {
    let site = Site::new();
    let ana = site.founder("ana");
    site.write("clash", "a file");
    ana.json("put clash tree/clash");
    site.write("tree/clash/inner", "in a folder");
    site.write("tree/fine", "fine");
    let _socket = std::os::unix::net::UnixListener::bind(site.path("tree/socket")).unwrap();
    ana.run("put tree").exits(1).says("tree/socket").says("tree/clash is not a folder");
    assert_eq!(ana.cat("tree/fine"), b"fine");

    ana.run("put homes").exits(0).says("home folder");
    assert!(ana.ls("homes").is_empty());
}

#[test]
fn a_conflict_shows_until_one_side_takes_the_name() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    ana.run_with_input("put - /map.txt --wait 120s", "first").exits(0);
    wait_in_sync([&ana, &ben]);
    ben.visit([]);
    ana.run_with_input("put - /map.txt", "north").exits(0);
    ben.run_with_input("put - /map.txt", "south").exits(0);
    ben.visit([&ana]);
    wait_in_sync([&ana, &ben]);

    assert!(ana.run("ls /").exits(0).text().contains("map.txt  (conflict)"));
    assert_eq!(ana.json("status")["conflicts"][0], "/map.txt");
    let aside = ana.ls("/").into_iter().find(|path| path.contains(".conflict-")).unwrap();
    let kept = ana.cat(&aside);
    assert_ne!(kept, ana.cat("/map.txt"));
    ana.json(["mv", "--force", &aside, "/map.txt"]);
    assert_eq!(ana.cat("/map.txt"), kept);
    assert!(ana.status().conflicts.is_empty() && !ana.ls("/").contains(&aside));
}

#[test]
fn a_file_without_content_is_safe_only_once_another_device_knows_it() {
    let site = Site::new();
    let ana = site.founder("ana");
    let mut watch = ana.command("status --watch --json").stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut states = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());

    ana.run("put - empty --wait 100ms").exits(3);
    assert!(states.any(|status| status["files"]["local_only"] == 1));
    let _ben = site.joiner(&ana, "ben", "member");
    ana.wait_for_state("empty", "safe");
    assert!(states.any(|status| status["files"]["safe"] == 1));
    watch.kill().unwrap();
    watch.wait().unwrap();
    assert!(ana.cat("empty").is_empty());
}

#[test]
fn a_new_policy_stores_the_content_anew() {
    let site = Site::new();
    let [ana, _ben, _cat] = site.team(["ana", "ben", "cat"]);
    site.write("file", noise(7, 100_000));
    ana.json("put file --code 2/3 --wait 120s");
    assert_eq!(ana.json("put file")["unchanged"], 1);
    ana.json("put file --code 1/3 --wait 120s");
    assert_eq!(ana.json("stat file")["tolerates"], 2);
}
