//! Types the commands of the field guide, in order.

use std::{collections::BTreeMap, fs, path::Path};

use crate::harness::{Device, Site, assert_same_tree, files_under, wait_in_sync, wait_until};

#[test]
fn the_field_guide_works_as_written() {
    let guide = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/guide.md"));
    let site = Site::new();
    site.write("ana/Survey/notes.txt", "well 3 is dry");
    site.write("ana/map.pdf", "the map");
    site.write("ben/report.txt", "all is well");
    fs::create_dir(site.path("stick")).unwrap();

    let (mut devices, mut running) = (BTreeMap::<String, Device>::new(), Vec::<String>::new());
    let (mut token, mut phrase, mut typed) = (String::new(), String::new(), 0);
    for (who, line) in guide.unwrap().lines().filter_map(|line| line.split_once("$ packmule ")) {
        let line =
            line.replace("TOKEN", &token).replace("~/", &format!("{who}/")).replace("/media/", "");
        let peers = running.iter().map(|name| devices[name].address).collect();
        let device = devices.entry(who.into()).or_insert_with(|| site.device(who));
        if line == "run" {
            device.peers = peers;
            device.start();
            device.wait_for_contacts(running.len());
            running.push(who.into());
        } else {
            let said = device.run_with_input(format!("{line} --json"), &phrase).exits(0).json();
            token = said["token"].as_str().map_or(token, Into::into);
            if line.starts_with("init") {
                phrase = said["recovery_phrase"].as_str().unwrap().into();
            }
            if line.starts_with("watch add") {
                device.wait_for_state("survey/notes.txt", "safe");
            }
        }
        // A person types more slowly than news spreads.
        if !line.contains("retire") && !running.is_empty() {
            wait_in_sync(running.iter().map(|name| &devices[name]));
        }
        typed += 1;
    }

    assert!(typed > 20, "only {typed} commands were found");
    assert_eq!(site.read("ben/team-map.pdf"), b"the map");
    assert_eq!(site.read("ana/lines.txt"), b"0\n");
    for copy in ["ana/Restored", "ben/FromAna", "spare/Survey"] {
        assert_same_tree(site.path("ana/Survey"), site.path(copy));
    }
    let inbox = files_under(&devices["ana"].home.join("inbox"));
    assert_eq!(Vec::from_iter(inbox.iter().map(|path| fs::read(path).unwrap())), [b"all is well"]);
    wait_until("the lost device is shut out", || {
        devices["ben"].status().peers.iter().all(|peer| peer.name != "ana")
    });
}
