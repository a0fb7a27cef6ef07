//! Keeping files readable with no peer.

use crate::harness::{Site, noise, wait_in_sync, wait_until};

#[test]
fn a_pin_follows_versions_and_moves_and_outlasts_the_database() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    let put =
        |path, seed| ana.run_with_input(["put", "-", path, "--code", "1/1"], noise(seed, 300_000));
    put("/maps/north", 1).exits(0);
    put("/other", 2).exits(0);
    let mut ben = site.joiner(&ana, "ben", "member");
    ben.flags = vec!["--cache".into(), "0".into()];
    ben.restart();
    wait_in_sync([&ana, &ben]);
    ben.wait_for_contacts(1);
    assert_eq!(ben.json("pin /maps --wait 120s")["whole"], true);
    ben.run("pin /nothing").exits(1).says("/nothing does not exist");
    ben.run("unpin /maps/north").exits(1).says("the pin on /maps");

    ben.stop();
    std::fs::remove_file(ben.home.join("agent.redb")).unwrap();
    put("/maps/north", 3).exits(0);
    put("/maps/south", 4).exits(0);
    ana.json("mv /maps /charts");
    ben.start();
    wait_until("the new versions are pinned", || {
        let pin = &ben.json("pin")[0];
        pin["path"] == "/charts" && pin["files"] == 2 && pin["whole"] == true
    });
    assert!(ben.status().space.kept < 700_000);

    ana.stop();
    ben.restart();
    assert!(ben.cat("/charts/north") == noise(3, 300_000));
    assert!(ben.cat("/charts/south") == noise(4, 300_000));
    ben.run("pin /other --wait 0s").exits(3).says("out of reach");
    ben.json("unpin /charts");
    assert_eq!(ben.status().space.kept, 0);
    ana.start();
    wait_until("what was out of reach has come", || ben.json("pin")[0]["whole"] == true);
}

#[test]
fn a_pin_that_cannot_fit_is_refused() {
    let site = Site::new();
    let ana = site.founder("ana");
    ana.run_with_input("put - /large --code 1/1", noise(1, 1 << 20)).exits(0);
    let mut ben = site.joiner(&ana, "ben", "member");
    wait_in_sync([&ana, &ben]);
    ben.flags = vec!["--quota".into(), "1MB".into()];
    ben.restart();
    ben.run("pin /large").exits(1).says("--quota");
    assert_eq!(ben.json("pin"), serde_json::json!([]));
}

#[test]
fn a_pin_keeps_to_its_folder_when_another_takes_the_name() {
    let site = Site::new();
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
    ana.stop();
    ben.json("mkdir /maps --acl ana:r");
    ben.stop();
    ana.start();
    ana.run_with_input("put - /maps/north", "north").exits(0);
    ana.json("pin /maps");
    ben.start();
    wait_in_sync([&ana, &ben]);
    let pin = &ana.json("pin")[0];
    assert_eq!(pin["files"], 1);
    assert_eq!(ana.cat(&format!("{}/north", pin["path"].as_str().unwrap())), b"north");
}

#[test]
fn a_flipped_bit_in_the_version_of_a_list_does_not_keep_the_agent_from_starting() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    site.write("folder/notes", "kept");
    ana.json("watch add folder");
    ana.json("pin folder");
    ana.stop();
    let [pins, watches] = ["pins", "watches.json"].map(|name| ana.home.join(name));
    let mut bytes = std::fs::read(&pins).unwrap();
    bytes[0] ^= 0x80;
    std::fs::write(pins, bytes).unwrap();
    let text = std::fs::read_to_string(&watches).unwrap();
    std::fs::write(watches, text.replace(r#""version":1"#, r#""version":9"#)).unwrap();

    ana.start();
    assert!(ana.log().contains("list of pins is damaged") && ana.log().contains("version 9"));
    ana.json("pin folder");
}
