//! What takes the team's space: by folder, and by user.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
};

use packmule_bundle::{PackId, UserId};
use packmule_directory::{Item, Role, Version, View};

use super::{Walk, find};
use crate::{
    api::{DiskUse, EntryUse, RawPath, Result, Select, Sizes, UserUse},
    state::{Local, store::fragment_len},
};

const MAX_ENTRIES: usize = 1000;
/// The packs whose figure is kept, in case further files use them.
const MAX_REMEMBERED: usize = 28_000;

pub(crate) async fn measure(local: &Local, path: RawPath) -> Result<DiskUse> {
    let mut survey = local.replica.read(move |view| FolderSums::new(view, path)).await?;
    loop {
        let is_done;
        (is_done, survey) =
            local.replica.read(move |view| Ok((survey.step(view)?, survey))).await?;
        if is_done {
            return local.replica.read(move |view| survey.finish(view)).await;
        }
    }
}

struct FolderSums {
    walk: Walk,
    found: DiskUse,
    stored: StoredBytes,
}

impl FolderSums {
    fn new(view: &View, path: RawPath) -> Result<Self> {
        let top = find(view, &Select { deleted: true, ..path.into() })?.item;
        let mut stored = StoredBytes::default();
        let found = DiskUse {
            path: top.path().into(),
            sizes: stored.of_item(view, &top)?,
            entries: Vec::new(),
            more: 0,
            users: Vec::new(),
            unopened: 0,
        };
        Ok(Self { walk: Walk::new(top, true), found, stored })
    }

    /// Adds the next few names, and says whether there were none.
    fn step(&mut self, view: &View) -> Result<bool> {
        let items = self.walk.items(view)?;
        for item in &items {
            let (path, sizes) = (RawPath::from(item.path()), self.stored.of_item(view, item)?);
            if path.parent() == self.found.path {
                if self.found.entries.len() == 2 * MAX_ENTRIES {
                    self.keep_largest();
                }
                let (folder, sizes) = (item.is_folder(), Sizes::default());
                self.found.entries.push(EntryUse { path, folder, sizes });
            }
            self.found.entries.last_mut().into_iter().for_each(|entry| entry.sizes += sizes);
            self.found.sizes += sizes;
        }
        Ok(items.is_empty())
    }

    fn keep_largest(&mut self) {
        let DiskUse { entries, more, .. } = &mut self.found;
        entries.sort_by_key(|entry| Reverse((entry.sizes.stored, entry.sizes.current)));
        *more += entries.len().saturating_sub(MAX_ENTRIES) as u64;
        entries.truncate(MAX_ENTRIES);
    }

    fn finish(mut self, view: &View) -> Result<DiskUse> {
        self.keep_largest();
        let is_admin = view.roster().member(view.me()).is_some_and(|me| me.role == Role::Admin);
        if is_admin && self.found.path.name().is_empty() {
            self.found.users = by_user(view, &mut self.stored)?;
        }
        Ok(DiskUse { unopened: self.walk.unopened.files, ..self.found })
    }
}

/// This needs no key, since every replica has the sizes and the authors.
fn by_user(view: &View, stored: &mut StoredBytes) -> Result<Vec<UserUse>> {
    let (mut users, mut outcome) = (BTreeMap::<UserId, Sizes>::new(), Ok(()));
    let (mut node, mut file) = (None, BTreeMap::<UserId, FileUse>::new());
    let mut add = |file: BTreeMap<UserId, FileUse>| -> Result<()> {
        for (user, part) in file {
            *users.entry(user).or_default() += stored.of(view, part)?;
        }
        Ok(())
    };
    view.each_version_in(
        |_| true,
        |version| {
            if node.replace(version.node) != Some(version.node) && outcome.is_ok() {
                outcome = add(std::mem::take(&mut file));
            }
            file.entry(version.user).or_default().add(&version);
        },
    )?;
    outcome.and_then(|()| add(file))?;
    let name = |(user, sizes)| UserUse { name: view.roster().user_name(user), sizes };
    let mut users = Vec::from_iter(users.into_iter().map(name));
    users.sort_by_key(|user| Reverse(user.sizes.stored));
    Ok(users)
}

/// The versions of one file, added up.
#[derive(Default)]
struct FileUse {
    sizes: Sizes,
    /// The most that any version uses of each pack, and that a current one does. Versions share
    /// their chunks, so the sum would count those many times.
    packs: BTreeMap<PackId, (u32, u32)>,
}

impl FileUse {
    fn add(&mut self, version: &Version) {
        self.sizes += match version.current {
            true => Sizes { files: 1, current: version.size, ..Sizes::default() },
            false => Sizes { history: version.size, ..Sizes::default() },
        };
        for &(pack, used) in &version.packs {
            let (any, current) = self.packs.entry(pack).or_default();
            (*any, *current) =
                (used.max(*any), if version.current { used } else { 0 }.max(*current));
        }
    }
}

/// What the team stores of each pack.
#[derive(Default)]
struct StoredBytes(HashMap<PackId, u64>);

impl StoredBytes {
    /// The first row of a file stands for all of its versions.
    fn of_item(&mut self, view: &View, item: &Item) -> Result<Sizes> {
        let mut file = FileUse::default();
        if !item.is_folder() && !item.is_aside() {
            view.versions(item)?.try_for_each(|version| version.map(|it| file.add(&it)))?;
        }
        self.of(view, file)
    }

    fn of(&mut self, view: &View, FileUse { mut sizes, packs }: FileUse) -> Result<Sizes> {
        if self.0.len() >= MAX_REMEMBERED {
            self.0.clear();
        }
        for (pack, (any, current)) in packs {
            let whole = pack.size().max(1) as u64;
            let held = match self.0.get(&pack) {
                Some(&held) => held,
                None => {
                    view.whereabouts(pack)?.held.iter().map(|it| fragment_len(it.0) as u64).sum()
                }
            };
            self.0.insert(pack, held);
            // Until its holders have it, its writer keeps it whole.
            let share = |used: u32| u64::from(used).min(whole) * held.max(whole) / whole;
            sizes += Sizes {
                stored: share(any),
                stored_history: share(any - current),
                ..Sizes::default()
            };
        }
        Ok(sizes)
    }
}
