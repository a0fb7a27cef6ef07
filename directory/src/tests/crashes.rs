//! Edits of several entries, which a crash can end after any of them.

use super::{levels::old_team, retirement::spare, *};

/// `replica` as it restarts after each entry that `change` adds. It has its old identity.
fn crashed_during(replica: &Replica, change: impl FnOnce()) -> Vec<Replica> {
    let (before, log) = (replica.fork(), replica.home.path().join("log"));
    let start = fs::read(&log).unwrap().len();
    change();
    let log = fs::read(&log).unwrap();
    let ends = replica.entries().into_iter().filter_map(|entry| {
        let at = log[start..].windows(entry.len()).position(|bytes| bytes == entry)?;
        Some(start + at + entry.len())
    });
    let restarted = ends.map(|end| {
        let home = scratch();
        fs::write(home.path().join("log"), &log[..end]).unwrap();
        let identity = Identity::load(before.home.path()).unwrap().unwrap();
        Replica::open(home, identity, replica.phrase.clone())
    });
    let restarted = Vec::from_iter(restarted);
    assert!(restarted.len() > 1, "the change must take several entries");
    restarted
}

fn put_many(replica: &Replica, folder: &[u8], count: usize) {
    let put = |editor: &mut Editor| {
        let folder = editor.make_folders(folder)?;
        (0..count).try_for_each(|nth| {
            let content = Content::new(0, Vec::new(), vec![b'x'; 500]);
            editor.write(&folder, nth.to_string().as_bytes(), content, None).map(drop)
        })
    };
    replica.edit(put).unwrap();
}

#[test]
fn a_retirement_leaves_the_user_their_key() {
    let [ana, ben, _] = team();
    let [lost, tablet] = ["lost", "tablet"].map(|name| spare(&ben, name, &ben));
    settle(&[&ben, &ana, &lost, &tablet]);
    for crashed in crashed_during(&ben, || ben.retire(&lost)) {
        let (ana, tablet) = (ana.fork(), tablet.fork());
        settle(&[&crashed, &ana]);
        ana.put("letter", "hello").unwrap();
        ana.share("letter", &ben, Right::Read).unwrap();
        settle(&[&crashed, &ana, &tablet]);
        for device in [&crashed, &tablet] {
            assert_eq!(device.get("/shared/ana/letter").unwrap(), "hello");
        }
    }
}

#[test]
fn each_file_of_a_large_move_has_its_old_name_or_its_new_one() {
    const FILES: usize = 600;
    let ana = Replica::found("ana");
    put_many(&ana, b"/from", FILES);
    let move_all = |editor: &mut Editor| {
        let to = editor.make_folders(b"/to")?;
        (0..FILES).try_for_each(|nth| {
            let file = editor.view().resolve(format!("/from/{nth}").as_bytes(), When::Now)?;
            editor.rename(&file, &to, format!("new {nth}").as_bytes())
        })
    };
    for crashed in crashed_during(&ana, || ana.edit(move_all).unwrap()) {
        for nth in 0..FILES {
            let paths = [format!("/from/{nth}"), format!("/to/new {nth}")];
            assert!(paths.iter().any(|path| crashed.get(path).is_ok()), "{nth} has no name");
        }
    }
}

#[test]
fn undeleting_a_contested_folder_goes_on_after_a_restart() {
    const FILES: usize = 300;
    let [ana, ben, _] = old_team();
    let ben = ben.upgrade();
    put_many(&ana, b"/team/old", FILES);
    ana.sync(&ben);
    ana.purge("/team/old").unwrap();
    ben.mv("/team/old", "/team", "new").unwrap();
    let mut whole = crashed_during(&ben, || ben.pull(&ana, usize::MAX));
    whole.retain(|crashed| crashed.read(|view| view.has_all(&ana.heads())).unwrap());
    assert!(whole.len() > 2);
    whole.iter().for_each(|crashed| assert_eq!(crashed.files("/team/new").len(), FILES));
}
