//! Writing files out as a BagIt bag, which can be read and checked with no Packmule.
//!
//! The files are fetched as `get` fetches them, so a second run takes up what the first left. The
//! lists are then written from what is on the disk, and so never name a file that is not there.

mod bag;
mod names;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use packmule_env::{task, time::Instant};

use self::bag::{Bag, Lists};
use super::{Client, Listing, Overwrite, Progress};
use crate::api::{
    Archive, Archived, DiskUse, Entry, ErrorKind, Find, Get, Kind, Match, Private, RawPath,
    Restored, Result, Select,
};

/// Rows that are checked on the disk in one go.
const BATCH: usize = 256;

impl Client {
    /// The files and folders that fit `find`, each folder before what is in it.
    pub async fn find(&self, find: &Find) -> Result<Listing<Match>> {
        self.listing("/v1/find", find).await
    }

    /// The space that `path` takes, and each entry in it.
    pub async fn disk_use(&self, path: impl Into<RawPath>) -> Result<DiskUse> {
        self.call("/v1/du", &Select::from(path)).await
    }

    /// Whose files and folders under `path` are shut to this user.
    pub async fn private_within(&self, path: impl Into<RawPath>) -> Result<Vec<Private>> {
        self.call("/v1/private", &Select::from(path)).await
    }

    /// Writes a bag into the folder `dir`, or adds to the one that an earlier call began there.
    /// Check the result: it lists what the bag lacks.
    pub async fn archive(
        &self,
        archive: &Archive,
        dir: impl AsRef<Path>,
        watch: impl FnMut(Progress) + Send + 'static,
    ) -> Result<Archived> {
        let deadline = Instant::now() + archive.wait_s.map_or(Duration::ZERO, Into::into);
        let top = self.entry(&archive.path).await?;
        let (dir, shown) = (dir.as_ref().to_owned(), top.clone());
        let bag = task::spawn_blocking(move || Bag::open(dir, &shown)).await??;
        let mut archived = Archived { path: top.path.clone(), ..Archived::default() };
        archived.private = self.private_within(&top.path).await?;

        let find = Find { path: top.path.clone(), history: archive.history, ..Find::default() };
        if archive.history {
            // This sends for all of it at once, so that one wait serves for everything.
            self.fetch_history(&find, &bag, Instant::now(), &mut Archived::default()).await?;
        }
        let get = Get { wait_s: archive.wait_s, ..(&top.path).into() };
        let overwrite = if bag.was_whole { Overwrite::Never } else { Overwrite::Files };
        let fetched = self.download(get, bag.top(), overwrite, names::plain, watch).await;
        archived.add(fetched.map_err(|error| bag.explain(error))?);
        if archive.history {
            self.fetch_history(&find, &bag, deadline, &mut archived).await?;
        }

        let mut lists = task::spawn_blocking(move || Lists::begin(bag, archived)).await??;
        let (mut listing, mut is_last) = (self.find(&find).await?, false);
        while !is_last {
            let mut rows = Vec::new();
            while !is_last && rows.len() < BATCH {
                let row = next(&mut listing).await?;
                is_last = row.is_none();
                rows.extend(row);
            }
            let add = move || rows.iter().try_for_each(|row| lists.add(row)).map(|()| lists);
            lists = task::spawn_blocking(add).await??;
        }
        task::spawn_blocking(move || lists.finish()).await?
    }

    async fn fetch_history(
        &self,
        find: &Find,
        bag: &Bag,
        deadline: Instant,
        archived: &mut Archived,
    ) -> Result<()> {
        let mut listing = self.find(find).await?;
        while let Some(row) = next(&mut listing).await? {
            let Entry { path, kind: Kind::File, version: Some(version), .. } = &row.entry else {
                continue;
            };
            if row.current {
                continue;
            }
            let mut get = Get::from(path);
            get.select.version = Some(version.to_string());
            get.wait_s = Some(deadline.saturating_duration_since(Instant::now()).into());
            let local: PathBuf = bag.local(&bag.place(&row));
            match self.download(get, local, Overwrite::Files, names::plain, |_| {}).await {
                Ok(restored) => archived.add(restored),
                Err(error) if matches!(error.kind, ErrorKind::Full | ErrorKind::NoAgent) => {
                    return Err(error);
                }
                Err(error) => archived.failed.add(path.clone(), error),
            }
        }
        Ok(())
    }
}

/// Names that cannot be opened yet end a listing with an error. The download has counted them.
async fn next(listing: &mut Listing<Match>) -> Result<Option<Match>> {
    match listing.next().await {
        Err(error) if error.kind == ErrorKind::NotYet => Ok(None),
        next => next,
    }
}

impl Archived {
    fn add(&mut self, Restored { missing, failed, .. }: Restored) {
        let all = &mut self.missing;
        (all.files, all.unopened) = (all.files + missing.files, all.unopened + missing.unopened);
        all.paths.extend(missing.paths);
        all.paths.truncate(5);
        for device in missing.waiting_for {
            all.waiting_for.extend((!all.waiting_for.contains(&device)).then_some(device));
        }
        self.failed.absorb(failed);
    }
}
