//! Joining, leaving and coming back.

use std::time::Duration;

use super::*;
use crate::Rescue;

#[test]
fn any_device_honours_a_token_and_what_was_written_before_counts() {
    let ana = Replica::found("ana");
    ana.put("/old", "1").unwrap();
    let (mule, ben) = (ana.invite("mule", Role::Carrier), ana.invitee("ben", Role::Member));
    ben.put("/early", "2").unwrap();
    mule.meet(&ben).unwrap();
    mule.meet(&ana).unwrap();
    mule.meet(&ben).unwrap();
    assert_eq!(ana.files("/"), ["/early=2", "/old=1"]);
    assert_eq!(ben.files("/"), ana.files("/"));
}

#[test]
fn a_pass_lets_in_a_member_whom_this_edge_has_not_heard_of() {
    let [ana, far, _] = team();
    let newcomer = ana.invite("deputy", Role::Admin).invite("new", Role::Member);
    far.meet(&newcomer).unwrap();
    assert_eq!(far.directory.roster().members().count(), 5);
}

#[test]
fn a_name_that_two_users_chose_stands_for_neither() {
    let [ana, ben, _] = team();
    let namesake = ana.invite("Ben", Role::Member);
    let find = |text: &str| ana.directory.roster().find_user(text);
    assert!(matches!(find("ben"), Err(Error::Invalid(_))));
    assert_eq!(find(&ben.user().short()).unwrap(), ben.user());
    ana.edit(|editor| editor.remove_member(namesake.user())).unwrap();
    assert_eq!(find("ben").unwrap(), ben.user());
}

#[test]
fn strangers_and_spent_tokens_are_refused() {
    let [ana, ben, _] = team();
    let join = |token: &Token| Replica::with_token(token, "new");
    let stranger = Replica::found("ana");
    assert_denied(ana.meet(&stranger));
    assert_denied(ana.meet(&stranger.invitee("other", Role::Admin)));
    assert_denied(ana.meet(&stranger.recovered("other")));
    assert_denied(ben.edit(|editor| editor.invite(Role::Member, 1, None, &[])));

    let once = ana.edit(|editor| editor.invite(Role::Member, 1, None, &[])).unwrap();
    ana.meet(&join(&once)).unwrap();
    assert_denied(ana.meet(&join(&once)));

    let brief = ana
        .edit(|editor| editor.invite(Role::Member, 9, Some(Duration::from_secs(60)), &[]))
        .unwrap();
    ana.clock.set(ana.clock.get() + 61_000);
    assert_denied(ana.meet(&join(&brief)));

    let text = once.to_string();
    assert!(
        format!(" \"{}\r\n{}\" ", &text[..50].to_uppercase(), &text[50..]).parse::<Token>().is_ok()
    );
    assert!(text[..text.len() - 3].parse::<Token>().is_err());
}

#[test]
fn of_two_admins_who_remove_each_other_the_senior_stays() {
    let ana = Replica::found("ana");
    let (ben, cy) = (ana.invite("ben", Role::Admin), ana.invite("cy", Role::Member));
    settle(&[&ana, &ben, &cy]);
    ana.put("pad", "").unwrap();
    ana.edit(|editor| editor.remove_member(ben.user())).unwrap();
    ben.edit(|editor| editor.remove_member(ana.user())).unwrap();
    ben.edit(|editor| editor.remove_member(cy.user())).unwrap();
    let accomplice = ben.invite("accomplice", Role::Admin);
    accomplice.edit(|editor| editor.remove_member(ana.user())).unwrap();
    settle(&[&cy, &accomplice, &ben, &ana]);

    assert!(cy.member(&ben).removed && !cy.member(&ana).removed && !cy.member(&cy).removed);
    let accomplice = cy.member(&accomplice);
    assert!(accomplice.unconfirmed && accomplice.role == Role::Member);
}

#[test]
fn a_recovered_device_reads_everything_and_keeps_only_the_current_key() {
    let [ana, ben, _] = team();
    ben.put("own", "first key").unwrap();
    let second = ben.recovered("second");
    second.meet(&ben).unwrap();
    second.edit(|editor| editor.retire_device(ben.identity.device(), Some(&ben.phrase))).unwrap();
    second.put("other", "second key").unwrap();
    second.meet(&ana).unwrap();

    let third = ben.recovered("third");
    assert!(matches!(third.put("early", ""), Err(Error::NotYet(_))));
    ana.meet(&third).unwrap();
    assert_eq!(third.files("."), ["/home/ben/other=second key", "/home/ben/own=first key"]);
    assert_eq!(Identity::load(third.home.path()).unwrap().unwrap().user_key.epoch(), 1);
}

#[test]
fn two_of_three_guardians_restore_a_user_and_one_does_not() {
    let [ana, ben, cy] = team();
    let dee = ana.invite("dee", Role::Member);
    ana.edit(|editor| editor.set_guardians(&ana.phrase, 2, &[ben.user(), cy.user(), dee.user()]))
        .unwrap();
    settle(&[&ana, &ben, &cy, &dee]);

    let rescue = Rescue::generate();
    let share =
        |from: &Replica| from.read(|view| view.release_share(ana.user(), &rescue.code())).unwrap();
    let (first, second) = (share(&ben), share(&dee));
    assert!(rescue.combine(&format!("{first}\n{}", share(&ben))).is_err());
    assert!(Rescue::generate().combine(&format!("{first} {second}")).is_err());
    let pasted =
        format!("From Ben:\n{}\n{}\n\nand from Dee: {second}\n", &first[..70], &first[70..]);
    assert_eq!(rescue.combine(&pasted).unwrap().user(), ana.user());
}

#[test]
fn an_invitation_is_listed_until_it_is_used_up_or_revoked() {
    let [ana, ben, _] = team();
    let open = |on: &Replica| -> Vec<_> {
        on.directory.roster().open_invitations(0).iter().map(|it| (it.id, it.uses_left)).collect()
    };
    let token = ana.token(Role::Member, 3);
    let first = Replica::with_token(&token, "first");
    ana.meet(&first).unwrap();
    ana.sync(&ben);
    assert_eq!(open(&ben), [(token.id(), 2)]);
    assert_denied(ben.edit(|editor| editor.revoke_invitation(&token.id().short())));

    ana.edit(|editor| editor.revoke_invitation(&token.id().short())).unwrap();
    let unaware = Replica::with_token(&token, "unaware");
    ben.meet(&unaware).unwrap();
    ana.sync(&ben);
    assert!(open(&ben).is_empty());
    assert_denied(ben.meet(&Replica::with_token(&token, "late")));
    assert!(!ana.member(&first).unconfirmed && ana.member(&unaware).unconfirmed);
}

#[test]
fn a_removed_user_comes_back_only_with_a_later_invitation_and_keeps_their_files() {
    let [ana, ben, cy] = team();
    ben.put("diary", "before").unwrap();
    let earlier = ana.token(Role::Member, 1);
    settle(&[&ana, &ben, &cy]);
    ana.expel(&ben);
    ben.put("note", "unaware").unwrap();
    ana.put("/later", "by ana").unwrap();
    let removal = ana.directory.roster().removal_of(ben.identity.device(), ben.user());
    ben.edit(|editor| editor.note_dismissal(ana.identity.device(), removal)).unwrap();
    assert_denied(ben.put("more", ""));
    assert!(Identity::load(ben.home.path()).unwrap().unwrap().dismissal.is_some());

    ben.edit(|editor| editor.join_again(&earlier)).unwrap();
    assert_denied(ana.meet(&ben));
    let later = ana.token(Role::Member, 1);
    ben.edit(|editor| editor.join_again(&later)).unwrap();
    ana.meet(&ben).unwrap();
    ben.put("more", "after").unwrap();
    settle(&[&ana, &ben, &cy]);
    assert_eq!(
        ben.files("/"),
        [
            "/home/ben/diary=before",
            "/home/ben/more=after",
            "/home/ben/note=unaware",
            "/later=by ana"
        ]
    );
    assert_eq!(ben.fingerprint(), cy.fingerprint());

    ana.expel(&ben);
    assert_denied(ana.meet(&ben));
}

#[test]
fn an_invitation_that_holds_is_honoured_although_a_removed_user_did_so_first() {
    let ana = Replica::found("ana");
    let token = ana.token(Role::Member, 5);
    let [ben, cy] = ["ben", "cy"].map(|name| Replica::with_token(&token, name));
    ana.meet(&ben).unwrap();
    ana.expel(&ben);
    ben.meet(&cy).unwrap();
    ana.meet(&cy).unwrap();
    ana.expel(&cy);

    let eve = Replica::with_token(&token, "eve");
    ben.meet(&eve).unwrap();
    assert_denied(ana.meet(&eve));

    let dee = ana.invitee("dee", Role::Member);
    ben.meet(&dee).unwrap();
    ana.meet(&dee).unwrap();
    ana.put("/later", "later").unwrap();
    ana.sync(&dee);
    assert_eq!(dee.get("/later").unwrap(), "later");
}
