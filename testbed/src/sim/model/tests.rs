//! The model on made-up listings: it must object to a wrong outcome, and to nothing less.

use super::{keeping::Found, *};

const ANA: Slot = 0;
const BEN: Slot = 1;
const FIRST: Content = Content(100);

fn model() -> Model {
    let mut model = Model::default();
    for (slot, name) in [(ANA, "ana"), (BEN, "ben"), (2, "cai")] {
        model.add_user(slot, name, false);
        model.add_device(slot, slot);
    }
    model
}

/// A listing with [`FIRST`] at `path`.
fn listing(path: &str, readers: Audience) -> Screen {
    let access = Some(Access { readers, is_inherited: true });
    let (content, versions) = (Some(FIRST), vec![FIRST]);
    let row = Row { path: path.into(), content, versions, access, ..Row::default() };
    Screen { rows: vec![row], ..Screen::default() }
}

fn open(path: &str) -> Screen {
    listing(path, Audience::EVERYONE)
}

fn run(model: &mut Model, device: Slot, path: &str, action: Action, screens: [&Screen; 2]) {
    let named_readers = matches!(action, Action::Share).then_some(Audience::only(BEN));
    let (before, after) = (screens[0], Some(screens[1]));
    let is_acknowledged = true;
    model.record(&Command { device, path, action, named_readers, is_acknowledged, before, after });
}

fn after_put(listed: &Screen) -> Model {
    let (mut model, path) = (model(), &listed.rows[0].path);
    let put = Action::Put(vec![(path.clone(), FIRST)]);
    run(&mut model, ANA, path, put, [&Screen::default(), listed]);
    model
}

fn kinds(model: &Model) -> Vec<&str> {
    model.violations().iter().map(|violation| &*violation.kind).collect()
}

fn end(mut model: Model, found: Option<Found>) -> Model {
    let found = found.map(|found| (FIRST, found)).into_iter().collect();
    model.judge(&Ending { users: [ANA, BEN, 2].into(), found, is_complete: true });
    model
}

#[test]
fn a_write_may_go_only_with_more_losses_than_it_was_promised_to_survive() {
    let verdict = |is_safe: bool, losers: &[Slot]| {
        let mut model = after_put(&open("/a"));
        is_safe.then(|| model.record_safe(FIRST));
        losers.iter().for_each(|loser| model.record_loss(*loser, LossCause::OldCopy));
        kinds(&end(model, None)).concat()
    };
    assert_eq!(verdict(false, &[]), "version-is-lost");
    assert_eq!(verdict(false, &[BEN]), "version-is-lost");
    assert_eq!(verdict(false, &[ANA]), "");
    assert_eq!(verdict(true, &[ANA, ANA]), "safe-version-is-lost");
    assert_eq!(verdict(true, &[ANA, BEN]), "");
}

#[test]
fn a_purged_version_that_a_restored_home_brings_back_is_owed_only_while_it_is_in_the_trash() {
    let verdict = |purge: bool, days: u64| {
        let mut model = after_put(&open("/a"));
        let remove = Action::Rm { recursive: false, purge };
        run(&mut model, ANA, "/a", remove, [&open("/a"), &Screen::default()]);
        model.set_time(Duration::from_secs(days * 86_400));
        model.record_loss(BEN, LossCause::OldCopy);
        let trouble = Some("no fragments".into());
        kinds(&end(model, Some(Found { trouble, ..Found::default() }))).concat()
    };
    assert_eq!(verdict(true, 29), "unreadable-after-restored-home");
    assert_eq!(verdict(false, 30), "unreadable-after-restored-home");
    assert_eq!(verdict(true, 30), "");
}

#[test]
fn a_listed_version_must_be_readable_and_stay_current() {
    let verdict = |found| kinds(&end(after_put(&open("/a")), Some(found))).concat();
    assert_eq!(verdict(Found { is_live: true, ..Found::default() }), "");
    assert_eq!(verdict(Found::default()), "version-replaced-unseen");
    let trouble = Some("no fragments".into());
    assert_eq!(verdict(Found { trouble, ..Found::default() }), "version-is-unreadable");
}

#[test]
fn a_purge_takes_a_moved_file_only_if_it_saw_the_move() {
    let verdict = |purged_at: &str| {
        let mut model = after_put(&open("/a"));
        run(&mut model, BEN, "/a", Action::Mv { to: "/b".into() }, [&open("/a"), &open("/b")]);
        let purge = Action::Rm { recursive: false, purge: true };
        run(&mut model, ANA, purged_at, purge, [&open(purged_at), &Screen::default()]);
        kinds(&end(model, None)).concat()
    };
    assert_eq!(verdict("/b"), "");
    assert_eq!(verdict("/a"), "purge-beats-concurrent-move");
}

#[test]
fn a_further_reader_needs_a_grant_to_them() {
    let (private, both) = (Audience::only(ANA), Audience::only(ANA).with(Audience::only(BEN)));
    let (private, shared) = (listing("/a", private), listing("/a", both));
    let verdict = |is_shared: bool, reader| {
        let mut model = after_put(&private);
        is_shared.then(|| run(&mut model, ANA, "/a", Action::Share, [&private, &shared]));
        model.see(reader, &shared);
        kinds(&model).concat()
    };
    assert_eq!(verdict(true, BEN), "");
    assert_eq!(verdict(false, BEN), "merge-widens-access");
    assert_eq!(verdict(true, 2), "merge-widens-access");
}

#[test]
fn a_conflict_suffix_is_cut_from_any_name_of_a_path() {
    assert_eq!(without_suffixes("/a.conflict-1f/b.conflict-2e.txt"), "/a.conflict/b.conflict.txt");
    assert_eq!(without_suffixes("/a/b.conflict-2e"), "/a/b.conflict");
}
