//! Members, devices, and getting back in.

use crate::harness::{Site, wait_for, wait_in_sync};

#[test]
fn the_phrase_alone_brings_a_lost_user_back() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    site.write("diary", "day one");
    ben.json("put diary --wait 120s");
    ben.wipe();

    let mut new = site.device("spare");
    let words = ben.phrase.split(' ').zip(1..);
    new.recover(
        &words.map(|(word, nth)| format!("{nth}. {}\n", word.to_uppercase())).collect::<String>(),
    );
    new.peers = vec![ana.address];
    new.start();
    assert_eq!((&new.guid, new.cat("diary")), (&ben.guid, b"day one".to_vec()));

    let retired =
        new.run_with_input(["devices", "retire", &ben.id, "--json"], &ben.phrase).exits(0).json();
    assert_eq!((&retired["retired"], &retired["holds_current_key"]), (&true.into(), &false.into()));
    new.run("members remove ana").exits(4);
    assert_eq!(ana.json("members remove ben")["removed"], true);
}

#[test]
fn two_of_three_guardians_restore_a_user_and_one_does_not() {
    let site = Site::new();
    let [mut ana, ben, cat, dev] = site.team(["ana", "ben", "cat", "dev"]);
    ana.run_with_input("guardians set --threshold 2 ben cat dev", &ana.phrase).exits(0);
    site.write("diary", "day one");
    ana.json("put diary --wait 120s");
    wait_in_sync([&ana, &ben, &cat, &dev]);
    ana.wipe();

    let mut new = site.device("spare");
    let code = new.json("recover --guardians")["code"].as_str().unwrap().to_owned();
    let [one, two] = [&ben, &dev].map(|guardian| {
        guardian.run(["guardians", "release", "ana", "--code", &code]).exits(0).text()
    });
    new.run_with_input("recover --shares", &one).exits(1).says("2 guardians");
    let made = new.run_with_input("recover --shares --json", one + &two).exits(0).json();
    assert_eq!(made["recovery_phrase"], ana.phrase);
    new.peers = vec![ben.address, cat.address, dev.address];
    new.start();
    assert_eq!(new.cat("diary"), b"day one");
}

#[test]
fn a_token_that_is_used_up_is_refused_and_status_says_so() {
    let site = Site::new();
    let ana = site.founder("ana");
    let token = ana.run("invite").exits(0).text();
    let [mut ben, mut late] = ["ben", "late"].map(|name| site.device(name));
    for device in [&mut ben, &mut late] {
        device.json(["join", &token, "--name", &device.name]);
    }
    ben.start();
    ben.wait_for_contacts(1);
    late.start();
    let refusal = wait_for("it is turned away", || late.status().refusal);
    assert!(late.run("status").exits(0).text().contains(&refusal));
    assert_eq!(ana.json("members").as_array().unwrap().len(), 2);
    assert_eq!(ana.json("plan 1MB")["n"], 2);
}
