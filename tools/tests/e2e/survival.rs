//! Losing devices, and crossing between edges.

use crate::harness::{Relay, Site, assert_same_tree, noise, split, wait_in_sync, wait_until};

#[test]
fn three_of_seven_survive_and_two_do_not() {
    let site = Site::new();
    let mut team = site.team(["d0", "d1", "d2", "d3", "d4", "d5", "d6"]);
    let tree = site.sample_tree("tree");
    site.write("tree/large", noise(5, 10 << 20));
    team[0].json("put tree /tree --code 3/7 --wait 120s");
    let stat = team[0].json("stat /tree");
    assert_eq!([&stat["k"], &stat["n"], &stat["tolerates"]], [3, 7, 4]);
    team[..4].iter_mut().for_each(|device| device.wipe());

    team[6].json("get /tree back --wait 120s");
    assert_same_tree(&tree, site.path("back"));

    team[6].wipe();
    team[5].run("get /tree/large lost --wait 1s").exits(3).says("/tree/large").says("d6");
    assert!(!site.path("lost").exists());
}

#[test]
fn a_mule_makes_a_file_safe_on_an_edge_that_the_writer_never_meets() {
    let site = Site::new();
    let [mut team @ .., mut mule] =
        site.team(["a0", "a1", "a2", "a3", "b0", "b1", "b2", "b3", "mule:carrier"]);
    mule.stop();
    let (near, far) = team.split_at_mut(4);
    split([near, far]);
    let (near, far, content) = (&*near, &*far, noise(6, 3 << 20));
    site.write("file", &content);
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
    wait_until("the mule is loaded", || mule.status().bundles.bytes >= content.len() as u64);
    mule.visit(far);
    far[0].wait_for_state("/file", "safe");
    wait_in_sync([&far[0], &mule]);
    mule.stop();
    assert!(far[3].cat("/file") == content);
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
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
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
    assert_eq!(std::fs::read_dir(site.path("back")).unwrap().count(), 1);
    link.open();
    let second = cat.json("get /tree back --wait 120s");
    assert_eq!([&second["files"], &second["unchanged"]], [1, 1]);
    assert_eq!(site.read("back/near"), b"held by both");
    ana.stop();
}
