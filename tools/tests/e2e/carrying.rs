//! Bundles on their way, and what goes wrong with them in the field.
//!
//! With `PACKMULE_FULL=1` these run at full size, which is meant for a release build.

use std::collections::BTreeMap;

use packmule_agent::api::{Attributes, Put};

use crate::harness::{
    Device, Relay, Site, block_on, noise, split, wait_for, wait_in_sync, wait_until,
};

fn size<T>(small: T, full: T) -> T {
    if std::env::var_os("PACKMULE_FULL").is_some() { full } else { small }
}

/// Stores `count` files, each in a pack of its own.
fn store(device: &Device, count: u64, len: usize, code: &str) {
    for n in 0..count {
        let mut put = Put::from(format!("/{}/{n}", device.name).as_str());
        put.storage.code = Some(code.into());
        block_on(async {
            let mut upload = device.client().create(put, Attributes::default()).await.unwrap();
            upload.write(noise(n, len).into()).await.unwrap();
            upload.finish().await.unwrap();
        });
    }
}

#[track_caller]
fn wait_for_queue(device: &Device, bundles: u64) {
    wait_until(&format!("{} has {bundles} bundles", device.name), || {
        device.status().bundles.queued == bundles
    });
}

/// Two members who never meet again, and a stopped carrier.
fn route(site: &Site) -> [Device; 3] {
    let [mut ana, mut ben, mut mule] = site.team(["ana", "ben", "mule:carrier"]);
    mule.stop();
    split([std::slice::from_mut(&mut ana), std::slice::from_mut(&mut ben)]);
    [ana, ben, mule]
}

#[test]
fn a_mule_that_nobody_has_met_empties_a_settled_camp_in_one_crossing() {
    let site = Site::new();
    let mut far = site.founder("far");
    let mut camp: Vec<Device> = Vec::new();
    for n in 0..size(7, 12) {
        let mut device = site.device(&format!("camp{n}"));
        device.join(&far, "member");
        device.peers = camp.iter().chain([&far]).map(|earlier| earlier.address).collect();
        device.start();
        camp.push(device);
    }
    let mut mule = site.device("mule");
    mule.join(&far, "carrier");
    camp.iter().chain([&far]).for_each(|device| device.wait_for_contacts(camp.len()));
    wait_in_sync(camp.iter().chain([&far]));
    far.stop();
    let (started, each) = (std::time::Instant::now(), size(1, 5));
    for device in &camp {
        store(device, each, size(20_000, 1 << 20), &format!("3/{}", camp.len() + 1));
    }
    camp.iter().for_each(|device| {
        wait_until("only bundles for the far edge are left", || {
            device.json("bundles --own").as_array().unwrap().len() as u64 == each
        });
    });
    // What makes the mule stand out is that the others were there before it.
    wait_until("the camp has settled", || started.elapsed().as_secs() >= size(3, 60));

    mule.visit(&camp);
    wait_for_queue(&mule, each * camp.len() as u64);
    mule.stop();
    camp.iter_mut().for_each(Device::kill);
    far.start();
    mule.visit([&far]);
    wait_until("all is safe", || far.status().files.safe == each * camp.len() as u64);
    wait_for_queue(&mule, 0);
}

#[test]
fn the_ends_of_a_chain_store_and_read_at_once_and_leave_no_copies() {
    let site = Site::new();
    let mut chain = site.team(["ana", "one:carrier", "two:carrier", "three:carrier", "ben"]);
    chain.iter_mut().for_each(Device::stop);
    for n in 0..5 {
        chain[n].peers = chain[..n].last().map(|before| before.address).into_iter().collect();
        chain[n].start();
    }
    let [ana, middle @ .., ben] = &chain;
    // Reports from when all were in contact show paths too, which go as they are corrected.
    for device in &chain {
        wait_until("the chain is known as it is", || {
            let devices = device.json("devices");
            let named = |it: &serde_json::Value| it["neighbours"].as_array().unwrap().len();
            let mut counts: Vec<_> = devices.as_array().unwrap().iter().map(named).collect();
            counts.sort_unstable();
            counts == [1, 1, 2, 2, 2] && device.status().peers.iter().all(|peer| peer.in_reach)
        });
    }
    let len = size(1 << 20, 32 << 20);
    let started = std::time::Instant::now();
    std::thread::scope(|scope| {
        for (seed, writer, reader) in [(1, ana, ben), (2, ben, ana)] {
            scope.spawn(move || {
                let path = format!("/{}", writer.name);
                let put = format!("put - {path} --code 2/2");
                writer.run_with_input(put, noise(seed, len)).exits(0);
                wait_until("both have signed", || {
                    writer.json(["stat", &path])["holders"][1].is_string()
                });
                assert!(reader.cat(&path) == noise(seed, len));
            });
        }
    });
    eprintln!("both ends stored and read {len} bytes in {:?}", started.elapsed());
    chain.iter().for_each(|device| wait_for_queue(device, 0));
    for status in middle.iter().map(Device::status) {
        assert_eq!([status.traffic.received, status.space.carried], [0, 0]);
    }
}

#[test]
fn all_the_bundles_at_both_ends_of_a_route_arrive_and_leave_no_copies() {
    let site = Site::new();
    let [ana, ben, mut mule] = route(&site);
    let count = size(70, 1000);
    std::thread::scope(|scope| {
        [&ana, &ben].map(|end| scope.spawn(move || store(end, count, 2000, "1/2"))).len()
    });
    mule.visit([&ana]);
    wait_for_queue(&mule, count);
    mule.visit([&ben]);
    wait_until("the loads are exchanged", || {
        ben.status().files.safe == count
            && mule.json("bundles --to ana").as_array().unwrap().len() as u64 == count
    });
    wait_in_sync([&ben, &mule]);
    mule.visit([&ana]);
    wait_until("all is safe", || ana.status().files.safe == 2 * count);
    wait_in_sync([&ana, &mule]);
    mule.visit([&ben]);
    [&ana, &ben, &mule].into_iter().for_each(|device| wait_for_queue(device, 0));
    assert_eq!(mule.status().space.carried, 0);
}

#[test]
fn a_transfer_that_is_cut_again_and_again_gains_each_time() {
    let site = Site::new();
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
    let (len, contact) = size((6_000_000, 1_500_000), (100_000_000, 5_000_000));
    let link = Relay::to(ana.address);
    link.cut();
    ben.peers = vec![link.address];
    ben.stop();
    ana.run_with_input("put - /file --code 1/2", noise(3, len)).exits(0);
    let mut contacts = 0;
    loop {
        link.allow(contact);
        ben.start();
        wait_until("the contact is over", || link.is_cut() || ana.status().files.safe == 1);
        contacts += 1;
        if !link.is_cut() {
            break;
        }
        // The quickest end to a contact is for one device to stop and the other to lose its power.
        wait_until("what crossed is written", || {
            let before = ben.status().traffic.received;
            std::thread::sleep(std::time::Duration::from_millis(300));
            before == ben.status().traffic.received
        });
        ben.stop();
        ana.kill();
        ana.start();
    }
    let crossed = link.passed().1;
    eprintln!("{len} bytes took {contacts} contacts and {crossed} bytes on the link");
    assert!(crossed < len as u64 * 11 / 10, "{crossed} bytes crossed in {contacts} contacts");
    assert!(ben.cat("/file") == noise(3, len));
}

#[test]
fn a_carrier_is_sent_the_copies_for_several_holders_once() {
    let site = Site::new();
    let [ana, mut ben, mut cat, mut mule] = site.team(["ana", "ben", "cat", "mule:carrier"]);
    [&mut ben, &mut cat, &mut mule].into_iter().for_each(Device::stop);
    store(&ana, 1, 300_000, "1/3");
    mule.visit([&ana]);
    wait_for_queue(&mule, 2);
    assert!(mule.status().traffic.received < 400_000);
    mule.stop();
    drop(ana);
    [&mut ben, &mut cat].into_iter().for_each(Device::start);
    mule.visit([&ben, &cat]);
    ben.wait_for_state("/ana/0", "safe");
}

#[test]
fn a_carrier_that_loses_power_keeps_copy_counts_and_ages() {
    let site = Site::new();
    let [mut ana, ben, mut mule] = route(&site);
    for device in [&mut ana, &mut mule] {
        device.flags.extend(["--copies".into(), "8".into()]);
    }
    ana.restart();
    store(&ana, 3, 10_000, "1/2");
    mule.visit([&ana]);
    wait_for_queue(&mule, 3);
    let queue = |device: &Device| -> BTreeMap<_, _> {
        let bundles = block_on(async { device.client().bundles().await.unwrap().collect().await });
        bundles
            .unwrap()
            .into_iter()
            .map(|bundle| (bundle.id, (bundle.copies, bundle.ttl_left_s)))
            .collect()
    };
    let first = queue(&mule);
    let before = wait_for("they have aged", || {
        Some(queue(&mule)).filter(|now| now.iter().all(|(id, (_, left))| *left < first[id].1))
    });
    mule.kill();
    mule.peers.clear();
    mule.start();
    let (after, source) = (queue(&mule), queue(&ana));
    assert_eq!(after.len(), 3);
    for (id, (copies, left)) in after {
        assert!(copies == before[&id].0 && left <= before[&id].1);
        assert_eq!(copies + source[&id].0, 8);
    }
    mule.visit([&ben]);
    wait_until("all is safe", || ben.status().files.safe == 3);
}

#[test]
fn a_bundle_that_comes_before_its_entry_is_kept() {
    let site = Site::new();
    let [ana, mut ben, _mule] = route(&site);
    store(&ana, 1, 10_000, "1/2");
    ana.json("bundles export stick");
    // The shortest part is the list of bundles. The entries and the gossip are lost.
    let mut parts = crate::harness::files_under(&site.path("stick"));
    parts.retain(|part| part.extension().is_some_and(|end| end == "p"));
    parts.sort_by_key(|part| part.metadata().unwrap().len());
    parts[1..].iter().for_each(|part| std::fs::remove_file(part).unwrap());
    let taken = ben.json("bundles import stick");
    assert_eq!([&taken["entries"], &taken["delivered"]], [0, 1]);
    ben.restart();

    ben.visit([&ana]);
    ana.wait_for_state("/ana/0", "safe");
    assert_eq!(ana.status().traffic.sent, 0);
}

#[test]
fn a_full_spool_holds_the_sender_back_and_nothing_is_lost() {
    let site = Site::new();
    let [ana, ben, mut mule] = route(&site);
    mule.flags = vec!["--spool".into(), "250KB".into()];
    store(&ana, 4, 100_000, "1/2");
    for delivered in [2, 4] {
        mule.visit([&ana]);
        wait_for_queue(&mule, 2);
        if delivered == 2 {
            wait_until("the sender says why it waits", || {
                ana.run("bundles").text().contains("room on mule")
            });
            assert_eq!([ana.status().bundles.queued, mule.status().bundles.queued], [4, 2]);
        }
        mule.visit([&ben]);
        wait_until("the load is signed for", || ben.status().files.safe == delivered);
        wait_in_sync([&ben, &mule]);
    }
}

#[test]
fn a_delivered_bundle_is_not_taken_again_and_its_other_copies_go() {
    let site = Site::new();
    let [mut ana, mut ben, mut fast, mut slow] =
        site.team(["ana", "ben", "fast:carrier", "slow:carrier"]);
    [&mut ben, &mut fast, &mut slow].into_iter().for_each(Device::stop);
    store(&ana, 1, 100_000, "1/2");
    for mule in [&mut slow, &mut fast] {
        mule.visit([&ana]);
        wait_for_queue(mule, 1);
        mule.stop();
    }
    ana.stop();
    ben.start();
    fast.visit([&ben]);
    ben.wait_for_state("/ana/0", "safe");
    wait_in_sync([&ben, &fast]);
    ben.stop();
    slow.visit([&fast]);
    [&slow, &fast].into_iter().for_each(|mule| wait_for_queue(mule, 0));
    assert_eq!([slow.status().traffic.sent, slow.status().space.carried], [0, 0]);
}

#[test]
fn an_expired_bundle_is_counted_where_its_sender_sees_it_and_is_sent_afresh() {
    let site = Site::new();
    let [mut ana, mut ben, _mule] = route(&site);
    ana.run_with_input("put - /file --code 1/2 --ttl 1s", "brief").exits(0);
    wait_until("it has expired", || ana.status().bundles.expired > 0);
    ana.restart();
    assert!(ana.status().bundles.expired > 0);
    ben.visit([&ana]);
    ana.wait_for_state("/file", "safe");
}
