//! The mount, under the programs that people use on folders.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, ErrorKind, Read, Write},
    os::unix::fs::FileExt,
    process::{Child, Command, Stdio},
    time::Instant,
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use rustix::process::{Pid, Signal, kill_process};

use super::outside::shell;
use crate::harness::{Device, Site, assert_same_tree, noise, wait_for, wait_in_sync, wait_until};

/// The tree of a device at `mnt` in its site.
struct Mount(Child, std::path::PathBuf);

impl Mount {
    fn new(site: &Site, device: &Device) -> Self {
        // The tests may themselves run under `nohup`.
        let (mount, mut command) = (device.command("mount mnt"), Command::new("env"));
        command.arg("--default-signal=HUP").arg(mount.get_program()).args(mount.get_args());
        let child = command.current_dir(site.path("")).stdout(Stdio::piped()).spawn().unwrap();
        let (mut mount, mut line) = (Self(child, site.path("mnt")), String::new());
        BufReader::new(mount.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert!(line.starts_with("The tree is at"), "it did not mount");
        mount
    }

    fn stop(self) {
        self.end_by(Signal::TERM);
    }

    fn end_by(mut self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
        assert!(wait_for("the mount ends", || self.0.try_wait().unwrap()).success());
        assert_eq!(fs::read_dir(&self.1).unwrap().count(), 0);
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
        _ = Command::new("fusermount3").arg("-quz").arg(&self.1).status();
    }
}

fn versions(device: &Device, path: &str) -> usize {
    device.json(["versions", path]).as_array().unwrap().len()
}

#[test]
#[ignore = "needs FUSE, rsync and git"]
fn cp_rsync_and_git_work() {
    let site = Site::new();
    let ana = site.founder("ana");
    let (tree, mount) = (site.sample_tree("tree"), Mount::new(&site, &ana));
    shell(
        &site,
        &[],
        r#"
        cp -a tree mnt/copied
        rsync -a --modify-window=-1 tree/ mnt/synced
        test -z "$(rsync -ac --itemize-changes tree/ mnt/synced)"
        export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test
        cp -r "$CHECKOUT/bundle" origin
        (cd origin && git init -q && git add . && git commit -qm first)
        git clone -q "file://$PWD/origin" mnt/clone
        cd mnt/clone
        echo more >> Cargo.toml
        git commit -qam second
        git -c gc.autoDetach=false gc -q
        git fsck --full
        test -z "$(git status --porcelain)"
        cd .. && mv clone moved && git -C moved fsck --full && rm -rf moved"#,
    );
    assert_same_tree(&tree, site.path("mnt/copied"));
    mount.stop();
    assert_eq!(versions(&ana, "/copied/photo.raw"), 1);
    for name in ["copied", "synced"] {
        ana.run(format!("get /{name} {name}")).exits(0);
        assert_same_tree(&tree, site.path(name));
    }
    assert!(!ana.ls("/").contains(&"/moved".into()));
}

#[test]
#[ignore = "needs FUSE and vi"]
fn each_save_of_an_editor_is_a_version_of_one_file() {
    let site = Site::new();
    let ana = site.founder("ana");
    ana.run_with_input("put - /note", "one\n").exits(0);
    let mount = Mount::new(&site, &ana);
    let mut reader = File::open(site.path("mnt/note")).unwrap();
    shell(&site, &[], "cd mnt && sed -i s/one/two/ note && echo three > note && echo four >> note");
    assert_eq!((ana.cat("/note"), versions(&ana, "/note")), (b"three\nfour\n".into(), 4));
    shell(&site, &[], "cd mnt && vi -u NONE -es -c 's/four/five/' -c wq note < /dev/null");
    assert_eq!((ana.cat("/note"), versions(&ana, "/note")), (b"three\nfive\n".into(), 5));

    let mut opened_before = String::new();
    reader.read_to_string(&mut opened_before).unwrap();
    assert_eq!(opened_before, "one\n");
    ana.run_with_input("put - /note", "longer, and from elsewhere").exits(0);
    assert_eq!(site.read("mnt/note"), b"longer, and from elsewhere");

    let mut open = File::create(site.path("mnt/unsaved")).unwrap();
    open.write_all(b"still open").unwrap();
    assert!(fs::read_dir(site.path("mnt")).unwrap().any(|it| it.unwrap().file_name() == "unsaved"));
    mount.stop();
    assert_eq!(ana.cat("/unsaved"), b"still open");
}

#[test]
#[ignore = "needs FUSE and vi"]
fn a_private_file_stays_private_however_it_is_saved() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ana.run_with_input("put - /team/note --acl OWNER", "0\n").exits(0);
    let mount = Mount::new(&site, &ana);
    let vi = |settings: &str| {
        format!("vi -u NONE -es -c 'set {settings}' -c 's/$/+/' -c wq note < /dev/null")
    };
    for save in [
        vi("writebackup backupcopy=no backupskip= updatecount=1"),
        vi("backup backupcopy=no backupskip="),
        vi("backup backupcopy=yes backupskip="),
        "sed -i s/$/+/ note".into(),
        "sed -i.orig s/$/+/ note".into(),
        "old=$(cat note); rm note; echo $old+ > note".into(),
        "mv note note.bak; exec 3< note.bak 4> note; sed s/$/+/ <&3 >&4".into(),
        "mv note was; exec 3< was 4> note; rm was; sed s/$/+/ <&3 >&4".into(),
    ] {
        let (old, count) = (ana.cat("/team/note"), versions(&ana, "/team/note"));
        shell(&site, &[], &format!("cd mnt/team; {save}"));
        let new = [old.trim_ascii_end(), b"+\n"].concat();
        wait_until(&save, || ana.cat("/team/note") == new);
        assert!(versions(&ana, "/team/note") > count, "{save}");
        assert_eq!(ana.json("getfacl /team/note")["acl"], "OWNER", "{save}");
        wait_in_sync([&ana, &ben]);
        assert_eq!(ben.ls("/team --deleted"), [""; 0], "{save}");
    }
    mount.stop();
}

#[test]
#[ignore = "needs FUSE"]
fn random_changes_agree_with_a_plain_file() {
    let site = Site::new();
    let mut ana = site.founder("ana");
    let _mount = Mount::new(&site, &ana);
    let open = |name: &str| {
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(site.path(name))
            .unwrap()
    };
    let (mut random, mut model, mut name) =
        (SmallRng::seed_from_u64(1), Vec::new(), "mnt/0".to_owned());
    let mut file = open(&name);
    for step in 1..300 {
        let (at, len) = (random.random_range(0..1_500_000), random.random_range(1..200_000));
        match random.random_range(0..12) {
            0 => {
                file.set_len(at as u64).unwrap();
                model.resize(at, 0);
            }
            1 => file.sync_all().unwrap(),
            2 => {
                fs::rename(site.path(&name), site.path(format!("mnt/{step}"))).unwrap();
                name = format!("mnt/{step}");
            }
            3 => file = open(&name),
            4 | 5 => assert!(site.read(&name) == model, "at step {step}"),
            _ => {
                let data = noise(step, len);
                file.write_all_at(&data, at as u64).unwrap();
                model.resize(model.len().max(at + len), 0);
                model[at..at + len].copy_from_slice(&data);
            }
        }
        if step == 150 {
            // The new agent closes its copy of our descriptor, and cannot wait for itself to store it.
            file.sync_all().unwrap();
            ana.restart();
        }
    }
    drop(file);
    assert!(ana.cat(&name[3..]) == model);

    let nameless = open(&name);
    fs::remove_file(site.path(&name)).unwrap();
    nameless.write_all_at(b"lives on", 0).unwrap();
    let mut start = [0; 8];
    nameless.read_exact_at(&mut start, 0).unwrap();
    drop(nameless);
    assert!(&start == b"lives on" && !ana.ls("/").contains(&name[3..].into()));
}

#[test]
#[ignore = "needs FUSE"]
fn what_cannot_be_done_is_refused_at_once() {
    let site = Site::new();
    let [ana, ben] = site.team(["ana", "ben"]);
    ana.run("mkdir /board --acl WORLD:r").exits(0);
    ana.run_with_input("put - /board/notice", "read me").exits(0);
    ben.cat("/board/notice");
    site.write("full/file", "");
    ben.run("mount full").exits(1).says("is not empty");
    let _mount = Mount::new(&site, &ben);
    for name in ["mnt/board/notice", "mnt/board/new", "mnt/home/new"] {
        assert_eq!(File::create(site.path(name)).unwrap_err().kind(), ErrorKind::PermissionDenied);
    }
    let too_long = File::create(site.path("mnt").join("n".repeat(256)));
    assert_eq!(too_long.unwrap_err().kind(), ErrorKind::InvalidFilename);
    fs::create_dir(site.path("mnt/folder")).unwrap();
    let _open = File::create(site.path("mnt/folder/unsaved")).unwrap();
    assert_eq!(
        fs::remove_dir(site.path("mnt/folder")).unwrap_err().kind(),
        ErrorKind::DirectoryNotEmpty
    );
}

/// `PACKMULE_LARGE` is the size in MiB.
#[test]
#[ignore = "needs FUSE"]
fn a_large_read_outlasts_a_holder_and_a_file_out_of_reach_fails() {
    let site = Site::new();
    let [mut ana, mut ben, mut cy, dee] = site.team(["ana", "ben", "cy", "dee"]);
    let size = std::env::var("PACKMULE_LARGE").map_or(48, |mib| mib.parse().unwrap()) << 20;
    let content = noise(1, size);
    ana.run_with_input("put - /large --code 2/4 --wait 2m", &content).exits(0);
    ana.run_with_input("put - /other --code 2/4 --wait 2m", noise(2, 1 << 20)).exits(0);
    wait_in_sync([&ana, &ben, &cy, &dee]);
    ana.stop();
    dee.wait_for_state("/other", "safe");
    dee.wait_for_state("/large", "safe");
    let _mount = Mount::new(&site, &dee);

    // More than one fragment, which is all that dee has of a pack.
    let (mut file, mut read, started) =
        (File::open(site.path("mnt/large")).unwrap(), vec![0; 5 << 20], Instant::now());
    file.read_exact(&mut read).unwrap();
    let mut holders = [&mut ben, &mut cy];
    holders.sort_by_key(|holder| holder.status().traffic.served);
    let [spare, in_use] = holders;
    assert!(in_use.status().traffic.served > 0);
    in_use.kill();
    file.read_to_end(&mut read).unwrap();
    assert!(read == content);
    println!("read {size} bytes in {:.1?}", started.elapsed());

    spare.kill();
    for when in ["just after the last holder died", "later"] {
        let started = Instant::now();
        let error = fs::read(site.path("mnt/other")).unwrap_err();
        println!("{when}: {error} after {:.1?}", started.elapsed());
        assert_eq!(error.raw_os_error(), Some(rustix::io::Errno::IO.raw_os_error()));
        assert!(started.elapsed().as_secs() < 45);
    }
    ana.start();
    wait_until("the file is back", || fs::read(site.path("mnt/other")).is_ok());
}

#[test]
#[ignore = "needs FUSE"]
fn a_large_copy_streams_and_can_still_be_patched() {
    let site = Site::new();
    let ana = site.founder("ana");
    let _mount = Mount::new(&site, &ana);
    let mut content = noise(1, 44 << 20);
    let mut file = File::create(site.path("mnt/film")).unwrap();
    file.write_all(&content).unwrap();
    wait_until("packs are stored before it is closed", || {
        let space = ana.status().space;
        space.custody + space.held > 0
    });
    file.write_all_at(b"header", 4).unwrap();
    file.sync_all().unwrap();
    content[4..10].copy_from_slice(b"header");
    assert!(ana.cat("/film") == content);
}

#[test]
#[ignore = "needs FUSE"]
fn closing_the_terminal_unmounts_and_stores_open_files() {
    let site = Site::new();
    let ana = site.founder("ana");
    let mount = Mount::new(&site, &ana);
    site.write("mnt/notes", "kept");
    let mut open = File::create(site.path("mnt/open")).unwrap();
    open.write_all(b"never closed").unwrap();
    mount.end_by(Signal::HUP);
    assert_eq!(ana.cat("/notes"), b"kept");
    assert_eq!(ana.cat("/open"), b"never closed");
}
