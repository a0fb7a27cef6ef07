//! Who can read what.

use crate::harness::{Site, find_bytes, noise, wait_for, wait_in_sync};

#[test]
fn a_device_without_access_holds_neither_names_nor_content() {
    let site = Site::new();
    let [ana, ben, keeper] = site.team(["ana", "ben", "store:keeper"]);
    let content = noise(4, 50_000);
    site.write("hidden-folder/hidden-name", &content);
    ana.json("put hidden-folder --code 1/3 --wait 120s");
    wait_in_sync([&ana, &ben, &keeper]);
    for device in [&ben, &keeper] {
        for needle in
            [&b"hidden-folder"[..], b"hidden-name", &content[..16], &content[30_000..30_016]]
        {
            assert_eq!(find_bytes(&device.home, needle), None);
        }
        device.run("get /home/ana/hidden-folder stolen").exits(4);
    }
}

#[test]
fn granting_and_revoking() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    site.write("plans/map", "north");
    ana.json("put plans --acl ben");
    assert_eq!(ana.json("getfacl plans/map")["acl"], "ben:r");
    wait_in_sync([&ana, &ben]);
    assert_eq!(ben.cat("/shared/ana/plans/map"), b"north");
    ben.run("put plans/map /shared/ana/plans/mine").exits(4);
    ben.run("setfacl /shared/ana/plans WORLD").exits(4);

    ana.json(format!("setfacl plans {}:rw", ben.guid.to_uppercase()));
    wait_in_sync([&ana, &ben]);
    ben.json("put plans/map /shared/ana/plans/mine");
    assert_eq!(ana.cat("plans/mine"), b"north");

    ana.json("setfacl plans OWNER");
    wait_in_sync([&ana, &ben]);
    assert!(ben.ls("/shared").is_empty());
}

#[test]
fn a_device_of_another_team_gets_no_further_than_the_handshake() {
    let site = Site::new();
    let (ana, mut other) = (site.founder("ana"), site.founder("other"));
    let logs = (ana.status().log, other.status().log);
    other.peers = vec![ana.address];
    other.restart();
    wait_for("it is turned away", || other.status().refusal);
    assert_eq!((ana.status().log, other.status().log), logs);
    assert!(ana.status().peers.is_empty() && other.status().peers.is_empty());
}
