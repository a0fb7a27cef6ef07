//! The list of watches, in a file of its own that outlives any database.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Mutex,
    time::Duration,
};

use packmule_bundle::Hash;
use packmule_env::fs;
use serde::{Deserialize, Serialize};

use super::top::Anchor;
use crate::{
    api::{Error, NewWatch, RawPath, Result, Seconds, Storage},
    read_text,
    state::tasks::lock,
};

const FILE: &str = "watches.json";
const VERSION: u8 = 1;
/// Each costs a thread, a database's cache and some of the kernel's watches.
const MAX_WATCHES: usize = 64;

/// One watch.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Settings {
    pub(super) dir: RawPath,
    /// Where its backup was last seen. Relative if it was added before the device knew its user's
    /// name.
    pub(super) path: RawPath,
    /// `None` until the backup's folder exists, and in a list from the first release.
    #[serde(default)]
    pub(super) anchor: Option<Anchor>,
    pub(super) storage: Storage,
    /// These two are set when the folder is made in the tree, and can be changed there.
    pub(super) acl: Option<String>,
    pub(super) keep: Option<String>,
    pub(super) scan_every_s: Option<Seconds>,
    #[serde(default)]
    pub(super) two_way: bool,
    /// The identity of the folder that was found at `dir`. A bare mount point has another.
    pub(super) found: Option<[u8; 12]>,
}

impl Settings {
    pub(super) fn new(new: &NewWatch) -> Result<Self> {
        if new.path.is_none() && new.dir.name().is_empty() {
            return Err(Error::invalid("/ has no name; give a PATH to back it up as"));
        }
        let (dir, path) = (new.dir.clone(), new.dir.name().into());
        Self {
            dir,
            path,
            anchor: None,
            storage: Storage::default(),
            acl: None,
            keep: None,
            scan_every_s: None,
            two_way: false,
            found: None,
        }
        .changed(new)
    }

    /// The same, but for what `new` gives.
    pub(super) fn changed(&self, new: &NewWatch) -> Result<Self> {
        new.storage.check()?;
        if new.scan_every_s.is_some_and(|every| Duration::from(every) < Duration::from_secs(1)) {
            return Err(Error::invalid("scans must be at least a second apart"));
        }
        let storage = if new.storage == Storage::default() { &self.storage } else { &new.storage };
        Ok(Self {
            dir: self.dir.clone(),
            path: new.path.as_ref().unwrap_or(&self.path).clone(),
            anchor: self.anchor.clone(),
            storage: storage.clone(),
            acl: new.acl.clone().or_else(|| self.acl.clone()),
            keep: new.keep.clone().or_else(|| self.keep.clone()),
            scan_every_s: new.scan_every_s.or(self.scan_every_s),
            two_way: new.two_way || self.two_way,
            found: None,
        })
    }

    pub(super) fn index_path(&self, home: &Path) -> PathBuf {
        let name = &Hash::of(self.dir.as_bytes()).to_string()[..16];
        home.join(format!("watch-{name}.redb"))
    }
}

#[derive(Serialize, Deserialize)]
struct Saved<T> {
    version: u8,
    watches: T,
}

/// Changes block, and are durable when they return.
pub(super) struct List {
    home: PathBuf,
    watches: Mutex<Vec<Settings>>,
    damage: Mutex<Option<String>>,
    changed: tokio::sync::Notify,
}

impl List {
    /// A file that cannot be read does not keep the agent from starting, but is shown as damaged.
    pub(super) fn open(home: &Path) -> Result<Self> {
        let saved = read_text(&home.join(FILE))
            .and_then(|text| Ok(serde_json::from_str::<Saved<serde_json::Value>>(&text)?));
        let watches = match saved {
            // It has no checksum, so a newer version may be a flipped bit.
            Ok(Saved { version, .. }) if version > VERSION => {
                Err(io::Error::other(format!("it claims format version {version}")))
            }
            Ok(saved) => serde_json::from_value(saved.watches).map_err(io::Error::from),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            Err(error) => Err(error),
        };
        let damage = watches.as_ref().err().map(|error| {
            format!("the list of watches cannot be read ({error}); add each again with `packmule watch add`")
        });
        damage.iter().for_each(|damage| tracing::error!("{damage}"));
        Ok(Self {
            home: home.into(),
            watches: watches.unwrap_or_default().into(),
            damage: damage.into(),
            changed: Default::default(),
        })
    }

    /// The file and what is wrong with it, until it has been written again.
    pub(super) fn damage(&self) -> Option<(RawPath, String)> {
        Some((self.home.join(FILE).as_path().into(), lock(&self.damage).clone()?))
    }

    /// Waits for a change. It serves one task.
    pub(super) async fn changed(&self) {
        self.changed.notified().await;
    }

    pub(super) fn all(&self) -> Vec<Settings> {
        lock(&self.watches).clone()
    }

    pub(super) fn put(&self, settings: Settings) -> Result<()> {
        self.replace(&settings.dir.clone(), settings)
    }

    /// Puts `settings` in the place of the watch of `dir`, if there is one.
    pub(super) fn replace(&self, dir: &RawPath, settings: Settings) -> Result<()> {
        self.change(|watches| {
            watches.retain(|other| other.dir != *dir);
            watches.push(settings);
        })
    }

    pub(super) fn remove(&self, dir: &RawPath) -> Result<()> {
        self.change(|watches| watches.retain(|other| other.dir != *dir))
    }

    pub(super) fn set_found(&self, dir: &RawPath, found: [u8; 12]) -> Result<()> {
        self.change(|watches| {
            watches
                .iter_mut()
                .filter(|watch| watch.dir == *dir)
                .for_each(|watch| watch.found = Some(found));
        })
    }

    /// Saves where the backup of `old` is now, unless the watch was added again meanwhile.
    pub(super) fn set_anchor(&self, old: &Settings, path: &RawPath, anchor: &Anchor) -> Result<()> {
        self.change(|watches| {
            let same = |watch: &&mut Settings| watch.dir == old.dir && watch.anchor == old.anchor;
            if let Some(watch) = watches.iter_mut().find(same) {
                (watch.path, watch.anchor) = (path.clone(), Some(anchor.clone()));
            }
        })
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Settings>)) -> Result<()> {
        let mut kept = lock(&self.watches);
        let mut watches = kept.clone();
        change(&mut watches);
        if watches.len() > MAX_WATCHES.max(kept.len()) {
            return Err(Error::failed(format!(
                "a device watches at most {MAX_WATCHES} folders; watch one above them"
            )));
        }
        let save = || {
            let saved = serde_json::to_vec(&Saved { version: VERSION, watches: &watches })?;
            fs::replace(&self.home, FILE, 0o666, &saved)
        };
        save().map_err(|error| Error::from(error).during("cannot save the list of watches"))?;
        (*kept, *lock(&self.damage)) = (watches, None);
        self.changed.notify_one();
        Ok(())
    }
}
