//! Partners from outside, with an agent of their own.

use crate::harness::{Site, noise, split, wait_in_sync, wait_until};

#[test]
fn a_guest_works_in_one_folder_and_holds_nothing_for_the_team() {
    let site = Site::new();
    let [ana, ben, gus] = site.team(["ana", "ben", "gus:guest"]);
    site.write("team/big", noise(1, 600_000));
    ana.json("put team /team --wait 1m");
    ana.put_text("/joint/plan", "the plan");
    ana.json("share /joint --to gus --write");
    wait_in_sync([&ana, &ben, &gus]);

    assert_eq!(gus.ls("/"), ["/home", "/shared"]);
    assert_eq!(gus.cat("ana/joint/plan"), b"the plan");
    gus.run("get /team/big taken").exits(1).says("does not exist");
    site.write("reply", noise(2, 300_000));
    gus.run("put reply /reply").exits(4);
    gus.run("put reply").exits(4);
    gus.json("put reply ana/joint/reply --wait 1m");
    gus.json("send reply --to ben --wait 1m");
    assert_eq!(ben.cat("/joint/reply"), site.read("reply"));
    let space = gus.status().space;
    assert_eq!((space.held, space.carried), (0, 0));
    ana.run("members role gus member").exits(2).says("new home folder");
}

#[test]
fn a_guest_is_reached_by_mule_and_answers_by_stick() {
    let site = Site::new();
    let [ana, ben, gus, mut mule] = site.team(["ana", "ben", "gus:guest", "mule:carrier"]);
    mule.stop();
    let (mut team, mut partner) = ([ana, ben], [gus]);
    split([&mut team, &mut partner]);
    let ([ana, ben], [gus]) = (&team, &partner);
    ana.put_text("/joint/plan", "the plan");
    ana.json("share /joint --to gus --write");
    mule.visit(&team);
    wait_until("the mule has the share", || {
        let bundles = mule.json("bundles list");
        bundles.as_array().unwrap().iter().any(|bundle| bundle["kind"] == "push")
    });
    wait_in_sync([ana, &mule]);
    mule.visit(&partner);
    wait_until("the guest has it", || gus.run("get ana/joint/plan plan --force").code == Some(0));
    mule.stop();

    gus.put_text("ana/joint/reply", "agreed");
    assert_eq!(gus.json("stat ana/joint/reply")["state"], "local_only");
    wait_until("the team has the reply", || {
        gus.json("bundles export stick");
        ana.json("bundles import stick");
        ben.run("get /joint/reply reply --force").code == Some(0)
    });
    assert_eq!(site.read("reply"), b"agreed");
    let [gus] = &mut partner;
    gus.visit(&team);
    gus.wait_for_state("ana/joint/reply", "safe");
}
