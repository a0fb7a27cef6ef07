//! A base station whose bucket is a folder.

use std::{fs, net::TcpListener};

use packmule_agent::api::Uplink;

use crate::harness::{
    Device, Site, assert_same_tree, disk_usage, files_under, find_bytes, noise, wait_for,
    wait_in_sync, wait_until,
};

pub(crate) fn flags(line: &str) -> Vec<String> {
    line.split_whitespace().map(Into::into).collect()
}

pub(crate) fn uplink(station: &Device) -> Uplink {
    station.status().uplink.unwrap()
}

/// Waits until the bucket has all that `writer` has written.
pub(crate) fn wait_for_bucket(writer: &Device, station: &Device) -> Uplink {
    wait_in_sync([writer, station]);
    wait_for("the bucket has everything", || Some(uplink(station)).filter(|it| it.up_to_date))
}

fn station(site: &Site, admin: &Device, more: &str) -> Device {
    let mut truck = site.device("truck");
    truck.join(admin, "keeper");
    (truck.peers, truck.flags) = (vec![admin.address], flags(&format!("--bucket bucket {more}")));
    truck.start();
    wait_until("the uplink is up", || uplink(&truck).up);
    truck
}

#[test]
fn the_bucket_and_any_members_phrase_bring_the_files_back() {
    let site = Site::new();
    let mut ana = site.founder("anastasia");
    let mut truck = station(&site, &ana, "");
    let tree = site.sample_tree("tree");
    ana.json("put tree /tree");
    ana.run_with_input("put - private", "only for the owner").exits(0);
    let mut ben = site.joiner(&ana, "benedict", "member");
    let stored = wait_for_bucket(&ana, &truck).packs_stored;
    let bucket = site.path("bucket");
    for secret in ["anastasia", "benedict", "truck", "only for the owner", &ana.guid, &truck.id] {
        assert_eq!(find_bytes(&bucket, secret.as_bytes()), None, "{secret}");
    }
    [&mut ana, &mut ben, &mut truck].into_iter().for_each(Device::wipe);

    let mut stranger = site.device("stranger");
    stranger.recover(&site.founder("other").phrase);
    stranger.flags = flags("--bucket bucket");
    stranger.start();
    wait_until("it is turned away", || {
        uplink(&stranger).trouble.is_some_and(|it| it.contains("no directory"))
    });

    let mut new = site.device("new");
    new.recover(&ben.phrase);
    new.flags = flags("--bucket bucket");
    new.start();
    new.json("get /tree back --wait 120s");
    assert_same_tree(&tree, site.path("back"));
    new.run("get /home/anastasia/private -").exits(4);
    assert_eq!(wait_for_bucket(&new, &new).packs_stored, stored);

    // The team is built up again from what only the bucket has.
    let mut again = site.device("again");
    again.recover(&ana.phrase);
    again.peers = vec![new.address];
    again.start();
    wait_until("the admin is back", || again.status().joined);
    wait_in_sync([&again, &new]);
    for lost in [&ana, &ben, &truck] {
        again.json(["devices", "retire", &lost.id, "--no-phrase"]);
    }
    wait_until("all is safe", || {
        let files = again.status().files;
        files.safe == files.total()
    });
    new.wipe();
    assert_eq!(again.cat("private"), b"only for the owner");
}

#[test]
fn a_team_outgrows_its_disks_reads_back_and_reclaims() {
    let site = Site::new();
    let mut ana = site.device("ana");
    ana.init();
    ana.flags = flags("--quota 4MiB --cache 0");
    ana.start();
    let truck = station(&site, &ana, "--quota 6MiB");
    let mut ben = site.joiner(&ana, "ben", "member");
    ben.flags = flags("--quota 4MiB");
    ben.restart();
    let content = |seed| noise(seed, 1 << 20);
    wait_until("the bucket's room is known", || {
        let devices = ana.json("devices");
        devices.as_array().unwrap().iter().any(|device| device["free"].as_u64() > Some(1 << 30))
    });
    for seed in 0..16 {
        ana.run_with_input(format!("put - /all/{seed}"), content(seed)).exits(0);
    }
    assert_eq!(wait_for_bucket(&ana, &truck).packs_stored, 16);
    wait_until("custody has ended", || ana.status().space.custody == 0);
    let on_disks =
        [&ana, &ben, &truck].map(|device| device.status().space.held).iter().sum::<u64>();
    assert!(on_disks < 14 << 20, "{on_disks}");
    // What only the station and its bucket have is no safer than what one device has.
    assert!(ana.status().files.at_risk >= 8);
    truck.json("verify");
    (0..16).for_each(|seed| assert!(ana.cat(&format!("/all/{seed}")) == content(seed)));

    ana.json("rm -r --purge /all");
    wait_until("the bucket is reclaimed", || disk_usage(&site.path("bucket/packs")) < 1 << 20);
    wait_until("it counts no pack", || wait_for_bucket(&ana, &truck).packs_stored == 0);
}

#[test]
fn a_station_queues_while_its_bucket_is_away_and_mends_it() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    ana.run_with_input("put - /first --code 1/1", noise(1, 100_000)).exits(0);
    let mut truck = station(&site, &ana, "--cache 0");
    wait_for_bucket(&ana, &truck);

    fs::rename(site.path("bucket"), site.path("unplugged")).unwrap();
    ana.run_with_input("put - /second --code 1/1", noise(2, 100_000)).exits(0);
    wait_until("both wait", || uplink(&truck).packs_waiting == 2 && !uplink(&truck).up);

    assert!(truck.run("status").text().contains("waiting: 2 packs"));
    assert!(!site.path("bucket").exists());
    wait_until("both are gathered", || {
        let space = truck.status().space;
        space.cached + space.held > 200_000
    });
    ana.stop();
    truck.kill();
    fs::rename(site.path("unplugged"), site.path("bucket")).unwrap();
    truck.start();
    assert_eq!(wait_for_bucket(&truck, &truck).packs_stored, 2);

    let lost = files_under(&site.path("bucket/packs")).pop().unwrap();
    fs::remove_file(&lost).unwrap();
    truck.restart();
    ana.start();
    wait_until("the object is back", || lost.exists());
}

#[test]
fn a_mule_carries_packs_to_the_bucket_and_back() {
    let site = Site::new();
    let ana = site.founder("ana");
    let mut ben = site.joiner(&ana, "ben", "member");
    let (mut ana, content) = (ana, noise(1, 100_000));
    ana.flags = flags("--quota 0");
    ana.restart();
    wait_until("ben knows that ana has no room", || {
        ben.json("devices").as_array().unwrap().iter().any(|device| device["free"] == 0)
    });
    ben.run_with_input("put - /file --code 1/1", &content).exits(0);
    let [mut truck, mut mule] = [("truck", "keeper"), ("mule", "carrier")]
        .map(|(name, role)| site.joiner(&ana, name, role));
    wait_in_sync([&ana, &ben, &truck, &mule]);
    (ana.flags, truck.flags) = (Vec::new(), flags("--bucket bucket --cache 0"));
    mule.stop();
    [&mut ben, &mut truck, &mut ana].into_iter().for_each(|device| device.visit([]));
    let mut ferry = |from: &Device, to: &Device, bytes| {
        mule.visit([from]);
        wait_in_sync([from, &mule]);
        wait_until("the mule is loaded", || {
            let queue = mule.json("bundles");
            let is_it = |it: &serde_json::Value| {
                it["destination"] == to.id && it["size"].as_u64() >= Some(bytes)
            };
            queue.as_array().unwrap().iter().any(is_it)
        });
        mule.visit([to]);
    };
    ferry(&truck, &ben, 0);
    ferry(&ben, &truck, 100_000);
    assert_eq!(wait_for_bucket(&truck, &truck).packs_stored, 1);

    ben.wipe();
    ana.json(["devices", "retire", &ben.id, "--no-phrase"]);
    ana.visit([&truck]);
    wait_in_sync([&ana, &truck]);
    ana.visit([]);
    ana.run("get /file - --wait 0s").exits(3).says("truck");
    ferry(&ana, &truck, 0);
    ferry(&truck, &ana, 100_000);
    assert!(ana.cat("/file") == content);
}

#[test]
fn without_credentials_a_station_does_not_start_and_asks_nobody() {
    let site = Site::new();
    let (truck, server) = (site.device("truck"), TcpListener::bind("127.0.0.1:0").unwrap());
    server.set_nonblocking(true).unwrap();
    let mut run = truck.command(format!(
        "run --no-discovery --listen {} --bucket s3://team --bucket-endpoint http://{}",
        truck.address,
        server.local_addr().unwrap()
    ));
    let outcome = run.env_clear().output().unwrap();
    assert_eq!(outcome.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&outcome.stderr).contains("AWS_ACCESS_KEY_ID is not set"));
    assert!(server.accept().is_err() && !truck.home.exists());
}
