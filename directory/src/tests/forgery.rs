//! A changed client cannot take back or spoil what it wrote while it was allowed to.

use packmule_bundle::{Hash, PackId};

use super::*;
use crate::{
    Layout, Record,
    keys::Wrap,
    log::{Entry, Op},
    tree::{Anchor, Link, TreeOp},
};

/// Gives `to` a twin of each entry by `forger`, in which `change` has been at every operation.
fn twin_all(forger: &Replica, to: &Replica, change: impl Fn(Op) -> Op) {
    for bytes in forger.entries() {
        let entry = Entry::decode(&bytes).unwrap();
        if entry.author() == forger.identity.author() {
            let twin = forger.edit(|editor| Ok(editor.forge_twin(&entry, &change))).unwrap();
            to.directory.ingest(&[twin], false).unwrap();
        }
    }
}

#[test]
fn a_removed_member_cannot_spoil_its_files_keys_or_layouts_with_twins() {
    let [ana, ben, cy] = team();
    ana.put("d/file", "ana").unwrap();
    ana.setfacl("d", "ben:rw,cy").unwrap();
    ana.setfacl("d", "ben:rw").unwrap();
    ana.sync(&ben);
    // The keys are new, so only Ben's wraps lead to them.
    ben.put("/shared/ana/d/file", "ben").unwrap();
    ben.put("/shared/ana/d/new/draft", "ben").unwrap();
    let layout = |hash: &[u8]| {
        Layout::new(
            PackId::new(Hash::of(b"pack"), 4),
            1,
            vec![(ana.identity.device(), Hash::of(hash))],
            Vec::new(),
        )
    };
    ben.edit(|editor| editor.record(Record::Layout(layout(b"true")))).unwrap();
    ana.sync(&ben);
    ana.put("d/new/honest", "ana").unwrap();
    let before = ana.files("d");
    ana.edit(|editor| editor.remove_member(ben.user())).unwrap();

    for filler in [0, 0xff] {
        twin_all(&ben, &ana, |mut op| {
            match &mut op {
                Op::Wrap(Wrap { sealed, .. })
                | Op::Tree(TreeOp::Create { link: Link { sealed, .. }, .. }) => sealed.fill(filler),
                Op::Tree(TreeOp::Write { version, .. }) => version.secret.fill(filler),
                Op::Record(Record::Layout(it)) => {
                    it.fragments[0].1 = Hash::from_bytes([filler; 32])
                }
                _ => {}
            }
            op
        });
    }
    let restarted = ana.fork();
    assert_eq!(restarted.files("d"), before);
    let whereabouts = restarted.read(|view| view.whereabouts(layout(b"").pack)).unwrap();
    assert_eq!(whereabouts.layouts, [(ben.identity.device(), layout(b"true"))]);
    cy.sync(&ana);
    assert_eq!(cy.fingerprint(), ana.fingerprint());
}

#[test]
fn a_revoked_writer_cannot_have_made_a_folder_somewhere_else() {
    let [ana, ben, _] = team();
    ben.put("own", "").unwrap();
    ana.put("d/file", "ana").unwrap();
    ana.setfacl("d", "ben:rw").unwrap();
    ana.sync(&ben);
    ben.put("/shared/ana/d/new/draft", "ben").unwrap();
    ana.sync(&ben);
    ana.put("d/new/honest", "ana").unwrap();
    ana.setfacl("d", "OWNER").unwrap();
    let before = ana.files("d");

    twin_all(&ben, &ana, |mut op| {
        if let Op::Tree(TreeOp::Create { link, folder: true, .. }) = &mut op {
            link.parent = Anchor::Home.of(ben.user());
        }
        op
    });
    assert_eq!(ana.files("d"), before);
}

#[test]
fn a_key_is_not_trusted_for_the_origin_that_its_maker_claims() {
    let [ana, ben, _] = team();
    ana.put("d/file", "ana").unwrap();
    let folder = ana.on("d", |_, item| Ok(item.nodes()[0])).unwrap();
    let at = ana
        .read(|view| Ok(crate::keys::KeyRef(folder, view.node(folder)?.unwrap().keys[0].0)))
        .unwrap();
    let is_private = || ana.read(|view| view.is_private(at, &view.rules().acl(folder)?)).unwrap();
    assert!(is_private());
    ana.sync(&ben);
    let wrap =
        Wrap { key: at, to: crate::keys::Recipient::User(ana.user(), 0), sealed: vec![0; 80] };
    let forged = ben.edit(|editor| Ok(editor.forge(ben.heads(), |_| vec![Op::Wrap(wrap)])));
    ana.directory.ingest(&[forged.unwrap()], false).unwrap();
    assert!(!is_private());
}

#[test]
fn thousands_of_forks_keep_no_new_device_out() {
    let ana = Replica::found("ana");
    let mule = ana.invite("mule", Role::Carrier);
    let forks = mule.edit(|editor| {
        Ok(Vec::from_iter((0..4200).map(|_| editor.forge(Vec::new(), |_| Vec::new()))))
    });
    ana.directory.ingest(&forks.unwrap(), false).unwrap();
    assert_eq!(ana.heads().len(), 1);
    let summary = ana.read(|view| Ok(view.summary())).unwrap();
    assert!(crate::Summary::decode(&summary.encode()).is_ok());

    let second = ana.recovered("second");
    ana.directory.ingest(&second.entries(), false).unwrap();
    assert!(ana.directory.roster().active(second.identity.device()).is_some());
}
