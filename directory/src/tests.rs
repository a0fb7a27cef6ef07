//! Whole replicas, exchanging entries by hand. They live in the crate because they also forge.

mod access;
mod checkpoints;
mod convergence;
mod crashes;
mod forgery;
mod guests;
mod history;
mod levels;
mod members;
mod merges;
mod pushes;
mod removals;
mod retirement;
mod roles;

use std::{cell::Cell, collections::BTreeMap, fs, ops::ControlFlow, rc::Rc};

use packmule_bundle::{Format, Phrase, UserId};
use tempfile::TempDir;

use crate::{
    Content, Directory, Editor, Error, Grants, Identity, Item, Keep, Level, Member, Pass, Right,
    Role, Token, Verdict, View, When,
    db::encode,
    error::Result,
    tables::{NODES, VERSIONS},
};

struct Replica {
    directory: Directory,
    identity: Identity,
    phrase: Rc<Phrase>,
    clock: Cell<i64>,
    home: TempDir,
}

fn scratch() -> TempDir {
    // Thousands of syncs are quick in memory.
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

impl Replica {
    fn open(home: TempDir, identity: Identity, phrase: Rc<Phrase>) -> Self {
        Self::open_at(home, identity, phrase, Level::NEWEST)
    }

    fn open_at(home: TempDir, identity: Identity, phrase: Rc<Phrase>, supported: Level) -> Self {
        identity.save(home.path()).unwrap();
        let directory = Directory::open_at(home.path(), identity.clone(), supported).unwrap();
        Self { directory, identity, phrase, clock: Cell::new(1_000_000), home }
    }

    fn found(name: &str) -> Self {
        let phrase = Rc::new(Phrase::generate());
        Self::open(scratch(), Identity::found(&phrase, name, name).unwrap(), phrase)
    }

    /// A user with a token from this one, who has met nobody.
    fn invitee(&self, name: &str, role: Role) -> Self {
        Self::with_token(&self.token(role, 1).to_string().parse().unwrap(), name)
    }

    fn invite(&self, name: &str, role: Role) -> Self {
        let new = self.invitee(name, role);
        self.meet(&new).unwrap();
        new
    }

    fn recovered(&self, name: &str) -> Self {
        Self::open(scratch(), Identity::recover(&self.phrase, name).unwrap(), self.phrase.clone())
    }

    /// A copy of the log and keys, as from a copied SD card. Its index is built anew.
    fn fork(&self) -> Self {
        let home = scratch();
        fs::copy(self.home.path().join("log"), home.path().join("log")).unwrap();
        Self::open(home, Identity::load(self.home.path()).unwrap().unwrap(), self.phrase.clone())
    }

    /// A new user with `token`, who has met nobody.
    fn with_token(token: &Token, name: &str) -> Self {
        let phrase = Rc::new(Phrase::generate());
        Self::open(scratch(), Identity::join(&phrase, token, name, name).unwrap(), phrase)
    }

    fn token(&self, role: Role, uses: u32) -> Token {
        self.edit(|editor| editor.invite(role, uses, None, &[])).unwrap()
    }

    /// Retires another device of this user, with the phrase.
    fn retire(&self, lost: &Self) {
        self.edit(|editor| editor.retire_device(lost.identity.device(), Some(&self.phrase)))
            .unwrap();
    }

    fn expel(&self, other: &Self) {
        self.edit(|editor| editor.remove_member(other.user())).unwrap();
    }

    /// The user of `other`, as this replica knows them.
    fn member(&self, other: &Self) -> Member {
        self.directory.roster().member(other.user()).unwrap().clone()
    }

    fn user(&self) -> UserId {
        self.identity.user()
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut Editor) -> Result<T>) -> Result<T> {
        self.clock.set(self.clock.get().saturating_add(1000));
        self.directory.edit_at(self.clock.get(), edit)
    }

    fn read<T>(&self, read: impl FnOnce(&View) -> Result<T>) -> Result<T> {
        self.directory.read(read)
    }

    fn judge(&self, other: &Self) -> Result<()> {
        let pass = Pass::decode(&other.read(|view| Ok(view.pass(Some(self.user()))))?.encode())?;
        match self.read(|view| {
            Ok(view.judge(pass, other.identity.signing_key().public(), self.clock.get()))
        })? {
            Verdict::Member(_) => Ok(()),
            Verdict::Applicant(_, applicant) => self.edit(|editor| editor.admit(applicant)),
            Verdict::Refused(why) => Err(Error::Denied(why.into())),
        }
    }

    /// A whole contact, with the check of passes.
    fn meet(&self, other: &Self) -> Result<()> {
        self.judge(other)?;
        other.judge(self)?;
        self.sync(other);
        Ok(())
    }

    /// Takes at most `batches` entries from `other`, as an agent would.
    fn pull(&self, other: &Self, mut batches: usize) {
        for cautious in [false, true] {
            let summary = self.read(|view| Ok(view.summary())).unwrap();
            let summary = if cautious { summary.cautious() } else { summary };
            let mut missing = other.read(|view| view.missing(&summary)).unwrap();
            while batches > 0 {
                let batch = other.read(|view| view.next_missing(&mut missing, 1)).unwrap();
                batches -= 1;
                match self.directory.ingest(&batch, true) {
                    Ok(_) if !batch.is_empty() => {}
                    Ok(_) => break,
                    Err(Error::Gap) if !cautious => break,
                    Err(error) => panic!("{error}"),
                }
            }
            self.directory.ingest(&[], false).unwrap();
            if self.read(|view| view.has_all(&other.heads())).unwrap() {
                return self.directory.caught_up().unwrap();
            }
        }
    }

    fn heads(&self) -> Vec<crate::EntryId> {
        self.read(|view| Ok(view.heads())).unwrap()
    }

    fn sync(&self, other: &Self) {
        settle(&[self, other]);
    }

    fn put(&self, path: &str, text: &str) -> Result<Item> {
        let (folder, name) = path.rsplit_once('/').unwrap_or((".", path));
        self.edit(|editor| {
            let folder = editor.make_folders(format!("{folder}/").as_bytes())?;
            editor.write(
                &folder,
                name.as_bytes(),
                Content::new(text.len() as u64, Vec::new(), text.into()),
                None,
            )
        })
    }

    fn on<T>(&self, path: &str, edit: impl FnOnce(&mut Editor, &Item) -> Result<T>) -> Result<T> {
        self.edit(|editor| edit(editor, &editor.view().resolve(path.as_bytes(), When::Now)?))
    }

    fn rm(&self, path: &str) -> Result<()> {
        self.on(path, |editor, item| editor.remove(item, false))
    }

    fn purge(&self, path: &str) -> Result<()> {
        self.on_deleted(path, |editor, item| editor.remove(item, true))
    }

    fn undelete(&self, path: &str) -> Result<u64> {
        self.on_deleted(path, |editor, item| editor.restore(item))
    }

    fn on_deleted<T>(
        &self,
        path: &str,
        edit: impl FnOnce(&mut Editor, &Item) -> Result<T>,
    ) -> Result<T> {
        self.edit(|editor| {
            edit(editor, &editor.view().resolve(path.as_bytes(), When::WithDeleted)?)
        })
    }

    fn share(&self, path: &str, with: &Self, right: Right) -> Result<()> {
        self.on(path, |editor, item| editor.share(item, &[with.user()], right))
    }

    fn keep(&self, path: &str, keep: Keep) -> Result<()> {
        self.on(path, |editor, item| editor.set_keep(item, Some(keep)))
    }

    /// Has its next entries folded after the few that others have written apart from it.
    fn get_ahead(&self) {
        (0..8).for_each(|_| _ = self.put("padding", "").unwrap());
        self.purge("padding").unwrap();
    }

    fn mv(&self, path: &str, folder: &str, name: &str) -> Result<()> {
        self.on(path, |editor, item| {
            editor.rename(
                item,
                &editor.view().resolve(folder.as_bytes(), When::Now)?,
                name.as_bytes(),
            )
        })
    }

    fn setfacl(&self, path: &str, acl: &str) -> Result<()> {
        self.on(path, |editor, item| {
            editor.set_acl(item, Some(&Grants::parse(acl, editor.view().roster())?))
        })
    }

    fn get(&self, path: &str) -> Result<String> {
        self.read(|view| text(view, &view.resolve(path.as_bytes(), When::Now)?))
    }

    fn items(&self, path: &str, when: When) -> Vec<Item> {
        let mut items =
            self.read(|view| Ok(vec![view.resolve(path.as_bytes(), when)?])).unwrap_or_default();
        let mut done = 0;
        while let Some(item) = items.get(done).cloned() {
            done += 1;
            if item.is_folder() {
                let collect = |item| {
                    items.push(item);
                    Ok(ControlFlow::Continue(()))
                };
                self.read(|view| view.each(&item, collect)).unwrap();
            }
        }
        items
    }

    /// Every file under `path`, with its text.
    fn files_when(&self, path: &str, when: When) -> BTreeMap<String, String> {
        let files = self.items(path, when).into_iter().filter(|item| !item.is_folder());
        files.map(|item| (item.shown(), self.read(|view| text(view, &item)).unwrap())).collect()
    }

    fn files(&self, path: &str) -> Vec<String> {
        self.files_when(path, When::Now)
            .into_iter()
            .map(|(path, text)| format!("{path}={text}"))
            .collect()
    }

    /// Every entry that this replica has.
    fn entries(&self) -> Vec<Vec<u8>> {
        self.read(|view| view.next_missing(&mut view.missing(&Default::default())?, usize::MAX))
            .unwrap()
    }

    /// The tree and the team, without what is local to a replica.
    fn fingerprint(&self) -> Vec<Vec<u8>> {
        let rows = self.read(|view| {
            let mut rows = Vec::new();
            for row in view.rows.scan(&NODES, &())? {
                let (id, mut node) = row?;
                node.heads.iter_mut().for_each(|head| head.since.chain = 0);
                node.dropped.iter_mut().for_each(|dropped| dropped.head.since.chain = 0);
                node.carried.iter_mut().for_each(|carried| carried.since.chain = 0);
                rows.push(encode(&(id, node)));
            }
            view.rows
                .scan(&VERSIONS, &())?
                .try_for_each(|row| row.map(|row| rows.push(encode(&row))))?;
            rows.extend(
                view.roster()
                    .members()
                    .map(|member| encode(&(member.id, &member.name, member.removed))),
            );
            rows.extend(
                view.roster()
                    .devices()
                    .map(|device| encode(&(device.id, &device.name, device.retired))),
            );
            Ok(rows)
        });
        rows.unwrap()
    }
}

fn text(view: &View, item: &Item) -> Result<String> {
    let version = view.version(item)?.ok_or_else(|| Error::IsAFolder(item.shown()))?;
    Ok(String::from_utf8(view.open(&version)?.to_vec()).unwrap())
}

/// Exchanges entries until nobody has more to say.
fn settle(replicas: &[&Replica]) {
    for _ in 0..10 {
        replicas[1..].iter().for_each(|other| replicas[0].pull(other, usize::MAX));
        replicas[1..].iter().for_each(|other| other.pull(replicas[0], usize::MAX));
        if replicas.iter().all(|replica| replica.heads() == replicas[0].heads()) {
            return;
        }
    }
    panic!("the replicas keep writing");
}

/// An admin and two members who all know each other.
fn team() -> [Replica; 3] {
    let ana = Replica::found("ana");
    let (ben, cy) = (ana.invite("ben", Role::Member), ana.invite("cy", Role::Member));
    settle(&[&ana, &ben, &cy]);
    [ana, ben, cy]
}

/// Runs `story` twice: with the changes of the first of two edges folded last, and then first.
fn in_either_order(story: impl Fn(&dyn Fn(&Replica, &Replica))) {
    story(&|first, _| first.get_ahead());
    story(&|_, second| second.get_ahead());
}

#[track_caller]
fn assert_denied<T>(result: Result<T>) {
    assert!(matches!(result, Err(Error::Denied(_))), "{:?}", result.err());
}
