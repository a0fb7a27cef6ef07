//! Losing devices, and crossing between edges.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    time::Instant,
};

use crate::harness::{
    Device, Relay, Site, assert_same_tree, files_under, noise, split, wait_in_sync, wait_until,
};

#[test]
fn three_of_seven_survive_and_two_do_not() {
    let site = Site::new();
    lose_devices(&site, &site.sample_tree("tree"), 10 << 20);
}

#[test]
#[ignore = "needs a release build in PACKMULE_BINARY, and 8 GiB of disk"]
fn three_of_seven_survive_at_full_size() {
    let cargo = std::env::var_os("CARGO_HOME").map(PathBuf::from);
    let cargo = cargo.unwrap_or_else(|| std::env::home_dir().unwrap().join(".cargo"));
    let site = Site::new();
    // A copy stays as it is while other builds run.
    let mut copy = std::process::Command::new("cp");
    copy.arg("-a").arg(cargo.join("registry/src")).arg(site.path("tree"));
    assert!(copy.status().unwrap().success());
    lose_devices(&site, &site.path("tree"), 1 << 30);
}

#[test]
fn a_mule_makes_a_file_safe_on_an_edge_that_the_writer_never_meets() {
    cross_by_mule(3 << 20);
}

#[test]
#[ignore = "needs a release build in PACKMULE_BINARY"]
fn a_mule_crosses_at_full_size() {
    cross_by_mule(100_000_000);
}

fn write_noise(path: &Path, len: u64) {
    let mut source = File::open("/dev/urandom").unwrap().take(len);
    io::copy(&mut source, &mut File::create(path).unwrap()).unwrap();
}

fn assert_memory_is_bounded(devices: &[Device]) {
    let peaks: Vec<_> = devices.iter().map(|device| device.peak_memory() >> 20).collect();
    eprintln!("peak memory in MiB: {peaks:?}");
    assert!(peaks.iter().all(|peak| *peak < 150));
}

fn lose_devices(site: &Site, tree: &Path, large: u64) {
    let mut team = site.team(["d0", "d1", "d2", "d3", "d4", "d5", "d6"]);
    write_noise(&site.path("large"), large);
    let timed = |device: &Device, line: &str| {
        let started = Instant::now();
        device.json(line);
        eprintln!("{line}: {:.1?}", started.elapsed());
    };
    for name in ["tree", "large"] {
        timed(&team[0], &format!("put {name} /{name} --code 3/7 --wait 10m"));
        let stat = team[0].json(format!("stat /{name}"));
        assert_eq!([&stat["k"], &stat["n"], &stat["tolerates"]], [3, 7, 4]);
    }
    wait_in_sync(&team);
    assert_memory_is_bounded(&team);
    team[..4].iter_mut().for_each(Device::wipe);

    timed(&team[6], "get /tree tree-back --wait 2m");
    timed(&team[6], "get /large large-back --wait 2m");
    assert_same_tree(tree, site.path("tree-back"));
    assert_same_tree(site.path("large"), site.path("large-back"));
    assert_memory_is_bounded(&team[4..]);

    team[6].stop();
    team[6].wipe();
    // For a moment, another device's report may still show a way to it.
    crate::harness::wait_until("d6 is out of reach", || {
        team[5].status().peers.iter().any(|peer| peer.name == "d6" && !peer.in_reach)
    });
    team[5].run("get /large lost --wait 1s").exits(3).says("/large").says("d6");
    assert!(!site.path("lost").exists());
}

fn cross_by_mule(len: u64) {
    let site = Site::new();
    let [mut team @ .., mut mule] =
        site.team(["a0", "a1", "a2", "a3", "b0", "b1", "b2", "b3", "mule:carrier"]);
    mule.stop();
    let (near, far) = team.split_at_mut(4);
    split([near, far]);
    let (near, far) = (&*near, &*far);
    write_noise(&site.path("file"), len);
    near[0].json("put file /file --code 4/8");
    wait_until("the near edge has signed", || {
        near[0].json("stat /file")["holders"].as_array().unwrap().len() == 4
    });
    let queue = near[0].json("bundles");
    assert!(
        far.iter().all(|to| queue
            .as_array()
            .unwrap()
            .iter()
            .any(|bundle| bundle["destination"] == to.id))
    );

    mule.visit(near);
    wait_until("the mule is loaded", || mule.status().bundles.bytes >= len);
    mule.visit(far);
    far[0].wait_for_state("/file", "safe");
    wait_in_sync([&far[0], &mule]);
    mule.stop();
    assert!(far[3].cat("/file") == site.read("file"));
    assert_eq!(near[0].json("stat /file")["state"], "at_risk");

    mule.visit(near);
    wait_until("the writer sees it safe", || near[0].json("status")["files"]["safe"] == 1);
    for device in near.iter().chain(far).chain([&mule]) {
        wait_until(&format!("the spool of {} is empty", device.name), || {
            device.status().bundles.queued == 0
        });
    }
}

#[test]
fn a_get_takes_up_where_it_left_off() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    site.write("tree/near", "held by both");
    ana.json("put tree /tree --wait 120s");
    // A device that joins later holds nothing of what is safe already.
    let mut cat = site.joiner(&ana, "cat", "member");
    let link = Relay::to(ana.address);
    ben.stop();
    cat.peers = vec![link.address];
    cat.restart();
    cat.wait_for_contacts(1);
    wait_in_sync([&ana, &cat]);
    link.cut();
    cat.run_with_input("put - /tree/own", "written here").exits(0);

    cat.run("get /tree back --wait 1s").exits(3).says("/tree/near").says("ana");
    assert_eq!(site.read("back/own"), b"written here");
    assert_eq!(fs::read_dir(site.path("back")).unwrap().count(), 1);
    link.open();
    let second = cat.json("get /tree back --wait 120s");
    assert_eq!([&second["files"], &second["unchanged"]], [1, 1]);
    assert_eq!(site.read("back/near"), b"held by both");
}

#[test]
fn a_damaged_fragment_is_replaced_by_another() {
    let site = Site::new();
    let [ana, ben, _cat] = site.team(["ana", "ben", "cat"]);
    let content = noise(6, 1 << 20);
    ana.run_with_input("put - /file --code 2/3 --wait 120s", &content).exits(0);
    wait_in_sync([&ana, &ben]);
    let [fragment] = &files_under(&ben.home.join("fragments"))[..] else {
        panic!("ben holds one fragment")
    };
    File::options().write(true).open(fragment).unwrap().write_all_at(&[0; 64], 300_000).unwrap();
    assert!(ben.cat("/file") == content);
}
