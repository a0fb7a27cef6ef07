//! A team's log in a form that survives mutation. Hashes and signatures would hide everything
//! behind them from a fuzzer, so they are left out, and made again as the story is told.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "no agent runs this")]

use std::{ops::ControlFlow, sync::LazyLock, time::Duration};

use packmule_bundle::{
    Format, FragmentId, Hash, Key, PackId, Phrase, Priority, Signed, SigningKey, UserId, fuzz::key,
};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::{
    Content, Directory, EntryId, Error, Grants, Identity, Layout, Pass, Receipt, Record, Rescue,
    Role, Summary, Token, Verdict, View, When,
    error::Result,
    log::{Body, Entry, Op},
    team::TeamOp,
};

#[derive(Serialize, Deserialize)]
pub(super) struct Story {
    /// The seed of each device, and its user.
    cast: Vec<(Key, UserId)>,
    lines: Vec<Line>,
}

/// One entry.
#[derive(Serialize, Deserialize)]
struct Line {
    author: u8,
    /// Earlier lines, by their numbers.
    parents: Vec<u8>,
    time: i64,
    salt: [u8; 8],
    #[serde(with = "serde_bytes")]
    ops: Vec<u8>,
}

impl Format for Story {
    const NAME: &'static str = "log";
    const LIMIT: usize = 32 << 10;
}

impl Story {
    /// Has a new device of the founder take in the entries and read all that they make. Says
    /// whether it found a file.
    pub(super) fn tell(&self) -> bool {
        let keys: Vec<_> = self
            .cast
            .iter()
            .take(4)
            .map(|(seed, user)| (SigningKey::from_seed(seed), *user))
            .collect();
        let (mut ids, mut entries) = (Vec::<EntryId>::new(), Vec::new());
        for line in self.lines.iter().take(64) {
            let Some((key, user)) = keys.get(usize::from(line.author)) else { continue };
            let parents =
                line.parents.iter().filter_map(|&at| ids.get(usize::from(at))).copied().collect();
            let (user, time, salt, ops) = (*user, line.time, line.salt, line.ops.clone());
            let entry = Entry(key.sign(Body { user, parents, time, salt, ops }));
            ids.push(entry.id());
            entries.push(entry.0.encode());
        }
        read_as_newcomer(&entries)
    }
}

/// Says whether a new device of the founder finds a file in `entries`.
pub(super) fn read_as_newcomer(entries: &[Vec<u8>]) -> bool {
    static READER: LazyLock<Identity> =
        LazyLock::new(|| sound(Identity::recover(&phrase(1), "reader")));
    let (_home, directory) = open(READER.clone());
    // In two parts, so that the second has something to undo.
    for part in entries.chunks(entries.len() / 2 + 1) {
        sound(tolerated(directory.ingest(part, false)));
    }
    sound(tolerated(directory.caught_up()));
    sound(tolerated(directory.edit(|editor| editor.make_folders(b"/field/later"))));
    sound(directory.read(survey)) > 0
}

/// Reads everything, and counts the versions that open.
fn survey(view: &View) -> Result<usize> {
    let mut opened = 0;
    for when in [When::WithDeleted, When::At(0)] {
        let mut folders = vec![view.root(when)];
        while let Some(folder) = folders.pop() {
            let mut items = Vec::new();
            tolerated(view.each(&folder, |item| {
                items.push(item);
                Ok(ControlFlow::Continue(()))
            }))?;
            for item in items {
                tolerated(view.acl(&item))?;
                for version in tolerated(view.versions(&item))?.into_iter().flatten() {
                    opened += usize::from(tolerated(view.open(&version?))?.is_some());
                }
                folders.extend(item.is_folder().then_some(item));
            }
        }
    }
    for pack in view.packs(None, 100)? {
        view.seen_target(&view.whereabouts(pack)?)?;
        view.need(pack)?;
    }
    for push in view.pushes()? {
        tolerated(view.each_pushed(&push, crate::NodeId::ROOT, |_, _| Ok(())))?;
    }
    view.each_unshared_write(&view.unshared(&[])?, |_| Ok::<_, Error>(()))?;
    view.conflicts(10)?;
    view.shelved()?;
    view.pass(None);
    Ok(opened)
}

/// Anything may be refused, but nothing that a peer sends may pass for damage to this device.
fn tolerated<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error @ (Error::Damaged(_) | Error::Io(_))) => Err(error),
        result => Ok(result.ok()),
    }
}

#[track_caller]
fn sound<T>(result: Result<T>) -> T {
    result.expect("the replica is sound")
}

fn phrase(user: u8) -> Phrase {
    Phrase::from_secret(key(user))
}

pub(super) fn rescue() -> Rescue {
    Rescue::decode(&[Rescue::VERSION; 33]).expect("any 32 bytes are a key")
}

fn open(identity: Identity) -> (TempDir, Directory) {
    let home = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let home = home.expect("there is a folder for temporary files");
    let directory = sound(Directory::open(home.path(), identity));
    (home, directory)
}

/// A team of two with a history, and what passed between them.
pub(super) struct World {
    founder: Directory,
    pub(super) guest: Identity,
    pub(super) token: Token,
    pub(super) share: String,
    pub(super) passes: Vec<Vec<u8>>,
    pub(super) admissions: Vec<Vec<u8>>,
    pub(super) entries: Vec<Vec<u8>>,
    pub(super) story: Vec<u8>,
}

impl World {
    pub(super) fn get() -> &'static Self {
        static WORLD: LazyLock<World> = LazyLock::new(|| sound(World::new()));
        &WORLD
    }

    pub(super) fn read<T>(&self, read: impl FnOnce(&View) -> Result<T>) -> T {
        sound(self.founder.read(read))
    }

    pub(super) fn identity(&self) -> std::sync::Arc<Identity> {
        self.founder.identity()
    }

    /// The homes are deleted at once. The founder's files stay open, which is enough to read them.
    fn new() -> Result<Self> {
        let host = Identity::found(&phrase(1), "ana", "ana")?;
        let (_home, ana) = open(host.clone());
        let token =
            ana.edit(|editor| editor.invite(Role::Member, 9, None, &[([127, 0, 0, 1], 1).into()]))?;
        let guest = Identity::join(&phrase(2), &token, "ben", "ben")?;
        let (_home, ben) = open(guest.clone());
        let pass = |of: &Directory| of.read(|view| Ok::<_, Error>(view.pass(None).encode()));
        let applying = pass(&ben)?;
        ana.edit(|editor| {
            match editor.view().judge(Pass::decode(&applying)?, guest.signing_key().public(), 0) {
                Verdict::Applicant(_, applicant) => editor.admit(applicant),
                _ => Err(Error::Denied("the guest is refused".into())),
            }
        })?;
        live(&ana, &ben, &guest)?;
        let share = ben.read(|view| view.release_share(host.user(), &rescue().code()))?;
        let (passes, entries) = (vec![applying, pass(&ben)?], log_of(&ana)?);
        ana.edit(|editor| editor.remove_member(guest.user()))?;

        let cast = [&host, &guest];
        let (mut ids, mut lines, mut admissions) = (Vec::new(), Vec::new(), Vec::new());
        for bytes in log_of(&ana)? {
            let entry = Entry(Signed::decode(&bytes)?);
            let number = |parent| ids.iter().position(|id| id == parent).map(|at| at as u8);
            let parents = entry.0.parents.iter().filter_map(number).collect();
            let author = (entry.author().device == guest.device()).into();
            lines.push(Line {
                author,
                parents,
                time: 0,
                salt: entry.0.salt,
                ops: entry.0.ops.clone(),
            });
            ids.push(entry.id());
            admissions.extend(entry.ops().filter_map(|(_, op)| match op {
                Op::Team(op) => match *op {
                    TeamOp::Admit(admission) => Some(Format::encode(&**admission)),
                    _ => None,
                },
                _ => None,
            }));
        }
        let cast = cast.map(|identity| (identity.seed.clone(), identity.user())).into();
        let story = Story { cast, lines }.encode();
        Ok(Self { founder: ana, guest, token, share, passes, admissions, entries, story })
    }
}

fn log_of(directory: &Directory) -> Result<Vec<Vec<u8>>> {
    directory.read(|view| view.next_missing(&mut view.missing(&Summary::default())?, usize::MAX))
}

/// Every kind of change, some of them at odds with each other.
fn live(ana: &Directory, ben: &Directory, guest: &Identity) -> Result<()> {
    let meet = || {
        [(ben, ana), (ana, ben), (ben, ana)]
            .into_iter()
            .try_for_each(|(to, from)| to.ingest(&log_of(from)?, false).map(drop))
    };
    let (hash, device) = (Hash::of(b"pack"), guest.device());
    let pack = PackId::new(hash, 4);
    let content = || Content::new(4, vec![(pack, 4)], b"secret".to_vec());
    let at = |view: View, path: &str| view.resolve(path.as_bytes(), When::WithDeleted);
    meet()?;
    ana.edit(|editor| {
        editor.set_guardians(&phrase(1), 1, &[guest.user()])?;
        let (field, home) = (editor.make_folders(b"/field")?, editor.make_folders(b"./")?);
        editor.record(Record::Layout(Layout::new(pack, 1, vec![(device, hash)], Vec::new())))?;
        editor.write(&field, b"notes", content(), None)?;
        let diary = editor.write(&home, b"diary", content(), None)?;
        editor.set_acl(&diary, Some(&Grants::parse("ben:rw", editor.view().roster())?))?;
        editor.push(
            &at(editor.view(), "diary")?,
            guest.user(),
            Duration::from_secs(9),
            Priority::Bulk,
        )
    })?;
    meet()?;
    ben.edit(|editor| {
        editor.record(Record::Receipt(FragmentId::whole(pack), Receipt::Held))?;
        editor.update(&at(editor.view(), "/shared/ana/diary")?, content())?;
        editor.update(&at(editor.view(), "/field/notes")?, content())?;
        let folder = editor.make_folders(b"/field/old")?;
        let map = editor.write(&folder, b"map", content(), None)?;
        editor.rename(&map, &at(editor.view(), "/field")?, b"chart")?;
        editor.remove(&folder, true)
    })?;
    ana.edit(|editor| {
        editor.set_acl(&at(editor.view(), "diary")?, None)?;
        editor.share(&at(editor.view(), "diary")?, &[guest.user()], crate::Right::Read)?;
        editor.remove(&at(editor.view(), "/field/notes")?, false)?;
        editor.restore(&at(editor.view(), "/field/notes")?)?;
        editor.abandon(PackId::new(hash, 5))
    })?;
    meet()
}
