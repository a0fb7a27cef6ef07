//! Mistakes get one clear message and their exit status, and change nothing.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::harness::{Site, wait_until};

#[test]
fn wrong_paths_and_policies() {
    let site = Site::new();
    let ana = site.founder("ana");
    site.write("file", "content");
    let before = ana.status().log;
    for (line, code, words) in [
        ("put nothing", 1, "cannot read nothing"),
        ("get nothing", 1, "/home/ana/nothing does not exist"),
        ("ls /no/where", 1, "/no does not exist"),
        ("stat nothing", 1, "does not exist"),
        ("rm nothing", 1, "does not exist"),
        ("mv nothing else", 1, "does not exist"),
        ("put file new/file --code 5/3", 2, "5"),
        ("put file --importance 7", 2, "importance"),
        ("put file new/file --acl nobody", 1, "nobody"),
        ("put file /home/file", 4, "/home"),
        ("put -", 2, "PATH"),
        ("rm -r /", 4, "cannot be removed"),
        ("members remove nobody", 1, "nobody"),
    ] {
        let outcome = ana.run(line).exits(code).says(words);
        assert_eq!(outcome.stderr.lines().count(), 1, "{line}: {}", outcome.stderr);
    }
    ana.run("put file --wait soon").exits(2).says("90s");
    assert_eq!(ana.run("get nothing --json").json()["error"]["kind"], "not_found");
    assert_eq!(ana.status().log, before);
    assert!(!site.path("nothing").exists());
    ana.run("put file --wait 100ms").exits(3).says("stays queued");
}

#[test]
fn wrong_tokens_and_phrases() {
    let site = Site::new();
    let (ana, ben) = (site.founder("ana"), site.device("ben"));
    let token = ana.run("invite").exits(0).text();
    ben.run("join mule1234").exits(1).says("token");
    ben.run(["join", &token[..token.len() - 9]]).exits(1).says("copy it again");
    ben.run(["join", &token, "--name", "a/b"]).exits(2).says("cannot be a name");
    let brief = ana.json("invite --expires 1ms");
    wait_until("it expires", || {
        brief["expires_ms"].as_i64() < Some(jiff::Timestamp::now().as_millisecond())
    });
    ben.run(["join", brief["token"].as_str().unwrap()]).exits(1).says("expired");
    let (_, rest) = ana.phrase.split_once(' ').unwrap();
    ben.run_with_input("recover", format!("zebrra {rest}")).exits(1).says("word 1").says("zebrra");
    assert!(!ben.home.exists());

    ana.run("init").exits(1).says("already holds a device");
    let (head, tail) = token.split_at(70);
    ben.run_with_input("join -", format!("> {head}\r\n> {tail}")).exits(0);
}

#[test]
fn no_agent_a_second_agent_and_a_port_in_use() {
    let site = Site::new();
    let (ana, ben) = (site.founder("ana"), site.device("ben"));
    ben.run("status").exits(1).says("packmule run");
    ana.run("run --no-discovery --listen 127.0.0.1:0").exits(1).says("already");
    let taken = ana.address.to_string();
    ben.run(["run", "--no-discovery", "--listen", &taken]).exits(1).says(&taken);
    assert!(!ben.home.join("identity").exists());
    assert!(ana.status().joined);
    assert_eq!(fs::metadata(ana.home.join("agent.sock")).unwrap().permissions().mode() & 0o077, 0);
}

#[test]
fn run_sets_up_an_empty_home_however_deep() {
    let site = Site::new();
    let mut ana = site.device("ana");
    ana.home = site.path("deep/".repeat(40));
    ana.start();
    assert!(ana.json("status")["joined"].as_bool().unwrap());
    ana.stop();
    ana.run("ls").exits(1).says("no agent");
}
