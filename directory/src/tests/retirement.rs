//! Retiring a lost device, on an edge that has missed some of what it did.

use std::path::PathBuf;

use super::{access::assert_blind_to_later, *};

/// A recovered device that has caught up with `edge`.
pub(super) fn spare(user: &Replica, name: &str, edge: &Replica) -> Replica {
    let spare = user.recovered(name);
    spare.meet(edge).unwrap();
    spare
}

#[test]
fn a_user_whom_the_team_saw_join_through_the_lost_device_goes_on_as_before() {
    let [lost, near, far] = team();
    let dee = lost.invite("dee", Role::Member);
    dee.put("diary", "kept").unwrap();
    far.meet(&dee).unwrap();
    far.put("/seen", "by far").unwrap();
    let spare = spare(&lost, "spare", &near);
    spare.retire(&lost);
    spare.put("/later", "by spare").unwrap();
    spare.meet(&far).unwrap();
    spare.meet(&dee).unwrap();

    assert_eq!(dee.files("/"), ["/home/dee/diary=kept", "/later=by spare", "/seen=by far"]);
    assert_eq!(dee.fingerprint(), spare.fingerprint());
}

#[test]
fn a_user_whom_only_the_lost_device_knew_gets_no_later_key_until_confirmed() {
    let [lost, near, _] = team();
    let spare = spare(&lost, "spare", &near);
    let dee = lost.invite("dee", Role::Admin);
    dee.put("diary", "early").unwrap();
    spare.retire(&lost);
    spare.meet(&dee).unwrap();
    spare.put("/later", "later").unwrap();
    spare.sync(&dee);

    assert_eq!(dee.get("diary").unwrap(), "early");
    assert_blind_to_later(&dee);
    assert!(dee.read(|view| view.awaits_team_keys()).unwrap());
    assert_denied(dee.edit(|editor| editor.remove_member(near.user())));

    spare.edit(|editor| editor.confirm_member(dee.user())).unwrap();
    spare.sync(&dee);
    assert_eq!(dee.get("/later").unwrap(), "later");
    assert_eq!(spare.member(&dee).role, Role::Admin);
}

#[test]
fn once_an_accomplice_is_removed_the_thief_brings_in_no_more() {
    let [stolen, near, _] = team();
    let spare = spare(&stolen, "spare", &near);
    spare.retire(&stolen);
    let first = stolen.invite("first", Role::Member);
    spare.meet(&first).unwrap();
    spare.expel(&first);

    let second = stolen.invite("second", Role::Member);
    assert_denied(spare.meet(&second));
    spare.pull(&second, usize::MAX);
    assert!(spare.member(&second).removed);
}

#[test]
fn the_new_key_is_none_that_a_lost_device_has_moved_to_or_handed_on() {
    let [first, ben, _] = team();
    first.put("own", "early").unwrap();
    let [second, third] = ["second", "third"].map(|name| spare(&first, name, &first));
    settle(&[&first, &second, &third, &ben]);
    second.retire(&first);
    third.retire(&second);
    third.put("own", "later than one").unwrap();
    second.pull(&third, usize::MAX);
    assert_blind_to_later(&second);

    // The third had handed its new key to the first, of whose retirement it now hears.
    third.pull(&second, usize::MAX);
    third.put("own", "later than both").unwrap();
    assert!(third.directory.roster().devices().all(|device| !device.holds_current_key));
    first.pull(&third, usize::MAX);
    assert!(matches!(first.get("own"), Err(Error::NotYet(_))));
    assert_eq!(spare(&first, "fourth", &third).get("own").unwrap(), "later than both");
}

#[test]
fn a_key_that_only_a_retired_device_had_is_asked_for_and_opened_by_the_phrase() {
    let [first, ben, behind] = team();
    first.put("own", "early").unwrap();
    let [second, third] = ["second", "third"].map(|name| spare(&first, name, &first));
    settle(&[&first, &second, &third, &ben, &behind]);
    second.retire(&first);
    third.retire(&second);
    // The third renews the key by itself, and so not for devices that it does not know.
    third.pull(&second, usize::MAX);
    third.put("own", "late").unwrap();
    ben.pull(&third, usize::MAX);
    let fourth = spare(&first, "fourth", &behind);
    fourth.pull(&ben, usize::MAX);
    fourth.edit(|editor| editor.retire_device(third.directory.identity().device(), None)).unwrap();

    let lost_with = || fourth.read(|view| Ok(view.user_key_lost_with())).unwrap();
    assert!(matches!(fourth.get("own"), Err(Error::NotYet(_))));
    assert_eq!(lost_with(), Some(third.directory.identity().device()));
    fourth.retire(&third);
    assert_eq!((fourth.get("own").unwrap(), lost_with()), ("late".into(), None));
    assert_eq!(fourth.fork().get("own").unwrap(), "late");
}

#[test]
fn a_recovered_device_whose_index_falls_back_to_before_it_knew_its_team_has_all_files() {
    let ana = Replica::found("ana");
    ana.put("/early", "before ben joined").unwrap();
    let early = ana.entries();
    let ben = ana.invite("ben", Role::Member);
    settle(&[&ana, &ben]);
    let reopened = |Replica { directory, home, phrase, .. }, between: &dyn Fn(PathBuf)| {
        drop(directory);
        between(home.path().join("directory.redb"));
        let identity = Identity::load(home.path()).unwrap().unwrap();
        Replica::open(home, identity, phrase)
    };
    let phone = ben.recovered("phone");
    phone.directory.ingest(&early, false).unwrap();
    let phone =
        reopened(phone, &|index| _ = fs::copy(&index, index.with_extension("old")).unwrap());
    phone.meet(&ana).unwrap();
    // A crash takes the index back to its last sync, and leaves the log and the identity.
    let phone = reopened(phone, &|index| fs::rename(index.with_extension("old"), index).unwrap());
    assert_eq!(phone.get("/early").unwrap(), "before ben joined");
}

#[test]
fn nobody_seals_to_a_key_that_a_retirement_on_another_edge_has_exposed() {
    let [first, ben, behind] = team();
    let second = spare(&first, "second", &first);
    first.put("own", "early").unwrap();
    settle(&[&first, &second, &ben, &behind]);
    first.retire(&second);
    first.put("/open", "later than one").unwrap();
    first.sync(&ben);
    let third = spare(&first, "third", &behind);
    third.retire(&first);

    // The third has handed its new key to the second, and has yet to hear that this was wrong.
    ben.pull(&third, usize::MAX);
    ben.put("/by-ben", "later than both").unwrap();
    second.pull(&ben, usize::MAX);
    assert_blind_to_later(&second);
    settle(&[&third, &ben]);
    assert_eq!(third.get("/by-ben").unwrap(), "later than both");
}

#[test]
fn two_devices_that_retire_each_other_open_nothing_later_and_a_third_does() {
    let [first, ben, _] = team();
    let second = spare(&first, "second", &first);
    first.put("own", "early").unwrap();
    settle(&[&first, &second, &ben]);
    first.retire(&second);
    second.retire(&first);
    ben.pull(&first, usize::MAX);
    ben.pull(&second, usize::MAX);
    ben.put("/open", "later").unwrap();
    for out in [&first, &second] {
        out.pull(&ben, usize::MAX);
        assert_blind_to_later(out);
    }

    let third = spare(&first, "third", &ben);
    settle(&[&third, &ben]);
    assert_eq!(third.files("/"), ["/home/ana/own=early", "/open=later"]);
}

#[test]
fn a_device_recovered_from_an_edge_that_missed_a_retirement_gets_the_new_key() {
    let [ana, behind, ahead] = team();
    let lost = spare(&ana, "lost", &ana);
    ana.put("own", "early").unwrap();
    settle(&[&ana, &lost, &behind, &ahead]);
    ana.retire(&lost);
    ana.put("later", "later").unwrap();
    ana.sync(&ahead);

    let new = spare(&ana, "new", &behind);
    new.meet(&ahead).unwrap();
    new.put("own", "later still").unwrap();
    assert_eq!(new.fork().files("."), ["/home/ana/later=later", "/home/ana/own=later still"]);
    lost.pull(&new, usize::MAX);
    assert_blind_to_later(&lost);
}

#[test]
fn a_stolen_device_cannot_escape_retirement_by_saying_that_the_other_is_out() {
    let stolen = Replica::found("ana");
    let spare = spare(&stolen, "spare", &stolen);
    spare.edit(|editor| editor.note_dismissal(stolen.identity.device(), None)).unwrap();
    assert_denied(spare.put("own", ""));
    spare.retire(&stolen);
    spare.put("own", "").unwrap();
}

#[test]
fn a_user_stays_whose_inviter_the_lost_device_had_made_an_admin() {
    let [lost, near, far] = team();
    let spare = spare(&lost, "spare", &near);
    lost.edit(|editor| editor.set_role(far.user(), Role::Admin)).unwrap();
    lost.sync(&far);
    let dee = far.invite("dee", Role::Member);
    dee.put("/notes", "by dee").unwrap();
    far.sync(&dee);
    spare.retire(&lost);
    spare.put("/later", "by spare").unwrap();
    spare.meet(&far).unwrap();
    spare.meet(&dee).unwrap();

    assert!(spare.member(&far).role == Role::Member && spare.member(&dee).unconfirmed);
    assert_eq!(dee.files("/"), ["/later=by spare", "/notes=by dee"]);
    assert_eq!(dee.fingerprint(), spare.fingerprint());
}

#[test]
fn a_removed_user_whom_the_lost_device_lets_back_gets_no_later_key_until_confirmed() {
    let [lost, near, removed] = team();
    near.put("d/f", "early").unwrap();
    near.share("d", &removed, Right::Read).unwrap();
    settle(&[&lost, &near, &removed]);
    lost.expel(&removed);
    lost.sync(&near);
    let spare = spare(&lost, "spare", &near);
    spare.retire(&lost);
    spare.sync(&near);
    removed.edit(|editor| editor.note_dismissal(near.identity.device(), None)).unwrap();
    let token = lost.token(Role::Member, 1);
    removed.edit(|editor| editor.join_again(&token)).unwrap();
    lost.meet(&removed).unwrap();
    settle(&[&spare, &near, &removed]);
    near.put("/open", "later").unwrap();
    near.put("d/f", "later too").unwrap();
    settle(&[&spare, &near, &removed]);

    assert!(spare.member(&removed).unconfirmed);
    assert_blind_to_later(&removed);
    spare.edit(|editor| editor.confirm_member(removed.user())).unwrap();
    settle(&[&spare, &near, &removed]);
    assert_eq!(removed.files("/"), ["/open=later", "/shared/ben/d/f=later too"]);
}

#[test]
fn a_word_for_a_user_from_before_their_removal_does_not_cover_their_return() {
    let [first, near, far] = team();
    let kept = spare(&first, "kept", &near);
    let dee = first.invite("dee", Role::Member);
    far.meet(&dee).unwrap();
    far.put("/seen", "early").unwrap();
    kept.retire(&first);
    settle(&[&kept, &far, &dee]);
    assert!(!kept.directory.roster().is_held_back(dee.user()));

    kept.expel(&dee);
    let stolen = spare(&kept, "stolen", &kept);
    kept.retire(&stolen);
    dee.edit(|editor| editor.note_dismissal(far.identity.device(), None)).unwrap();
    let token = stolen.token(Role::Member, 1);
    dee.edit(|editor| editor.join_again(&token)).unwrap();
    stolen.meet(&dee).unwrap();
    kept.sync(&dee);
    kept.put("/later", "later").unwrap();
    kept.sync(&dee);
    assert!(kept.member(&dee).unconfirmed);
    assert_blind_to_later(&dee);
}
