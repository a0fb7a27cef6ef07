//! Stations in a chain: truck, district, headquarters.

use packmule_agent::api::{CacheLevel, LevelCounts};

use crate::{
    base::{flags, uplink, wait_for_bucket},
    harness::{Device, Site, files_under, noise, wait_for, wait_in_sync, wait_until},
};

/// What `viewer` shows of `station`.
fn level(viewer: &Device, station: &Device) -> Option<CacheLevel> {
    viewer.status().levels.into_iter().find(|level| level.name == station.name)
}

fn counts(station: &Device) -> LevelCounts {
    level(station, station).unwrap().counts.unwrap()
}

fn staged(station: &Device) -> usize {
    packs_in(station, "staged")
}

fn packs_in(device: &Device, shelf: &str) -> usize {
    let is_pack = |name: &&std::path::PathBuf| name.to_string_lossy().ends_with(".1.0");
    files_under(&device.home.join(shelf)).iter().filter(is_pack).count()
}

/// A running device that dials only `peers`, with `more` flags.
fn add(site: &Site, admin: &Device, name: &str, peers: &[&Device], more: &str) -> Device {
    let (name, role) = name.split_once(':').unwrap_or((name, "member"));
    let mut device = site.device(name);
    device.join(admin, role);
    (device.peers, device.flags) = (peers.iter().map(|peer| peer.address).collect(), flags(more));
    device.start();
    wait_until(&format!("{name} is admitted"), || device.status().joined);
    // Until it was admitted, it also dialled the address in its invitation.
    if peers.iter().all(|peer| peer.id != admin.id) {
        device.visit(peers.iter().copied());
    }
    device
}

fn headquarters(site: &Site, more: &str) -> Device {
    let mut hq = site.device("hq");
    hq.init();
    hq.flags = flags(&format!("--bucket bucket {more}"));
    hq.start();
    hq
}

/// Waits until each of `viewers` has a way to `hq`, and knows that the chain from `station` ends there.
fn wait_for_chain(viewers: &[&Device], station: &Device, hq: &Device) {
    for viewer in viewers {
        wait_until(&format!("{} knows the chain", viewer.name), || {
            level(viewer, station)
                .is_some_and(|it| it.upstream.is_some() && it.trouble.is_none() && it.in_reach)
                && level(viewer, hq).is_some_and(|it| it.in_reach)
        });
    }
}

#[test]
fn a_read_fills_each_level_and_the_next_reader_gets_it_from_the_first() {
    let site = Site::new();
    let mut hq = headquarters(&site, "");
    let content = noise(1, 600_000);
    hq.run_with_input("put - /map --code 1/1", &content).exits(0);
    wait_for_bucket(&hq, &hq);
    let district = add(&site, &hq, "district:keeper", &[&hq], "--upstream hq");
    let truck = add(&site, &hq, "truck:keeper", &[&district], "--upstream district");
    let [ana, ben] = ["ana", "ben"].map(|name| add(&site, &hq, name, &[&truck], "--cache 0"));
    wait_for_chain(&[&ana, &ben, &truck, &district], &truck, &hq);
    wait_in_sync([&hq, &ana, &ben]);

    assert!(ana.cat("/map") == content);
    for station in [&truck, &district] {
        assert_eq!((counts(station).hits, counts(station).misses), (0, 1), "{}", station.name);
        assert_eq!(packs_in(station, "cache"), 1);
    }
    let served = [&district, &hq].map(|it| it.status().traffic.served);
    assert!(ben.cat("/map") == content);
    assert_eq!([&district, &hq].map(|it| it.status().traffic.served), served);
    assert_eq!(counts(&truck).hits, 1);
    wait_until("the hit is known at the other end", || {
        hq.run("status").text().contains("truck, below district: 1 hit, 1 missed")
    });

    // With the holder gone, a level still answers from what it has.
    hq.stop();
    assert!(ana.cat("/map") == content);
}

#[test]
fn writes_wait_at_each_level_and_outlive_the_middle_one() {
    let site = Site::new();
    let mut hq = headquarters(&site, "--quota 0");
    let mut district = add(&site, &hq, "district:keeper", &[&hq], "--upstream hq --quota 100MB");
    let mut truck = add(&site, &hq, "truck:keeper", &[&district], "--upstream district");
    let mut ana = add(&site, &hq, "ana", &[&truck], "");
    wait_for_chain(&[&ana, &truck, &district], &truck, &hq);
    hq.stop();
    district.stop();

    let content = noise(1, 300_000);
    ana.run_with_input("put - /survey --code 1/1", &content).exits(0);
    wait_until("the truck has it", || staged(&truck) == 1 && counts(&truck).packs_waiting == 1);
    assert!(truck.run("status").text().contains("waiting to go up: 1 pack"));
    assert_ne!(ana.json("stat /survey")["state"], "safe");
    district.visit([&truck]);
    wait_until("the district has signed", || {
        counts(&truck).packs_waiting == 0 && counts(&district).packs_waiting == 1
    });
    assert_eq!([staged(&truck), staged(&district)], [1, 1]);

    district.wipe();
    ana.wipe();
    hq.start();
    hq.json(["devices", "retire", &district.id, "--no-phrase"]);
    truck.visit([&hq]);
    wait_until("the bucket has it", || uplink(&hq).packs_stored == 1 && staged(&truck) == 0);
    assert_eq!(level(&truck, &truck).unwrap().upstream.as_deref(), Some("hq"));
    truck.wipe();
    assert!(hq.cat("/survey") == content);
}

#[test]
fn a_full_level_evicts_only_what_the_next_has_signed_for() {
    const FILES: u64 = 4;
    let site = Site::new();
    let mut hq = headquarters(&site, "--quota 0");
    let mut district = add(&site, &hq, "district:keeper", &[&hq], "--upstream hq --quota 0");
    let mut truck = add(&site, &hq, "truck:keeper", &[&district], "--upstream district --quota 0");
    let mut ana = add(&site, &hq, "ana", &[&truck], "");
    wait_for_chain(&[&ana, &truck, &district], &truck, &hq);
    wait_until("ana knows that only she has room", || {
        let devices = ana.json("devices");
        let is_full = |device: &&serde_json::Value| device["free"] == 0;
        devices.as_array().unwrap().iter().filter(is_full).count() == 2
    });
    [&mut hq, &mut district].into_iter().for_each(Device::stop);
    for seed in 0..FILES {
        ana.run_with_input(format!("put - /{seed} --code 1/1"), noise(seed, 400_000)).exits(0);
    }
    // Half of the quota is kept back for a device's own files, which leaves room for two packs.
    truck.flags = flags("--upstream district --quota 2MB --cache 0");
    truck.visit([]);
    ana.visit([&truck]);
    wait_until("the truck is full", || {
        staged(&truck) == 2 && counts(&truck).packs_waiting == FILES
    });

    district.flags = flags("--upstream hq");
    district.visit([&truck]);
    wait_until("all has gone up", || staged(&district) as u64 == FILES && staged(&truck) == 0);
    assert_eq!(counts(&truck).packs_waiting, 0);
}

#[test]
fn only_the_named_folders_go_up_and_no_parcel_does() {
    let site = Site::new();
    let hq = headquarters(&site, "");
    hq.json("mkdir /photos");
    let id = hq.json("folder-id /photos")["id"].as_str().unwrap().to_owned();
    let mut truck =
        add(&site, &hq, "truck:keeper", &[&hq], "--upstream hq --upload-folder /photos");
    assert!(level(&truck, &truck).unwrap().trouble.unwrap().contains("folder-id"));
    truck.flags = flags(&format!("--upstream hq --upload-folder {id}"));
    truck.restart();
    let mut ana = add(&site, &hq, "ana", &[&truck], "");
    wait_for_chain(&[&ana, &truck, &hq], &truck, &hq);
    wait_until("hq knows the way to ana", || hq.status().peers.iter().all(|peer| peer.in_reach));

    let stored = |writer: &Device, sizes: &[u64]| {
        wait_until(&format!("the bucket has {sizes:?}"), || {
            wait_for_bucket(writer, &hq);
            let objects = files_under(&site.path("bucket")).into_iter();
            let packs = objects.filter(|it| it.parent().is_some_and(|it| it.ends_with("packs")));
            let mut found = Vec::from_iter(packs.map(|it| it.metadata().unwrap().len() / 10_000));
            found.sort_unstable();
            found == sizes
        });
    };
    ana.run_with_input("put - /scratch/draft --code 1/1", noise(1, 100_000)).exits(0);
    ana.run_with_input("put - /photos/1 --code 1/1", noise(2, 200_000)).exits(0);
    stored(&ana, &[20]);
    ana.json("mv /scratch/draft /photos/2");
    stored(&ana, &[10, 20]);

    // A parcel for a user who is away stays in the team, and passes no station's filter.
    truck.flags = flags("--upstream hq");
    truck.restart();
    ana.visit([&truck]);
    add(&site, &hq, "ben", &[&hq], "").stop();
    wait_in_sync([&hq, &ana]);
    ana.run_with_input("send - --name note --to ben", noise(3, 300_000)).exits(0);
    ana.run_with_input("put - /late --code 1/1", noise(4, 400_000)).exits(0);
    stored(&ana, &[10, 20, 40]);
    wait_until("nothing is staged", || staged(&truck) == 0);
}

#[test]
fn two_stations_share_the_packs_and_the_loss_of_one_costs_its_share() {
    const FILES: u64 = 16;
    let site = Site::new();
    let hq = headquarters(&site, "");
    for seed in 0..FILES {
        hq.run_with_input(format!("put - /{seed} --code 1/1"), noise(seed, 20_000)).exits(0);
    }
    wait_for_bucket(&hq, &hq);
    let left = add(&site, &hq, "left:keeper", &[&hq], "--upstream hq");
    let mut right = add(&site, &hq, "right:keeper", &[&hq, &left], "--upstream hq");
    let ana = add(&site, &hq, "ana", &[&hq, &left, &right], "--cache 0");
    for (station, other) in [(&left, "right"), (&right, "left")] {
        wait_for_chain(&[&ana, station], station, &hq);
        wait_until("they pool", || level(&ana, station).is_some_and(|it| it.pool == [other]));
    }
    wait_in_sync([&hq, &ana]);
    let read_all =
        || (0..FILES).for_each(|seed| assert!(ana.cat(&format!("/{seed}")) == noise(seed, 20_000)));

    read_all();
    let shares = [&left, &right].map(|it| packs_in(it, "cache") as u64);
    assert!(shares[0] + shares[1] == FILES && !shares.contains(&0), "{shares:?}");
    right.stop();
    wait_until("it is missed", || level(&ana, &right).is_some_and(|it| !it.in_reach));
    wait_for_chain(&[&ana], &left, &hq);
    read_all();
    assert_eq!((counts(&left).hits, counts(&left).misses), (shares[0], FILES));
}

#[test]
fn an_upstream_that_cannot_work_is_refused_or_reported() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    ana.run("run --upstream hq --bucket bucket").exits(2).says("--bucket");
    let mule = add(&site, &ana, "mule:carrier", &[&ana], "--upstream ana");
    let mut truck = add(&site, &ana, "truck:keeper", &[&ana], "");
    let says = |station: &Device, words: &str| {
        wait_for(&format!("{} says {words:?}", station.name), || {
            level(station, station)?.trouble.filter(|it| it.contains(words))
        })
    };
    says(&mule, "a carrier cannot be a station");
    let _twins = ["one", "two"].map(|home| {
        let mut twin = site.device(home);
        twin.name = "twin".into();
        twin.join(&ana, "member");
        twin.peers = vec![ana.address];
        twin.start();
        twin
    });
    for (upstream, words) in [
        ("nobody", "nobody"),
        ("twin", "devices"),
        ("mule", "mule is a carrier"),
        ("ana", "ana is not known to be a station"),
    ] {
        truck.flags = flags(&format!("--upstream {upstream}"));
        truck.restart();
        says(&truck, words);
    }
    ana.flags = flags("--upstream truck");
    ana.restart();
    truck.visit([&ana]);
    says(&truck, "lead back");
    assert!(ana.run("status").text().contains("Trouble"));
}

#[test]
fn a_mule_takes_a_pack_from_one_level_to_the_next() {
    let site = Site::new();
    let hq = headquarters(&site, "");
    let mut truck = add(&site, &hq, "truck", &[&hq], "--upstream hq");
    let mut mule = add(&site, &hq, "mule:carrier", &[&hq], "");
    wait_for_chain(&[&truck, &hq], &truck, &hq);
    wait_in_sync([&hq, &truck, &mule]);
    mule.stop();
    truck.visit([]);
    truck.run_with_input("put - /survey --code 1/1", noise(1, 100_000)).exits(0);
    wait_until("it is staged", || staged(&truck) == 1);

    let mut carry = |from: &Device, to: &Device| {
        mule.visit([from]);
        wait_in_sync([from, &mule]);
        mule.visit([to]);
        wait_in_sync([to, &mule]);
    };
    wait_until("the bucket has it", || {
        carry(&truck, &hq);
        uplink(&hq).packs_stored == 1
    });
    carry(&hq, &truck);
    wait_until("the truck lets go", || staged(&truck) == 0);
}
