//! Teams whose devices are upgraded one at a time.

use packmule_bundle::{DeviceId, PackId};

use super::*;
use crate::{
    EntryId, Need,
    log::{Entry, Op},
};

impl Replica {
    /// A device that neither reports nor declares a level, like the first release.
    fn old(identity: Identity, phrase: Rc<Phrase>) -> Self {
        Self::open_at(scratch(), identity, phrase, Level::FIRST)
    }

    pub(super) fn invite_old(&self, name: &str, role: Role) -> Self {
        let token = self.edit(|editor| editor.invite(role, 1, None, &[])).unwrap();
        let phrase = Rc::new(Phrase::generate());
        let new = Self::old(Identity::join(&phrase, &token, name, name).unwrap(), phrase);
        self.meet(&new).unwrap();
        new
    }

    fn restart_at(self, supported: Level) -> Self {
        let Self { directory, identity, phrase, home, .. } = self;
        drop(directory);
        Self::open_at(home, identity, phrase, supported)
    }

    pub(super) fn upgrade(self) -> Self {
        self.restart_at(Level::NEWEST)
    }

    fn id(&self) -> DeviceId {
        self.identity.device()
    }

    /// The level, the devices that hold it back, and those that are behind it.
    fn levels(&self) -> (u8, Vec<DeviceId>, Vec<DeviceId>) {
        self.read(|view| {
            Ok((view.level().number(), view.holding_back_level()?, view.behind_level()?))
        })
        .unwrap()
    }

    /// The level that the fold sees for each entry.
    fn entry_levels(&self) -> BTreeMap<EntryId, Level> {
        let ids = self.entries().into_iter().map(|bytes| Entry::decode(&bytes).unwrap().id());
        ids.map(|id| (id, self.read(|view| Ok(view.entry(id)?.1.level)).unwrap())).collect()
    }

    fn latest_level(&self) -> Level {
        self.entry_levels()[&self.heads()[0]]
    }

    fn purge_a_file_on(&self, pack: PackId) {
        let content = Content::new(1, vec![(pack, 1)], Vec::new());
        self.edit(|editor| editor.write(&editor.view().root(When::Now), b"f", content, None))
            .unwrap();
        self.on("/f", |editor, item| editor.remove(item, true)).unwrap();
    }
}

/// An admin, a member and a carrier, all on the first release.
pub(super) fn old_team() -> [Replica; 3] {
    let phrase = Rc::new(Phrase::generate());
    let ana = Replica::old(Identity::found(&phrase, "ana", "ana").unwrap(), phrase);
    let (ben, mule) = (ana.invite_old("ben", Role::Member), ana.invite_old("mule", Role::Carrier));
    settle(&[&ana, &ben, &mule]);
    [ana, ben, mule]
}

#[test]
fn a_new_team_starts_at_the_newest_level() {
    assert_eq!(Replica::found("ana").levels(), (2, vec![], vec![]));
    assert!(team().iter().all(|replica| replica.levels() == (2, vec![], vec![])));
}

#[test]
fn the_level_rises_when_the_last_device_has_reported() {
    let [ana, ben, mule] = old_team();
    let (ana, ben) = (ana.upgrade(), ben.upgrade());
    for device in [&ben, &ana] {
        mule.sync(device);
    }
    assert_eq!(ana.levels(), (1, vec![mule.id()], vec![]));
    // The first release passes over unknown records, and over no other unknown operation.
    for bytes in mule.entries() {
        for (_, frame) in Entry::decode(&bytes).unwrap().frames() {
            assert!(frame[0] < 2 || Op::is_fact(frame));
        }
    }

    let mule = mule.upgrade();
    assert_eq!(mule.levels(), (2, vec![], vec![]));
    settle(&[&mule, &ana, &ben]);
    assert_eq!(ben.levels(), (2, vec![], vec![]));
}

#[test]
fn a_retired_device_does_not_hold_the_level_back() {
    let [ana, ben, mule] = old_team();
    let (ana, ben) = (ana.upgrade(), ben.upgrade());
    ana.sync(&ben);
    ana.edit(|editor| editor.retire_device(mule.id(), None)).unwrap();
    assert_eq!(ana.levels(), (2, vec![], vec![]));
}

#[test]
fn a_newcomer_does_not_raise_an_old_team() {
    let [ana, ..] = old_team();
    let (invited, recovered) = (ana.invitee("new", Role::Admin), ana.recovered("spare"));
    invited.put("/early", "1").unwrap();
    for new in [invited, recovered] {
        ana.meet(&new).unwrap();
        let (level, waits_for, _) = new.levels();
        assert_eq!((level, waits_for.len()), (1, 3));
    }
}

#[test]
fn only_an_admin_forces_the_rise() {
    let [ana, ben, mule] = old_team();
    let (ana, ben) = (ana.upgrade(), ben.upgrade());
    assert_denied(ben.edit(|editor| editor.raise_level()));
    ana.edit(|editor| editor.raise_level()).unwrap();
    ana.sync(&ben);
    assert_eq!(ben.levels(), (2, vec![], vec![mule.id()]));
    let heads = ben.heads();
    ben.edit(|editor| editor.raise_level()).unwrap();
    assert_eq!(ben.heads(), heads);
}

#[test]
fn an_entry_has_the_level_that_it_had_seen_on_every_replica() {
    let [ana, ben, mule] = old_team();
    let (ana, ben) = (ana.upgrade(), ben.upgrade());
    ana.edit(|editor| editor.raise_level()).unwrap();
    ana.put("/after", "1").unwrap();
    // Folded after the rise, but written without having seen it.
    (0..5).for_each(|_| _ = ben.put("/apart", "2").unwrap());
    let apart = ben.heads()[0];
    assert_eq!((ana.latest_level(), ben.latest_level()), (Level::NEWEST, Level::FIRST));

    settle(&[&ben, &ana, &mule]);
    ben.put("/later", "3").unwrap();
    assert_eq!(ben.latest_level(), Level::NEWEST);
    // Retiring the device that raised the level, with a retirement that had not seen the rise.
    let spare = ana.recovered("spare");
    let first = ana
        .entries()
        .into_iter()
        .take_while(|bytes| Entry::decode(bytes).unwrap().declared_level().is_none());
    spare.directory.ingest(&first.collect::<Vec<_>>(), false).unwrap();
    spare.edit(|editor| editor.retire_device(ana.id(), Some(&ana.phrase))).unwrap();
    assert_eq!(spare.latest_level(), Level::FIRST);
    let before = ben.entry_levels();
    settle(&[&ben, &spare, &mule]);

    let levels = ben.entry_levels();
    assert_eq!(levels[&apart], Level::FIRST);
    assert!(before.iter().all(|(id, level)| levels[id] == *level));
    let rebuilt = ben.fork();
    assert!([&spare, &mule, &rebuilt].iter().all(|other| other.entry_levels() == levels));
    assert_eq!(spare.levels().0, 2);
}

#[test]
fn a_device_declares_the_level_before_its_first_change_at_it() {
    let [ana, ben, _] = old_team();
    let (ana, ben) = (ana.upgrade(), ben.upgrade());
    ana.edit(|editor| editor.raise_level()).unwrap();
    // The contact is cut before its last batch.
    ben.directory.ingest(&ana.entries(), true).unwrap();
    ben.put("/f", "1").unwrap();
    assert_eq!(ben.read(|view| view.declared_by(ben.id())).unwrap(), Level::NEWEST);
}

#[test]
fn nothing_is_reclaimed_on_the_word_of_a_writer_that_is_behind() {
    let (ana, pack) = (Replica::found("ana"), PackId::from_bytes([1; 32]));
    let (ben, keeper) = (ana.invite_old("ben", Role::Member), ana.invite_old("k", Role::Keeper));
    ana.purge_a_file_on(pack);
    settle(&[&ana, &ben, &keeper]);
    ben.put("/seen", "1").unwrap();
    ana.sync(&ben);
    let state = || ana.read(|view| Ok((view.need(pack)?, view.holding_up_reclaim()?))).unwrap();
    assert_eq!(state(), (Need::Released, vec![ben.id()]));

    let ben = ben.upgrade();
    ana.sync(&ben);
    assert_eq!(state(), (Need::Reclaimable, vec![]));
    assert_eq!(ana.levels(), (2, vec![], vec![keeper.id()]));
}

#[test]
fn a_device_that_went_back_to_the_first_release_after_reporting_is_behind() {
    let [ana, ben, mule] = old_team();
    let (ana, ben, mule) = (ana.upgrade(), ben.upgrade().restart_at(Level::FIRST), mule.upgrade());
    settle(&[&ana, &ben, &mule]);
    ben.put("/f", "1").unwrap();
    ana.sync(&ben);
    assert_eq!(ana.levels(), (2, vec![], vec![ben.id()]));
}

#[test]
fn nothing_is_reclaimed_while_a_writer_works_at_a_later_level() {
    let ([ana, ben, cy], pack) = (team(), PackId::from_bytes([1; 32]));
    ana.purge_a_file_on(pack);
    settle(&[&ana, &ben, &cy]);
    let later = ben.edit(|editor| Ok(editor.forge(ben.heads(), |_| vec![Op::Level(Level(3))])));
    ana.directory.ingest(&[later.unwrap()], false).unwrap();
    let state = || ana.read(|view| Ok((view.need(pack)?, view.newer_writers()?))).unwrap();
    assert_eq!(state(), (Need::Released, vec![ben.id()]));
    assert_eq!(ana.levels(), (2, vec![], vec![]));

    ana.edit(|editor| editor.retire_device(ben.id(), None)).unwrap();
    ana.sync(&cy);
    assert_eq!(state(), (Need::Reclaimable, vec![]));
}

#[test]
fn at_the_first_level_a_device_that_lacks_its_users_key_reads_its_own_writes() {
    let [lost, ben, mule] = old_team();
    let second = lost.recovered("second");
    second.meet(&mule).unwrap();
    second.retire(&lost);
    second.put("later", "by second").unwrap();
    second.sync(&ben);

    let third = lost.recovered("third");
    third.meet(&mule).unwrap();
    third.meet(&ben).unwrap();
    third.put("own", "by third").unwrap();
    assert_eq!(third.fork().files("."), ["/home/ana/own=by third"]);
    let unopened = third.read(|view| view.unopened_on_way_to(b"later", When::Now)).unwrap();
    assert!(unopened.is_some() && third.read(|view| Ok(view.lacks_user_key())).unwrap());

    third.meet(&second).unwrap();
    assert_eq!(third.files("."), ["/home/ana/later=by second", "/home/ana/own=by third"]);
    assert_eq!(second.files("."), third.files("."));
}

#[test]
fn a_right_that_a_first_level_share_copied_ends_with_that_of_the_folder() {
    let narrowings: [fn(&Replica) -> Result<()>; 2] =
        [|on| on.setfacl("top", "OWNER"), |on| on.mv("top/sub", ".", "sub")];
    for (narrow, is_upgraded) in narrowings.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let [ana, ben, mule] = old_team();
        let cy = ana.invite_old("cy", Role::Member);
        for name in ["sub/copied", "sub/raised", "sub/own", "sub/named"] {
            ana.put(&format!("top/{name}"), "1").unwrap();
        }
        ana.share("top/sub/named", &ben, Right::Read).unwrap();
        ana.share("top", &ben, Right::Read).unwrap();
        ana.setfacl("top/sub/own", "ben").unwrap();
        ana.share("top/sub", &cy, Right::Read).unwrap();
        ana.share("top/sub/copied", &cy, Right::Write).unwrap();
        ana.share("top/sub/raised", &ben, Right::Write).unwrap();
        let all = [ana, ben, cy, mule].map(|it| if is_upgraded { it.upgrade() } else { it });
        let [ana, ben, cy, _] = &all;
        settle(&all.each_ref());
        assert_eq!(ben.files("/shared").len(), 4);

        narrow(ana).unwrap();
        settle(&all.each_ref());
        let kept = ["named", "own", "raised"].map(|name| format!("/shared/ana/{name}=1"));
        assert_eq!(ben.files("/shared"), kept);
        assert!(cy.files("/shared").contains(&"/shared/ana/sub/copied=1".into()));
    }
}

#[test]
fn a_guest_is_not_among_those_whose_rights_a_first_level_share_copied() {
    let [ana, ben, mule] = old_team();
    ana.put("top/f", "1").unwrap();
    ana.setfacl("top", "WORLD").unwrap();
    ana.share("top/f", &ben, Right::Write).unwrap();
    let all = [ana, ben, mule].map(Replica::upgrade);
    settle(&all.each_ref());
    let (ana, guest) = (&all[0], all[0].invite("guest", Role::Guest));
    ana.share("top/f", &guest, Right::Read).unwrap();
    ana.setfacl("top", "OWNER").unwrap();
    ana.sync(&guest);
    assert_eq!(guest.files("/shared"), ["/shared/ana/f=1"]);
}

#[test]
fn roles_and_revocations_wait_for_the_second_level() {
    let [ana, ben, _] = old_team();
    let ana = ana.upgrade();
    let promote = || ana.edit(|editor| editor.set_role(ben.user(), Role::Admin));
    assert!(matches!(promote(), Err(Error::NotYet(_))));
    assert!(matches!(ana.edit(|editor| editor.revoke_invitation("a")), Err(Error::NotYet(_))));
    ana.edit(|editor| editor.raise_level()).unwrap();
    promote().unwrap();
}

#[test]
fn a_user_whom_a_first_level_retirement_took_out_joins_again_with_their_files() {
    let [lost, near, far] = old_team();
    let dee = lost.invitee("dee", Role::Member);
    far.meet(&dee).unwrap();
    dee.put("diary", "kept").unwrap();
    let spare = lost.recovered("spare");
    spare.meet(&near).unwrap();
    spare.retire(&lost);
    settle(&[&far, &spare, &dee]);
    assert!(spare.member(&dee).removed);

    let token = spare.token(Role::Member, 1);
    dee.edit(|editor| editor.join_again(&token)).unwrap();
    spare.meet(&dee).unwrap();
    assert!(!spare.member(&dee).removed);
    assert_eq!(dee.files("."), ["/home/dee/diary=kept"]);
}

/// A first-level team whose two writers know `/old/sub/f` in two versions, `/old/gone` and
/// `/archive`. Those for whom `upgraded` is true run this release.
fn with_old_files(upgraded: [bool; 2]) -> [Replica; 2] {
    let [ana, ben, _] = old_team();
    let [ana, ben] = [(ana, upgraded[0]), (ben, upgraded[1])]
        .map(|(replica, is_upgraded)| if is_upgraded { replica.upgrade() } else { replica });
    for (path, text) in [("/old/sub/f", "1"), ("/old/sub/f", "2"), ("/old/gone", "x")] {
        ana.put(path, text).unwrap();
    }
    ana.edit(|editor| editor.make_folders(b"/archive")).unwrap();
    ana.sync(&ben);
    [ana, ben]
}

#[test]
fn at_the_first_level_an_upgraded_device_undeletes_what_was_moved_meanwhile() {
    let moves = [("/old/sub/f", "f", "/archive/f"), ("/old/sub", "sub", "/archive/sub/f")];
    for upgraded in [[true, true], [true, false], [false, true]] {
        for ((from, name, path), purges) in moves
            .into_iter()
            .flat_map(|it| [(it, &[true][..]), (it, &[false]), (it, &[false, true])])
        {
            in_either_order(|order| {
                let [ana, ben] = with_old_files(upgraded);
                order(&ana, &ben);
                for &purge in purges {
                    if purge { ana.purge("/old") } else { ana.rm("/old") }.unwrap();
                }
                ben.mv(from, "/archive", name).unwrap();
                ana.sync(&ben);
                assert_eq!(ana.latest_level(), Level::FIRST);
                assert_eq!(ana.fingerprint(), ben.fingerprint());
                assert_eq!(ana.files("/"), [format!("{path}=2")]);
                assert_eq!(ana.texts(path), ["2", "1"]);
                assert_eq!(ana.kept(), [format!("/archive/{name}")]);

                // Someone who has seen all that can remove it for good.
                ana.purge("/archive").unwrap();
                ana.sync(&ben);
                let left = Vec::from_iter(ben.files_when("/", When::WithDeleted).into_keys());
                assert_eq!(left, Vec::from_iter((!purges.contains(&true)).then_some("/old/gone")));
            });
        }
    }
}

#[test]
fn an_upgrade_brings_back_nothing_that_was_purged_before_it() {
    let [ana, ben] = with_old_files([false, false]);
    ana.purge("/old").unwrap();
    ben.mv("/old/sub/f", "/archive", "f").unwrap();
    ana.sync(&ben);
    assert!(ana.files("/").is_empty());
    let (ana, ben) = (ana.upgrade(), ben.upgrade());
    ana.sync(&ben);
    assert!(ben.files("/").is_empty());
}
