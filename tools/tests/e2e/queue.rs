//! The queue as an operator sees it, on this device and through another.

use crate::harness::{Site, assert_same_tree, noise, wait_in_sync, wait_until};

#[test]
fn an_operator_filters_follows_and_drops_bundles() {
    let site = Site::new();
    let [ana, mut ben, mut cat, mut mule] = site.team(["ana", "ben", "cat", "mule:carrier"]);
    [&mut ben, &mut cat, &mut mule].into_iter().for_each(|device| device.stop());
    for n in 0..2 {
        ana.run_with_input(format!("put - /file{n} --code 1/3"), noise(n, 10_000)).exits(0);
    }
    mule.visit([&ana]);
    wait_until("the mule is loaded", || mule.status().bundles.queued == 4);
    let count = |filter: &str| mule.json(format!("bundles {filter}")).as_array().unwrap().len();
    let filters = [
        "list",
        "--to ben",
        "list --from ana",
        "--own",
        "--carried --kind store",
        "--priority urgent",
    ];
    assert_eq!(filters.map(count), [4, 2, 4, 0, 4, 0]);
    let totals = mule.json("bundles --totals --to cat");
    assert!(totals[0]["destination"] == cat.id && totals[0]["bundles"] == 2);
    assert!(mule.run("bundles").exits(0).text().contains("FIRST EXPIRES IN"));
    mule.run("bundles --to nobody").exits(1).says("nobody");
    mule.run("bundles --kind parcel").exits(2).says("store");

    let id = mule.json("bundles --to ben")[0]["id"].as_str().unwrap().to_owned();
    let shown = mule.run(["bundles", "show", &id[..8].to_uppercase()]).exits(0).text();
    assert!(shown.contains("ana > mule (1 hop)") && shown.contains("its destination"), "{shown}");
    mule.json(["bundles", "drop", &id]);
    mule.kill();
    mule.start();
    mule.run(["bundles", "show", &id]).exits(1).says("no bundle");

    // Dropped at its source too, the fragment still gets there.
    ana.json(["bundles", "drop", &id]);
    ben.start();
    cat.start();
    wait_until("both files are safe", || ana.status().files.safe == 2);
}

#[test]
fn a_device_serves_only_the_users_and_commands_that_its_operator_allows() {
    let site = Site::new();
    let [mut base, ana, ben, mut cat] = site.team(["base", "ana", "ben", "cat"]);
    ana.run("--device base status").exits(4).says("--allow ana:status");
    base.flags =
        ["--allow", "ana", "--allow", &format!("{}:status", ben.guid)].map(Into::into).into();
    base.restart();
    base.wait_for_contacts(3);
    wait_until("ana is back in contact", || ana.run("--device base status").code == Some(0));

    site.write("watched/file", "");
    base.json("watch add watched");
    let status = ana.json("status --device base");
    assert!(status["device"] == base.id && !status.to_string().contains("watched"), "{status}");
    ana.run("--device base watch list").exits(2);
    assert_eq!(ana.json("status --device ana")["device"], ana.id);
    let tree = site.sample_tree("tree");
    site.write("tree/large", noise(3, 3 << 20));
    ana.json("--device base put tree /tree");
    assert_eq!(base.json("versions /tree/large")[0]["device"], base.id);
    ana.json("--device base get /tree back");
    assert_same_tree(&tree, site.path("back"));
    ana.run("--device base stat /missing").exits(1).says("/missing");

    wait_until("ben is back in contact", || ben.run("--device base bundles").code == Some(0));
    ben.run("--device base ls /").exits(4).says("ben:r");
    ben.run("--device base put tree/large /large").exits(4);
    cat.run("--device base bundles").exits(4);
    ana.run("--device base invite").exits(2);
    ana.run("--device base bundles export stick").exits(4).says("only on base");
    ana.run("--device base devices retire cat --no-phrase").exits(4);
    let through = crate::harness::block_on(ana.client().through("base")).unwrap();
    assert!(crate::harness::block_on(through.invite(&Default::default())).is_err());
    assert!(!site.path("stick").exists());

    wait_in_sync([&base, &ana]);
    cat.stop();
    wait_until("cat is gone", || ana.run("--device cat status").stderr.contains("not in direct"));
    cat.run("run --no-discovery --listen 127.0.0.1:0 --allow ana:all").exits(2).says("USER:r");
}
