//! Keys at rest.

use packmule_agent::api::WatchState;

use crate::harness::{Site, find_bytes, wait_in_sync, wait_until};

#[test]
fn a_locked_device_holds_for_its_team_and_catches_up_when_unlocked() {
    let site = Site::new();
    let [mut ana, ben] = site.team(["ana", "ben"]);
    site.write("watched/first", "1");
    site.write("map", "north");
    ana.json("watch add watched");
    ana.json("put map");
    ana.run("lock").exits(2).says("no passphrase");
    // The device's seed is the first thing in its file.
    let seed = std::fs::read(ana.home.join("identity")).unwrap()[1..33].to_vec();
    ana.run_with_input("passphrase set", "\n").exits(2);
    ana.run_with_input("passphrase set", "r\u{ed}o grande\n").exits(0);
    assert_eq!(find_bytes(&ana.home, &seed), None);

    ana.restart();
    assert!(ana.status().locked);
    for line in ["ls", "get map out", "put map other", "invite", "inbox", "bundles export ."] {
        ana.run(line).exits(4).says("packmule unlock");
    }
    site.write("watched/second", "2");
    wait_until("the watch to wait", || ana.status().watches[0].state == WatchState::Paused);
    assert_eq!(ben.json("put map --code 1/2 --wait 120s")["state"], "safe");
    ben.json("send map --to ana");
    wait_in_sync([&ana, &ben]);
    assert!(!ana.home.join("inbox/ben").exists());

    ana.run_with_input("unlock", "rio grande\n").exits(4).says("recovery phrase");
    ana.run_with_input("unlock", "ri\u{301}o grande\r\n").exits(0);
    assert_eq!(ana.cat("map"), b"north");
    wait_until("the parcel", || ana.home.join("inbox/ben/map").exists());
    wait_until("the backup", || ana.ls("watched").len() == 2);
    ana.json("lock");
    ana.run("get map out").exits(4);
}

#[test]
fn a_forgotten_passphrase_is_replaced_and_a_file_or_command_unlocks() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    ana.stop();
    ana.run_with_input("passphrase set", "forgotten\n").exits(0);
    ana.run_with_input("passphrase set", "guess\nnew\n").exits(4);
    ana.run_with_input("passphrase set", format!("{}\nnew\n", ana.phrase)).exits(0);
    let file = site.write("secret", "new\n");
    for flag in
        [["--passphrase-file", file.to_str().unwrap()], ["--passphrase-command", "echo new"]]
    {
        ana.start_with(|command| _ = command.args(flag));
        wait_until("the unlocking", || !ana.status().locked);
        ana.stop();
    }
    ana.start();
    ana.run_with_input("passphrase remove", "new\n").exits(0);
    ana.restart();
    assert!(!ana.status().locked);
    ana.json("mkdir plans");
}

#[test]
fn a_key_that_is_handed_over_while_locked_is_taken_and_sealed_at_the_unlock() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    let [lost, spare] = ["lost", "spare"].map(|name| {
        let mut device = site.device(name);
        device.recover(&ana.phrase);
        device.visit([&ana]);
        device
    });
    wait_in_sync([&ana, &lost, &spare]);
    drop(lost);
    ana.run_with_input("passphrase set", "words\n").exits(0);
    ana.json("lock");
    spare.run_with_input("devices retire lost", &ana.phrase).exits(0);
    site.write("later", "new key");
    spare.json("put later --code 1/2 --wait 120s");
    wait_in_sync([&ana, &spare]);
    for typed in ["words".to_owned(), ana.phrase.clone()] {
        ana.run_with_input("unlock", typed).exits(0);
        assert_eq!(ana.cat("later"), b"new key");
        ana.restart();
    }
}

#[test]
fn a_device_that_is_locked_from_its_first_start_works_once_unlocked() {
    let site = Site::new();
    let [mut ana, mut ben] = ["ana", "ben"].map(|name| site.device(name));
    ana.init();
    ana.run_with_input("passphrase set", "one\n").exits(0);
    ana.start();
    ana.run_with_input("unlock", "one\n").exits(0);
    ana.run_with_input("put - /map", "north").exits(0);

    ben.join(&ana, "member");
    ben.run_with_input("passphrase set", "two\n").exits(0);
    ben.visit([&ana]);
    ana.wait_for_state("/map", "safe");
    ben.json("verify --holders");
    ben.run_with_input("unlock", "two\n").exits(0);
    assert_eq!(ben.cat("/map"), b"north");
}

#[test]
fn a_home_from_a_later_release_is_refused_with_or_without_a_passphrase() {
    let site = Site::new();
    let mut ana = site.device("ana");
    ana.init();
    let sound = std::fs::read(ana.home.join("identity")).unwrap();
    // The next version without a passphrase is that of a home with a checkpoint.
    for version in [sound[0] + 2, 0x80 | (sound[0] + 1)] {
        let body = [&[version], &sound[1..sound.len() - 32]].concat();
        let file = [&body[..], packmule_bundle::Hash::of(&body).as_bytes()].concat();
        std::fs::write(ana.home.join("identity"), file).unwrap();
        ana.run("run --no-discovery --listen 127.0.0.1:0").exits(1).says("upgrade Packmule");
    }
}

#[test]
fn a_locked_device_says_that_it_is_out_of_the_team() {
    let site = Site::new();
    let [ana, mut ben] = site.team(["ana", "ben"]);
    ben.run_with_input("passphrase set", "secret\n").exits(0);
    ben.stop();
    ana.json("members remove ben");
    ben.start();
    wait_until("it is turned away", || ben.status().retired);
    ben.run("devices").exits(0).says("out of the team");
}
