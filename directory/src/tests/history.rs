//! Conflicts, history, reclaiming, and damage to a replica's own files.

use std::{os::unix::fs::FileExt, time::Duration};

use packmule_bundle::{FragmentId, Hash, PackId};

use super::*;
use crate::{Layout, Need, Receipt, Record};

#[test]
fn concurrent_edits_keep_both_until_a_new_version() {
    let [ana, ben, _] = team();
    ana.put("/map.txt", "first").unwrap();
    ana.sync(&ben);
    ana.put("/map.txt", "a").unwrap();
    ben.put("/map.txt", "b").unwrap();
    ana.sync(&ben);

    let files = ana.files_when("/", When::Now);
    assert_eq!(files, ben.files_when("/", When::Now));
    let aside = files
        .keys()
        .find(|path| path.starts_with("/map.conflict-") && path.ends_with(".txt"))
        .unwrap();
    let mut texts = [ben.get(aside).unwrap(), ben.get("/map.txt").unwrap()];
    texts.sort();
    assert_eq!(texts, ["a", "b"]);
    assert_eq!(ana.read(|view| view.conflicts(9)).unwrap()[0].shown(), "/map.txt");

    ben.put("/map.txt", "merged").unwrap();
    ana.sync(&ben);
    assert_eq!(ana.files("/"), ["/map.txt=merged"]);
}

#[test]
fn a_device_that_is_far_behind_does_not_take_a_name_from_the_team() {
    const NOW: i64 = 1_800_000_000_000;
    // Its clock is right, or was never set.
    for late in [NOW + 3_600_000, 0] {
        let [ana, behind, _] = team();
        ana.clock.set(NOW);
        (0..5).for_each(|n| _ = ana.put(&format!("/{n}"), "").unwrap());
        ana.put("/camp/map", "team").unwrap();
        ana.setfacl("/camp", "WORLD:rw").unwrap();
        behind.clock.set(late);
        behind.put("/camp/notes", "own").unwrap();
        ana.sync(&behind);
        for replica in [&ana, &behind] {
            assert_eq!(replica.files("/camp"), ["/camp/map=team"]);
            let is_aside =
                |file: &String| file.contains(".conflict-") && file.ends_with("/notes=own");
            assert!(replica.files("/").iter().any(is_aside));
        }
    }
}

#[test]
fn a_version_written_since_the_last_look_counts_as_unshared() {
    let [ana, ..] = team();
    let version = |path| {
        let item = ana.put(path, "text").unwrap();
        ana.read(|view| view.version(&item)).unwrap().unwrap()
    };
    let before = version("/before");
    let unshared = ana.read(|view| view.unshared(&view.heads())).unwrap();
    assert!(!unshared.includes(&before) && unshared.includes(&version("/after")));
}

#[test]
fn only_another_writer_can_vouch_for_having_seen_an_entry() {
    let [ana, ben, _] = team();
    let keeper = ana.invite("keeper", Role::Keeper);
    ana.put("/a", "").unwrap();
    let heads = ana.heads();
    let is_seen_after_a_word_from = |other: &Replica| {
        ana.sync(other);
        other.edit(|editor| editor.record(Record::Got(PackId::from_bytes([1; 32])))).unwrap();
        ana.sync(other);
        ana.read(|view| view.is_seen_by_another_writer(&heads)).unwrap()
    };
    assert!(!is_seen_after_a_word_from(&keeper));
    assert!(is_seen_after_a_word_from(&ben));
}

#[test]
fn a_layout_for_a_pack_over_the_limit_takes_no_effect() {
    let ([ana, ben, _], hash) = (team(), Hash::of(b"pack"));
    for (size, counts) in [(10 << 20, true), ((10 << 20) + 1, false), (0, false)] {
        let pack = PackId::new(hash, size);
        let layout = Layout::new(pack, 1, vec![(ben.identity.device(), hash)], Vec::new());
        ana.edit(|editor| editor.record(Record::Layout(layout))).unwrap();
        ben.sync(&ana);
        let layouts = ben.read(|view| view.whereabouts(pack)).unwrap().layouts;
        assert_eq!(!layouts.is_empty(), counts, "{size}");
    }
}

#[test]
fn a_refusal_counts_only_against_a_layout_that_asks_its_device() {
    let [ana, ben, cy] = team();
    let hash = Hash::of(b"pack");
    let fragment = FragmentId::whole(PackId::new(hash, 4));
    let layout = Layout::new(fragment.pack, 1, vec![(cy.identity.device(), hash)], Vec::new());
    ana.edit(|editor| editor.record(Record::Layout(layout))).unwrap();
    for device in [&ben, &cy] {
        ana.sync(device);
        device.edit(|editor| editor.record(Record::Receipt(fragment, Receipt::Refused))).unwrap();
        ana.sync(device);
    }
    let refused = ana.read(|view| view.whereabouts(fragment.pack)).unwrap().refused;
    assert_eq!(refused, [(fragment, cy.identity.device())]);
}

#[test]
fn an_edit_beats_a_concurrent_delete_of_its_folder() {
    let [ana, ben, _] = team();
    ana.put("/d/e/kept", "1").unwrap();
    ana.put("/d/e/gone", "1").unwrap();
    ana.sync(&ben);
    ana.rm("/d").unwrap();
    ben.put("/d/e/kept", "2").unwrap();
    ana.sync(&ben);
    assert_eq!(ana.files("/"), ["/d/e/kept=2"]);
}

#[test]
fn crossed_moves_make_no_cycle_and_twin_folders_merge() {
    let [ana, ben, _] = team();
    ana.put("/top/a/x", "x").unwrap();
    ana.put("/top/b/y", "y").unwrap();
    ana.sync(&ben);
    ana.mv("/top/a", "/top/b", "a").unwrap();
    ben.mv("/top/b", "/top/a", "b").unwrap();
    ana.put("/photos/1", "1").unwrap();
    ben.put("/photos/2", "2").unwrap();
    ana.sync(&ben);
    assert_eq!(ana.files("/top").len(), 2);
    assert_eq!(ana.files("/"), ben.files("/"));
    assert_eq!(ben.files("/photos"), ["/photos/1=1", "/photos/2=2"]);
}

#[test]
fn earlier_states_come_back_through_renames_and_deletes() {
    let ana = Replica::found("ana");
    ana.put("/d/f", "1").unwrap();
    let first = ana.clock.get();
    ana.put("/d/f", "2").unwrap();
    ana.put("/e/other", "o").unwrap();
    ana.mv("/d", "/e", "moved").unwrap();
    let second = ana.clock.get();
    ana.rm("/e").unwrap();

    let at = |time| {
        ana.files_when("/", When::At(time))
            .into_iter()
            .map(|(path, text)| format!("{path}={text}"))
            .collect::<Vec<_>>()
    };
    assert_eq!(at(first), ["/d/f=1"]);
    assert_eq!(at(second), ["/e/moved/f=2", "/e/other=o"]);
    assert!(ana.files("/").is_empty());
    ana.edit(|editor| editor.restore(&editor.view().resolve(b"/e", When::WithDeleted)?)).unwrap();
    assert_eq!(ana.files("/"), at(second));
}

#[test]
fn a_pack_goes_only_when_every_writer_has_seen_it_released() {
    let [ana, ben, cy] = team();
    let [shared, alone] = [1, 2].map(|byte| PackId::from_bytes([byte; 32]));
    let store = |on: &Replica, name: &str, pack| {
        on.on("/", |editor, root| {
            editor.write(root, name.as_bytes(), Content::new(1, vec![(pack, 1)], Vec::new()), None)
        })
    };
    let need = |pack| ana.read(|view| view.need(pack)).unwrap();
    store(&ana, "a", shared).unwrap();
    store(&ana, "b", alone).unwrap();
    settle(&[&ana, &ben, &cy]);

    ["/a", "/b"]
        .iter()
        .for_each(|path| ana.on(path, |editor, item| editor.remove(item, true)).unwrap());
    ana.sync(&ben);
    assert_eq!(need(shared), Need::Released);
    assert_eq!(ana.read(|view| view.holding_up_reclaim()).unwrap(), [cy.identity.device()]);
    assert!(matches!(store(&ben, "late", shared), Err(Error::Reclaimed(_))));

    store(&cy, "reused", shared).unwrap();
    ana.sync(&cy);
    assert_eq!([need(shared), need(alone)], [Need::Used(1), Need::Reclaimable]);
}

fn store_on(on: &Replica, name: &str, pack: PackId) -> Result<Item> {
    let content = Content::new(1, vec![(pack, 1)], Vec::new());
    on.on("/", |editor, root| editor.write(root, name.as_bytes(), content, None))
}

#[test]
fn a_writer_that_finds_a_purge_denied_has_not_seen_the_pack_released() {
    // At later levels the purge gives way to the undelete on every replica.
    let ([ana, ben, _], pack) = (levels::old_team(), PackId::from_bytes([1; 32]));
    let cy = ana.invite_old("cy", Role::Member);
    let deleted = |editor: &Editor| editor.view().resolve(b"/f", When::WithDeleted);
    store_on(&ana, "f", pack).unwrap();
    ana.rm("/f").unwrap();
    settle(&[&ana, &ben, &cy]);

    ben.edit(|editor| editor.restore(&deleted(editor)?)).unwrap();
    cy.pull(&ben, usize::MAX);
    ben.put("/f", "new").unwrap();
    (0..4).for_each(|nth| _ = ana.put(&format!("/{nth}"), "x").unwrap());
    ana.edit(|editor| editor.remove(&deleted(editor)?, true)).unwrap();
    cy.pull(&ana, usize::MAX);
    cy.put("/word", "x").unwrap();
    assert_eq!(cy.read(|view| view.need(pack)).unwrap(), Need::Used(1));

    ana.pull(&cy, usize::MAX);
    ana.sync(&ben);
    assert_eq!(ana.read(|view| view.need(pack)).unwrap(), Need::Released);
    settle(&[&ana, &ben, &cy]);
    assert_eq!(ana.read(|view| view.need(pack)).unwrap(), Need::Reclaimable);
}

#[test]
fn a_writer_that_missed_the_voiding_of_an_undelete_has_not_seen_the_pack_released() {
    for by_retirement in [true, false] {
        let ([ana, ben, cy], pack) = (team(), PackId::from_bytes([1; 32]));
        let deleted = |editor: &Editor| editor.view().resolve(b"/d/f", When::WithDeleted);
        ana.edit(|editor| editor.make_folders(b"/d")).unwrap();
        ana.setfacl("/d", "ben:rw,cy:rw").unwrap();
        let content = Content::new(1, vec![(pack, 1)], Vec::new());
        ana.on("/d", |editor, folder| editor.write(folder, b"f", content, None)).unwrap();
        ana.rm("/d/f").unwrap();
        settle(&[&ana, &ben, &cy]);

        ben.edit(|editor| editor.restore(&deleted(editor)?)).unwrap();
        cy.pull(&ben, usize::MAX);
        (0..4).for_each(|nth| _ = ana.put(&format!("/{nth}"), "x").unwrap());
        ana.edit(|editor| editor.remove(&deleted(editor)?, true)).unwrap();
        cy.pull(&ana, usize::MAX);
        cy.put("/word", "x").unwrap();
        assert_eq!(cy.read(|view| view.need(pack)).unwrap(), Need::Used(1));

        match by_retirement {
            true => ana.edit(|editor| editor.retire_device(ben.identity.device(), None).map(drop)),
            false => ana.setfacl("/d", "cy:rw"),
        }
        .unwrap();
        ana.pull(&cy, usize::MAX);
        ana.sync(&ben);
        assert_eq!(ana.read(|view| view.need(pack)).unwrap(), Need::Released);
        ana.sync(&cy);
        ana.sync(&ben);
        assert_eq!(ana.read(|view| view.need(pack)).unwrap(), Need::Reclaimable);
    }
}

#[test]
fn a_writer_that_missed_the_denial_of_an_acl_has_not_seen_the_pack_released() {
    let ([ana, ben, cy], pack) = (team(), PackId::from_bytes([1; 32]));
    let dee = ana.invite("dee", Role::Member);
    ana.edit(|editor| editor.make_folders(b"/a")).unwrap();
    ana.sync(&cy);
    cy.edit(|editor| editor.make_folders(b"/a/sub")).unwrap();
    cy.edit(|editor| editor.make_folders(b"shared")).unwrap();
    cy.setfacl("shared", "ben:rw,dee:rw").unwrap();
    cy.sync(&ben);
    let content = Content::new(1, vec![(pack, 1)], Vec::new());
    ben.on("/a/sub", |editor, folder| editor.write(folder, b"f", content, None)).unwrap();
    settle(&[&ana, &ben, &cy, &dee]);

    // In the order of the fold: the purge, a move, and an ACL that would void the purge.
    ben.purge("/a/sub/f").unwrap();
    cy.get_ahead();
    cy.mv("/a/sub", "shared", "sub").unwrap();
    (0..2).for_each(|_| ana.get_ahead());
    ana.setfacl("/a/sub", "dee:rw").unwrap();
    [&ana, &ben].into_iter().for_each(|other| dee.pull(other, usize::MAX));
    dee.put("/word", "x").unwrap();
    assert_eq!(dee.read(|view| view.need(pack)).unwrap(), Need::Used(1));

    ben.pull(&dee, usize::MAX);
    settle(&[&ana, &ben, &cy]);
    assert_eq!(ben.read(|view| view.need(pack)).unwrap(), Need::Released);
    settle(&[&ana, &ben, &cy, &dee]);
    assert_eq!(ben.read(|view| view.need(pack)).unwrap(), Need::Reclaimable);
}

#[test]
fn nothing_is_reclaimed_while_a_writer_uses_changes_of_an_unknown_kind() {
    let ([ana, ben, cy], pack) = (team(), PackId::from_bytes([1; 32]));
    store_on(&ana, "f", pack).unwrap();
    ana.on("/f", |editor, item| editor.remove(item, true)).unwrap();
    settle(&[&ana, &ben, &cy]);
    let state = || ana.read(|view| Ok((view.need(pack)?, view.newer_writers()?))).unwrap();
    let tell = |op: &[u8]| {
        let entry = ben.edit(|editor| Ok(editor.forge_bytes(ben.heads(), op))).unwrap();
        ben.directory.ingest(&[entry], false).unwrap();
        settle(&[&ana, &ben, &cy]);
    };

    let (record, tree) = ([3, 99], [1, 99]);
    tell(&record);
    assert_eq!(state(), (Need::Reclaimable, vec![]));
    tell(&tree);
    assert_eq!(state(), (Need::Released, vec![ben.identity.device()]));
    assert_eq!(ana.fingerprint(), cy.fingerprint());
    ana.edit(|editor| editor.retire_device(ben.identity.device(), None)).unwrap();
    ana.sync(&cy);
    assert_eq!(state(), (Need::Reclaimable, vec![]));
}

#[test]
fn a_compaction_that_a_retirement_voids_goes_on_the_shelf() {
    let (lost, [old, new]) = (Replica::found("ana"), [1, 2].map(|n| PackId::from_bytes([n; 32])));
    let item = store_on(&lost, "f", old).unwrap();
    let next = lost.recovered("next");
    lost.meet(&next).unwrap();
    let version = lost.read(|view| view.version(&item)).unwrap().unwrap();
    let moved = Content::new(1, vec![(new, 1)], b"moved".to_vec());
    while crate::replica::wall_clock() == version.time {}
    lost.put("/f", "edited").unwrap();
    lost.edit(|editor| editor.repack(&version, moved)).unwrap();
    next.edit(|editor| editor.retire_device(lost.identity.device(), Some(&next.phrase))).unwrap();
    next.pull(&lost, usize::MAX);
    assert_eq!(next.read(|view| view.need(new)).unwrap(), Need::Used(1));
    assert!(next.files("/shelved").iter().any(|file| file.ends_with("=moved")));
    assert_eq!(next.get("/shelved/f").unwrap(), "edited");
}

#[test]
fn a_layout_that_a_retirement_brings_back_must_be_vouched_for_again() {
    let ([ana, ben, cy], hash) = (team(), Hash::of(b"pack"));
    let (pack, holder) = (PackId::new(hash, 4), ben.identity.device());
    let publish = |on: &Replica, holder| {
        let layout = Layout::new(pack, 1, vec![(holder, hash)], Vec::new());
        on.edit(|editor| editor.record(Record::Layout(layout))).unwrap();
    };
    let is_vouched_for = || {
        ben.edit(|editor| editor.record(Record::Got(pack))).unwrap();
        ana.pull(&ben, usize::MAX);
        ana.read(|view| view.seen_target(&view.whereabouts(pack)?)).unwrap().contains(&holder)
    };
    publish(&ana, holder);
    settle(&[&ana, &ben, &cy]);
    publish(&cy, ana.identity.device());
    ben.pull(&cy, usize::MAX);
    ana.edit(|editor| editor.retire_device(cy.identity.device(), None)).unwrap();
    assert!(!is_vouched_for());
    ben.pull(&ana, usize::MAX);
    assert!(is_vouched_for());
}

#[test]
fn a_folder_keeps_its_files_when_a_move_made_apart_sinks_it_past_the_limit() {
    let [ana, ben, _] = team();
    let bottom = format!("/w{}", "/d".repeat(509));
    ana.edit(|editor| editor.make_folders(bottom.as_bytes())).unwrap();
    ana.put("/w/a/file", "old").unwrap();
    ana.setfacl("/w", "WORLD:rw").unwrap();
    ana.sync(&ben);
    ana.mv("/w/a", &bottom, "a").unwrap();
    (0..4).for_each(|nth| _ = ben.put(&format!("/{nth}"), "x").unwrap());
    ben.put("/w/a/new/file", "kept").unwrap();
    ana.sync(&ben);
    assert_eq!(ana.get(&format!("{bottom}/a/new/file")).unwrap(), "kept");
}

fn formers(on: &Replica) -> Vec<crate::Former> {
    on.read(|view| view.formers(None, 100)).unwrap().0
}

#[test]
fn an_undelete_beats_a_concurrent_expiry_in_either_order() {
    for busy in [0, 1] {
        let [ana, ben, _] = team();
        ana.put("/d/f", "kept").unwrap();
        ana.rm("/d/f").unwrap();
        ana.sync(&ben);
        (0..4).for_each(|nth| _ = [&ana, &ben][busy].put(&format!("/{nth}"), "x").unwrap());
        let due = formers(&ana);
        assert_eq!(ana.edit(|editor| editor.expire(&due)).unwrap(), 2);
        assert_eq!(ben.on("/d", |editor, item| editor.restore(item)).unwrap(), 1);
        ana.sync(&ben);
        assert_eq!(ana.files("/d"), ["/d/f=kept"]);
    }
}

#[test]
fn a_file_that_is_deleted_again_starts_its_retention_again() {
    let ana = Replica::found("ana");
    ana.put("/d/f", "1").unwrap();
    assert!(formers(&ana).is_empty());
    ana.rm("/d/f").unwrap();
    let first = formers(&ana);
    ana.on("/d", |editor, item| editor.restore(item)).unwrap();
    ana.rm("/d/f").unwrap();
    assert_eq!(ana.edit(|editor| editor.expire(&first)).unwrap(), 0);
    assert_eq!(formers(&ana).len(), 2);
}

#[test]
fn the_longer_retention_holds_between_edges_and_among_twin_folders() {
    let ana = Replica::found("ana");
    let other = ana.recovered("other");
    ana.meet(&other).unwrap();
    let keep = |on: &Replica, path, keep| {
        on.on(path, |editor, item| editor.set_keep(item, Some(keep))).unwrap()
    };
    ["1", "2"].iter().for_each(|text| _ = ana.put("/shared-by-both/f", text).unwrap());
    ana.sync(&other);
    ["1", "2"].iter().for_each(|text| _ = other.put("/twin/f", text).unwrap());
    ana.put("/twin/g", "1").unwrap();
    keep(&ana, "/twin", Keep::Forever);
    keep(&ana, "/shared-by-both", Keep::Forever);
    (0..4).for_each(|nth| keep(&other, "/shared-by-both", Keep::For(Duration::from_secs(nth))));
    ana.sync(&other);
    assert_eq!(
        Vec::from_iter(formers(&other).iter().map(|former| former.keep)),
        [Keep::Forever; 2]
    );
}

#[test]
fn both_branches_of_a_forked_home_survive() {
    let [ana, ben, _] = team();
    let copy = ana.fork();
    (0..3).for_each(|i| _ = ana.put(&format!("/long/{i}"), "x").unwrap());
    copy.put("/short", "y").unwrap();
    ben.sync(&ana);
    ben.sync(&copy);
    assert_eq!(copy.files("/").len(), 4);
    assert_eq!(copy.fingerprint(), ben.fingerprint());
}

#[test]
fn entries_behind_a_damaged_one_return_when_a_peer_supplies_it() {
    let [ana, ben, _] = team();
    let start = ana.read(|view| Ok(view.log_size().1)).unwrap();
    ana.put("/known", "1").unwrap();
    ana.sync(&ben);
    ana.put("/only-here", "2").unwrap();
    let log = fs::File::options().write(true).open(ana.home.path().join("log")).unwrap();
    log.write_all_at(b"rubbish", start + 60).unwrap();
    log.write_all_at(b"PML\x01\xff\0\0\0a torn tail", log.metadata().unwrap().len()).unwrap();

    let rebuilt = ana.fork();
    assert!(rebuilt.files("/").is_empty());
    rebuilt.sync(&ben);
    assert_eq!(ben.files("/"), ["/known=1", "/only-here=2"]);
}

#[test]
fn a_ruined_index_is_built_again_from_the_log() {
    let ana = Replica::found("ana");
    ana.put("notes", "kept").unwrap();
    let Replica { directory, home, identity, phrase, .. } = ana;
    drop(directory);
    fs::write(home.path().join("directory.redb"), [0x5a; 9000]).unwrap();
    assert_eq!(Replica::open(home, identity, phrase).get("notes").unwrap(), "kept");
}

#[test]
fn a_listing_gives_clashing_names_the_rows_that_a_lookup_finds_wherever_its_pages_end() {
    let [ana, ben, _] = team();
    ana.put("/photos/first", "a").unwrap();
    ben.sync(&ana);
    for nth in 0..7 {
        ana.put(&format!("/photos/{nth}"), "a").unwrap();
        ben.put(&format!("/photos/{}", nth + 4), "b").unwrap();
    }
    ana.sync(&ben);
    let check = |when, count| {
        let folder = ana.read(|view| view.resolve(b"/photos", when)).unwrap();
        for limit in [1, 2, 3, 100] {
            let (mut paged, mut next) = (BTreeMap::new(), Some(None));
            while let Some(from) = next {
                let (items, rest) = ana.read(|view| view.page(&folder, from, limit)).unwrap();
                for item in items {
                    let found = ana.read(|view| view.child(&folder, item.name())).unwrap();
                    assert_eq!(found.as_ref(), Some(&item));
                    assert!(paged.insert(item.shown(), item).is_none());
                }
                next = rest.map(Some);
            }
            assert_eq!(paged.len(), count);
        }
    };
    check(When::Now, 15);
    check(When::WithDeleted, 15);
    ana.rm("/photos/5").unwrap();
    check(When::Now, 14);
    check(When::WithDeleted, 15);
}

#[test]
fn pages_add_up_to_the_listing_of_a_merged_folder() {
    let [ana, ben, _] = team();
    for nth in 0..7 {
        ana.put(&format!("/photos/{nth}"), "a").unwrap();
        ben.put(&format!("/photos/{}", nth + 5), "b").unwrap();
    }
    ana.sync(&ben);
    ana.rm("/photos/1").unwrap();
    for (when, count) in [(When::Now, 13), (When::WithDeleted, 14)] {
        let folder = ana.read(|view| view.resolve(b"/photos", when)).unwrap();
        let (mut paged, mut next) = (Vec::new(), Some(None));
        while let Some(from) = next {
            let (items, rest) = ana.read(|view| view.page(&folder, from, 3)).unwrap();
            assert!(items.len() <= 4);
            paged.extend(items);
            next = rest.map(Some);
        }
        let mut listed = ana.items("/photos", when);
        listed.retain(|item| !item.is_folder());
        for items in [&mut paged, &mut listed] {
            items.sort_by(|one, other| one.path().cmp(other.path()));
        }
        assert_eq!((paged.len(), paged), (count, listed));
    }
}

#[test]
fn moves_cannot_stack_folders_past_the_limit_even_when_made_apart() {
    let [ana, ben, _] = team();
    let bottom = |top: &str| format!("/w/{top}{}", "/d".repeat(200));
    for top in ["a", "b", "c"] {
        ana.edit(|editor| editor.make_folders(bottom(top).as_bytes())).unwrap();
    }
    ana.setfacl("/w", "WORLD:rw").unwrap();
    ana.put(&format!("{}/file", bottom("a")), "deep").unwrap();
    ana.sync(&ben);
    ana.mv("/w/a", &bottom("b"), "a").unwrap();
    let refused = ana.mv("/w/b", &bottom("c"), "b").unwrap_err();
    assert!(refused.to_string().contains("at most 512 deep"), "{refused}");

    ben.mv("/w/b", &bottom("c"), "b").unwrap();
    ana.sync(&ben);
    assert_eq!(ana.fingerprint(), ben.fingerprint());
    let files = ben.files("/w");
    assert!(files[0].ends_with("=deep") && files[0].matches('/').count() < 512, "{files:?}");
}
