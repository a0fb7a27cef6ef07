//! Taking access away, while the one who loses it is on another edge.

use crate::harness::{Site, wait_for, wait_in_sync, wait_until};

#[test]
fn a_write_made_across_its_revocation_is_shelved_and_later_versions_stay_away() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    ana.run_with_input("put - plans/map", "first").exits(0);
    ana.json("share plans --to ben --write");
    wait_until("it has arrived", || ana.json("sent")[0]["state"] == "delivered");
    ben.visit([]);
    assert_eq!(ben.cat("/shared/ana/plans/map"), b"first");
    ben.run_with_input("put - /shared/ana/plans/map", "by ben").exits(0);
    ana.json("setfacl plans OWNER");
    ana.run_with_input("put - plans/later", "by ana").exits(0);

    ben.visit([&ana]);
    wait_in_sync([&ana, &ben]);
    assert_eq!(ana.cat("plans/map"), b"first");
    assert!(ana.status().conflicts.is_empty() && ben.ls("/shared").is_empty());
    assert_eq!((ben.status().shelved, ben.cat("/shelved/map")), (1, b"by ben".to_vec()));
    assert_eq!(ana.json("sent"), serde_json::json!([]));
    wait_until("what was pushed gives up its room", || ben.status().space.kept == 0);
}

#[test]
fn a_removed_member_is_turned_away_and_what_it_wrote_meanwhile_takes_no_effect() {
    let site = Site::new();
    let [ana, mut ben, mut store] = site.team(["ana", "ben", "store:keeper"]);
    ana.run_with_input("put - /map --code 1/3 --wait 120s", "first").exits(0);
    wait_in_sync([&ana, &ben, &store]);
    store.visit([]);
    ben.visit([&store]);
    ana.json("members remove ben");
    ben.run_with_input("put - /map", "by ben").exits(0);
    wait_in_sync([&ben, &store]);
    store.run("get /map -").exits(4);
    store.run_with_input("put - /other", "by a keeper").exits(4);

    store.visit([&ana]);
    wait_in_sync([&ana, &store]);
    assert_eq!(ana.cat("/map"), b"first");
    assert!(wait_for("it is turned away", || ben.status().refusal).contains("removed"));
    ana.run("share /map --to ben").exits(1).says("out of the team");
}

#[test]
fn a_retired_device_is_turned_away_and_its_user_goes_on() {
    let site = Site::new();
    let [ana, mut stolen] = site.team(["ana", "ben"]);
    stolen.run_with_input("put - diary --wait 120s", "day one").exits(0);
    stolen.stop();
    let mut spare = site.device("spare");
    spare.recover(&stolen.phrase);
    spare.visit([&ana]);
    assert_eq!(spare.cat("diary"), b"day one");
    spare.run_with_input(["devices", "retire", &stolen.id], &stolen.phrase).exits(0);
    wait_in_sync([&ana, &spare]);

    stolen.start();
    assert!(wait_for("it is turned away", || stolen.status().refusal).contains("removed"));
    ana.run_with_input("send - --name memo --to ben --wait 120s", "later").exits(0);
    assert_eq!(std::fs::read(spare.home.join("inbox/ana/memo")).unwrap(), b"later");
    assert_eq!(stolen.json("inbox")["parcels"], serde_json::json!([]));
}
