//! What only Windows has to mind.

use std::{
    ffi::OsStr,
    fs,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    process::{Command, Stdio},
};

use super::{contents, team, wait_for_file};
use crate::harness::{Site, wait_until};

const ODD: [&[u8]; 7] =
    [b"12:30?", b"nul.txt", b"dot.", b"..\\..\\up", b"C:/inside", b"latin-1 \xe9", b"two\nlines"];

fn odd_tree(site: &Site, top: &str) {
    for name in ODD {
        site.write(site.path(top).join(OsStr::from_bytes(name)), name);
    }
    site.write(format!("{top}/{0}/{0}/{0}/deep", "long".repeat(30)), "deep");
}

#[test]
#[ignore = "needs emulators"]
fn names_that_it_cannot_hold_and_long_paths_come_back_as_they_were() {
    let site = Site::new();
    let [linux, windows] = team(&site, ["linux", "windows"]);
    odd_tree(&site, "odd");
    linux.json("put odd /odd --code 1/2 --wait 120s");
    windows.wait_for_state("/odd", "safe");
    let with_drive = format!("Z:{}", site.path("copy").display()).replace('/', "\\");
    windows.json(["get", "/odd", &with_drive, "--wait", "120s"]);
    assert_eq!(site.read("copy/12\u{f03a}30\u{f03f}"), b"12:30?");
    let again = windows.json(["get", "/odd", &with_drive, "--force", "--delete"]);
    assert_eq!([&again["files"], &again["deleted"]], [0, 0], "{again}");
    windows.json(["put", &with_drive, "/back", "--code", "1/2", "--wait", "120s"]);
    linux.wait_for_state("/back", "safe");
    linux.json("get /back back");
    assert_eq!(contents(&site.path("back")), contents(&site.path("odd")));
    windows.json("archive /odd bag");
    assert_eq!(contents(&site.path("bag/data")).len(), ODD.len() + 1);
    let mut check = Command::new("sha256sum");
    check.args(["--quiet", "-c", "manifest-sha256.txt"]).current_dir(site.path("bag"));
    assert!(check.status().unwrap().success());
}

#[test]
#[ignore = "needs emulators"]
fn a_two_way_folder_loses_nothing_that_windows_cannot_show() {
    let site = Site::new();
    let [linux, windows] = team(&site, ["linux", "windows"]);
    odd_tree(&site, "linux");
    site.write("linux/Case", "upper");
    site.write("linux/case", "lower");
    let script = site.write("linux/run.sh", "old");
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    std::os::unix::fs::symlink("run.sh", site.path("linux/link")).unwrap();
    let mut expected = contents(&site.path("linux"));
    for device in [&linux, &windows] {
        device.json(["watch", "add", &device.name, "/docs", "--two-way"]);
    }
    wait_until("all but one of the twins has come", || {
        contents(&site.path("windows")).len() == expected.len() - 1
    });
    wait_until("the twin and the symlink are reported", || {
        windows.status().watches[0].skipped.first.len() == 2
    });
    site.write("windows/run.sh", "new");
    site.write("windows/nu\u{f06c}.txt", "new");
    expected.extend(["run.sh", "nul.txt"].map(|name| (name.into(), b"new".into())));
    wait_until("the edits have come", || contents(&site.path("linux")) == expected);
    assert_eq!(script.metadata().unwrap().permissions().mode() & 0o777, 0o755);
    assert!(site.path("linux/link").is_symlink());
}

#[test]
#[ignore = "needs emulators"]
fn a_file_that_a_program_has_open_is_replaced_only_once_it_is_closed() {
    let site = Site::new();
    let [linux, windows] = team(&site, ["linux", "windows"]);
    linux.put_text("/docs/log", "old");
    windows.wait_for_state("/docs/log", "safe");
    windows.json("watch add docs /docs --two-way");
    wait_for_file(site.path("docs/log"), "old");
    // It says that it has begun, and keeps the file open until its input ends.
    let mut holder = Command::new("wine");
    holder.args(["cmd", "/c", r"set /p line=open >began 2>>docs\log"]).current_dir(site.path(""));
    let mut holder = holder.stdin(Stdio::piped()).spawn().unwrap();
    wait_until("the file is open", || fs::read(site.path("began")).is_ok_and(|it| !it.is_empty()));
    linux.put_text("/docs/log", "new");
    wait_until("it is reported", || !windows.status().watches[0].skipped.first.is_empty());
    assert_eq!(site.read("docs/log"), b"old");
    holder.wait().unwrap();
    wait_for_file(site.path("docs/log"), "new");
}

#[test]
#[ignore = "needs emulators"]
fn it_locks_its_home_keeps_its_keys_private_serves_the_page_and_runs_a_task() {
    let site = Site::new();
    let [mut windows] = team(&site, ["windows"]);
    windows.run("run --no-discovery --listen 127.0.0.1:0").exits(1).says("already running");
    // wine keeps the rules of a file as its mode, and counts the owner's group as the owner.
    let mode = windows.home.join("identity").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o007, 0);

    let task = "[task.count]\nrun = ['cmd', '/c', 'type', '{in}']\n";
    fs::write(windows.home.join("config.toml"), task).unwrap();
    windows.flags = vec!["--web".into(), "127.0.0.1:0".into()];
    windows.restart();
    windows.put_text("/in/note.txt", "seven");
    windows.json("job run count /in --out /out --wait 120s");
    assert_eq!(windows.cat(&windows.ls("/out")[0]), b"seven");

    let web = windows.json("web");
    let text = |field: &str| web[field].as_str().unwrap().to_owned();
    let mut curl = Command::new("curl");
    curl.args(["-s", "--noproxy", "*", "-u", &format!("{}:{}", text("user"), text("password"))]);
    let url = format!("{}/in/note.txt", text("webdav_url").trim_end_matches('/'));
    assert_eq!(curl.arg(url).output().unwrap().stdout, b"seven");
}
