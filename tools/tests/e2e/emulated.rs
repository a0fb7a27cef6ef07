//! Other systems under emulators. `packaging/emulated` builds for them, and sets `PACKMULE_EMULATED`
//! to a folder with a program for each: `windows`, `arm` and `old-x86`.

mod windows;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    slice,
};

use crate::harness::{
    Device, Site, files_under, noise, split, todays_binary, wait_in_sync, wait_until,
};

/// Has `device` run on the system of this name, from its next start on.
fn move_to(device: &mut Device, system: &str) {
    let folder = std::env::var_os("PACKMULE_EMULATED").expect("packaging/emulated runs these");
    device.binary =
        if system == "linux" { todays_binary() } else { Path::new(&folder).join(system) };
    device.has_socket = system != "windows";
}

/// Each device runs on the system that it is named for.
fn team<const N: usize>(site: &Site, systems: [&str; N]) -> [Device; N] {
    site.team_with(systems, |device| move_to(device, &device.name.clone()))
}

fn contents(top: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let read = |file: PathBuf| Some((file.strip_prefix(top).ok()?.into(), fs::read(&file).ok()?));
    files_under(top).into_iter().filter_map(read).collect()
}

#[track_caller]
fn wait_for_file(path: PathBuf, content: impl AsRef<[u8]>) {
    let has_come = || fs::read(&path).is_ok_and(|it| it == content.as_ref());
    wait_until(&format!("{} has come", path.display()), has_come);
}

/// Each device with the next, in a ring.
fn pairs(team: &[Device]) -> impl Iterator<Item = (&Device, &Device)> {
    team.iter().zip(team.iter().cycle().skip(1))
}

#[test]
#[ignore = "needs emulators"]
fn each_system_stores_shares_and_sends_to_the_next() {
    let site = Site::new();
    let team = team(&site, ["windows", "linux", "arm"]);
    for (seed, (from, to)) in (0..).zip(pairs(&team)) {
        let name = &from.name;
        site.write(format!("{name}/photos/río.raw"), noise(seed, 3 << 20));
        site.write(format!("{name}/empty"), "");
        from.json(format!("put {name} /{name} --code 2/3 --wait 120s"));
        to.wait_for_state(&format!("/{name}"), "safe");
        to.json(format!("get /{name} {name}-copy --wait 120s"));
        assert!(contents(&site.path(name)) == contents(&site.path(format!("{name}-copy"))));

        from.put_text("memo", name);
        wait_in_sync([from, to]);
        to.run(format!("get /home/{name}/memo -")).exits(4);
        from.json(["share", "memo", "--to", &to.name]);
        wait_in_sync([from, to]);
        assert_eq!(to.cat(&format!("/shared/{name}/memo")), name.as_bytes());

        from.json(format!("send {name}/photos --to {} --wait 120s", to.name));
        wait_for_file(to.home.join(format!("inbox/{name}/photos/río.raw")), noise(seed, 3 << 20));
    }
}

#[test]
#[ignore = "needs emulators"]
fn a_two_way_folder_takes_edits_moves_and_deletes_from_each_system() {
    let site = Site::new();
    let team = team(&site, ["linux", "windows", "arm"]);
    site.write("linux/plans/day", "first");
    for device in &team {
        device.json(["watch", "add", &device.name, "/docs", "--two-way"]);
        wait_for_file(site.path(&device.name).join("plans/day"), "first");
    }
    let all_have = |files: &[(&str, &str)]| {
        let files =
            files.iter().map(|(path, text)| (path.into(), text.as_bytes().into())).collect();
        let have = || team.iter().all(|device| contents(&site.path(&device.name)) == files);
        wait_until(&format!("all have {files:?}"), have);
    };
    for name in team.iter().map(|device| &device.name[..]) {
        let own = |path| site.path(name).join(path);
        site.write(own("plans/day"), name);
        site.write(own("new/note"), name);
        all_have(&[("plans/day", name), ("new/note", name)]);
        fs::rename(own("new"), own("moved")).unwrap();
        all_have(&[("plans/day", name), ("moved/note", name)]);
        fs::remove_dir_all(own("moved")).unwrap();
        all_have(&[("plans/day", name)]);
    }
}

#[test]
#[ignore = "needs emulators"]
fn a_stick_goes_from_each_system_to_the_next() {
    let site = Site::new();
    let mut team = team(&site, ["arm", "windows", "linux"]);
    split(team.each_mut().map(slice::from_mut));
    for (seed, (from, to)) in (0..).zip(pairs(&team)) {
        let letter = noise(seed, 1 << 20);
        from.run_with_input(format!("send - --name letter --to {}", to.name), &letter).exits(0);
        from.json("bundles export stick");
        to.json("bundles import stick");
        wait_for_file(to.home.join(format!("inbox/{}/letter", from.name)), letter);
    }
}

#[test]
#[ignore = "needs emulators"]
fn files_outlast_a_kill_and_the_loss_of_their_writer() {
    for systems in [["windows", "arm", "linux"], ["arm", "windows", "linux"]] {
        let site = Site::new();
        let [mut writer, mut reader, third] = team(&site, systems);
        let content = noise(1, 5 << 20);
        writer.run_with_input("put - /file --code 2/3", &content).exits(0);
        for device in [&mut writer, &mut reader] {
            device.kill();
            device.start();
        }
        reader.wait_for_state("/file", "safe");
        third.wait_for_state("/file", "safe");
        writer.wipe();
        assert!(reader.cat("/file") == content);

        let mut spare = site.device("spare");
        move_to(&mut spare, systems[0]);
        spare.recover(&writer.phrase);
        spare.peers = vec![reader.address, third.address];
        spare.start();
        spare.wait_for_state("/file", "safe");
        assert!(spare.cat("/file") == content);
    }
}

#[test]
#[ignore = "needs emulators"]
fn a_home_made_on_one_system_opens_on_the_others() {
    for systems in
        [["windows", "arm", "linux"], ["arm", "linux", "windows"], ["linux", "windows", "old-x86"]]
    {
        let site = Site::new();
        let [mut device] = team(&site, [systems[0]]);
        for (nth, system) in systems.into_iter().enumerate() {
            device.stop();
            move_to(&mut device, system);
            device.start();
            device.put_text(&format!("/{system}"), system);
            for earlier in &systems[..=nth] {
                assert_eq!(device.cat(&format!("/{earlier}")), earlier.as_bytes());
            }
        }
    }
}

#[test]
#[ignore = "needs emulators"]
fn the_demo_runs_on_each() {
    for system in ["windows", "arm", "old-x86"] {
        let site = Site::new();
        let mut device = site.device("unused");
        move_to(&mut device, system);
        assert_eq!(device.json("demo")["identical"], true, "{system}");
    }
}
