//! Moves, ACLs and shares that meet each other, and paths that change their meaning.

use super::{access::opened_by, *};

type Change = fn(&Replica) -> Result<()>;

#[track_caller]
fn assert_never_reads_secret(replica: &Replica) {
    let opened = opened_by(replica);
    assert!(opened.iter().all(|text| text != "secret"), "{opened:?}");
}

#[test]
fn any_narrowing_holds_against_any_change_on_the_users_other_device() {
    let narrowings: [(Change, &str); 4] = [
        (|on| on.mv("/team/d/f", ".", "f"), "f"),
        (|on| on.mv("/team/d", ".", "d"), "d/f"),
        (|on| on.setfacl("/team/d/f", "OWNER"), "/team/d/f"),
        (|on| on.setfacl("/team", "OWNER"), "/team/d/f"),
    ];
    let changes: [Change; 7] = [
        |on| on.mv("/team/d/f", "/team/d", "g"),
        |on| on.mv("/team/d/f", "/other", "f"),
        |on| on.mv("/team/d", "/team", "e"),
        |on| on.mv("/team/d", "/other", "d"),
        |on| on.setfacl("/team/d/f", "ben:rw"),
        |on| on.setfacl("/team/d", "WORLD:r"),
        |on| on.setfacl("/team", "ben"),
    ];
    for (first, (narrow, path)) in narrowings.into_iter().enumerate() {
        for (second, change) in changes.into_iter().enumerate() {
            in_either_order(|order| {
                println!("narrowing {first}, change {second}");
                let ana = Replica::found("ana");
                let (ben, other) = (ana.invite("ben", Role::Member), ana.recovered("other"));
                ana.put("/team/d/f", "open").unwrap();
                ana.edit(|editor| editor.make_folders(b"/other")).unwrap();
                ana.meet(&other).unwrap();
                order(&ana, &other);
                narrow(&ana).unwrap();
                ana.put(path, "secret").unwrap();
                change(&other).unwrap();
                settle(&[&ana, &other, &ben]);
                assert_never_reads_secret(&ben);
                assert!(other.files("/").iter().any(|file| file.ends_with("=secret")));
                assert_eq!(ana.fingerprint(), ben.fingerprint());
            });
        }
    }
}

#[test]
fn a_narrowing_holds_although_another_user_took_control_meanwhile() {
    let narrowings: [(Change, &str); 2] = [
        (|on| on.setfacl("/team/d", "OWNER"), "/team/d/f"),
        (|on| on.mv("/team/d", ".", "d"), "d/f"),
    ];
    let changes: [Change; 3] = [
        |on| on.mv("/team/d", "/other", "d"),
        |on| on.setfacl("/team/d", "ana:rw,cy"),
        |on| on.mv("/team/d", "shared", "d"),
    ];
    for (first, (narrow, path)) in narrowings.into_iter().enumerate() {
        for (second, change) in changes.into_iter().enumerate() {
            in_either_order(|order| {
                println!("narrowing {first}, change {second}");
                let [ana, ben, cy] = team();
                ana.put("/team/readme", "open").unwrap();
                ana.sync(&ben);
                for path in ["/team/d/f", "/other/readme", "shared/readme"] {
                    ben.put(path, "open").unwrap();
                }
                ben.setfacl("shared", "WORLD:rw").unwrap();
                settle(&[&ana, &ben, &cy]);
                order(&ana, &ben);
                narrow(&ana).unwrap();
                ana.put(path, "secret").unwrap();
                change(&ben).unwrap();
                settle(&[&ana, &ben, &cy]);
                [&ben, &cy].into_iter().for_each(assert_never_reads_secret);
                assert!(ana.files("/").iter().any(|file| file.ends_with("=secret")));
            });
        }
    }
}

#[test]
fn a_shared_file_follows_its_folder_for_everyone_else() {
    let [ana, ben, cy] = team();
    ana.put("survey/f", "1").unwrap();
    ana.share("survey/f", &cy, Right::Write).unwrap();
    ana.share("survey", &ben, Right::Write).unwrap();
    settle(&[&ana, &ben, &cy]);
    cy.put("/shared/ana/f", "2").unwrap();
    settle(&[&ana, &ben, &cy]);
    assert_eq!(ben.files("/shared"), ["/shared/ana/survey/f=2"]);

    ana.setfacl("survey", "OWNER").unwrap();
    ana.mv("survey/f", "survey", "g").unwrap();
    ana.sync(&cy);
    cy.put("/shared/ana/g", "secret").unwrap();
    settle(&[&ana, &ben, &cy]);
    assert_never_reads_secret(&ben);
    assert!(ben.files("/shared").is_empty());
    assert_eq!(ana.get("survey/g").unwrap(), "secret");
}

#[test]
fn a_name_that_passes_to_a_folder_with_other_readers_is_not_written_to() {
    let [ana, ben, cy] = team();
    let dee = ana.invite("dee", Role::Member);
    settle(&[&ana, &ben, &cy, &dee]);
    for (on, acl) in [(&ana, "cy:rw,dee:rw"), (&ben, "cy:rw")] {
        on.edit(|editor| editor.make_folders(b"/medical")).unwrap();
        on.setfacl("/medical", acl).unwrap();
    }
    let check = || cy.read(|view| view.check_destination(&view.destination(b"/medical/f")?));
    cy.sync(&ana);
    check().unwrap();
    cy.sync(&ben);
    assert_denied(check());
    cy.on("/medical", |editor, folder| editor.accept_folder(folder)).unwrap();
    check().unwrap();
}

#[test]
fn a_private_path_is_not_made_anew_by_a_user_who_is_shut_out_of_the_original() {
    let changes: [Change; 4] = [
        |on| on.setfacl("/maps", "OWNER").and(on.rm("/maps")),
        |on| on.setfacl("/maps", "OWNER").and(on.purge("/maps")),
        |on| on.setfacl("/maps", "OWNER").and(on.mv("/maps", ".", "maps")),
        |on| on.mv("/maps", ".", "maps").and(on.on("maps", |editor, it| editor.set_acl(it, None))),
    ];
    for change in changes {
        let [ana, ben, cy] = team();
        let grants = ana.read(|view| Grants::parse("ben:rw", view.roster())).unwrap();
        ana.on("/", |editor, root| editor.make_folder(root, b"maps", Some(&grants))).unwrap();
        change(&ana).unwrap();
        settle(&[&ana, &ben, &cy]);
        let check = |view: &View| view.check_destination(&view.destination(b"/maps/sub/f")?);
        assert_denied(ben.read(check));
        cy.read(check).expect("cy never knew that folder");
    }
}

#[test]
fn a_name_that_returns_to_the_users_open_folder_when_they_are_shut_out_is_not_written_to() {
    let [ana, ben, cy] = team();
    ben.put("/maps/open", "open").unwrap();
    let grants = ana.read(|view| Grants::parse("ben:rw", view.roster())).unwrap();
    ana.on("/", |editor, root| editor.make_folder(root, b"maps", Some(&grants))).unwrap();
    settle(&[&ana, &ben, &cy]);
    let check = |view: &View| view.check_destination(&view.destination(b"/maps/f")?);
    ben.read(check).unwrap();
    ana.setfacl("/maps", "OWNER").unwrap();
    settle(&[&ana, &ben, &cy]);
    assert_denied(ben.read(check));
    cy.read(check).unwrap();
    ben.on("/maps", |editor, folder| editor.accept_folder(folder)).unwrap();
    ben.read(check).unwrap();
}

#[test]
fn a_private_path_is_not_made_anew_on_the_way_to_an_open_one() {
    let [ana, ben, _] = team();
    ben.put("/team/readme", "open").unwrap();
    ana.sync(&ben);
    ana.on("/team", |editor, team| editor.make_folder(team, b"a", Some(&Grants::default())))
        .unwrap();
    ana.put("/team/a/public/f", "open").unwrap();
    ana.setfacl("/team/a/public", "WORLD:rw").unwrap();
    ana.sync(&ben);
    ben.mv("/team", "/", "crew").unwrap();
    ana.sync(&ben);
    assert_denied(ana.read(|view| view.check_destination(&view.destination(b"/team/a/public/g")?)));
}

#[test]
fn what_is_written_after_a_narrowing_that_is_denied_at_the_merge_stays_private() {
    // Ana's narrowing, the folder that she then writes in, and what ben does meanwhile.
    let stories: [(Change, &str, Change); 3] = [
        (|on| on.mv("/team/d", "/pair", "d"), "/pair/d", |on| on.setfacl("/pair", "OWNER")),
        (|on| on.mv("/team/d", "/pair", "d"), "/pair/d", |on| on.mv("/pair", "/team/d", "pair")),
        (|on| on.mv("/team/d/f", ".", "f"), ".", |on| on.mv("/team/d/f", "/", "f")),
    ];
    for (nth, (narrow, folder, change)) in stories.into_iter().enumerate() {
        in_either_order(|order| {
            println!("story {nth}");
            let [ana, ben, cy] = team();
            ana.put("/team/d/readme", "open").unwrap();
            ana.put("/team/moved", "open").unwrap();
            ana.sync(&ben);
            ben.put("/team/d/f", "open").unwrap();
            ben.put("/pair/readme", "open").unwrap();
            ben.setfacl("/pair", "ana:rw").unwrap();
            settle(&[&ana, &ben, &cy]);
            order(&ana, &ben);
            narrow(&ana).unwrap();
            ana.mv("/team/moved", folder, "moved").unwrap();
            let names = ["f", "moved", "secret", "new/secret"];
            for name in names {
                ana.put(&format!("{folder}/{name}"), "secret").unwrap();
            }
            change(&ben).unwrap();
            settle(&[&ana, &ben, &cy]);

            assert_never_reads_secret(&cy);
            let kept = ana.files("/").into_iter().filter(|file| file.ends_with("=secret"));
            assert_eq!(kept.count(), names.len());
            ana.put("/team/after", "after").unwrap();
            settle(&[&ana, &ben, &cy]);
            assert_eq!(cy.get("/team/after").unwrap(), "after");
            assert_eq!(ana.fingerprint(), cy.fork().fingerprint());
        });
    }
}

/// Ana has made `/team`, and ben `/team/d` with the file `f`. Dee and cy can write there too.
fn team_with_a_folder_of_ben() -> [Replica; 4] {
    let [ana, ben, cy] = team();
    let dee = ana.invite("dee", Role::Member);
    ana.put("/team/readme", "open").unwrap();
    ana.put("closed/readme", "open").unwrap();
    settle(&[&ana, &ben, &cy, &dee]);
    ana.setfacl("closed", "cy:rw,dee:rw").unwrap();
    ben.put("/team/d/f", "open").unwrap();
    ben.put("/pair/readme", "open").unwrap();
    ben.setfacl("/pair", "dee:rw").unwrap();
    settle(&[&ana, &ben, &cy, &dee]);
    [ana, ben, cy, dee]
}

#[test]
fn what_is_written_after_a_narrowing_by_a_user_who_loses_access_stays_private() {
    let narrowings: [(Change, &str); 4] = [
        (|on| on.setfacl("/team/d", "dee:rw"), "/team/d/f"),
        (|on| on.setfacl("/team/d/f", "dee:rw"), "/team/d/f"),
        (|on| on.mv("/team/d", "/pair", "d"), "/pair/d/f"),
        (|on| on.mv("/team/d/f", "/pair", "f"), "/pair/f"),
    ];
    let losses: [Change; 4] = [
        |on| on.setfacl("/team", "cy:rw,dee:rw"),
        |on| on.setfacl("/team/d", "ben,cy:rw,dee:rw"),
        |on| on.mv("/team/d", "closed", "d"),
        |on| {
            on.setfacl("/team/d", "WORLD:rw")
                .and(on.mv("/team", "closed", "team"))
                .and(on.setfacl("closed/team/d", "cy:rw,dee:rw"))
        },
    ];
    for (first, (narrow, path)) in narrowings.into_iter().enumerate() {
        for (second, lose) in losses.into_iter().enumerate() {
            in_either_order(|order| {
                println!("narrowing {first}, loss {second}");
                let [ana, ben, cy, dee] = team_with_a_folder_of_ben();
                // Dee hears of a change above the folder that ben has not seen, and that denies nothing.
                ana.keep("/team", Keep::Forever).unwrap();
                ana.sync(&cy);
                order(&ana, &ben);
                narrow(&ben).unwrap();
                settle(&[&dee, &ben, &cy]);
                dee.put(path, "secret").unwrap();
                lose(&ana).unwrap();
                settle(&[&ana, &ben, &cy, &dee]);

                assert_never_reads_secret(&cy);
                assert!(dee.files("/").iter().any(|file| file.ends_with("=secret")));
                assert_eq!(dee.fingerprint(), cy.fork().fingerprint());
            });
        }
    }
}

#[test]
fn a_narrowing_that_meets_a_move_to_another_private_place_still_shuts_out() {
    let narrowings: [Change; 4] = [
        |on| on.setfacl("/team/d", "dee:rw"),
        |on| on.setfacl("/team/d/f", "dee:rw"),
        |on| on.mv("/team/d", "/pair", "d"),
        |on| on.mv("/team/d/f", "/pair", "f"),
    ];
    let moves: [Change; 3] = [
        |on| on.mv("/team/d/f", "closed", "f"),
        |on| on.mv("/team/d", "closed", "d"),
        |on| on.mv("/team", "closed", "team"),
    ];
    for (first, narrow) in narrowings.into_iter().enumerate() {
        for (second, change) in moves.into_iter().enumerate() {
            in_either_order(|order| {
                println!("narrowing {first}, move {second}");
                let [ana, ben, cy, dee] = team_with_a_folder_of_ben();
                ben.put("/team/d/f", "wanted").unwrap();
                settle(&[&ana, &ben, &cy, &dee]);
                order(&ana, &ben);
                narrow(&ben).unwrap();
                change(&ana).unwrap();
                settle(&[&ana, &ben, &cy, &dee]);

                let has = |it: &Replica| it.files("/").iter().any(|file| file.ends_with("=wanted"));
                assert!(!has(&cy), "ben shut cy out");
                assert!(has(&dee), "both let dee in");
                assert!(has(&ana) != has(&ben), "it has one owner");
                assert_eq!(dee.fingerprint(), cy.fork().fingerprint());
            });
        }
    }
}

#[test]
fn a_file_whose_private_place_is_closed_meanwhile_does_not_stay_open() {
    in_either_order(|order| {
        let [ana, ben, cy, dee] = team_with_a_folder_of_ben();
        dee.put("/team/private", "1").unwrap();
        dee.put("/team/public", "2").unwrap();
        ben.put("/other/sub/readme", "open").unwrap();
        settle(&[&ana, &ben, &cy, &dee]);
        order(&dee, &ben);
        dee.mv("/team/private", "/pair", "private").unwrap();
        dee.mv("/team/public", "/other/sub", "public").unwrap();
        ben.setfacl("/pair", "OWNER").unwrap();
        ben.setfacl("/other", "OWNER").unwrap();
        ben.setfacl("/other/sub", "ana").unwrap();
        settle(&[&ana, &ben, &cy, &dee]);

        assert!(cy.get("/team/private").is_err());
        assert_eq!(dee.get("/team/private").unwrap(), "1");
        assert_eq!(cy.get("/team/public").unwrap(), "2", "nobody meant to close it");
        assert_eq!(dee.fingerprint(), cy.fork().fingerprint());
    });
}

#[test]
fn a_file_that_a_denied_narrowing_closed_follows_later_revocations_in_its_folder() {
    in_either_order(|order| {
        let [ana, ben, cy, dee] = team_with_a_folder_of_ben();
        order(&ana, &ben);
        ben.setfacl("/team/d/f", "dee:rw").unwrap();
        ana.mv("/team/d", "closed", "d").unwrap();
        ana.setfacl("closed", "OWNER").unwrap();
        ana.put("closed/d/f", "secret").unwrap();
        settle(&[&ana, &ben, &cy, &dee]);
        [&ben, &cy, &dee].into_iter().for_each(assert_never_reads_secret);
        assert_eq!(ana.get("closed/d/f").unwrap(), "secret");
    });
}

#[test]
fn a_denied_narrowing_closes_nothing_if_an_acl_shut_its_author_out() {
    let losses: [Change; 2] = [
        |on| on.mv("/team/d", "closed", "d").and(on.setfacl("closed", "cy:rw")),
        |on| on.setfacl("/team/d", "cy:rw").and(on.mv("/team/d", "closed", "d")),
    ];
    for lose in losses {
        let [ana, ben, cy, dee] = team_with_a_folder_of_ben();
        ana.setfacl("closed", "ben:rw,cy:rw").unwrap();
        settle(&[&ana, &ben, &cy, &dee]);
        ben.get_ahead();
        ben.setfacl("/team/d/f", "OWNER").unwrap();
        lose(&ana).unwrap();
        settle(&[&ana, &ben, &cy, &dee]);
        assert_eq!(cy.get("/shared/ana/closed/d/f").unwrap(), "open");
    }
}

#[test]
fn a_narrowing_holds_back_no_write_of_those_who_knew_that_it_was_denied() {
    in_either_order(|order| {
        let [ana, ben, cy, dee] = team_with_a_folder_of_ben();
        order(&ana, &ben);
        ben.setfacl("/team/d", "dee:rw").unwrap();
        ana.setfacl("/team", "cy:rw,dee:rw").unwrap();
        settle(&[&dee, &ben, &ana]);
        dee.put("/team/d/f", "for all").unwrap();
        settle(&[&ana, &ben, &cy, &dee]);
        assert_eq!(cy.get("/team/d/f").unwrap(), "for all");
    });
}

#[test]
fn what_is_written_after_a_narrowing_of_an_acl_that_was_given_up_stays_private() {
    in_either_order(|order| {
        let [ana, ben, cy, _] = team_with_a_folder_of_ben();
        ben.setfacl("/team/d", "cy").unwrap();
        ana.sync(&ben);
        ana.setfacl("/team", "WORLD:rw").unwrap();
        let other = ben.recovered("other");
        ben.meet(&other).unwrap();
        settle(&[&ana, &ben, &cy, &other]);
        order(&ben, &other);
        other.on("/team/d", |editor, item| editor.set_acl(item, None)).unwrap();
        ben.setfacl("/team/d", "OWNER").unwrap();
        ben.put("/team/d/f", "secret").unwrap();
        settle(&[&ana, &ben, &cy, &other]);
        assert_never_reads_secret(&cy);
        assert!(ben.files("/").iter().any(|file| file.ends_with("=secret")));
    });
}

#[test]
fn what_is_written_after_a_narrowing_by_a_device_that_is_retired_stays_private() {
    let [ana, ben, _] = team();
    ana.put("/team/f", "open").unwrap();
    let [lost, tablet] = ["lost", "tablet"].map(|name| ana.recovered(name));
    [&lost, &tablet].into_iter().for_each(|device| ana.meet(device).unwrap());
    settle(&[&ana, &lost, &tablet]);
    lost.setfacl("/team", "OWNER").unwrap();
    lost.sync(&tablet);
    tablet.put("/team/f", "secret").unwrap();
    ana.retire(&lost);
    settle(&[&ana, &tablet, &ben]);
    assert_never_reads_secret(&ben);
    assert_eq!(ana.files("/shelved"), ["/shelved/f=secret"]);

    tablet.put("/team/f", "open again").unwrap();
    tablet.sync(&ben);
    assert_eq!(ben.get("/team/f").unwrap(), "open again");
}

#[test]
fn a_file_does_not_inherit_from_where_it_was_moved_with_its_own_acl_meanwhile() {
    for acl in ["OWNER", "WORLD"] {
        in_either_order(|order| {
            let ana = Replica::found("ana");
            let (ben, other) = (ana.invite("ben", Role::Member), ana.recovered("other"));
            ana.put("f", "first").unwrap();
            ana.setfacl("f", acl).unwrap();
            ana.meet(&other).unwrap();
            order(&ana, &other);
            ana.on("f", |editor, item| editor.set_acl(item, None)).unwrap();
            ana.put("f", "secret").unwrap();
            other.mv("f", "/", "f").unwrap();
            settle(&[&ana, &other, &ben]);
            assert_never_reads_secret(&ben);
            assert!(other.files("/").iter().any(|file| file.ends_with("/f=secret")));
        });
    }
}
