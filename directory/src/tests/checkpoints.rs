//! Checkpoints: what they drop, who gets them, and what comes late.

use packmule_bundle::{Hash, PackId};

use super::*;
use crate::{
    Layout, Need, Receipt, Record,
    checkpoint::{
        Step,
        piece::{Header, Piece},
        write::{Covered, Kept},
    },
    log::Op,
};

impl Replica {
    pub(super) fn tend(&self) {
        self.directory.tend_checkpoints(Some(300)).unwrap();
    }

    fn base(&self) -> Option<crate::CheckpointId> {
        self.read(|view| Ok(view.checkpoint())).unwrap()
    }

    fn log_len(&self) -> u64 {
        fs::metadata(self.home.path().join("log")).unwrap().len()
    }

    /// Leaves a few kilobytes dead.
    fn litter(&self) {
        (0..20).for_each(|at| _ = self.put(&format!("litter/{at}"), "litter").unwrap());
        self.purge("litter").unwrap();
    }
}

/// Lets each do its part until nobody has more to say.
pub(super) fn tend_all(replicas: &[&Replica]) {
    for _ in 0..30 {
        settle(replicas);
        let before = replicas[0].heads();
        replicas.iter().for_each(|replica| replica.tend());
        if replicas.iter().all(|replica| replica.heads() == before) {
            return;
        }
    }
    panic!("the replicas keep making checkpoints");
}

fn checkpoint(replicas: &[&Replica]) {
    let before = replicas[0].base();
    replicas[0].litter();
    tend_all(replicas);
    assert_ne!(replicas[0].base(), before);
    assert!(replicas.iter().all(|replica| replica.base() == replicas[0].base()));
}

#[test]
fn what_was_purged_leaves_the_log_and_the_rest_stays() {
    let [ana, ben, cy] = team();
    ana.put("/field/kept", "old").unwrap();
    ana.put("/field/kept", "new").unwrap();
    ana.put("/gone/moved out", "moved").unwrap();
    ana.mv("/gone/moved out", "/field", "moved").unwrap();
    ana.put("/field/deleted", "deleted").unwrap();
    ana.rm("/field/deleted").unwrap();
    settle(&[&ana, &ben, &cy]);
    let (before, files) = (ben.log_len(), ben.files_when("/field", When::WithDeleted));
    let secret = ana.put("/gone/secret", "secret").unwrap();
    let secret = ana.read(|view| view.version(&secret)).unwrap().unwrap().sealed.secret;
    (0..300).for_each(|at| _ = ana.put(&format!("/gone/{at}"), "text").unwrap());
    ana.purge("/gone").unwrap();
    tend_all(&[&ana, &ben, &cy]);

    let newcomer = ben.recovered("phone");
    ben.meet(&newcomer).unwrap();
    for replica in [&ben, &cy, &ben.fork(), &newcomer] {
        let log = fs::read(replica.home.path().join("log")).unwrap();
        assert!(log.len() as u64 <= before + 10_000, "{} bytes, from {before}", log.len());
        assert!(!log.windows(secret.len()).any(|bytes| bytes == secret));
        assert_eq!(replica.files_when("/field", When::WithDeleted), files);
        let kept =
            replica.on("/field/kept", |editor, item| Ok(editor.view().versions(item)?.count()));
        assert_eq!(kept.unwrap(), 2);
        replica.directory.verify().unwrap();
    }
    assert_eq!(newcomer.fingerprint(), ben.fingerprint());
    assert_eq!(fs::read(ben.home.path().join("identity")).unwrap()[0], 2);
}

#[test]
fn the_path_of_a_purged_private_file_does_not_turn_open() {
    let [ana, ben, cy] = team();
    let pair = ana.read(|view| Grants::parse("ben:rw", view.roster())).unwrap();
    let content = Content::new(0, Vec::new(), b"secret".into());
    ana.on("/", |editor, root| editor.write(root, b"pay", content, Some(&pair))).unwrap();
    ana.purge("/pay").unwrap();
    checkpoint(&[&ana, &ben, &cy]);
    assert_denied(ben.read(|view| view.check_destination(&view.destination(b"/pay")?)));
}

#[test]
fn a_device_that_is_away_is_waited_for_and_loses_nothing() {
    let [ana, ben, cy] = team();
    ana.put("/plan", "first").unwrap();
    settle(&[&ana, &ben, &cy]);
    cy.put("/plan", "edited far away").unwrap();
    ana.purge("/plan").unwrap();
    ana.litter();
    tend_all(&[&ana, &ben]);
    assert_eq!(ana.base(), None);
    assert_eq!(ana.read(|view| view.holding_up_checkpoint()).unwrap(), [cy.identity.device()]);

    tend_all(&[&ana, &ben, &cy]);
    assert!(ben.base().is_some());
    assert_eq!(ben.get("/plan").unwrap(), "edited far away");
    assert_eq!(
        ben.on("/plan", |editor, item| Ok(editor.view().versions(item)?.count())).unwrap(),
        2
    );
}

#[test]
fn a_restored_home_keeps_its_work_and_brings_nothing_purged_back() {
    let [ana, ben, cy] = team();
    for path in ["/kept", "/folder/edited", "/folder/untouched"] {
        ana.put(path, "first").unwrap();
    }
    settle(&[&ana, &ben, &cy]);
    let restored = ben.fork();
    ana.purge("/folder").unwrap();
    checkpoint(&[&ana, &ben, &cy]);
    checkpoint(&[&ana, &ben, &cy]);

    restored.put("/kept", "second").unwrap();
    restored.put("/folder/edited", "late").unwrap();
    restored.put("/folder/new/file", "later").unwrap();
    cy.pull(&restored, usize::MAX);
    tend_all(&[&ana, &restored, &cy]);
    for replica in [&ana, &restored, &cy] {
        assert_eq!(replica.get("/kept").unwrap(), "second");
        assert_eq!(replica.files("/folder"), ["/folder/edited=late", "/folder/new/file=later"]);
        assert_eq!(replica.fingerprint(), ana.fingerprint());
    }
}

#[test]
fn a_late_move_into_a_dropped_private_folder_opens_no_later_write() {
    let [ana, ben, cy] = team();
    ben.put("/draft", "open").unwrap();
    ben.put("private/other", "").unwrap();
    settle(&[&ana, &ben, &cy]);
    let restored = ben.fork();
    ben.purge("private").unwrap();
    checkpoint(&[&ana, &ben, &cy]);

    restored.mv("/draft", "private", "draft").unwrap();
    restored.put("private/draft", "secret").unwrap();
    tend_all(&[&ana, &restored, &cy]);
    assert!(!cy.files("/").concat().contains("secret"));
    assert!(restored.files("/").concat().contains("secret"));
}

#[test]
fn a_checkpoint_arrives_over_short_contacts_and_restarts() {
    let [ana, ben, cy] = team();
    let text = "x".repeat(5000);
    (0..60).for_each(|at| _ = ana.put(&format!("/big/{at}"), &text).unwrap());
    checkpoint(&[&ana, &ben, &cy]);
    let mut phone = ben.recovered("phone");
    for contact in 0.. {
        assert!(contact < 12);
        phone.pull([&ana, &ben, &cy][contact % 3], 1);
        if phone.base().is_some() {
            assert!(contact > 4);
            break;
        }
        let Replica { directory, identity, phrase, home, .. } = phone;
        drop(directory);
        phone = Replica::open(home, identity, phrase);
    }
    phone.sync(&ben);
    assert_eq!(phone.files("/big").len(), 60);
}

#[test]
fn a_damaged_checkpoint_is_fetched_again_and_unshared_work_survives() {
    let [ana, ben, cy] = team();
    ana.put("/kept", "first").unwrap();
    checkpoint(&[&ana, &ben, &cy]);
    ben.put("/unshared", "mine").unwrap();
    let (path, end) = (ben.home.path().join("log"), ben.read(|view| Ok(view.base().unwrap().end)));
    let mut log = fs::read(&path).unwrap();
    log[end.unwrap() as usize - 9] ^= 1;
    fs::write(&path, log).unwrap();
    assert!(matches!(ben.directory.verify(), Err(Error::Damaged(_))));

    let rebuilt = ben.fork();
    settle(&[&ana, &rebuilt]);
    assert_eq!(ana.get("/unshared").unwrap(), "mine");
    assert_eq!(rebuilt.get("/kept").unwrap(), "first");
}

#[test]
fn of_two_checkpoints_made_apart_one_wins_and_no_file_is_lost() {
    let ana = Replica::found("ana");
    let alone = ana.fork();
    let ben = ana.invite("ben", Role::Member);
    ben.put("/team", "ours").unwrap();
    checkpoint(&[&ana, &ben]);
    alone.put("/apart/file", "alone").unwrap();
    checkpoint(&[&alone]);

    alone.pull(&ben, usize::MAX);
    tend_all(&[&ben, &alone]);
    for replica in [&ben, &alone] {
        assert_eq!(replica.get("/team").unwrap(), "ours");
        assert_eq!(replica.get("/apart/file").unwrap(), "alone");
    }
}

#[test]
fn a_pack_is_forgotten_only_once_its_holders_have_let_it_go() {
    let [ana, ben, cy] = team();
    let (pack, holder) = (PackId::new(Hash::of(b"pack"), 100), ben.identity.device());
    let layout = Layout::new(pack, 1, vec![(holder, Hash::of(b"pack"))], Vec::new());
    let fragment = layout.assignments().next().unwrap().0;
    let written = ana.edit(|editor| {
        editor.record(Record::Layout(layout))?;
        let content = Content::new(100, vec![(pack, 100)], vec![0; 5000]);
        editor.write(&editor.view().root(When::Now), b"file", content, None)
    });
    written.unwrap();
    settle(&[&ana, &ben, &cy]);
    let sign = |receipt| ben.edit(|editor| editor.record(Record::Receipt(fragment, receipt)));
    sign(Receipt::Held).unwrap();
    let restored = ben.fork();
    ana.purge("/file").unwrap();
    let state = |replica: &Replica| {
        replica.read(|view| Ok((view.need(pack)?, view.whereabouts(pack)?.layouts.len()))).unwrap()
    };
    checkpoint(&[&ana, &ben, &cy]);
    assert_eq!(state(&ben.fork()), (Need::Reclaimable, 1));

    // That alone makes enough dead, and adds next to nothing to the log.
    ana.directory.tend_checkpoints(Some(4000)).unwrap();
    sign(Receipt::Dropped).unwrap();
    ana.pull(&ben, usize::MAX);
    ana.directory.tend_checkpoints(Some(4000)).unwrap();
    assert_eq!(ana.read(|view| view.holding_up_checkpoint()).unwrap().len(), 2);
    tend_all(&[&ana, &ben, &cy]);
    assert_eq!(state(&ben.fork()), (Need::Unclaimed, 0));
    let editing = restored.fork();
    restored.sync(&ana);
    assert_eq!(state(&restored), (Need::Reclaimable, 0));

    // A version that builds on it has to wait for holders, as with any old pack.
    let content = Content::new(100, vec![(pack, 100)], Vec::new());
    editing.on("/file", |editor, item| editor.update(item, content)).unwrap();
    editing.sync(&ana);
    assert_eq!(state(&editing), (Need::Used(100), 1));
    let own = editing.read(|view| Ok(view.own_reuses(&view.whereabouts(pack)?)));
    assert!(!own.unwrap().is_empty());
}

/// The pieces of a checkpoint that keeps only the team, with the entries that propose and commit it.
fn forged_by(forger: &Replica) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
    let mut payloads = Vec::new();
    let proposal = forger.read(|view| {
        let covered = Covered::by(view, &view.heads())?.unwrap();
        let tips = covered.tips(view)?;
        let kept = covered.present.iter().filter(|(position, id)| {
            tips.contains(position) || view.entry(**id).unwrap().0.needs_signature()
        });
        let kept = Kept::write(kept.map(|(position, _)| Kept::new(*position, &[])));
        covered.write(view, &kept, |payload| {
            payloads.push(payload.to_vec());
            Ok(())
        })
    });
    let proposal = proposal.unwrap().unwrap();
    let of = proposal.id();
    let steps = [Step::Propose(Box::new(proposal.clone())), Step::Agree(of), Step::Commit(of)].map(
        |step| {
            let heads = forger.heads();
            let entry =
                forger.edit(|editor| Ok(editor.forge(heads, |_| vec![Op::Checkpoint(step)])));
            let entry = entry.unwrap();
            forger.directory.ingest(std::slice::from_ref(&entry), false).unwrap();
            entry
        },
    );
    payloads.insert(
        0,
        Header { proposal, proof: steps[1..].iter().map(|it| it.clone().into()).collect() }
            .encode(),
    );
    let pieces = (0..).zip(&payloads).map(|(number, payload)| Piece { of, number, payload });
    (pieces.map(|piece| piece.encode().unwrap()).collect(), steps.into())
}

#[test]
fn no_admin_can_drop_a_live_file_from_any_device() {
    let [ana, ben, cy] = team();
    ben.put("diary", "mine").unwrap();
    settle(&[&ana, &ben, &cy]);
    // Ben has the whole cut, and the others lack its last entry.
    ana.put("unsent", "").unwrap();
    let behind = ben.fork();
    ben.pull(&ana, usize::MAX);
    let (pieces, steps) = forged_by(&ana);
    ben.directory.ingest(&[steps, pieces.clone()].concat(), false).unwrap();
    ben.tend();
    for other in [&behind, &ben.recovered("phone")] {
        assert!(other.directory.ingest(&pieces, false).is_err() && other.base().is_none());
    }
    for replica in [&ben, &behind] {
        assert_eq!((replica.base(), replica.get("diary").unwrap()), (None, "mine".into()));
    }
}

#[test]
fn a_user_who_joined_behind_the_checkpoint_recovers_from_their_phrase() {
    let [ana, ben, cy] = team();
    checkpoint(&[&ana, &ben, &cy]);
    let dee = ana.invite("dee", Role::Member);
    dee.put("diary", "mine").unwrap();
    dee.sync(&ana);
    let phone = dee.recovered("phone");
    ana.meet(&phone).unwrap();
    assert_eq!(phone.get("diary").unwrap(), "mine");
}

#[test]
fn retiring_the_device_that_is_waited_for_gives_a_checkpoint_that_newcomers_take() {
    let [ana, ben, cy] = team();
    ana.litter();
    tend_all(&[&ana, &ben]);
    ana.edit(|editor| editor.retire_device(cy.identity.device(), None)).unwrap();
    tend_all(&[&ana, &ben]);
    assert!(ana.base().is_some());
    assert_eq!(ana.invite("dee", Role::Member).base(), ana.base());
}

#[test]
fn a_home_that_is_restored_after_it_agreed_takes_that_back_before_its_work_is_shared() {
    let [ana, ben, cy] = team();
    ana.put("/plan", "first").unwrap();
    settle(&[&ana, &ben, &cy]);
    let restored = ben.fork();
    ana.purge("/plan").unwrap();
    ana.litter();
    tend_all(&[&ana, &ben]);

    restored.put("/plan", "late").unwrap();
    settle(&[&ana, &restored]);
    let is_shared = || restored.read(|view| Ok(view.unshared(&view.heads())?.is_empty())).unwrap();
    assert!(!is_shared());
    tend_all(&[&ana, &restored]);
    assert!(is_shared());
    tend_all(&[&ana, &restored, &cy]);
    assert!(cy.base().is_some());
    assert_eq!(cy.files("/plan"), ["/plan=late"]);
}

#[test]
fn what_is_written_again_does_not_reach_a_reader_who_was_shut_out_meanwhile() {
    let [ana, ben, cy] = team();
    ana.put("/project/old/file", "first").unwrap();
    ana.setfacl("/project", "ben:rw").unwrap();
    settle(&[&ana, &ben, &cy]);
    let restored = ana.fork();
    ana.purge("/project/old").unwrap();
    ana.setfacl("/project", "cy:rw").unwrap();
    checkpoint(&[&ana, &ben, &cy]);

    restored.put("/project/old/new", "late").unwrap();
    tend_all(&[&restored, &ben, &cy]);
    assert_eq!(restored.get("/project/old/new").unwrap(), "late");
    assert!(![&ben, &cy].iter().any(|other| other.files("/").concat().contains("late")));
}

#[test]
fn a_team_at_the_first_level_makes_none() {
    let phrase = Rc::new(Phrase::generate());
    let identity = Identity::found(&phrase, "ana", "ana").unwrap();
    let ana = Replica::open_at(scratch(), identity, phrase, Level::FIRST);
    ana.litter();
    ana.tend();
    assert_eq!(ana.base(), None);
}
