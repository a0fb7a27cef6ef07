//! Contacts through a removable drive.

use std::{fs, path::PathBuf};

use crate::harness::{Device, Site, disk_usage, files_under, find_bytes, noise, split, wait_until};

/// Two members who have met, and now have no network.
fn apart(site: &Site) -> [Device; 2] {
    let [mut ana, mut ben] = site.team(["anastasia", "benedict"]);
    split([std::slice::from_mut(&mut ana), std::slice::from_mut(&mut ben)]);
    [ana, ben]
}

fn payloads(site: &Site) -> Vec<PathBuf> {
    let files = files_under(&site.path("stick")).into_iter();
    files.filter(|file| file.extension().is_some_and(|end| end == "f")).collect()
}

fn state(device: &Device, path: &str) -> String {
    device.json(["stat", path])["state"].as_str().unwrap().into()
}

#[test]
fn two_edges_reach_safe_by_one_stick_going_there_and_back() {
    let site = Site::new();
    let mut team = site.team(["anastasia", "amadeus", "benedict", "beatrice"]);
    let (near, far) = team.split_at_mut(2);
    split([near, far]);
    let content = [b"plain words ".repeat(100), noise(1, 3 << 20)].concat();
    site.write("notes/secret-name", &content);
    site.write("notes/empty", "");
    near[0].json("put notes /notes --code 2/4");
    wait_until("the near edge has signed", || {
        near[0].json("stat /notes")["holders"][1].is_string()
    });
    assert_eq!(near[0].json("bundles export stick --max-size 1GB")["left"], 0);

    let team_id = near[0].status().team.unwrap();
    for secret in ["anastasia", "benedict", "secret-name", "plain words"] {
        assert_eq!(find_bytes(&site.path("stick"), secret.as_bytes()), None, "{secret}");
    }
    assert_eq!(find_bytes(&site.path("stick"), team_id.as_bytes()), None);
    for file in files_under(&site.path("stick")) {
        let name = file.file_name().unwrap().to_str().unwrap();
        assert!(name.bytes().all(|c| c == b'.' || c.is_ascii_digit() || c.is_ascii_lowercase()));
    }
    site.founder("stranger").run("bundles import stick").exits(1).says("no export of this team");

    let first = far[0].json("bundles import stick");
    assert_eq!([&first["delivered"], &first["carried"]], [1, 1]);
    assert_eq!(payloads(&site), [] as [PathBuf; 0]);
    let again = far[0].json("bundles import stick");
    assert_eq!([&again["entries"], &again["delivered"], &again["carried"]], [0, 0, 0]);
    let answer = far[0].json("bundles export stick");
    assert!(far[1].cat("/notes/secret-name") == content);
    assert_eq!(state(&near[0], "/notes"), "at_risk");

    // What the first edge is known to have does not go back.
    assert!(answer["entries"].as_u64().unwrap() < far[0].status().log.entries / 2);
    near[0].json("bundles import stick");
    near[0].wait_for_state("/notes", "safe");
    wait_until("the queue is empty", || near[0].status().bundles.queued == 0);
}

#[test]
fn a_parcel_is_on_the_stick_once_and_its_receipt_comes_straight_back() {
    let site = Site::new();
    let [ana, ben] = apart(&site);
    let content = noise(4, 500_000);
    site.write("letter", &content);
    ana.json("send letter --to benedict");
    assert!(ana.json("bundles export stick")["bytes"].as_u64().unwrap() < 600_000);
    ben.json("bundles import stick");
    assert!(fs::read(ben.home.join("inbox/anastasia/letter")).unwrap() == content);
    assert_eq!(payloads(&site), [] as [PathBuf; 0]);
    ben.json("bundles export stick");
    ana.json("bundles import stick");
    assert_eq!(ana.json("sent")[0]["state"], "delivered");
}

#[test]
fn a_stick_smaller_than_a_fragment_takes_several_trips() {
    let site = Site::new();
    let [ana, ben] = apart(&site);
    let content = noise(2, 2 << 20);
    ana.run_with_input("put - /file --code 1/2", &content).exits(0);
    ana.run("bundles export stick --max-size 1KB").exits(1).says("more room");
    let mut trips = 0;
    while state(&ana, "/file") != "safe" {
        trips += 1;
        assert!(trips <= 4, "the trips make too little progress");
        for (from, to) in [(&ana, &ben), (&ben, &ana)] {
            from.json("bundles export stick --max-size 800KB");
            assert!(disk_usage(&site.path("stick")) <= 800_000);
            to.json("bundles import stick");
        }
    }
    assert!(trips >= 3 && ben.cat("/file") == content);
}

#[test]
fn a_directory_larger_than_the_stick_crosses_in_both_directions() {
    let site = Site::new();
    let [ana, ben] = apart(&site);
    for (device, batch) in
        [&ana, &ben].into_iter().flat_map(|device| (0..6).map(move |n| (device, n)))
    {
        let folder = format!("{}{batch}", device.name);
        (0..100).for_each(|n| _ = site.write(format!("{folder}/{n:0200}"), ""));
        device.json(format!("put {folder} /{folder}"));
    }
    assert_eq!(ana.json("bundles export stick --max-size 250KB")["entries_left"], true);
    for (here, trip) in [&ben, &ana].into_iter().cycle().zip(0..) {
        here.json("bundles import stick");
        here.json("bundles export stick --max-size 250KB");
        if ana.status().log.heads == ben.status().log.heads {
            break;
        }
        assert!(trip < 20, "the trips make too little progress");
    }
    // Files with no content are safe once their entries are elsewhere.
    [&ana, &ben].iter().for_each(|device| _ = device.json("bundles import stick"));
    assert_eq!([ana.status().files.safe, ben.status().files.safe], [1200, 1200]);
}

#[test]
fn a_stick_that_was_pulled_out_or_damaged_gives_what_it_has_and_is_mended() {
    let site = Site::new();
    let [mut ana, ben] = apart(&site);
    for n in 0..4 {
        ana.run_with_input(format!("put - /file{n} --code 1/2"), noise(n, 200_000)).exits(0);
    }
    // The queue is lost with the power, and an export has to wait until it is made again.
    ana.kill();
    ana.start();
    assert_eq!(ana.json("bundles export stick")["bundles"], 4);
    let files = payloads(&site);
    fs::remove_file(&files[0]).unwrap();
    fs::write(&files[1], &fs::read(&files[1]).unwrap()[..50_000]).unwrap();
    fs::write(&files[2], vec![0; fs::read(&files[2]).unwrap().len()]).unwrap();
    let taken = ben.run("bundles import stick --json").exits(1).says("failed a check").json();
    assert_eq!([&taken["delivered"], &taken["incomplete"], &taken["damaged"]], [1, 2, 1]);

    let cover = files[0].with_file_name("cover");
    let whole = fs::read(&cover).unwrap();
    for (bytes, words) in [
        (&whole[..whole.len() / 2], "damaged"),
        (&[][..], "damaged"),
        (&[&[9], &whole[1..]].concat(), "version 9"),
    ] {
        fs::write(&cover, bytes).unwrap();
        ben.run("bundles import stick").exits(1).says(words);
    }
    fs::remove_file(&cover).unwrap();
    ben.run("bundles import stick").exits(1).says("no finished export");
    ben.run("bundles import nowhere").exits(1).says("nowhere");
    ana.run("bundles export not/mounted").exits(1).says("not/mounted");
    assert!(ana.run("bundles export unmounted").exits(0).text().contains("did not exist"));

    // A link on the drive leads nowhere.
    let outside = site.write("outside", "untouched");
    std::os::unix::fs::symlink(&outside, &files[0]).unwrap();
    ana.json("bundles export stick");
    assert_eq!(site.read("outside"), b"untouched");
    assert_eq!(ben.json("bundles import stick")["delivered"], 3);
    ben.json("bundles export stick");
    ana.json("bundles import stick");
    assert_eq!(ana.status().files.safe, 4);
}

#[test]
fn a_newcomer_joins_by_stick_and_a_removed_member_reads_no_more() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    let mut ben = site.device("ben");
    ben.join(&ana, "member");
    // The token's address must lead nowhere.
    let gone = site.device("gone");
    ana.address = gone.address;
    ana.restart();
    ben.start();
    ana.json("mkdir /first");
    ana.json("bundles export stick");
    assert!(ben.run("bundles import stick").exits(0).text().contains("had not heard of"));
    ben.json("bundles export stick");
    ana.json("bundles import stick");
    ana.json("bundles export stick");
    ben.json("bundles import stick");
    assert!(ben.status().joined && ben.ls("/").contains(&"/first".into()));

    ana.json("members remove ben");
    ana.json("mkdir /second");
    ana.json("bundles export stick");
    assert_eq!(ben.json("bundles import stick")["entries"], 0);
}

#[test]
fn a_restored_home_asks_again_for_what_it_once_had() {
    let site = Site::new();
    let [ana, mut ben] = apart(&site);
    let there_and_back = |ben: &Device| {
        for (from, to) in [(&ana, ben), (ben, &ana)] {
            from.json("bundles export stick");
            to.json("bundles import stick");
        }
    };
    ben.stop();
    let copy =
        std::process::Command::new("cp").arg("-a").arg(&ben.home).arg(site.path("old")).status();
    assert!(copy.unwrap().success());
    ben.start();
    ana.run_with_input("put - /early --code 1/2", "early").exits(0);
    there_and_back(&ben);
    ben.wipe();
    fs::rename(site.path("old"), &ben.home).unwrap();
    ben.start();
    ana.json("mkdir /late");
    there_and_back(&ben);
    there_and_back(&ben);
    assert!(["/early", "/late"].iter().all(|path| ben.ls("/").contains(&path.to_string())));
}

#[test]
fn an_import_reports_the_size_that_was_exported() {
    let site = Site::new();
    let mut team = site.team(["anastasia", "benedict", "beatrice"]);
    let (near, far) = team.split_at_mut(1);
    split([near, far]);
    // Both bundles have the whole pack as their payload.
    near[0].run_with_input("put - /file --code 1/3", noise(7, 300_000)).exits(0);
    let exported = near[0].json("bundles export stick");
    assert!(exported["bundles"] == 2 && exported["bytes"].as_u64().unwrap() < 400_000);
    assert_eq!(far[0].json("bundles import stick")["bytes"], exported["bytes"]);
}

#[test]
fn small_files_bring_an_urgent_parcel_first_and_then_a_larger_fragment() {
    let site = Site::new();
    let [ana, ben] = apart(&site);
    let (content, report) = (noise(8, 100_000), noise(9, 2000));
    ana.run_with_input("put - /file --code 1/2", &content).exits(0);
    site.write("report", &report);
    ana.json("send report --to benedict --priority urgent");
    ana.run("bundles export --file mail --max-size 500").exits(1).says("raise --max-size");
    let mut rounds = 0;
    while state(&ana, "/file") != "safe" {
        rounds += 1;
        assert!(rounds <= 5, "the files make too little progress");
        for (from, to) in [(&ana, &ben), (&ben, &ana)] {
            from.json(format!("bundles export --file mail --to {} --max-size 40kB", to.name));
            assert!(site.read("mail").len() <= 40_000);
            to.json("bundles import mail");
        }
        assert!(fs::read(ben.home.join("inbox/anastasia/report")).unwrap() == report);
    }
    assert!(rounds >= 3 && ben.cat("/file") == content);
    assert_eq!(ana.json("sent")[0]["state"], "delivered");
}

#[test]
fn a_contact_goes_through_a_pipe_and_a_wrong_or_cut_file_is_named_as_such() {
    let site = Site::new();
    let [ana, ben] = apart(&site);
    let content = noise(10, 50_000);
    ana.run_with_input("put - /secret-name --code 1/2", &content).exits(0);
    site.write("thesis", "my only copy");
    ana.run("bundles export --file thesis").exits(1).says("not an export");
    assert_eq!(site.read("thesis"), b"my only copy");
    ben.run("bundles import thesis").exits(2).says("binary attachment");

    let mail = ana.run("bundles export --file -").exits(0).stdout;
    site.write("out/mail", &mail);
    for secret in ["anastasia", "benedict", "secret-name"] {
        assert_eq!(find_bytes(&site.path("out"), secret.as_bytes()), None, "{secret}");
    }
    site.founder("stranger").run("bundles import out/mail").exits(4).says("another team");
    ben.run_with_input("bundles import -", &mail[..mail.len() - 9000]).exits(1);
    ben.run_with_input("bundles import -", &mail).exits(0);
    assert!(ben.cat("/secret-name") == content);
    assert_eq!(ben.json("bundles import out/mail")["delivered"], 0);
}
