//! What is to be carried to whom, and who may say that it has arrived.

use std::{collections::BTreeSet, time::Duration};

use packmule_bundle::{DeviceId, PackId, Priority};

use super::*;
use crate::Record;

fn store(on: &Replica, folder: &str, name: &str, pack: u8) {
    let content = Content::new(1, vec![(PackId::from_bytes([pack; 32]), 1)], Vec::new());
    on.edit(|editor| {
        let folder = editor.make_folders(folder.as_bytes())?;
        editor.write(&folder, name.as_bytes(), content, None)
    })
    .unwrap();
}

/// The packs that the changes since the last call put under a push, and who sends each.
fn newly_pushed(on: &Replica) -> BTreeSet<(u8, DeviceId)> {
    let (changes, mut packs) = (on.directory.take_changes(), BTreeSet::new());
    let walked = on.read(|view| {
        for &node in &changes.nodes {
            for push in view.pushes_over(node)? {
                view.each_pushed(&push, node, |pack, sender| -> Result<()> {
                    packs.insert((pack.as_bytes()[0], sender));
                    Ok(())
                })?;
            }
        }
        Ok(())
    });
    walked.map(|()| packs).unwrap()
}

#[test]
fn a_change_names_only_what_it_adds_to_a_share() {
    let [ana, ben, cy] = team();
    let [by_ana, by_cy] = [&ana, &cy].map(|replica| replica.identity.device());
    store(&ana, "d/deep", "old", 1);
    store(&ana, "d/private", "old", 2);
    store(&ana, "elsewhere", "file", 3);
    ana.setfacl("d/private", "OWNER").unwrap();
    ana.setfacl("d", "ben,cy:rw").unwrap();
    ana.on("d", |editor, item| editor.push(item, ben.user(), Duration::MAX, Priority::Normal))
        .unwrap();
    assert_eq!(newly_pushed(&ana), [(1, by_ana)].into());

    ana.sync(&cy);
    store(&cy, "/shared/ana/d/deep", "new", 4);
    store(&ana, "d/private", "new", 5);
    newly_pushed(&ana);
    ana.sync(&cy);
    assert_eq!(newly_pushed(&ana), [(4, by_cy)].into());
    ana.mv("elsewhere", "d", "moved").unwrap();
    assert_eq!(newly_pushed(&ana), [(3, by_ana)].into());

    ana.setfacl("d", "cy:rw").unwrap();
    store(&ana, "d", "after", 6);
    assert!(newly_pushed(&ana).is_empty());
}

#[test]
fn only_a_device_of_the_recipient_that_is_in_the_team_can_sign_for_a_parcel() {
    let [ana, ben, cy] = team();
    let stolen = ben.recovered("stolen");
    stolen.meet(&ben).unwrap();
    let grants = Grants::parse("ben", &ana.directory.roster()).unwrap();
    let parcel = ana.edit(|editor| editor.make_parcel(&grants)).unwrap().nodes()[0];
    assert_eq!(ana.read(|view| view.unsent_parcels()).unwrap(), [parcel]);
    ben.edit(|editor| editor.retire_device(stolen.identity.device(), Some(&ben.phrase))).unwrap();

    let pack = PackId::from_bytes([1; 32]);
    let arrived = || {
        ana.read(|view| {
            Ok([view.is_delivered(parcel, ben.user())?, view.has_got(pack, ben.user())?])
        })
        .unwrap()
    };
    let sign = |on: &Replica| {
        on.edit(|editor| {
            [Record::Delivered(parcel), Record::Got(pack)]
                .into_iter()
                .try_for_each(|it| editor.record(it))
        })
        .unwrap();
        settle(&[&ana, &ben, on]);
    };
    [&cy, &stolen].into_iter().for_each(sign);
    assert_eq!(arrived(), [false; 2]);
    sign(&ben);
    assert_eq!(arrived(), [true; 2]);
}
