//! `link`: limits on the traffic with a peer or a bucket, and choosing between two ways.

use std::fs;

use serde_json::Value;

use crate::{
    base::{flags, uplink, wait_for_bucket},
    harness::{Device, Relay, Site, noise, wait_until},
};

fn link(device: &Device) -> Value {
    device.json("link")[0].clone()
}

fn crossed(link: &Value) -> u64 {
    link["sent"].as_u64().unwrap() + link["received"].as_u64().unwrap()
}

fn is_connected(device: &Device) -> bool {
    device.status().peers[0].connected
}

#[test]
fn a_link_is_set_paused_and_removed_and_keeps_its_budget_through_a_crash() {
    let site = Site::new();
    let [mut ana, ben] = site.team(["ana", "ben"]);
    let set = |more: &str| format!("link set sat --peer {} {more}", ben.address);
    ana.run(set("--rate 64kB")).exits(2).says("bits a second");
    ana.run(set("--budget 20MB")).exits(2).says("20MB/day");
    ana.run("link set sat --budget 20MB/day").exits(2);
    assert_ne!(ana.run("link pause sat").says("no link is called").code, Some(0));

    ana.json(set("--kind satellite --budget 400kB/day"));
    ana.json("link pause sat");
    wait_until("both ends have hung up", || !is_connected(&ana) && !is_connected(&ben));
    ben.run_with_input("put - /video --code 1/2", noise(1, 1 << 20)).exits(0);
    assert!(link(&ana)["paused"] == true && ana.run("status").text().contains("sat: paused"));
    ana.json("link resume sat");
    wait_until("the budget is low", || link(&ana)["state"] == "reserve");
    site.write("report", "two injured");
    ben.json("send report --to ana --priority urgent");
    wait_until("the report is there", || ana.home.join("inbox/ben/report").exists());
    let before = link(&ana);
    assert!((300_000..=400_000).contains(&crossed(&before)), "{before}");

    ana.kill();
    ana.start();
    assert!(link(&ana)["budget_left"].as_u64() <= before["budget_left"].as_u64());
    assert_eq!(ben.json("stat /video")["state"], "local_only");
    ana.json("link remove sat");
    assert_eq!(ana.json("link list"), Value::Array(Vec::new()));
    ben.wait_for_state("/video", "safe");
}

#[test]
fn the_cheaper_of_two_ways_is_used_and_the_other_takes_over_in_mid_transfer() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    let (wifi, cell) = (Relay::to(ana.address), Relay::to(ana.address));
    let config = format!("[link.cell]\npeer = \"{}\"\nkind = \"cellular\"\n", cell.address);
    fs::write(ben.home.join("config.toml"), config).unwrap();
    wifi.cut();
    ben.peers = vec![wifi.address, cell.address];
    ben.restart();
    ben.wait_for_contacts(1);
    ben.run("link remove cell").exits(2).says("config.toml");

    wifi.open();
    wait_until("it has moved to Wi-Fi", || ben.log().contains(&format!("at {}", wifi.address)));
    wifi.allow(2_000_000);
    let content = noise(2, 3_000_000);
    ben.run_with_input("put - /file --code 1/2", &content).exits(0);
    wait_until("the Wi-Fi is lost", || wifi.is_cut());
    ben.wait_for_state("/file", "safe");
    let by_cell = crossed(&link(&ben));
    assert!((900_000..2_000_000).contains(&by_cell), "{by_cell}");
    assert!(ana.cat("/file") == content);
}

#[test]
fn a_bucket_gets_only_what_its_link_carries() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    ana.flags = flags("--bucket bucket");
    ana.restart();
    wait_for_bucket(&ana, &ana);
    ana.json("link set up --bucket --carry urgent --budget 2MB/day");
    ana.run_with_input("put - /video", noise(3, 500_000)).exits(0);
    ana.run_with_input("put - /report --priority urgent", noise(4, 20_000)).exits(0);
    wait_until("the report is stored", || uplink(&ana).packs_stored == 1);
    assert!((20_000..100_000).contains(&crossed(&link(&ana))));

    ana.json("link pause up");
    wait_until("it says why", || uplink(&ana).trouble.is_some_and(|it| it.contains("paused")));
    ana.json("link set up --bucket --budget 2MB/day");
    ana.json("link resume up");
    assert_eq!(wait_for_bucket(&ana, &ana).packs_stored, 2);
    assert!(crossed(&link(&ana)) > 520_000);
}
