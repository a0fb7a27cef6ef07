//! Two-way folders. Each device keeps the tree's `/docs` in the site's folder of its own name.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use packmule_agent::api::{Watch, WatchState};

use crate::{
    harness::{Device, Site, noise, split, wait_for, wait_in_sync, wait_until},
    watch::{wait_for_content, watch_when},
};

/// The mode of each folder, and the mode, time and content of each file or symlink.
type Listing = BTreeMap<PathBuf, (u32, Option<(i64, i64, Vec<u8>)>)>;

/// `None` if it changes meanwhile.
fn list(top: &Path) -> Option<Listing> {
    let mut all = Listing::new();
    for entry in fs::read_dir(top).ok()? {
        let (path, name) = entry.ok().map(|it| (it.path(), PathBuf::from(it.file_name())))?;
        let found = path.symlink_metadata().ok()?;
        if found.is_dir() {
            all.extend(list(&path)?.into_iter().map(|(inner, facts)| (name.join(inner), facts)));
            // A folder stays open to its owner, so that more can be synced into it.
            all.insert(name, (found.mode() | 0o700, None));
            continue;
        }
        let target = fs::read_link(&path).map(|it| it.into_os_string().into_encoded_bytes());
        let content = target.or_else(|_| fs::read(&path)).ok()?;
        all.insert(name, (found.mode(), Some((found.mtime(), found.mtime_nsec(), content))));
    }
    Some(all)
}

fn follow(device: &Device) {
    device.json(["watch", "add", &device.name, "/docs", "--two-way"]);
}

#[track_caller]
fn wait_for_skipped(device: &Device, words: &str) {
    let says =
        |watch: &Watch| watch.skipped.first.iter().any(|it| it.error.message.contains(words));
    watch_when(device, words, says);
}

#[track_caller]
fn wait_for_file(site: &Site, path: &str, content: impl AsRef<[u8]>) {
    let has_come = || fs::read(site.path(path)).is_ok_and(|it| it == content.as_ref());
    wait_until(&format!("{path} has come"), has_come);
}

/// Waits until both are idle with equal folders, and gives the text of each file.
#[track_caller]
fn settle(site: &Site, devices: [&Device; 2]) -> BTreeMap<String, String> {
    let listing = wait_for("the folders are equal", || {
        let is_idle = |device: &&Device| {
            device.status().watches.iter().all(|watch| watch.state == WatchState::Idle)
        };
        let [one, other] = devices.map(|device| list(&site.path(&device.name)));
        one.filter(|one| Some(one) == other.as_ref() && devices.iter().all(is_idle))
    });
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let files = listing.into_iter().filter_map(|(path, (_, file))| Some((path, file?.2)));
    files.map(|(path, content)| (path.to_string_lossy().into(), text(&content))).collect()
}

/// Two members in contact, whose folders both have these files. Each holds its own path.
fn pair(site: &Site, files: &[&str]) -> [Device; 2] {
    let [ana, ben] = site.team(["ana", "ben"]);
    files.iter().for_each(|name| _ = site.write(format!("ana/{name}"), name));
    follow(&ana);
    wait_in_sync([&ana, &ben]);
    follow(&ben);
    assert_eq!(settle(site, [&ana, &ben]).len(), files.len());
    [ana, ben]
}

#[test]
fn edits_moves_deletes_and_modes_go_both_ways() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    site.sample_tree("ana");
    follow(&ana);
    wait_in_sync([&ana, &ben]);
    follow(&ben);
    settle(&site, [&ana, &ben]);
    let (versions, inode) =
        (ana.json("versions /docs/photo.raw"), |path| site.path(path).metadata().unwrap().ino());
    let inodes = [inode("ana/photo.raw"), inode("ben/notes/1/day 1.txt")];

    site.write("ben/old", "edited");
    fs::rename(site.path("ben/photo.raw"), site.path("ben/empty/moved.raw")).unwrap();
    fs::set_permissions(site.path("ben/run.sh"), fs::Permissions::from_mode(0o700)).unwrap();
    fs::remove_file(site.path("ben/nothing")).unwrap();
    fs::rename(site.path("ana/notes"), site.path("ana/diary")).unwrap();
    fs::remove_dir_all(site.path("ana/diary/2")).unwrap();
    let files = settle(&site, [&ana, &ben]);
    assert_eq!(files["old"], "edited");
    assert!(!files.contains_key("nothing") && !site.path("ben/diary/2").exists());
    assert_eq!(site.path("ana/run.sh").metadata().unwrap().mode() & 0o777, 0o700);
    // A move makes no version and no file, so it sends nothing.
    assert_eq!(ana.json("versions /docs/empty/moved.raw"), versions);
    assert_eq!([inode("ana/empty/moved.raw"), inode("ben/diary/1/day 1.txt")], inodes);
}

#[test]
fn a_tree_of_several_rounds_arrives_whole_and_is_moved_without_new_versions() {
    let site = Site::new();
    let [mut ana, ben] = pair(&site, &["first"]);
    for nth in 0..600 {
        // Most are small enough to be gathered, and some are empty or are not.
        let len = if nth % 50 == 0 { nth * 100 } else { nth };
        site.write(format!("survey/plots/{}/{nth}", nth / 100), noise(nth as u64, len));
    }
    fs::create_dir(site.path("survey/plots/empty")).unwrap();
    fs::rename(site.path("survey"), site.path("ana/survey")).unwrap();
    assert_eq!(settle(&site, [&ana, &ben]).len(), 601);
    let versions = ana.json("versions /docs/survey/plots/5/599");

    // With the agent off there are no events, so a scan has to find both ends.
    ana.stop();
    fs::create_dir(site.path("ana/done")).unwrap();
    fs::rename(site.path("ana/survey/plots"), site.path("ana/done/plots")).unwrap();
    ana.start();
    wait_for_file(&site, "ben/done/plots/5/599", noise(599, 599));
    assert_eq!(settle(&site, [&ana, &ben]).len(), 601);
    assert_eq!(ana.json("versions /docs/done/plots/5/599"), versions);
}

#[test]
fn more_moves_than_one_pass_makes_are_not_taken_for_deletions() {
    let site = Site::new();
    let names = Vec::from_iter((0..4000).map(|nth| format!("plot-{nth}")));
    names.iter().for_each(|name| _ = site.write(format!("ana/{name}"), name));
    let mut ana = site.founder("ana");
    let versions_in = |ana: &Device, folder: &str| {
        let rows = ana.run(["ls", folder, "--json"]).json();
        let files = rows.as_array().into_iter().flatten().filter(|row| row["kind"] == "file");
        BTreeSet::from_iter(files.map(|row| row["version"].to_string()))
    };
    let stored_in = |ana: &Device, folder: &str| {
        let all = || Some(versions_in(ana, folder)).filter(|all| all.len() == names.len());
        wait_for("all files are listed", all)
    };
    follow(&ana);
    let versions = stored_in(&ana, "/docs");
    watch_when(&ana, "it is idle", |watch| watch.state == WatchState::Idle);

    ana.stop();
    fs::create_dir(site.path("ana/done")).unwrap();
    for name in &names {
        fs::rename(site.path(format!("ana/{name}")), site.path(format!("ana/done/{name}")))
            .unwrap();
    }
    ana.start();
    assert!(stored_in(&ana, "/docs/done") == versions, "some were deleted and stored again");
}

#[test]
fn work_done_apart_merges_and_loses_nothing() {
    let site = Site::new();
    let [ana, mut ben] = pair(&site, &["both.txt", "day/edited.txt", "day/left.txt", "moved.txt"]);
    ben.stop();
    site.write("ana/both.txt", "from ana");
    site.write("ana/new.txt", "ana's");
    fs::remove_dir_all(site.path("ana/day")).unwrap();
    fs::rename(site.path("ana/moved.txt"), site.path("ana/there.txt")).unwrap();
    wait_until("ana's work is stored", || ana.ls("-R /docs").len() == 3);
    site.write("ben/both.txt", "from ben");
    site.write("ben/new.txt", "ben's");
    site.write("ben/day/edited.txt", "wanted");
    site.write("ben/moved.txt", "follows");
    ben.start();

    let mut files = settle(&site, [&ana, &ben]);
    assert_eq!(files.remove("day/edited.txt").unwrap(), "wanted");
    assert_eq!(files.remove("there.txt").unwrap(), "follows");
    let mut sides: Vec<_> = files.values().collect();
    sides.sort();
    assert_eq!(sides, ["ana's", "ben's", "from ana", "from ben"], "{files:?}");
    let (copy, text) = files.first_key_value().unwrap();
    let author = text.strip_prefix("from ").unwrap();
    assert!(copy.starts_with(&format!("both.conflict-{author}-20")), "{copy}");
    assert_eq!(ana.status().conflicts.len(), 2);

    let copies = files.keys().filter(|name| name.contains(".conflict-"));
    copies.for_each(|name| fs::remove_file(site.path("ben").join(name)).unwrap());
    assert_eq!(settle(&site, [&ana, &ben]).len(), 4);
    wait_until("no conflict is left", || ana.status().conflicts.is_empty());
}

#[test]
fn one_crossing_brings_the_content_of_a_folder_that_each_camp_made_by_itself() {
    let site = Site::new();
    let [mut ana, mut ben] = site.team(["ana", "ben"]);
    split([std::slice::from_mut(&mut ana), std::slice::from_mut(&mut ben)]);
    // The sticks pass each other, so neither says that its device follows both folders.
    let cross = |trip: u32| {
        ana.json(format!("bundles export ana-{trip}"));
        ben.json(format!("bundles export ben-{trip}"));
        ana.json(format!("bundles import ben-{trip}"));
        ben.json(format!("bundles import ana-{trip}"));
    };
    for device in [&ana, &ben] {
        // With one copy, no fragment goes to the other as a holder.
        device.json(["watch", "add", &device.name, "/docs", "--two-way", "--code", "1/1"]);
        watch_when(device, "it follows", |watch| !watch.followers.is_empty());
    }
    cross(1);
    for device in [&ana, &ben] {
        site.write(format!("{0}/by-{0}", device.name), &device.name);
        wait_for_content(device, &format!("/docs/by-{}", device.name), &device.name);
    }
    cross(2);
    wait_for_file(&site, "ana/by-ben", "ben");
    wait_for_file(&site, "ben/by-ana", "ana");
}

#[test]
fn a_file_that_is_open_is_neither_replaced_nor_deleted() {
    let site = Site::new();
    let [ana, ben] = pair(&site, &["edited", "deleted"]);
    let open = ["ben/edited", "ben/deleted"].map(|path| File::open(site.path(path)).unwrap());
    site.write("ana/edited", "new");
    fs::remove_file(site.path("ana/deleted")).unwrap();
    watch_when(&ben, "both are held back", |watch| watch.skipped.count == 2);
    wait_for_skipped(&ben, "a program has it open");
    assert_eq!([site.read("ben/edited"), site.read("ben/deleted")], [&b"edited"[..], b"deleted"]);
    drop(open);
    assert_eq!(settle(&site, [&ana, &ben]), [("edited".into(), "new".into())].into());
}

#[test]
fn a_folder_that_has_files_is_merged_and_a_mass_deletion_is_undone() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    for user in ["ana", "ben"] {
        site.write(format!("{user}/same"), noise(1, 100_000));
        site.write(format!("{user}/only/{user}"), user);
    }
    ana.json("put ana /docs");
    follow(&ana);
    wait_in_sync([&ana, &ben]);
    follow(&ben);
    let files = settle(&site, [&ana, &ben]);
    assert_eq!(Vec::from_iter(files.keys()), ["only/ana", "only/ben", "same"]);
    assert_eq!(ana.json("versions /docs/same").as_array().unwrap().len(), 1);

    ana.put_text("/docs/junk", "deleted on purpose");
    ana.json("rm /docs/junk");
    ana.json("mkdir /later");
    let since = ana.json("log")[0]["time"].as_str().unwrap().to_owned();
    fs::remove_dir_all(site.path("ben/only")).unwrap();
    fs::remove_file(site.path("ben/same")).unwrap();
    assert!(settle(&site, [&ana, &ben]).is_empty());
    ana.json(["undelete", "/docs", "--since", &since]);
    wait_for_file(&site, "ana/only/ben", "ben");
    assert_eq!(settle(&site, [&ana, &ben]), files);
}

#[test]
fn a_folder_that_is_gone_on_either_side_deletes_nothing() {
    let site = Site::new();
    let [ana, ben] = pair(&site, &["only copy"]);
    let is_paused = |watch: &Watch| watch.state == WatchState::Paused;
    fs::rename(site.path("ben"), site.path("unplugged")).unwrap();
    watch_when(&ben, "it misses its folder", is_paused);
    fs::create_dir(site.path("ben")).unwrap();
    let refuses = |watch: &Watch| watch.reason.as_ref().is_some_and(|it| it.contains("is empty"));
    watch_when(&ben, "it refuses the bare mount point", refuses);
    fs::rename(site.path("unplugged"), site.path("ben")).unwrap();
    assert_eq!(settle(&site, [&ana, &ben]).len(), 1);

    ana.json("rm -r --purge /docs");
    [&ana, &ben].into_iter().for_each(|device| _ = watch_when(device, "it pauses", is_paused));
    ana.put_text("/docs/later", "later");
    wait_for_file(&site, "ben/later", "later");
    assert_eq!(settle(&site, [&ana, &ben])["only copy"], "only copy");
}

#[test]
fn a_read_only_share_is_followed_and_local_changes_stay_local() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ["kept", "edited"].into_iter().for_each(|name| ana.put_text(&format!("maps/{name}"), name));
    ana.json("share maps --to ben");
    wait_in_sync([&ana, &ben]);
    assert_eq!(ben.json("watch add ben /shared/ana/maps --two-way")["read_only"], true);
    wait_for_file(&site, "ben/kept", "kept");
    wait_for_file(&site, "ben/edited", "edited");

    site.write("ben/edited", "mine");
    fs::remove_file(site.path("ben/kept")).unwrap();
    ana.put_text("maps/edited", "theirs");
    ana.put_text("maps/new", "new");
    wait_for_skipped(&ben, "stays on this device");
    wait_for_file(&site, "ben/new", "new");
    wait_for_file(&site, "ben/kept", "kept");
    assert_eq!([site.read("ben/edited"), ana.cat("maps/edited")], [&b"mine"[..], b"theirs"]);
}

#[test]
fn a_private_file_stays_private_when_an_edit_beats_its_deletion_and_in_a_backup() {
    let site = Site::new();
    let ana = site.founder("ana");
    site.write("ana/diary", "first");
    ana.json("put ana/diary /docs/diary --acl OWNER");
    follow(&ana);
    watch_when(&ana, "it is idle", |watch| watch.state == WatchState::Idle);
    let open = File::open(site.path("ana/diary")).unwrap();
    ana.json("rm /docs/diary");
    wait_for_skipped(&ana, "a program has it open");
    site.write("ana/diary", "second");
    drop(open);
    wait_for_content(&ana, "/docs/diary", "second");
    assert_eq!(ana.json("getfacl /docs/diary")["acl"], "OWNER");

    let mut ana = ana;
    watch_when(&ana, "it is idle", |watch| watch.state == WatchState::Idle);
    ana.stop();
    fs::rename(site.path("ana/diary"), site.path("ana/diary.bak")).unwrap();
    site.write("ana/.packmuleignore", "key");
    site.write("ana/diary", "third");
    ana.start();
    wait_for_content(&ana, "/docs/diary.bak", "second");
    assert_eq!(ana.json("getfacl /docs/diary.bak")["acl"], "OWNER");
    assert_eq!(ana.ls("/docs"), ["/docs/diary", "/docs/diary.bak"]);
}

#[test]
fn a_private_file_stays_private_when_its_folder_is_merged_afresh() {
    let site = Site::new();
    let [ana, ben] = pair(&site, &["open"]);
    site.write("secret", "private");
    ana.json("put secret /docs/secret --acl OWNER");
    wait_for_file(&site, "ana/secret", "private");
    ana.json("rm -r /docs");
    watch_when(&ana, "it pauses", |watch| watch.state == WatchState::Paused);
    ana.json("undelete /docs/open");
    wait_for_content(&ana, "/docs/secret", "private");
    wait_in_sync([&ana, &ben]);
    assert_eq!(ben.ls("/docs"), ["/docs/open"]);
}

#[test]
fn a_private_file_that_is_moved_over_one_which_the_user_may_not_close_is_not_stored() {
    let site = Site::new();
    let [ana, mut ben] = pair(&site, &["open"]);
    let before = ana.cat("/docs/open");
    site.write("secret", "private");
    ben.json("put secret /docs/secret --acl OWNER");
    wait_for_file(&site, "ben/secret", "private");
    watch_when(&ben, "it is agreed", |watch| watch.state == WatchState::Idle);
    fs::rename(site.path("ben/secret"), site.path("ben/open")).unwrap();
    wait_for_skipped(&ben, "set the ACL");
    wait_until("its old name is gone", || ben.ls("/docs") == ["/docs/open"]);
    ben.stop();
    ben.start();
    wait_for_skipped(&ben, "set the ACL");
    wait_in_sync([&ana, &ben]);
    assert_eq!(ana.cat("/docs/open"), before);
    assert_eq!(site.read("ben/open"), b"private");
}

#[test]
fn the_backup_of_a_private_file_stays_private_in_an_open_folder_under_a_private_one() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    site.write("diary", "first");
    ana.json("mkdir /docs --acl OWNER");
    ana.json("mkdir /docs/open --acl WORLD");
    ana.json("put diary /docs/open/diary --acl OWNER");
    fs::create_dir(site.path("ana")).unwrap();
    follow(&ana);
    wait_for_file(&site, "ana/open/diary", "first");
    watch_when(&ana, "it is agreed", |watch| watch.state == WatchState::Idle);
    ana.stop();
    fs::rename(site.path("ana/open/diary"), site.path("ana/open/diary.bak")).unwrap();
    site.write("ana/open/diary", "second");
    ana.start();
    wait_for_content(&ana, "/docs/open/diary.bak", "first");
    assert_eq!(ana.json("getfacl /docs/open/diary.bak")["acl"], "OWNER");
}

#[test]
fn an_edit_of_what_was_moved_to_a_private_folder_does_not_land_in_a_file_that_took_its_name() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ana.put_text("/docs/names", "secret");
    wait_in_sync([&ana, &ben]);
    follow(&ben);
    wait_for_file(&site, "ben/names", "secret");
    watch_when(&ben, "it is agreed", |watch| watch.state == WatchState::Idle);
    ben.run_with_input("passphrase set", "correct horse battery").exits(0);
    ben.json("lock");
    ana.json("mv /docs/names /home/ana");
    ana.put_text("/docs/names", "open");
    wait_in_sync([&ana, &ben]);
    site.write("ben/names", "secret, and more");
    ben.run_with_input("unlock", "correct horse battery").exits(0);
    wait_for_skipped(&ben, "set the ACL");
    assert_eq!(ben.json("versions /docs/names").as_array().unwrap().len(), 1);
    assert_eq!(site.read("ben/names"), b"secret, and more");
}

#[test]
fn a_local_rename_does_not_publish_again_what_was_moved_to_a_private_folder() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ana.put_text("/docs/names", "secret");
    wait_in_sync([&ana, &ben]);
    follow(&ben);
    wait_until("ben has it", || site.path("ben/names").exists());
    watch_when(&ben, "it is agreed", |watch| watch.state == WatchState::Idle);
    // A locked device takes in news while its watch waits, so the watch sees both changes at once.
    ben.run_with_input("passphrase set", "correct horse battery").exits(0);
    ben.json("lock");
    ana.json("mv /docs/names /home/ana");
    wait_in_sync([&ana, &ben]);
    fs::rename(site.path("ben/names"), site.path("ben/list")).unwrap();
    ben.run_with_input("unlock", "correct horse battery").exits(0);
    wait_until("it is stored again", || ben.ls("/docs").len() == 1);
    assert_eq!(ben.json("getfacl /docs/list")["acl"], "OWNER");
    wait_in_sync([&ana, &ben]);
    assert_eq!(ana.ls("/docs"), [""; 0]);
    assert_eq!(ana.cat("names"), b"secret");
}
