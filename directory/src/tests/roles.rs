//! Promotions, demotions and handing a team over.

use super::{access::assert_blind_to_later, *};

impl Replica {
    fn set_role(&self, other: &Self, role: Role) -> Result<()> {
        self.edit(|editor| editor.set_role(other.user(), role))
    }
}

#[test]
fn a_founder_hands_over_and_nobody_else_demotes_them() {
    let [ana, ben, cy] = team();
    assert_denied(ben.set_role(&ben, Role::Admin));
    assert_denied(ana.set_role(&ana, Role::Member));
    ana.set_role(&ben, Role::Admin).unwrap();
    ana.sync(&ben);
    assert_denied(ben.set_role(&ana, Role::Member));
    ana.set_role(&ana, Role::Member).unwrap();
    assert_denied(ana.edit(|editor| editor.remove_member(cy.user())));
    settle(&[&ana, &ben, &cy]);

    let dee = ben.invite("dee", Role::Member);
    cy.meet(&dee).unwrap();
    cy.meet(&cy.recovered("spare")).unwrap();
    let roles = [&ana, &ben, &cy, &dee].map(|it| (cy.member(it).role, cy.member(it).unconfirmed));
    let member = (Role::Member, false);
    assert_eq!(roles, [member, (Role::Admin, false), member, member]);
}

#[test]
fn a_demotion_keeps_what_it_had_seen_and_ends_the_rest() {
    let [ana, ben, cy] = team();
    ben.put("/file", "early").unwrap();
    settle(&[&ana, &ben, &cy]);
    ana.set_role(&ben, Role::Keeper).unwrap();
    ben.put("/unaware", "by ben").unwrap();
    ana.put("/later", "later").unwrap();
    settle(&[&cy, &ben, &ana]);
    assert_eq!(cy.files("/"), ["/file=early", "/later=later"]);
    assert_blind_to_later(&ben);
    assert_eq!(ben.fork().fingerprint(), ana.fingerprint());

    ana.set_role(&ben, Role::Member).unwrap();
    settle(&[&ana, &ben, &cy]);
    assert_eq!(ben.get("/later").unwrap(), "later");
    assert_eq!(ben.fork().fingerprint(), cy.fingerprint());
}

#[test]
fn of_two_changes_made_apart_the_lower_role_holds() {
    let [ana, ben, cy] = team();
    ana.set_role(&ben, Role::Admin).unwrap();
    settle(&[&ana, &ben, &cy]);
    ana.set_role(&cy, Role::Admin).unwrap();
    ben.set_role(&cy, Role::Keeper).unwrap();
    settle(&[&ana, &ben, &cy]);
    assert_eq!(ana.member(&cy).role, Role::Keeper);
}

#[test]
fn two_admins_who_step_down_for_each_other_leave_one() {
    let [ana, ben, cy] = team();
    ana.set_role(&ben, Role::Admin).unwrap();
    ana.sync(&ben);
    for admin in [&ana, &ben] {
        admin.set_role(admin, Role::Member).unwrap();
    }
    settle(&[&ana, &ben, &cy]);
    assert_eq!(cy.directory.roster().members().filter(|it| it.role == Role::Admin).count(), 1);
}
