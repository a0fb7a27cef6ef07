//! Writing files out to disks that cannot hold everything, and to systems that lack something.

use std::{
    fs,
    os::unix::fs::{FileExt, MetadataExt, symlink},
    path::PathBuf,
    process::Command,
};

use crate::{
    base::{flags, uplink},
    harness::{Site, files_under, noise, wait_until},
};

/// An exFAT volume at `card` in its site.
struct Card(PathBuf);

impl Card {
    fn new(site: &Site) -> Self {
        let script = "truncate -s 64M card.img && mkfs.exfat card.img && mkdir card && \
                      mount -t exfat-fuse -o loop card.img card";
        let made = Command::new("sh").args(["-c", script]).current_dir(site.path("")).output();
        assert!(made.as_ref().is_ok_and(|made| made.status.success()), "{made:?}");
        Self(site.path("card"))
    }
}

impl Drop for Card {
    fn drop(&mut self) {
        _ = Command::new("umount").arg("-l").arg(&self.0).status();
    }
}

fn awkward_folder(site: &Site) {
    for name in ["PLOT.jpg", "plot.jpg", "at 12:30.txt", "plain"] {
        site.write(format!("odd/{name}"), name);
    }
    symlink("plain", site.path("odd/link")).unwrap();
}

#[test]
#[ignore = "needs root, a loop device and exfat-fuse"]
fn get_onto_exfat_writes_the_rest_and_names_what_it_could_not() {
    let site = Site::new();
    let (ana, _card) = (site.founder("ana"), Card::new(&site));
    awkward_folder(&site);
    ana.json("put odd");
    for _ in 0..2 {
        ana.run("get odd card/odd --force").exits(1).says("plot.jpg").says("12:30").says("link");
        assert_eq!(site.read("card/odd/PLOT.jpg"), b"PLOT.jpg");
        assert_eq!(site.read("card/odd/plain"), b"plain");
    }
}

#[test]
#[ignore = "needs root, a loop device and exfat-fuse"]
fn an_inbox_on_exfat_gets_all_of_a_parcel() {
    let site = Site::new();
    let _card = Card::new(&site);
    let inbox = site.path("card/inbox").display().to_string();
    let [ana, _ben] =
        site.team_with(["ana", "ben"], |it| it.flags = vec!["--inbox".into(), inbox.clone()]);
    awkward_folder(&site);
    ana.json("send odd --to ben --wait 1m");
    assert_eq!(files_under(&site.path("card/inbox/ana")).len(), 5);
    for (name, content) in [
        ("PLOT.jpg", "PLOT.jpg"),
        ("plot (2).jpg", "plot.jpg"),
        ("at 12_30.txt", "at 12:30.txt"),
        ("link.symlink.txt", "plain"),
    ] {
        assert_eq!(site.read(format!("card/inbox/ana/odd/{name}")), content.as_bytes());
    }
}

#[test]
fn a_sparse_file_comes_back_sparse() {
    let site = Site::new();
    let ana = site.founder("ana");
    let image = fs::File::create(site.path("image")).unwrap();
    image.set_len(32 << 20).unwrap();
    image.write_all_at(&noise(1, 100_000), 5_000_001).unwrap();
    ana.json("put image");
    ana.json("get image copy");
    assert!(site.read("copy") == site.read("image"));
    assert!(fs::metadata(site.path("copy")).unwrap().blocks() * 512 < 2 << 20);
}

#[test]
#[ignore = "needs user namespaces"]
fn a_bucket_goes_on_when_its_folder_of_packs_takes_no_more_names() {
    let site = Site::new();
    let mut ana = site.device("ana");
    ana.flags = flags("--bucket bucket");
    // With no inode left, a new file gets the same error as in a full folder on FAT32.
    ana.start_confined("mkdir -p bucket/packs && mount -t tmpfs -o nr_inodes=1 full bucket/packs");
    ana.run_with_input("put - /large", noise(1, 2 << 20)).exits(0);
    wait_until("the bucket has the pack", || uplink(&ana).packs_stored == 1);
    assert_eq!(files_under(&site.path("bucket/packs+")).len(), 1);
}

#[test]
#[ignore = "needs user namespaces"]
fn an_agent_with_an_https_bucket_starts_without_ca_certificates() {
    let site = Site::new();
    let mut ana = site.device("ana");
    ana.flags = ["--bucket", "s3://team", "--bucket-endpoint", "https://127.0.0.1:1"]
        .map(Into::into)
        .into();
    ana.start_confined(
        "export SSL_CERT_FILE=/dev/null SSL_CERT_DIR=/nonexistent AWS_ACCESS_KEY_ID=a AWS_SECRET_ACCESS_KEY=b",
    );
    ana.put_text("notes", "kept");
    assert!(ana.log().contains("CA certificates"));
}
