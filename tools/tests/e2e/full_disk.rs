//! Agents whose disk is full while the team goes on.
#![cfg(target_os = "linux")]

use std::{fs, path::PathBuf, process::Command};

use crate::harness::{Device, Site, disk_usage, noise, wait_in_sync, wait_until};

const MIB: usize = 1 << 20;

/// A small file system, which only this thread and its children see.
struct Disk(PathBuf);

impl Disk {
    fn new(site: &Site, mebibytes: usize) -> Self {
        let disk = Self(site.path("disk"));
        fs::create_dir(&disk.0).unwrap();
        // SAFETY: only unsharing the table of file descriptors is unsound, and it stays shared.
        #[allow(unsafe_code)]
        unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNS) }.unwrap();
        let mount = |command: &mut Command| assert!(command.status().unwrap().success());
        mount(Command::new("mount").args(["--make-rprivate", "/"]));
        let size = format!("size={mebibytes}m");
        mount(Command::new("mount").args(["-t", "tmpfs", "-o", &size, "none"]).arg(&disk.0));
        disk
    }

    /// A team of two, in which ben's home is on this disk.
    fn team(&self, site: &Site) -> [Device; 2] {
        site.team_with(["ana", "ben"], |device| {
            if device.name == "ben" {
                device.home = self.0.join("ben");
            }
        })
    }

    /// As another program would.
    fn fill(&self, leave: usize) {
        let mut file = fs::File::create(self.0.join("other")).unwrap();
        assert!(std::io::copy(&mut std::io::repeat(1), &mut file).is_err());
        file.set_len(file.metadata().unwrap().len() - leave as u64).unwrap();
    }

    fn free(&self) {
        fs::remove_file(self.0.join("other")).unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

fn put_tiny_files(site: &Site, device: &Device, folder: &str, count: u64, name_len: usize) {
    for nth in 0..count {
        site.write(format!("{folder}/{nth:0name_len$}"), noise(nth, 200));
    }
    device.json(["put", folder, &format!("/{folder}")]);
}

fn held(device: &Device) -> usize {
    disk_usage(&device.home.join("fragments")) as usize
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_leaves_the_agent_working_while_a_peer_stores_many_files() {
    let site = Site::new();
    let disk = Disk::new(&site, 96);
    let [ana, mut ben] = disk.team(&site);
    ben.run_with_input("put - /big --wait 100s", noise(1, 7 * MIB)).exits(0);
    ben.run_with_input("put - /small --wait 100s", "still here").exits(0);
    disk.fill(0);
    put_tiny_files(&site, &ana, "tiny", 4000, 8);
    wait_in_sync([&ana, &ben]);

    for _ in 0..2 {
        assert_eq!(ben.ls("/tiny").len(), 4000);
        assert_eq!(ben.cat("/small"), b"still here");
        ben.kill();
        ben.start();
    }
    ben.json("rm --purge /big");
    wait_until("the space is back", || held(&ben) < 2 * MIB);
    disk.free();
    ana.wait_for_state("/tiny", "safe");
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_stops_taking_in_entries_before_it_uses_its_reserve() {
    let site = Site::new();
    let disk = Disk::new(&site, 96);
    let [ana, mut ben] = disk.team(&site);
    ben.run_with_input("put - /small --wait 100s", "still here").exits(0);
    disk.fill(0);
    put_tiny_files(&site, &ana, "tiny", 10_000, 250);
    wait_until("status says so", || ben.run("status").exits(0).text().contains("Disk full"));

    ben.kill();
    ben.start();
    assert_eq!(ben.cat("/small"), b"still here");
    ben.json("rm --purge /small");
    disk.free();
    wait_in_sync([&ana, &ben]);
    assert!(!ben.status().disk_full);
    assert_eq!(ben.ls("/tiny").len(), 10_000);
}

#[test]
#[ignore = "needs root"]
fn a_holder_with_little_room_takes_in_a_large_purge_and_frees_its_fragments() {
    let site = Site::new();
    let disk = Disk::new(&site, 256);
    let [ana, ben] = disk.team(&site);
    put_tiny_files(&site, &ana, "tiny", 20_000, 8);
    ana.wait_for_state("/tiny", "safe");
    wait_in_sync([&ana, &ben]);
    assert!(held(&ben) > 3 * MIB);
    disk.fill(20 * MIB);
    ana.json("rm -r --purge /tiny");
    wait_until("the fragments are freed", || held(&ben) == 0);
    assert_eq!(ben.status().files.total(), 0);
}
