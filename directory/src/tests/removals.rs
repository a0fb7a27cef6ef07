//! Deletes, purges and expiries that meet other changes.

use std::time::Duration;

use super::*;

const NO_HISTORY: Keep = Keep::For(Duration::ZERO);

impl Replica {
    /// What its user is told has stayed.
    pub(super) fn kept(&self) -> Vec<String> {
        let kept = self.read(|view| view.kept(0..=i64::MAX, 100)).unwrap();
        let mut paths = Vec::from_iter(kept.iter().map(|kept| kept.item.shown()));
        paths.sort();
        paths
    }

    pub(super) fn texts(&self, path: &str) -> Vec<String> {
        let open =
            |view: &View, version| Ok(String::from_utf8(view.open(&version)?.to_vec()).unwrap());
        self.read(|view| {
            let item = view.resolve(path.as_bytes(), When::WithDeleted)?;
            view.versions(&item)?.map(|version| open(view, version?)).collect()
        })
        .unwrap()
    }

    /// Forgets all that has no retention.
    fn expire(&self) -> usize {
        let mut due = self.read(|view| view.formers(None, 1000)).unwrap().0;
        due.retain(|former| former.keep == NO_HISTORY);
        self.edit(|editor| editor.expire(&due)).unwrap()
    }
}

/// Two members who know `/old/sub/f` in two versions, `/old/gone` and `/archive`.
fn with_old_files() -> [Replica; 2] {
    let [ana, ben, _] = team();
    ana.put("/old/sub/f", "1").unwrap();
    ana.put("/old/sub/f", "2").unwrap();
    ana.put("/old/gone", "x").unwrap();
    ana.edit(|editor| editor.make_folders(b"/archive")).unwrap();
    ana.sync(&ben);
    [ana, ben]
}

#[test]
fn a_purge_gives_way_to_a_move_of_the_file_or_of_a_folder_between() {
    for (from, name, path) in
        [("/old/sub/f", "f", "/archive/f"), ("/old/sub", "sub", "/archive/sub/f")]
    {
        in_either_order(|order| {
            let [ana, ben] = with_old_files();
            order(&ana, &ben);
            ana.purge("/old").unwrap();
            ben.mv(from, "/archive", name).unwrap();
            ana.sync(&ben);
            assert_eq!(ana.fingerprint(), ben.fingerprint());
            assert_eq!(Vec::from_iter(ana.files_when("/", When::WithDeleted).into_keys()), [path]);
            assert_eq!(ana.texts(path), ["2", "1"]);
            assert_eq!((ana.kept(), ben.kept()), (vec![format!("/archive/{name}")], vec![]));
        });
    }
}

#[test]
fn a_purge_gives_way_to_an_edit_with_all_the_history() {
    in_either_order(|order| {
        let [ana, ben] = with_old_files();
        order(&ana, &ben);
        ana.purge("/old").unwrap();
        ben.put("/old/sub/f", "3").unwrap();
        ana.sync(&ben);
        assert_eq!(ana.files("/"), ["/old/sub/f=3"]);
        assert_eq!(ana.texts("/old/sub/f"), ["3", "2", "1"]);
        assert_eq!(ana.kept(), ["/old", "/old/sub/f"]);
    });
}

#[test]
fn whoever_deletes_a_folder_is_told_when_a_new_file_keeps_it() {
    in_either_order(|order| {
        let [ana, ben] = with_old_files();
        order(&ana, &ben);
        ana.rm("/old").unwrap();
        ben.put("/old/sub/new", "n").unwrap();
        ana.sync(&ben);
        assert_eq!(ana.files("/"), ["/old/sub/new=n"]);
        assert_eq!(ana.kept(), ["/old"]);
    });
}

#[test]
fn a_purge_does_not_give_way_to_a_rename_above_what_it_named() {
    in_either_order(|order| {
        let [ana, ben] = with_old_files();
        order(&ana, &ben);
        ana.purge("/old/sub/f").unwrap();
        ben.mv("/old/sub", "/archive", "sub").unwrap();
        ana.sync(&ben);
        assert_eq!(ana.files_when("/", When::WithDeleted).len(), 1);
        assert!(ana.kept().is_empty());
    });
}

#[test]
fn a_purge_gives_way_to_an_undelete() {
    in_either_order(|order| {
        let [ana, ben] = with_old_files();
        ana.rm("/old/sub/f").unwrap();
        ana.sync(&ben);
        order(&ana, &ben);
        ana.purge("/old/sub/f").unwrap();
        ben.undelete("/old/sub/f").unwrap();
        ana.sync(&ben);
        assert_eq!(ana.get("/old/sub/f").unwrap(), "2");
        assert_eq!(ana.texts("/old/sub/f"), ["2", "1"]);
        assert_eq!(ana.kept(), ["/old/sub/f"]);
    });
}

#[test]
fn an_expiry_gives_way_to_a_longer_retention_that_is_set_or_moved_to() {
    for is_moved in [false, true] {
        in_either_order(|order| {
            let [ana, _] = with_old_files();
            let other = ana.recovered("other");
            ana.keep("/old", NO_HISTORY).unwrap();
            ana.meet(&other).unwrap();
            order(&ana, &other);
            assert_eq!(ana.expire(), 1);
            match is_moved {
                true => other.mv("/old/sub", "/archive", "sub").unwrap(),
                false => other.keep("/old", Keep::Forever).unwrap(),
            }
            ana.sync(&other);
            assert_eq!(
                ana.texts(if is_moved { "/archive/sub/f" } else { "/old/sub/f" }),
                ["2", "1"]
            );
        });
    }
}

#[test]
fn only_who_may_purge_a_moved_file_can_shorten_its_retention() {
    let [ana, ben] = with_old_files();
    ana.keep("/old", Keep::Forever).unwrap();
    ana.sync(&ben);
    ben.edit(|editor| editor.make_folders(b"/bin")).unwrap();
    ben.keep("/bin", NO_HISTORY).unwrap();
    ben.mv("/old/sub", "/bin", "sub").unwrap();
    ben.keep("/bin", NO_HISTORY).unwrap();
    assert_denied(ben.keep("/bin/sub", NO_HISTORY));
    ana.sync(&ben);
    assert_eq!(ana.expire(), 0);

    ana.mv("/bin/sub/f", "/archive", "f").unwrap();
    ana.keep("/archive", NO_HISTORY).unwrap();
    assert_eq!(ana.expire(), 1);
}

#[test]
fn an_undelete_under_shared_does_not_take_the_name_of_a_live_file() {
    let [ana, ben, _] = team();
    for (folder, text) in [("old", "deleted"), ("new", "live")] {
        let path = format!("{folder}/a");
        ana.put(&path, text).unwrap();
        ana.share(&path, &ben, Right::Write).unwrap();
    }
    ana.rm("old/a").unwrap();
    ana.sync(&ben);
    let rows = ben.items("/shared/ana", When::WithDeleted);
    let deleted = rows.iter().find(|row| row.is_deleted()).unwrap();
    assert_denied(ben.undelete(&deleted.shown()));
    assert_eq!(ben.files("/"), ["/shared/ana/a=live"]);
}
