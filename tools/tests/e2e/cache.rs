//! Spare copies on readers and relays.

use crate::harness::{Device, Relay, Site, files_under, noise, wait_in_sync, wait_until};

const SIZE: usize = 1 << 20;

/// A team's only holder of `/file`, and the content.
fn holder(site: &Site) -> (Device, Vec<u8>) {
    let (holder, content) = (site.founder("holder"), noise(1, SIZE));
    holder.run_with_input("put - /file --code 1/1", &content).exits(0);
    (holder, content)
}

/// A new member that dials only `link`.
fn behind(
    site: &Site,
    admin: &Device,
    link: std::net::SocketAddr,
    name: &str,
    flags: &str,
) -> Device {
    let mut device = site.device(name);
    device.join(admin, "member");
    (device.peers, device.flags) = (vec![link], flags.split_whitespace().map(Into::into).collect());
    device.start();
    wait_until(&format!("{name} is admitted"), || device.status().joined);
    wait_in_sync([admin, &device]);
    // Until now it also dialled the address in its token.
    device.restart();
    wait_until(&format!("{name} reaches all"), || {
        device.status().peers.iter().all(|peer| peer.in_reach)
    });
    device
}

#[test]
fn repeated_reads_at_the_end_of_a_chain_stop_crossing_the_first_link() {
    let site = Site::new();
    let (mut holder, content) = holder(&site);
    let link = Relay::to(holder.address);
    let near = behind(&site, &holder, link.address, "near", "");
    let far = behind(&site, &holder, near.address, "far", "");
    let mut end = behind(&site, &holder, far.address, "end", "--cache 0");
    let crossing = |reader: &Device| {
        let before = link.passed().1;
        assert!(reader.cat("/file") == content);
        link.passed().1 - before
    };

    // The reader keeps nothing, so it is the relays that have to.
    let first: Vec<_> = (0..4).map(|_| crossing(&end)).collect();
    assert!(first.iter().all(|&bytes| bytes > SIZE as u64), "{first:?}");
    wait_until("a relay has a copy", || near.status().cache.used + far.status().cache.used > 0);
    let served = holder.status().traffic.served;
    let later: Vec<_> = (0..4).map(|_| crossing(&end)).collect();
    assert_eq!(holder.status().traffic.served, served);
    assert_eq!(end.status().cache.used, 0);
    assert!(near.status().cache.hits + far.status().cache.hits >= 4);
    println!("bytes over the first link for each read: {first:?}, then {later:?}");

    // With no holder in reach, the copy is still found, and a reader's own outlasts it.
    holder.kill();
    end.flags.clear();
    end.restart();
    end.wait_for_contacts(1);
    assert!(end.cat("/file") == content);
    drop((near, far));
    assert!(end.cat("/file") == content);
    let cache = end.json("status")["cache"].clone();
    assert_eq!([&cache["misses"], &cache["hits"]], [1, 1]);
}

#[test]
fn a_copy_goes_beside_a_reader_where_no_relay_can_keep_one() {
    let site = Site::new();
    let (holder, content) = holder(&site);
    let relay = behind(&site, &holder, holder.address, "relay", "--cache 0");
    let reader = behind(&site, &holder, relay.address, "reader", "--cache 0");
    let beside = behind(&site, &holder, reader.address, "beside", "");
    wait_until("the holder reaches all", || holder.status().peers.iter().all(|peer| peer.in_reach));
    (0..4).for_each(|_| assert!(reader.cat("/file") == content));
    wait_until("the copy is made", || beside.status().cache.copies == 1);
    wait_until("the reader uses it", || {
        assert!(reader.cat("/file") == content);
        beside.status().cache.hits > 0
    });
    let served = holder.status().traffic.served;
    assert!(reader.cat("/file") == content);
    assert_eq!(holder.status().traffic.served, served);
}

#[test]
fn the_most_read_files_follow_their_user_to_another_edge() {
    let site = Site::new();
    let old = site.founder("old");
    let put = |path: &str, seed| {
        old.run_with_input(["put", "-", path, "--code", "1/1"], noise(seed, SIZE)).exits(0);
    };
    ["/daily", "/weekly", "/once"].into_iter().zip(1..).for_each(|(path, seed)| put(path, seed));
    let link = Relay::to(old.address);
    let new = behind(&site, &old, link.address, "new", "--quota 0");
    let mut user = behind(&site, &old, old.address, "user", "--cache 5MiB");
    for path in ["/daily", "/daily", "/daily", "/weekly", "/weekly", "/once"] {
        user.cat(path);
    }
    user.stop();
    // What it cached on the way is of no use any more.
    ["/daily", "/weekly", "/once"].into_iter().zip(4..).for_each(|(path, seed)| put(path, seed));

    user.peers = vec![new.address];
    user.flags.extend(["--settle-after".into(), "1s".into()]);
    user.start();
    wait_until("two files have followed", || user.status().cache.copies == 2);
    link.cut();
    drop(old);
    assert!(user.cat("/daily") == noise(4, SIZE) && user.cat("/weekly") == noise(5, SIZE));
    assert_eq!((user.status().cache.misses, user.status().cache.copies), (0, 2));
}

#[test]
fn the_cache_spares_a_low_battery_drops_a_damaged_copy_and_yields() {
    let site = Site::new();
    let (holder, content) = holder(&site);
    let mut reader = behind(&site, &holder, holder.address, "reader", "--battery 20m --quota 3MiB");
    (0..2).for_each(|_| assert!(reader.cat("/file") == content));
    assert_eq!(reader.status().cache.used, 0);

    reader.json("battery 10h");
    assert!(reader.cat("/file") == content);
    let copy = files_under(&reader.home.join("cache")).pop().unwrap();

    let mut bytes = std::fs::read(&copy).unwrap();
    bytes[SIZE / 2] ^= 1;
    std::fs::write(&copy, bytes).unwrap();
    assert!(reader.cat("/file") == content);
    assert!(!copy.exists());
    std::fs::remove_dir_all(reader.home.join("damaged")).unwrap();

    reader.flags = vec!["--quota".into(), "3MiB".into()];
    reader.restart();
    reader.wait_for_contacts(1);

    assert!(reader.cat("/file") == content);
    assert!(reader.status().cache.used > SIZE as u64);
    drop(holder);
    reader.run_with_input("put - /own", noise(2, 5 * SIZE / 2)).exits(0);
    assert!(!copy.exists());
}

#[test]
fn a_large_pack_is_cached_behind_its_read() {
    let site = Site::new();
    let ([mut ana, mut ben, cho], content) = (site.team(["ana", "ben", "cho"]), noise(1, 6 << 20));
    ana.run_with_input("put - /file --code 2/3 --wait 100s", &content).exits(0);
    wait_in_sync([&ana, &ben, &cho]);
    assert!(cho.cat("/file") == content);
    wait_until("the pack is cached", || cho.status().cache.used > 6 << 20);
    ana.stop();
    ben.stop();
    assert!(cho.cat("/file") == content);
}
