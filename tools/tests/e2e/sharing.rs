//! Sharing and sending, within an edge and by mule.

use std::fs;

use serde_json::Value;

use crate::harness::{
    Device, Relay, Site, disk_usage, files_under, find_bytes, noise, split, wait_in_sync,
    wait_until,
};

fn with_inbox(site: &Site, device: &mut Device) {
    device.flags =
        vec!["--inbox".into(), site.path(format!("{}-inbox", device.name)).display().to_string()];
    device.restart();
}

fn pushes(device: &Device) -> usize {
    let bundles = device.json("bundles list");
    bundles.as_array().unwrap().iter().filter(|bundle| bundle["kind"] == "push").count()
}

fn states(device: &Device) -> Vec<Value> {
    device.json("sent").as_array().unwrap().iter().map(|sent| sent["state"].clone()).collect()
}

/// Takes the mule to `from`, and once it carries all that is pushed there, to `to`.
fn cross(mule: &mut Device, from: &[Device], to: &[Device], count: impl Fn(usize) -> bool) {
    mule.visit(from);
    wait_until("the mule is loaded", || {
        let queued = pushes(&from[0]);
        count(queued) && pushes(mule) == queued
    });
    wait_in_sync([&from[0], mule]);
    mule.visit(to);
    wait_until("the mule is unloaded", || pushes(mule) == 0);
}

#[test]
fn one_crossing_is_enough_and_the_mule_can_open_nothing() {
    let site = Site::new();
    let [ana, abe, amy, ben, mut mule] = site.team(["ana", "abe", "amy", "ben", "mule:carrier"]);
    mule.stop();
    let (mut west, mut east) = ([ana, abe, amy], [ben]);
    with_inbox(&site, &mut east[0]);
    split([&mut west, &mut east]);
    let (survey, letter) = (noise(1, 900_000), noise(2, 300_000));
    site.write("survey/hidden-name", &survey);
    site.write("hidden-letter", &letter);
    west[0].json("put survey --code 2/3");
    west[0].json(["share", "survey", "--to", &east[0].guid]);
    assert_eq!(west[0].json(["send", "hidden-letter", "--to", &east[0].guid])["state"], "queued");

    mule.visit(&west);
    wait_until("the mule is loaded", || pushes(&west[0]) >= 4 && pushes(&mule) == pushes(&west[0]));
    for needle in [&b"hidden-name"[..], b"hidden-letter", &survey[..16], &letter[..16]] {
        assert_eq!(find_bytes(&mule.home, needle), None);
    }
    mule.run("get /home/ana/survey stolen").exits(4);
    mule.visit(&east);
    wait_until("the mule is unloaded", || pushes(&mule) == 0);
    mule.stop();
    assert_eq!(east[0].cat("/shared/ana/survey/hidden-name"), survey);
    wait_until("the letter is delivered", || site.path("ben-inbox/ana/hidden-letter").exists());
    assert_eq!(site.read("ben-inbox/ana/hidden-letter"), letter);
    wait_until("that is in the log", || {
        east[0].json("inbox")["parcels"][0]["state"] == "delivered"
    });

    mule.visit(&east);
    wait_in_sync([&east[0], &mule]);
    mule.visit(&west);
    wait_until("the sender hears of it", || states(&west[0]) == ["delivered", "delivered"]);
    wait_until("its copies go", || pushes(&west[0]) == 0);

    // A later version follows by itself, and the old one gives up its room.
    let later = noise(3, 100_000);
    site.write("survey/hidden-name", &later);
    west[0].json("put survey --code 2/3");
    cross(&mut mule, &west, &east, |queued| queued == 3);
    mule.stop();
    assert_eq!(east[0].cat("/shared/ana/survey/hidden-name"), later);
    wait_until("only what is current is kept", || east[0].status().space.kept < 200_000);
}

#[test]
fn fragments_from_two_carriers_add_up() {
    let site = Site::new();
    let [ana, abe, amy, mut ben, mut first, mut second] =
        site.team(["ana", "abe", "amy", "ben", "first:carrier", "second:carrier"]);
    [&mut ben, &mut first, &mut second].into_iter().for_each(Device::stop);
    site.write("survey", noise(1, 400_000));
    ana.json("put survey --code 2/3 --wait 120s");
    ana.json("share survey --to ben");
    drop((abe, amy));
    ben.visit([]);

    // Each loses all but one fragment on the way, and the second keeps only the parity.
    for (mule, kept) in [(&mut first, ".2.0"), (&mut second, ".2.2")] {
        mule.visit([&ana]);
        wait_until("the mule is loaded", || pushes(mule) == 3);
        wait_in_sync([&ana, mule]);
        mule.visit([]);
        let carried = mule.json("bundles list");
        let carried = carried.as_array().unwrap().iter().filter(|bundle| bundle["kind"] == "push");
        for id in carried.map(|bundle| bundle["id"].as_str().unwrap()) {
            if !mule.json(["bundles", "show", id])["fragments"][0].as_str().unwrap().ends_with(kept)
            {
                mule.json(["bundles", "drop", id]);
            }
        }
        assert_eq!(pushes(mule), 1);
    }
    for mule in [&mut first, &mut second] {
        mule.visit([&ben]);
        wait_until("the mule is unloaded", || pushes(mule) == 0);
        mule.stop();
    }
    assert_eq!(ben.cat("/shared/ana/survey"), site.read("survey"));
}

#[test]
fn a_tree_arrives_once_and_overwrites_nothing() {
    let site = Site::new();
    let [ana, mut ben, cat] = site.team(["ana", "ben", "cat"]);
    with_inbox(&site, &mut ben);
    site.write("ben-inbox/ana/notes/mine", "kept");
    site.write("notes/deep/one", noise(1, 200_000));
    site.write("notes/empty", "");
    let sent = ana.json("send notes --to ben cat --priority urgent --wait 120s");
    assert_eq!((&sent["state"], &sent["files"]), (&"delivered".into(), &2.into()));
    ana.run_with_input("send - --name memo.txt --to ben --wait 120s", "hello").exits(0);

    assert_eq!(site.read("ben-inbox/ana/notes (2)/deep/one"), site.read("notes/deep/one"));
    assert_eq!(fs::read(cat.home.join("inbox/ana/notes/empty")).unwrap(), b"");
    assert_eq!(site.read("ben-inbox/ana/memo.txt"), b"hello");
    assert!(ana.ls("").is_empty() && ben.ls("/shared").is_empty());
    wait_until("the parcels' space is freed", || {
        [&ana, &ben, &cat].iter().all(|device| {
            let space = device.status().space;
            space.held + space.custody + space.kept == 0
        })
    });

    fs::remove_file(site.path("ben-inbox/ana/memo.txt")).unwrap();
    ben.kill();
    ben.start();
    ana.json("send notes/empty --to ben --wait 120s");
    assert_eq!(files_under(&site.path("ben-inbox")).len(), 4);
    assert_eq!(ben.json("inbox")["parcels"].as_array().unwrap().len(), 3);
}

#[test]
fn of_a_users_devices_one_gets_the_parcel() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    let mut spare = site.device("spare");
    spare.recover(&ben.phrase);
    spare.peers = vec![ana.address, ben.address];
    spare.start();
    spare.wait_for_contacts(2);
    wait_in_sync([&ana, &ben, &spare]);
    for nth in 0..3 {
        site.write("photo", noise(nth, 50_000));
        ana.json("send photo --to ben --wait 120s");
    }
    wait_in_sync([&ana, &ben, &spare]);
    let count =
        |device: &Device| fs::read_dir(device.home.join("inbox/ana")).map_or(0, Iterator::count);
    assert_eq!(count(&ben) + count(&spare), 3);
}

#[test]
fn a_parcel_expires_in_its_senders_sight_and_can_be_sent_again() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    ben.stop();
    site.write("late", "news");
    ana.run("send late --to ben --wait 0s").exits(3);
    ana.json(["sent", "drop", ana.json("sent")[0]["id"].as_str().unwrap()]);
    ana.run("send late --to ben --ttl 1s --wait 120s").exits(1).says("expired");
    assert_eq!(states(&ana), ["expired"]);
    assert_eq!(ana.status().parcels.expired, 1);
    wait_until("its bundles go", || pushes(&ana) == 0);

    ben.start();
    wait_in_sync([&ana, &ben]);
    assert_eq!(ben.json("inbox")["parcels"][0]["state"], "expired");
    ana.json(["sent", "retry", &ana.json("sent")[0]["id"].as_str().unwrap()[..8]]);
    wait_until("it is delivered", || states(&ana) == ["delivered"]);
    assert_eq!(files_under(&ben.home.join("inbox")).len(), 1);
}

#[test]
fn a_parcel_waits_while_the_inbox_cannot_take_it() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    site.write("homes/ben/inbox/ana", "in the way");
    site.write("map", "north");
    ana.json("send map --to ben");
    wait_until("the trouble is named", || ben.json("inbox")["parcels"][0]["problem"].is_string());
    assert_eq!(states(&ana), ["queued"]);
    fs::remove_file(ben.home.join("inbox/ana")).unwrap();
    wait_until("it is delivered", || states(&ana) == ["delivered"]);
    assert_eq!(files_under(&ben.home.join("inbox")).len(), 1);
}

#[test]
fn a_sender_who_no_longer_has_the_pack_gets_it_from_the_holders() {
    let site = Site::new();
    let [mut ana, abe, amy, mut ben, mut mule] =
        site.team(["ana", "abe", "amy", "ben", "mule:carrier"]);
    ben.stop();
    mule.stop();
    ana.flags = vec!["--cache=0".into()];
    ana.visit([&abe, &amy]);
    site.write("d/survey", noise(1, 400_000));
    site.write("d/private", "mine");
    ana.json("put d --code 2/3 --wait 120s");
    wait_until("custody ends", || ana.status().space.custody == 0);
    ana.json("setfacl d/private OWNER");
    ana.run("share d --to ben").exits(0).says("d/private stays shut");

    ben.visit([]);
    cross(&mut mule, &[ana], std::slice::from_ref(&ben), |queued| queued == 3);
    mule.stop();
    assert_eq!(ben.ls("/shared/ana/d"), ["/shared/ana/d/survey"]);
    assert_eq!(ben.cat("/shared/ana/d/survey"), site.read("d/survey"));
}

#[test]
fn a_guid_that_is_not_known_yet_waits_for_its_key() {
    let site = Site::new();
    let [ana, _mule] = site.team(["ana", "mule:carrier"]);
    let mut new = site.device("new");
    new.join(&ana, "member");
    site.write("map", "north");
    ana.json("put map");
    ana.run(["share", "map", "--to", &new.guid, "--write"]).exits(0).says("warning");
    ana.run(["send", "map", "--to", &new.guid]).exits(0).says("warning");
    for (wrong, status) in [("nobody", 1), ("mule", 1), ("ana", 2), ("abc123", 1)] {
        ana.run(format!("send map --to {wrong}")).exits(status);
        ana.run(format!("share map --to {wrong}")).exits(status);
    }
    assert_eq!(states(&ana), ["queued", "queued"]);

    new.start();
    wait_until("both have arrived", || states(&ana) == ["delivered", "delivered"]);
    assert_eq!(fs::read(new.home.join("inbox/ana/map")).unwrap(), b"north");
    new.json("put map /shared/ana/map");
}

/// Sends `size` bytes to a user who is reached through a link that is cut after each `contact`
/// bytes, and gives the share of them that crossed it more than once.
fn sent_twice(others: usize, size: usize, contact: u64) -> f64 {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    let _camp: Vec<_> =
        (0..others).map(|nth| site.joiner(&ana, &format!("keeper{nth}"), "keeper")).collect();
    let link = Relay::to(ana.address);
    ben.stop();
    ben.peers = vec![link.address];
    site.write("film", noise(7, size));
    ana.json("send film --to ben");
    let is_delivered = || states(&ana) == ["delivered"];
    while !is_delivered() {
        link.allow(contact);
        ben.start();
        wait_until("the link is cut", || link.is_cut() || is_delivered());
        // What has come is written within a moment, and a cut link does not kill its ends.
        let mut before = None;
        wait_until("what came is stored", || {
            let now = Some((disk_usage(&ben.home), ben.status().traffic.received));
            std::mem::replace(&mut before, now) == now
        });
        ben.stop();
    }
    assert!(fs::read(ben.home.join("inbox/ana/film")).unwrap() == site.read("film"));
    link.passed().1 as f64 / size as f64 - 1.0
}

#[test]
fn a_recipient_who_is_also_a_holder_is_sent_the_bytes_once() {
    let twice = sent_twice(0, 12_000_000, 5_000_000);
    assert!(twice < 0.25, "{twice}");
}

#[test]
#[ignore = "needs a release build"]
fn a_large_share_costs_little_log_and_little_work_for_each_change() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    let files =
        std::env::var("PACKMULE_FILES").map_or(10_000, |count| count.parse::<u32>().unwrap());
    (0..files).for_each(|nth| _ = site.write(format!("big/{}/{nth}", nth % 100), format!("{nth}")));
    ana.json("put big --wait 120s");
    let log = || ana.status().log.bytes;
    let before = log();
    ana.json("share big --to ben");
    wait_until("it has arrived", || states(&ana) == ["delivered"]);
    let shared = log();

    let ticks = || {
        let stat = fs::read_to_string(format!("/proc/{}/stat", ana.pid().as_raw_pid())).unwrap();
        stat.split(' ').skip(13).take(2).map(|field| field.parse::<u64>().unwrap()).sum::<u64>()
    };
    let idle = ticks();
    for nth in 0..50 {
        ana.run_with_input(format!("put - big/{nth}/{nth}"), "later").exits(0);
    }
    let per_change = (ticks() - idle) as f64 * 10.0 / 50.0;
    wait_until("the changes have arrived", || states(&ana) == ["delivered"]);
    wait_in_sync([&ana, &ben]);
    let changed = log();

    ana.json("setfacl big OWNER");
    ana.run_with_input("put - big/0/0", "last").exits(0);
    wait_in_sync([&ana, &ben]);
    let (sharing, revoking) = (shared - before, log() - changed);
    println!(
        "{files} files: {sharing} B to share, {revoking} B to revoke and write, {per_change} ms of CPU for a change"
    );
    assert!(sharing + revoking < 16 << 10);
}

#[test]
#[ignore = "needs a release build"]
fn a_large_send_over_short_contacts_wastes_little() {
    for others in [0, 4] {
        let twice = sent_twice(others, 100_000_000, 5_000_000);
        println!(
            "with {others} further holders, {:.1}% more than the file crossed the link",
            100.0 * twice
        );
        assert!(twice < 0.1);
    }
}
