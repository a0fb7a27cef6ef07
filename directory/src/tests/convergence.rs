//! Seeded storms of operations on replicas that meet at random. `PACKMULE_SEEDS=FROM..TO` runs more.

use std::collections::BTreeSet;

use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use super::{checkpoints::tend_all, *};
use crate::{NodeId, Version, VersionId, keys::Keyring, log::Entry, tree::Life, writer::State};

const NAMES: [&str; 4] = ["a", "b", "c.txt", "d"];
const USERS: [&str; 5] = ["ana", "ben", "cy", "dee", "eve"];

struct Storm {
    rng: ChaCha8Rng,
    replicas: Vec<Replica>,
    /// An admin who was removed before the storm, and goes on signing entries.
    outcast: Replica,
    /// Each acknowledged version: its author, rnode, id and text.
    written: Vec<(usize, NodeId, VersionId, String)>,
    /// The versions that a writer had in view when it deleted or overwrote them.
    superseded: BTreeSet<VersionId>,
}

impl Storm {
    fn new(seed: u64) -> Self {
        let ana = Replica::found("ana");
        let mut replicas = vec![ana.invite("ben", Role::Admin)];
        replicas.extend(USERS[2..].iter().map(|name| ana.invite(name, Role::Member)));
        let outcast = ana.invite("zed", Role::Admin);
        ana.put("/a/b", "first").unwrap();
        ana.sync(&outcast);
        ana.edit(|editor| editor.remove_member(outcast.user())).unwrap();
        replicas.insert(0, ana);
        settle(&replicas.iter().collect::<Vec<_>>());
        Self {
            rng: ChaCha8Rng::seed_from_u64(seed),
            replicas,
            outcast,
            written: Vec::new(),
            superseded: BTreeSet::new(),
        }
    }

    fn step(&mut self, step: usize) {
        let rng = &mut self.rng;
        let [at, other] = [(); 2].map(|()| rng.random_range(0..self.replicas.len()));
        let on = &self.replicas[at];
        let mut items = on.items("/", When::Now);
        items.retain(|item| !item.nodes().is_empty() && !item.shown().starts_with("/shelved"));
        items.sort_by_key(Item::shown);
        let folders: Vec<_> = items.iter().filter(|item| item.is_folder()).collect();
        let (Some(item), Some(folder)) = (items.choose(rng), folders.choose(rng)) else { return };
        let (path, name) = (item.shown(), *NAMES.choose(rng).unwrap());
        let in_view = |path: &str| -> Vec<_> {
            let nodes: Vec<_> =
                on.items(path, When::Now).into_iter().filter(|item| !item.is_folder()).collect();
            nodes
                .iter()
                .flat_map(|item| {
                    on.read(|view| view.versions(item)?.collect::<Result<Vec<_>>>()).unwrap()
                })
                .map(|version| version.id)
                .collect()
        };
        let result = match rng.random_range(0..100) {
            0..30 => {
                let nested = if rng.random_bool(0.4) {
                    format!("{}/", NAMES.choose(rng).unwrap())
                } else {
                    String::new()
                };
                let path = if item.is_folder() {
                    format!("{}/{nested}{name}", folder.shown())
                } else {
                    path
                };
                let (text, seen) = (format!("text {step}"), in_view(&path));
                on.put(&path, &text).map(|item| {
                    let version = on.read(|view| view.version(&item)).unwrap().unwrap();
                    assert_shut_to_others(
                        on,
                        &version,
                        self.replicas.iter().chain([&self.outcast]),
                    );
                    self.written.push((at, version.node, version.id, text));
                    self.superseded.extend(seen);
                })
            }
            30..42 => {
                let seen = if item.is_conflict() { in_view(&path) } else { Vec::new() };
                on.mv(&path, &folder.shown(), name).map(|()| self.superseded.extend(seen))
            }
            42..48 => {
                // An admin also deletes what they cannot read.
                let mut seen = Vec::new();
                on.read(|view| {
                    for row in view.rows.scan(&VERSIONS, &())? {
                        let ((id, stamp), _) = row?;
                        if item.nodes().iter().any(|top| view.rules().is_within(id, *top).unwrap())
                        {
                            seen.push(VersionId::of(stamp));
                        }
                    }
                    Ok(())
                })
                .unwrap();
                let removed = if rng.random_bool(0.3) { on.purge(&path) } else { on.rm(&path) };
                removed.map(|()| self.superseded.extend(seen))
            }
            48..50 => on.undelete(&folder.shown()).map(drop),
            50..54 => on.share(
                &path,
                &self.replicas[other],
                *[Right::Read, Right::Write].choose(rng).unwrap(),
            ),
            54..62 => {
                let grants = USERS
                    .sample(rng, 2)
                    .map(|user| format!("{user}:rw"))
                    .collect::<Vec<_>>()
                    .join(",");
                on.setfacl(
                    &path,
                    [&grants, &grants, "OWNER", "WORLD:r", "WORLD:rw"].choose(rng).unwrap(),
                )
            }
            62 if step > 60 => (0..2).try_for_each(|admin| {
                let target = self.replicas[1 - admin].user();
                self.replicas[admin].edit(|editor| editor.remove_member(target))
            }),
            63 if step > 60 => on.edit(|editor| editor.remove_member(self.replicas[other].user())),
            64..66 if self.replicas.len() < 7 => {
                let fork = on.fork();
                self.replicas.push(fork);
                Ok(())
            }
            66..69 => {
                on.clock.set(*[0, i64::MIN, i64::MAX, 1 << 41].choose(rng).unwrap());
                Ok(())
            }
            69..72 => on.directory.ingest(&self.replicas[other].entries(), false).map(drop),
            72..76 => {
                // Others' operations, signed anew and dated to any time.
                let entries = on.entries();
                self.outcast.directory.ingest(&entries, false).unwrap();
                let entries = Vec::from_iter(entries.iter().flat_map(|it| Entry::decode(it)));
                let [parent, model] = [(); 2].map(|()| entries.choose(rng).unwrap());
                let ops = model.ops().map(|(_, op)| op).collect();
                let forged =
                    self.outcast.edit(|editor| Ok(editor.forge(vec![parent.id()], |_| ops)));
                on.directory.ingest(&[forged.unwrap()], false).map(drop)
            }
            _ => {
                // Two edges, which are drawn anew now and then, and contacts that are cut short.
                let edge = |replica: usize| (replica + step / 40).is_multiple_of(3);
                if edge(at) == edge(other) || rng.random_bool(0.1) {
                    on.pull(&self.replicas[other], rng.random_range(1..40));
                }
                Ok(())
            }
        };
        assert!(
            !matches!(
                result,
                Err(Error::Io(_) | Error::Damaged(_) | Error::Gap | Error::Format(_))
            ),
            "{result:?}"
        );
    }

    /// Has one replica's retention end for all that is replaced or deleted.
    fn expire(&mut self) {
        let on = self.replicas.choose(&mut self.rng).unwrap();
        for _ in 0..3 {
            let expired = on.edit(|editor| editor.expire(&editor.view().formers(None, 9999)?.0));
            assert!(!matches!(expired, Err(Error::Io(_) | Error::Damaged(_))), "{expired:?}");
        }
    }

    /// The first replicas make a checkpoint. Forks stay behind, as old copies of their homes.
    fn checkpoint(&self) {
        tend_all(&self.replicas[..USERS.len()].iter().collect::<Vec<_>>());
    }

    fn check(&self) {
        settle(&self.replicas.iter().collect::<Vec<_>>());
        // A replica that takes in the whole log at once never has to undo anything.
        let reference = self.replicas[0].fork().fingerprint();
        assert!(
            self.replicas.iter().all(|replica| replica.fingerprint() == reference),
            "replicas differ"
        );

        let first = &self.replicas[0];
        let shape = first.read(|view| {
            for row in view.rows.scan(&NODES, &())? {
                let (id, node) = row?;
                let outcast = Some(self.outcast.user());
                assert!(
                    node.link.is_none() || node.life == Life::Hidden || node.creator != outcast
                );
                for head in &node.heads {
                    assert!(
                        Some(view.rows.get(&VERSIONS, &(id, head.version))?.unwrap().author.user)
                            != outcast
                    );
                }
                let top = view.rules().climb(id, |_, above| {
                    assert!(
                        node.life != Life::Live || above.life == Life::Live,
                        "a live rnode is in a deleted folder"
                    );
                    above.link.is_none().then_some(())
                });
                assert!(top?.is_some(), "the tree has a cycle");
            }
            Ok(())
        });
        shape.unwrap();

        let reachable: Vec<BTreeSet<_>> = (self.replicas.iter())
            .map(|replica| {
                let items = replica.items("/", When::Now);
                assert_eq!(
                    items.iter().map(Item::path).collect::<BTreeSet<_>>().len(),
                    items.len(),
                    "two items have one path"
                );
                let files = items.iter().filter(|item| !item.is_folder());
                files.filter_map(|item| replica.read(|view| text(view, item)).ok()).collect()
            })
            .collect();
        for (author, node, _, text) in
            self.written.iter().filter(|(_, _, id, _)| !self.superseded.contains(id))
        {
            // An author who has since lost access reaches it no more, but those who have it do.
            let roster = first.directory.roster();
            let acl = first.read(|view| view.rules().acl(*node)).unwrap();
            let reads = |at: &usize| {
                roster.file_user(self.replicas[*at].user()).is_some()
                    && acl.right(self.replicas[*at].user()).is_some()
            };
            if !reachable[*author].contains(text) {
                assert!(!reads(author), "{text} is lost to its author");
                assert!(
                    (0..self.replicas.len()).filter(reads).all(|at| reachable[at].contains(text)),
                    "{text} is lost"
                );
            }
        }
    }
}

/// Tries `version` with the real keys of each user outside its ACL, and all that its writer knows.
fn assert_shut_to_others<'a>(
    writer: &Replica,
    version: &Version,
    all: impl Iterator<Item = &'a Replica>,
) {
    let tried = writer.read(|view| {
        let acl = view.rules().acl(version.node)?;
        let reads = |user| view.roster().file_user(user).is_some() && acl.right(user).is_some();
        for other in all.filter(|other| !reads(other.user())) {
            let (identity, keyring) = (other.identity.clone(), Keyring::default());
            let state = State {
                author: identity.author(),
                identity: identity.into(),
                ..view.state.clone()
            };
            assert!(View { state: &state, keyring: &keyring, ..*view }.open(version).is_err());
        }
        Ok(())
    });
    tried.unwrap();
}

fn seeds() -> std::ops::Range<u64> {
    let range = std::env::var("PACKMULE_SEEDS").unwrap_or_else(|_| "0..12".into());
    let (from, to) = range.split_once("..").unwrap();
    from.parse().unwrap()..to.parse().unwrap()
}

#[test]
fn checkpoints_in_a_storm_change_none_of_that() {
    let mut with_checkpoint = 0;
    for seed in seeds().step_by(3) {
        println!("seed {seed}");
        let mut storm = Storm::new(seed);
        for step in 0..160 {
            storm.step(step);
            match step % 40 {
                39 => storm.checkpoint(),
                7 | 23 => storm.replicas.iter().for_each(Replica::tend),
                5 | 17 | 29 | 38 => storm.expire(),
                _ => {}
            }
        }
        tend_all(&storm.replicas.iter().collect::<Vec<_>>());
        storm.check();
        let base = storm.replicas[2].read(|view| Ok(view.checkpoint())).unwrap();
        with_checkpoint += usize::from(base.is_some());
    }
    assert!(with_checkpoint > seeds().count() / 6);
}

#[test]
fn replicas_agree_and_lose_nothing_after_any_storm() {
    for seed in seeds() {
        println!("seed {seed}");
        let mut storm = Storm::new(seed);
        (0..160).for_each(|step| storm.step(step));
        assert!(storm.written.len() > 10);
        storm.check();
    }
}
