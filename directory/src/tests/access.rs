//! Access holds against changed clients, and against the keys that a removed user really has.

use super::*;
use crate::{
    NodeId,
    keys::{KeyRef, Purpose, Recipient, Wrap},
    log::Op,
    team::TeamOp,
    tree::TreeOp,
};

/// Every name and version in the log that the replica's keys open, whatever the ACLs say.
pub(super) fn opened_by(replica: &Replica) -> Vec<String> {
    let opened = replica.read(|view| {
        let mut opened = Vec::new();
        for row in view.rows.scan(&NODES, &())? {
            let (id, node) = row?;
            let Some(link) = node.link else { continue };
            opened.extend(view.unseal(KeyRef(id, link.key), Purpose::Name(id), &link.sealed)?);
        }
        for row in view.rows.scan(&VERSIONS, &())? {
            let ((id, _), row) = row?;
            opened.extend(view.unseal(
                KeyRef(id, row.sealed.key),
                Purpose::Version(id),
                &row.sealed.secret,
            )?);
        }
        Ok(opened)
    });
    opened.unwrap().into_iter().map(|bytes| String::from_utf8(bytes).unwrap()).collect()
}

#[track_caller]
pub(super) fn assert_blind_to_later(replica: &Replica) {
    let opened = opened_by(replica);
    assert!(
        opened.iter().any(|text| text == "early")
            && opened.iter().all(|text| !text.contains("later")),
        "{opened:?}"
    );
}

fn node(replica: &Replica, path: &str) -> NodeId {
    replica.read(|view| view.resolve(path.as_bytes(), When::Now)).unwrap().nodes()[0]
}

#[test]
fn homes_are_private_and_a_share_shows_under_its_owner() {
    let [ana, ben, cy] = team();
    let mule = ana.invite("mule", Role::Carrier);
    ana.put("clinic/list", "names").unwrap();
    ana.put("/open", "to members").unwrap();
    ana.setfacl("clinic", "ben").unwrap();
    settle(&[&ana, &ben, &cy, &mule]);

    assert_eq!(ben.files("/"), ["/open=to members", "/shared/ana/clinic/list=names"]);
    assert_denied(ben.put("/shared/ana/clinic/list", "changed"));
    assert_denied(ben.setfacl("/shared/ana/clinic", "WORLD"));
    assert_denied(cy.get("/home/ana/clinic/list"));
    assert_denied(cy.rm("/open"));
    assert_denied(mule.get("/open"));
    assert_eq!(opened_by(&cy), ["open", "to members"]);
    assert!(opened_by(&mule).is_empty());
}

#[test]
fn later_data_does_not_open_with_a_revoked_users_keys() {
    let [ana, ben, cy] = team();
    ["d/deep/file", "d/renamed", "d/taken/file"]
        .iter()
        .for_each(|path| _ = ana.put(path, "early").unwrap());
    ana.setfacl("d", "ben:rw,cy:rw").unwrap();
    settle(&[&ana, &ben, &cy]);
    ana.mv("d/taken", ".", "later-private").unwrap();
    ana.put("later-private/file", "later").unwrap();
    ana.setfacl("d", "cy:rw").unwrap();
    ana.mv("d/renamed", "d", "later-name").unwrap();
    ana.sync(&cy);
    cy.put("/shared/ana/d/deep/file", "later").unwrap();
    cy.put("/shared/ana/d/deep/later-file", "later").unwrap();
    settle(&[&ana, &ben, &cy]);

    assert_blind_to_later(&ben);
    assert_eq!(ana.get("d/deep/later-file").unwrap(), "later");
    assert_eq!(cy.get("/shared/ana/d/later-name").unwrap(), "early");
}

#[test]
fn later_data_does_not_open_for_a_removed_member_or_a_retired_device() {
    let [ana, ben, cy] = team();
    let stolen = cy.recovered("stolen");
    stolen.meet(&cy).unwrap();
    ana.put("/d/file", "early").unwrap();
    stolen.put("own", "early").unwrap();
    settle(&[&ana, &ben, &cy, &stolen]);
    ana.edit(|editor| editor.remove_member(ben.user())).unwrap();
    cy.edit(|editor| editor.retire_device(stolen.identity.device(), Some(&cy.phrase))).unwrap();
    ana.sync(&cy);
    ana.put("/d/file", "later").unwrap();
    ana.put("/later", "later").unwrap();
    cy.put("own", "later").unwrap();
    settle(&[&ana, &ben, &cy, &stolen]);

    [&ben, &stolen].into_iter().for_each(assert_blind_to_later);
    assert_denied(ana.meet(&ben));
    assert_denied(ana.meet(&stolen));
    assert_eq!(cy.files("/"), ["/d/file=later", "/home/cy/own=later", "/later=later"]);
}

#[test]
fn what_was_restricted_or_moved_away_stays_shut_to_those_let_in_afterwards() {
    let ana = Replica::found("ana");
    for path in ["/restricted", "d/restricted", "d/moved", "d/open"] {
        ana.put(path, "early").unwrap();
    }
    ana.setfacl("/restricted", "OWNER").unwrap();
    ana.setfacl("d/restricted", "OWNER").unwrap();
    ana.mv("d/moved", ".", "later-name").unwrap();
    for path in ["/restricted", "d/restricted", "later-name"] {
        ana.put(path, "later").unwrap();
    }

    let ben = ana.invite("ben", Role::Member);
    ana.setfacl("d", "ben").unwrap();
    ana.sync(&ben);
    assert_eq!(ben.files("/"), ["/shared/ana/d/open=early"]);
    assert_blind_to_later(&ben);
}

#[test]
fn moving_anothers_file_into_ones_own_folder_gives_no_right_to_purge_it() {
    let [ana, ben, _] = team();
    ana.put("/team/deep/file", "kept").unwrap();
    ana.sync(&ben);
    ben.put("/mine/own", "ben").unwrap();
    ben.mv("/team/deep", "/mine", "deep").unwrap();
    ben.mv("/mine/deep/file", "/mine", "file").unwrap();
    ben.setfacl("/mine", "ana").unwrap();
    assert_denied(ben.on("/mine/file", |editor, item| editor.remove(item, true)));
    ben.on("/mine/own", |editor, item| editor.remove(item, true)).unwrap();
    ana.sync(&ben);
    assert_eq!(ana.files("/"), ["/mine/file=kept"]);
}

#[test]
fn a_write_concurrent_with_its_revocation_is_shelved_in_either_order() {
    for (revoker_ahead, writer_ahead) in [(5, 0), (0, 5)] {
        let [ana, ben, cy] = team();
        ana.put("d/file", "ana").unwrap();
        ana.setfacl("d", "ben:rw,cy:rw").unwrap();
        settle(&[&ana, &ben, &cy]);
        (0..revoker_ahead).for_each(|_| _ = ana.put("pad", "").unwrap());
        (0..writer_ahead).for_each(|_| _ = ben.put("pad", "").unwrap());
        ana.setfacl("d", "cy:rw").unwrap();
        ben.put("/shared/ana/d/file", "ben").unwrap();
        ben.put("/shared/ana/d/new/draft", "ben too").unwrap();
        ben.sync(&cy);
        cy.put("/shared/ana/d/new/honest", "cy").unwrap();
        settle(&[&ana, &ben, &cy]);

        assert_eq!(ana.files("d"), ["/home/ana/d/file=ana", "/home/ana/d/new/honest=cy"]);
        assert_eq!(ben.files("/shelved"), ["/shelved/draft=ben too", "/shelved/file=ben"]);
        assert_eq!(ana.fingerprint(), cy.fingerprint());
    }
}

#[test]
fn a_concurrent_grant_does_not_undo_a_revocation_and_gets_new_keys() {
    let [ana, ben, cy] = team();
    let second = ana.recovered("second");
    second.meet(&ana).unwrap();
    ana.put("d/file", "early").unwrap();
    ana.setfacl("d", "ben").unwrap();
    settle(&[&ana, &ben, &second]);
    ana.setfacl("d", "OWNER").unwrap();
    ana.put("d/file", "later").unwrap();
    second.setfacl("d", "ben,cy").unwrap();
    settle(&[&ana, &ben, &cy, &second]);

    assert_blind_to_later(&ben);
    assert_eq!(cy.files("/shared"), ["/shared/ana/d/file=later"]);
}

#[test]
fn forged_and_backdated_entries_take_no_effect_and_block_nothing() {
    let [ana, ben, cy] = team();
    ana.put("d/file", "kept").unwrap();
    ana.put("secret", "kept").unwrap();
    ana.setfacl("d", "ben:rw").unwrap();
    settle(&[&ana, &ben, &cy]);
    let (folder, file, secret, before) =
        (node(&ana, "d"), node(&ana, "d/file"), node(&ana, "secret"), ben.heads());
    ana.setfacl("d", "OWNER").unwrap();
    settle(&[&ana, &ben, &cy]);

    let (link, (_, version), key) = ben
        .read(|view| {
            let version = view.rows.scan(&VERSIONS, &file)?.next().unwrap()?;
            Ok((
                view.node(file)?.unwrap().link.unwrap(),
                version,
                view.node(folder)?.unwrap().keys[0].0,
            ))
        })
        .unwrap();
    let world = Grants { world: Some(crate::Right::Write), ..Grants::default() };
    let ops = vec![
        Op::Tree(TreeOp::Write { node: file, version: version.sealed.clone() }),
        Op::Tree(TreeOp::Write { node: secret, version: version.sealed }),
        Op::Tree(TreeOp::Create { link: link.clone(), folder: true, grants: Some(world.clone()) }),
        Op::Tree(TreeOp::SetAcl { node: folder, from: Grants::default(), to: Some(world) }),
        Op::Tree(TreeOp::Move {
            node: file,
            link: crate::tree::Link { parent: NodeId::ROOT, ..link },
        }),
        Op::Tree(TreeOp::NewKey { node: folder, key: crate::keys::KeyId::from_bytes([1; 16]) }),
        Op::Tree(TreeOp::Delete { node: file, only: None }),
        Op::Tree(TreeOp::Delete { node: secret, only: None }),
        Op::Wrap(Wrap {
            key: KeyRef(folder, key),
            to: Recipient::User(cy.user(), 0),
            sealed: vec![0; 80],
        }),
        Op::Team(Box::new(TeamOp::Remove(ana.user()))),
        Op::Team(Box::new(TeamOp::Retire(ana.identity.device()))),
    ];
    for parents in [before, ben.heads(), Vec::new()] {
        let forged = ben.edit(|editor| Ok(editor.forge(parents, |_| ops.clone()))).unwrap();
        assert_eq!(cy.directory.ingest(&[forged], false).unwrap(), 1);
    }
    settle(&[&ana, &ben, &cy]);
    assert_eq!(ana.files("/"), ["/home/ana/d/file=kept", "/home/ana/secret=kept"]);

    ana.setfacl("d", "cy").unwrap();
    settle(&[&ana, &ben, &cy]);
    assert_eq!(cy.files("/"), ["/shared/ana/d/file=kept"]);
    assert_eq!(ana.fingerprint(), ben.fingerprint());
}

#[test]
fn sharing_and_revoking_ten_thousand_files_adds_little_to_the_log() {
    let [ana, ben, _] = team();
    let size = || ana.read(|view| Ok(view.log_size().1)).unwrap();
    ana.edit(|editor| {
        let folder = editor.make_folders(b"big")?;
        (0..10_000).try_for_each(|i| {
            editor
                .write(
                    &folder,
                    format!("{i}").as_bytes(),
                    Content::new(0, Vec::new(), vec![b'x']),
                    None,
                )
                .map(drop)
        })
    })
    .unwrap();
    let before = size();
    ana.setfacl("big", "ben").unwrap();
    ana.on("big", |editor, item| {
        editor.push(item, ben.user(), std::time::Duration::MAX, Default::default())
    })
    .unwrap();
    ana.sync(&ben);
    assert_eq!(ben.get("/shared/ana/big/9999").unwrap(), "x");
    ana.setfacl("big", "OWNER").unwrap();
    ana.put("big/0", "later").unwrap();
    assert!(size() - before < 16 << 10);
}
