//! What a sender is told: where a parcel is, what cannot arrive, and how old the news is.

use serde_json::{Value, json};

use crate::harness::{Device, Site, noise, split, wait_for, wait_in_sync, wait_until};

fn pushes(device: &Device) -> Vec<Value> {
    device.json("bundles list --kind push").as_array().unwrap().clone()
}

#[test]
fn a_truck_that_stands_in_a_camp_of_seven_carries_and_the_sender_sees_it() {
    let site = Site::new();
    let [ana, b, c, d, e, f, g, truck, far] =
        site.team(["ana", "b", "c", "d", "e", "f", "g", "truck:carrier", "far"]);
    let (mut camp, mut away) = ([ana, b, c, d, e, f, g, truck], [far]);
    split([&mut camp, &mut away]);
    let [ana, .., truck] = &mut camp;
    site.write("scan.tif", noise(1, 400_000));
    let id = ana.json("send scan.tif --to far")["id"].as_str().unwrap().to_owned();
    wait_until("the truck has all of it", || {
        let queued = pushes(ana).len();
        queued > 0 && pushes(truck).len() == queued
    });
    let queued = pushes(ana);
    let bytes: u64 = queued.iter().map(|bundle| bundle["size"].as_u64().unwrap()).sum();
    assert!((400_000..620_000).contains(&bytes), "{bytes}");
    assert!(queued.iter().all(|bundle| bundle["file"] == "scan.tif"), "{queued:?}");
    assert!(pushes(truck).iter().all(|bundle| bundle["file"].is_null()));

    let is_carried = |it: &Value| it["carriers"].as_array().unwrap().contains(&json!("truck"));
    let tracked =
        wait_for("ana knows it", || Some(ana.json(["track", &id[..8]])).filter(is_carried));
    assert_eq!(
        [&tracked["state"], &tracked["bytes"], &tracked["bytes_arrived"]],
        [&json!("carried"), &json!(400_000), &json!(0)]
    );
    assert!(ana.run("track scan.tif").exits(0).text().contains("truck took"));
    assert!(ana.run("sent").exits(0).text().contains("carried by"));
    ana.run("track nothing-like-it").exits(1);

    wait_in_sync([&*ana, &*truck]);
    truck.visit(&away);
    wait_until("it is delivered", || away[0].json("inbox")["parcels"][0]["state"] == "delivered");
    assert!(away[0].status().inbox_not_backed_up);
    wait_in_sync([&away[0], &*truck]);
    truck.visit([&*ana]);
    wait_until("ana hears of it", || ana.json(["track", &id])["state"] == "delivered");
    assert_eq!(ana.json(["track", &id])["bytes_arrived"], 400_000);
}

#[test]
fn what_cannot_arrive_says_so_and_is_not_queued() {
    let site = Site::new();
    let [ana, mut ben, mut cy] = site.team(["ana", "ben", "cy"]);
    [&mut ben, &mut cy].into_iter().for_each(Device::stop);
    ["lost", "late", "brief"].iter().for_each(|name| _ = site.write(name, noise(1, 100_000)));
    ana.json(["send", "lost", "--to", &"0".repeat(40)]);
    ana.json("send late --to ben");
    wait_until("the parcel for ben is queued", || !pushes(&ana).is_empty());
    assert!(pushes(&ana).iter().all(|bundle| bundle["destination_name"] == "ben"));
    assert!(ana.run("sent").exits(0).text().contains("no known user has this GUID"));

    ana.json("members remove ben");
    wait_until("it leaves the queue", || pushes(&ana).is_empty());
    assert_eq!(ana.json("track late")["state"], "undeliverable");
    assert!(ana.run("sent").exits(0).text().contains("ben was removed"));
    ana.run("send late --to ben").says("out of the team");

    ana.json("send brief --to cy --ttl 1s");
    wait_until("it expires", || ana.json("track brief")["state"] == "expired");
    assert!(ana.run("status").exits(0).text().contains("2 parcels did not arrive"));
}

#[test]
fn named_camps_each_get_enough_and_safe_is_told_from_readable() {
    let site = Site::new();
    let mut team = site.team_with(["ana", "abe", "amy", "art", "ben"], |device| {
        let camp = if device.name == "ben" { "Valley" } else { "ridge" };
        device.flags = vec!["--camp".into(), camp.into()];
    });
    let [ana, abe, amy, art, ben] = &mut team;
    wait_until("the camps are known", || {
        ana.json("devices").as_array().unwrap().iter().all(|device| device["camp"].is_string())
    });
    site.write("map", noise(1, 200_000));
    ana.json("put map /map --wait 2m");
    ana.json("put map /fixed --code 3/4 --wait 2m");
    assert_eq!(ana.json("stat /map")["survives_camp_loss"], true);
    assert_eq!(ana.json("stat /fixed")["survives_camp_loss"], false);
    assert_eq!(ana.json("track /map")["bytes_arrived"], 200_000);
    wait_in_sync([&*ana, &*ben]);

    [ana, abe, amy, art].into_iter().for_each(Device::stop);
    wait_until("ben is alone", || ben.status().peers.iter().all(|peer| !peer.in_reach));
    let status = ben.status();
    assert_eq!((status.files.safe, status.out_of_reach), (2, 1));
    assert_eq!(ben.cat("/map"), noise(1, 200_000));
}

#[test]
fn a_recovered_device_is_offered_the_watches_and_the_backed_up_inbox() {
    let site = Site::new();
    let [mut ana, ben, cy] = site.team_with(["ana", "ben", "cy"], |device| {
        device.flags.extend((device.name == "ana").then(|| "--backup-inbox".into()));
    });
    site.write("survey/notes", "dry");
    site.write("letter", "hello");
    ana.json("watch add survey");
    ben.json("send letter --to ana --wait 2m");
    let inbox = ana.status().watches.into_iter().find(|it| it.dir.name() == b"inbox").unwrap().path;
    let letter = format!("{inbox}/ben/letter");
    [&letter[..], "survey/notes"].iter().for_each(|path| _ = ana.wait_for_state(path, "safe"));
    assert!(!ana.status().inbox_not_backed_up);

    let mut spare = site.device("spare");
    spare.recover(&ana.phrase);
    spare.visit([&ben, &cy]);
    wait_until("both are offered", || spare.status().other_watches.len() == 2);
    assert!(ben.status().other_watches.is_empty());
    ana.wipe();
    spare.run_with_input("devices retire ana", &ana.phrase).exits(0);
    let offer = format!("watch add '{}' '/home/ana/survey'", site.path("survey").display());
    assert!(spare.run("status").exits(0).text().contains(&offer));
    assert_eq!(spare.cat(&letter), b"hello");
    spare.json("watch add survey");
    assert_eq!(spare.status().other_watches.len(), 1);
}
