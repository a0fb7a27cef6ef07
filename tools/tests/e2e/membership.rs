//! Invitations, roles, being taken out of the team, and coming back.

use serde_json::{Value, json};

use crate::harness::{Device, Site, wait_for, wait_in_sync, wait_until};

fn token(invitation: &Value) -> &str {
    invitation["token"].as_str().unwrap()
}

/// A running device in a new `home`, whose user asks to join as `name`.
fn applicant(site: &Site, home: &str, name: &str, invitation: &Value) -> Device {
    let mut device = site.device(home);
    device.json(["join", token(invitation), "--name", name]);
    device.start();
    device
}

/// Why it was turned away, or `None` if it was admitted.
#[track_caller]
fn answer(device: &Device) -> Option<String> {
    wait_for("it has its answer", || {
        let status = device.status();
        (status.joined || status.refusal.is_some()).then_some(status.refusal)
    })
}

#[test]
fn an_invitation_is_listed_until_it_is_revoked() {
    let site = Site::new();
    let ana = site.founder("ana");
    let invitation = ana.json("invite --uses 5 --role keeper");
    let id = invitation["id"].as_str().unwrap();
    assert_eq!(answer(&applicant(&site, "first", "first", &invitation)), None);
    let listed = &ana.json("invite list")[0];
    assert_eq!(
        json!([listed["id"], listed["uses_left"], listed["role"]]),
        json!([id, 4, "keeper"])
    );

    ana.run("invite revoke nonsense").exits(1).says("invite list");
    ana.json(["invite", "revoke", id]);
    assert_eq!(ana.json("invite list"), json!([]));
    assert!(answer(&applicant(&site, "late", "late", &invitation)).unwrap().contains("revoked"));
}

#[test]
fn a_removal_revokes_the_invitation_that_had_admitted_the_user() {
    let site = Site::new();
    let ana = site.founder("ana");
    let invitation = ana.json("invite --uses 5");
    assert_eq!(answer(&applicant(&site, "ben", "ben", &invitation)), None);
    ana.json("members remove ben");
    let refusal = answer(&applicant(&site, "again", "ben", &invitation));
    assert!(refusal.is_some_and(|why| why.contains("revoked")));
}

#[test]
fn a_removed_member_is_told_so_everywhere_and_can_be_invited_back() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    ben.run_with_input("put - diary --wait 120s", "day one").exits(0);
    ben.visit([]);
    ben.run_with_input("send - --name map --to ana", "a map").exits(0);
    ana.json("members remove ben");
    ben.peers = vec![ana.address];
    ben.restart();
    wait_until("it is turned away", || ben.status().refusal.is_some());

    ben.peers.clear();
    ben.restart();
    let status = ben.json("status");
    assert_eq!(json!([status["retired"], status["files"]["safe"]]), json!([true, 0]));
    assert_ne!(ben.json("stat diary")["state"], "safe");
    assert_ne!(ben.json("sent")[0]["state"], "queued");
    for line in ["put - more", "send - --name more --to ana", "mkdir more", "rm diary"] {
        ben.run_with_input(line, "more").exits(4).says("packmule join TOKEN");
    }
    for line in ["ls", "sent", "devices", "get diary -"] {
        ben.run(line).exits(0).says("out of the team");
    }

    assert_eq!(ben.json(["join", token(&ana.json("invite"))])["guid"], ben.guid);
    wait_until("it is back", || !ben.status().retired);
    ben.run_with_input("put - /more --wait 120s", "day two").exits(0);
    assert_eq!((ben.cat("diary"), ana.cat("/more")), (b"day one".into(), b"day two".into()));
    wait_until("the parcel has arrived", || ben.json("sent")[0]["state"] == "delivered");
}

#[test]
fn a_user_whose_token_was_used_up_joins_with_another_and_keeps_their_files() {
    let site = Site::new();
    let ana = site.founder("ana");
    let used = ana.json("invite");
    assert_eq!(answer(&applicant(&site, "ben", "ben", &used)), None);
    let mut late = applicant(&site, "late", "late", &used);
    assert!(answer(&late).is_some());
    late.run_with_input("put - /notes", "written alone").exits(0);
    late.stop();

    late.json(["join", token(&ana.json("invite"))]);
    late.start();
    assert_eq!(answer(&late), None);
    wait_in_sync([&ana, &late]);
    assert_eq!(ana.cat("/notes"), b"written alone");
    late.run(["join", token(&ana.json("invite"))]).exits(1).says("already holds a device");
}

#[test]
fn a_name_that_two_devices_have_retires_neither() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    let namesake = applicant(&site, "namesake", "ben", &ana.json("invite"));
    assert_eq!(answer(&namesake), None);
    for line in ["devices retire ben", "members remove ben", "bundles --to ben"] {
        ana.run(line).exits(2).says("several");
    }
    assert_eq!(ana.json(["devices", "retire", &ben.id])["name"], "ben");
}

#[test]
fn a_founder_hands_the_team_over() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ana.run("members role ana member").exits(4).says("needs an admin");
    assert_eq!(ana.json("members role ben admin")["role"], "admin");
    wait_in_sync([&ana, &ben]);
    ben.run("members role ana member").exits(4).says("founded the team");
    ana.json("members role ana member");
    ana.run("invite").exits(4);
    wait_in_sync([&ana, &ben]);

    let cy = site.joiner(&ben, "cy", "member");
    cy.run_with_input("put - /hello --wait 120s", "from cy").exits(0);
    wait_in_sync([&ana, &ben, &cy]);
    assert_eq!(ana.cat("/hello"), b"from cy");
}

#[test]
fn names_whose_keys_have_not_arrived_are_reported() {
    let site = Site::new();
    let [mut ana, store] = site.team(["ana", "store:keeper"]);
    ana.run_with_input("put - /map --code 1/2 --wait 120s", "the map").exits(0);
    let mut ben = site.device("ben");
    ben.join(&ana, "member");
    wait_in_sync([&ana, &store]);
    ana.stop();
    ben.visit([&store]);
    wait_in_sync([&ben, &store]);
    ben.run_with_input("put - /own", "by ben").exits(0);

    for line in ["ls /", "ls -R /", "stat /", "get / copy --wait 0s", "get /map - --wait 0s"] {
        ben.run(line).exits(3).says("cannot be opened yet");
    }
    assert_eq!(site.read("copy/own"), b"by ben");
    assert!(ben.run("status").exits(0).text().contains("cannot be opened yet"));
    ben.run("get nothing - --wait 0s").exits(1).says("does not exist");

    ana.start();
    assert_eq!(ben.cat("/map"), b"the map");
    ben.run("ls /").exits(0);
}
