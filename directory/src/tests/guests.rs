//! Guests, whom `WORLD` leaves out.

use super::{
    access::{assert_blind_to_later, opened_by},
    *,
};

/// Two members and a guest, who may write in the team's folder `/joint`.
fn with_guest() -> [Replica; 3] {
    let ana = Replica::found("ana");
    let (ben, gus) = (ana.invite("ben", Role::Member), ana.invite("gus", Role::Guest));
    ana.put("/joint/plan", "early").unwrap();
    ana.share("/joint", &gus, Right::Write).unwrap();
    settle(&[&ana, &ben, &gus]);
    [ana, ben, gus]
}

#[test]
fn a_guest_opens_only_what_is_shared_with_them() {
    let [ana, ben, gus] = with_guest();
    ben.put("/later", "later").unwrap();
    ben.put("notes/a", "later too").unwrap();
    ben.setfacl("notes", "WORLD:rw").unwrap();
    settle(&[&ana, &ben, &gus]);

    assert_eq!(gus.files("/"), ["/shared/ana/joint/plan=early"]);
    assert_eq!(opened_by(&gus).len(), 3, "two names and a version");
    assert_blind_to_later(&gus);
    assert!(!gus.read(|view| view.awaits_team_keys()).unwrap());
}

#[test]
fn a_guest_writes_only_there_and_later_members_read_it() {
    let [ana, ben, gus] = with_guest();
    assert_denied(gus.put("/own", ""));
    assert!(gus.put("/home/gus/own", "").is_err() && gus.put("own", "").is_err());
    // A new key is needed, which the guest cannot put under that of `/`.
    ana.expel(&ben);
    ana.sync(&gus);
    gus.put("ana/joint/reply", "by gus").unwrap();
    ana.sync(&gus);
    let cy = ana.invite("cy", Role::Member);
    ana.sync(&cy);
    assert_eq!(cy.files("/"), ["/joint/plan=early", "/joint/reply=by gus"]);
}

#[test]
fn a_guest_owns_nothing_that_they_make_in_a_share() {
    let [ana, ben, gus] = with_guest();
    gus.put("ana/joint/mine/own", "early").unwrap();
    settle(&[&ana, &ben, &gus]);
    ben.put("/joint/mine/other", "by ben").unwrap();
    ben.sync(&gus);
    assert_denied(gus.setfacl("ana/joint/mine", "WORLD:rw"));
    assert_denied(gus.keep("ana/joint/mine", Keep::Forever));
    assert_denied(gus.purge("ana/joint/mine/other"));
    let with_acl = |editor: &mut Editor| {
        let folder = editor.view().resolve(b"ana/joint", When::Now)?;
        editor.make_folder(&folder, b"private", Some(&Grants::default()))
    };
    assert_denied(gus.edit(with_acl));
}

#[test]
fn what_leaves_the_shared_folder_gets_a_key_that_the_guest_lacks() {
    let [ana, ben, gus] = with_guest();
    ana.put("/joint/other", "early").unwrap();
    ana.mv("/joint/other", "/", "other").unwrap();
    ana.put("/other", "later").unwrap();
    ana.edit(|editor| editor.set_acl(&editor.view().resolve(b"/joint", When::Now)?, None)).unwrap();
    ana.put("/joint/plan", "later").unwrap();
    settle(&[&ana, &ben, &gus]);
    assert!(gus.files("/").is_empty());
    assert_blind_to_later(&gus);
}

#[test]
fn shutting_a_guest_out_holds_against_a_concurrent_move() {
    in_either_order(|order| {
        let [ana, ben, gus] = with_guest();
        ana.put("/second/seen", "early").unwrap();
        ana.share("/second", &gus, Right::Read).unwrap();
        let other = ana.recovered("other");
        other.meet(&ana).unwrap();
        settle(&[&ana, &other, &ben, &gus]);
        order(&ana, &other);
        ana.mv("/joint/plan", "/", "plan").unwrap();
        ana.put("/plan", "later").unwrap();
        other.mv("/joint/plan", "/second", "plan").unwrap();
        settle(&[&ana, &other, &ben, &gus]);
        assert_eq!(gus.files("/"), ["/shared/ana/second/seen=early"]);
        assert_blind_to_later(&gus);
        assert_eq!(ben.fingerprint(), other.fingerprint());
    });
}

#[test]
fn replicas_agree_whenever_they_learn_that_a_named_user_is_a_guest() {
    let ana = Replica::found("ana");
    let (ben, cy) = (ana.invite("ben", Role::Member), ana.invite("cy", Role::Member));
    let other = ben.recovered("other");
    other.meet(&ben).unwrap();
    let gus = ana.invitee("gus", Role::Guest);
    ben.put("/joint/plan", "early").unwrap();
    ben.put("/second/seen", "early").unwrap();
    for folder in ["/joint", "/second"] {
        ben.setfacl(folder, &format!("WORLD:rw,{}", gus.user())).unwrap();
    }
    settle(&[&ben, &other, &cy]);
    ben.mv("/joint/plan", "/", "plan").unwrap();
    other.get_ahead();
    other.mv("/joint/plan", "/second", "plan").unwrap();
    settle(&[&ben, &other, &cy]);

    ana.meet(&gus).unwrap();
    ana.pull(&cy, usize::MAX);
    cy.pull(&ana, usize::MAX);
    assert_eq!(cy.fingerprint(), ana.fingerprint());
}

#[test]
fn nobody_changes_between_a_guest_and_another_role() {
    let [ana, ben, gus] = with_guest();
    for (user, role) in [(&gus, Role::Member), (&ben, Role::Guest)] {
        assert!(ana.edit(|editor| editor.set_role(user.user(), role)).is_err());
    }
    ana.expel(&gus);
    gus.edit(|editor| editor.note_dismissal(ana.identity.device(), None)).unwrap();
    let token = ana.token(Role::Member, 1);
    assert!(gus.edit(|editor| editor.join_again(&token)).is_err());
}
