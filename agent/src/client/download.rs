//! Fetching a tree to the disk, or the bytes of one file.

use std::{
    ops::{Bound, RangeBounds},
    path::Path,
};

use bytes::Bytes;
use packmule_env::task;
use tokio::sync::oneshot;

use super::{
    Client, Progress, json,
    restore::{DiskCheck, Obstacle, Restorer, Target},
};
use crate::api::{
    Entry, Fetched, Get, Kind, Missing, Problems, ReadRequest, Restored, Result,
    frames::{self, Frame},
};

/// What a download does about local files that differ from those that it brings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overwrite {
    /// It fails, before it writes anything.
    Never,
    /// It replaces files and symlinks. A folder is never replaced.
    Files,
    /// The same, but for local files that were modified later, which stay.
    Older,
}

/// The bytes of one file, as they come.
pub struct Content {
    entry: Entry,
    frames: frames::Reader,
}

impl Content {
    /// The file, in the version that is being read.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// The next bytes, or `None` at the end. Content that was cut short ends in an error.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        self.next_watching(|_| {}).await
    }

    /// Like [`next`](Self::next), telling `watch` when it has to wait.
    pub async fn next_watching(
        &mut self,
        mut watch: impl FnMut(Progress),
    ) -> Result<Option<Bytes>> {
        loop {
            match self.frames.next().await? {
                Some(Frame::Data(data)) => return Ok(Some(data)),
                Some(Frame::Item(Fetched::Waiting(missing))) => watch(Progress::Waiting(&missing)),
                Some(Frame::Item(_)) => return Err(frames::out_of_order()),
                None => return Ok(None),
            }
        }
    }
}

impl Client {
    /// Reads `range` of one file, fetching no more than that takes.
    pub async fn read(&self, get: impl Into<Get>, range: impl RangeBounds<u64>) -> Result<Content> {
        let offset = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let length = match range.end_bound() {
            Bound::Included(end) => Some(end.saturating_add(1).saturating_sub(offset)),
            Bound::Excluded(end) => Some(end.saturating_sub(offset)),
            Bound::Unbounded => None,
        };
        let request = json(&ReadRequest { get: get.into(), offset, length })?;
        let mut frames = self.stream("/v1/read", request).await?;
        match frames.item().await? {
            Some(Fetched::Entry(entry)) => Ok(Content { entry, frames }),
            _ => Err(frames::out_of_order()),
        }
    }

    /// Fetches a file or a tree as `local`, leaving alone what is there already. Check the result:
    /// it lists what is still out of reach and what could not be written.
    pub async fn get(&self, get: impl Into<Get>, local: impl AsRef<Path>) -> Result<Restored> {
        self.get_watching(get, local, Overwrite::Never, |_| {}).await
    }

    /// Like [`get`](Self::get), telling `watch` how far it has come.
    pub async fn get_watching(
        &self,
        get: impl Into<Get>,
        local: impl AsRef<Path>,
        overwrite: Overwrite,
        watch: impl FnMut(Progress) + Send + 'static,
    ) -> Result<Restored> {
        self.download(get, local, overwrite, Some, watch).await
    }

    /// Writes each entry as `adapt` gives it, which may leave out symlinks.
    pub(super) async fn download(
        &self,
        get: impl Into<Get>,
        local: impl AsRef<Path>,
        overwrite: Overwrite,
        adapt: fn(Entry) -> Option<Entry>,
        watch: impl FnMut(Progress) + Send + 'static,
    ) -> Result<Restored> {
        let (wanted, _wanting) = oneshot::channel();
        let mut download =
            Download { client: self.clone(), get: get.into(), overwrite, adapt, wanted, watch };
        let local = local.as_ref().to_owned();
        task::spawn_blocking(move || download.run(&local)).await?
    }
}

struct Download<W> {
    client: Client,
    get: Get,
    overwrite: Overwrite,
    adapt: fn(Entry) -> Option<Entry>,
    /// Closed when the caller goes away, so that the file being written is cleared up.
    wanted: oneshot::Sender<()>,
    watch: W,
}

impl<W: FnMut(Progress)> Download<W> {
    fn run(&mut self, local: &Path) -> Result<Restored> {
        let (client, get) = (self.client.clone(), self.get.clone());
        let top = self.wait(client.wait_for_entry(&get))?;
        let Some(top) = (self.adapt)(top) else { return Ok(Restored::default()) };
        let site = Target::new(&top, local)?;
        let (present, unchanged, newer) = self.check_disk(&site, &top)?;

        let (mut request, body) = frames::Writer::new();
        task::spawn(async move {
            request.item(&get).await?;
            request.data(present.into()).await?;
            request.finish(Ok(())).await
        });
        let mut frames = self.wait(client.stream("/v1/get", body))?;
        let obstacle =
            if self.overwrite == Overwrite::Never { Obstacle::Report } else { Obstacle::Replace };
        let mut restorer = Restorer::new(&site, obstacle)?;
        let (mut missing, mut failed) = (Missing::default(), Problems::default());
        while let Some(frame) = self.wait(frames.next())? {
            match frame {
                Frame::Data(data) => {
                    restorer.data(&data)?;
                    (self.watch)(Progress::Moved(data.len() as u64));
                }
                Frame::Item(Fetched::Entry(entry)) => {
                    (self.adapt)(entry).map_or(Ok(()), |entry| restorer.entry(entry))?
                }
                Frame::Item(Fetched::Close) => restorer.close()?,
                Frame::Item(Fetched::Discard) => restorer.discard(),
                Frame::Item(Fetched::Failed(problem)) => failed.add(problem.path, problem.error),
                Frame::Item(Fetched::Waiting(now)) => {
                    missing = now;
                    (self.watch)(Progress::Waiting(&missing));
                }
            }
        }
        let mut restored = Restored { missing, unchanged, newer, ..restorer.finish()? };
        restored.failed.absorb(failed);
        Ok(restored)
    }

    /// The ids of the versions that are on the disk already, end to end, how many of them
    /// are the same there, and how many newer.
    fn check_disk(&mut self, site: &Target, top: &Entry) -> Result<(Vec<u8>, u64, u64)> {
        let client = self.client.clone();
        let mut select = self.get.select.clone();
        // The download itself reports them, after it has fetched the rest.
        select.skip_unopened = true;
        let mut listing = match top.kind {
            Kind::Folder => Some(self.wait(client.ls_recursive(select))?),
            _ => None,
        };
        let mut check = DiskCheck::new(site, self.overwrite);
        let (mut present, mut count, mut total) = (Vec::new(), 0u64, 0u64);
        let mut next = Some(top.clone());
        while let Some(entry) = next {
            match (check.is_there(&entry)?, entry.version) {
                _ if entry.kind == Kind::Folder => {}
                (true, Some(version)) => {
                    present.extend(version.as_bytes());
                    count += 1;
                }
                _ => total = total.saturating_add(entry.size),
            }
            next = None;
            while let (None, Some(listing)) = (&next, &mut listing)
                && let Some(entry) = self.wait(listing.next())?
            {
                next = (self.adapt)(entry);
            }
        }
        (self.watch)(Progress::Total(total));
        Ok((present, count.saturating_sub(check.newer), check.newer))
    }

    fn wait<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        task::block_on(async {
            tokio::select! {
                biased;
                () = self.wanted.closed() => Err(crate::api::Error::failed("the download was stopped")),
                outcome = work => outcome,
            }
        })
    }
}
