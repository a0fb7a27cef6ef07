//! Writing a parcel's files, in the way that `get` does.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    sync::Arc,
};

use packmule_bundle::{FragmentId, PackId};
use packmule_directory::{NodeId, View};
use packmule_env::task;
use packmule_vault::{ChunkRef, Step, Walk};

use super::{Inbox, Landing};
use crate::{
    api::{
        Entry, Error, ErrorKind, Fetched, Kind, Missing, Result,
        frames::{self, Frame},
    },
    client::restore::{Obstacle, Restorer, Target},
    files::{
        Download, Found,
        parcel::{Listing, contents},
    },
    state::tasks::blocking,
};

/// Writes all of `parcel` to `landing` and gives the paths to sync, or else leaves nothing.
pub(super) async fn unpack(
    inbox: &Arc<Inbox>,
    parcel: NodeId,
    landing: &Landing,
) -> Result<Vec<PathBuf>> {
    let find = move |view: &View| {
        let gone = || Error::new(ErrorKind::NotYet, "its sender has withdrawn it");
        let item = view.locate(parcel)?.ok_or_else(gone)?;
        Ok((contents(view, &item)?.1, Found::new(view, item)?))
    };
    let ((size, top), floor) = (inbox.local.replica.read(find).await?, inbox.local.config.min_free);
    let ((mut out, body), entry, landing) = (frames::Writer::new(), top.entry(), landing.clone());
    let read = async move {
        let outcome = Download::new(&inbox.files, &mut out, None).tree(top, &HashSet::new()).await;
        _ = out.finish(outcome).await;
    };
    let write = blocking(move || {
        let mut frames = frames::Reader::new(body);
        land(&landing, floor, &entry, size, || task::block_on(frames.next()))
    });
    tokio::join!(read, write).1
}

/// The same for a parcel that has come as its `listing` and its one `pack`.
pub(super) async fn unpack_listed(
    inbox: &Inbox,
    listing: Arc<Listing>,
    pack: PackId,
    landing: &Landing,
) -> Result<Vec<PathBuf>> {
    let (local, landing) = (inbox.local.clone(), landing.clone());
    blocking(move || {
        let gone = || Error::new(ErrorKind::NotYet, "its content has yet to arrive");
        let source = local.store.source(FragmentId::whole(pack)).ok_or_else(gone)?;
        let (bytes, entries) = (source.read(0..pack.size())?, listing.entries()?);
        let top = entries[0].0.clone();
        let (mut entries, mut file) = (entries.into_iter(), None::<Walk>);
        let next = || {
            let Some(steps) = &mut file else {
                let Some((entry, manifest)) = entries.next() else { return Ok(None) };
                file = manifest.map(|manifest| manifest.walk(0)).transpose()?;
                return Ok(Some(Frame::Item(Fetched::Entry(entry))));
            };
            let sealed = |chunk: &ChunkRef| {
                bytes.get(chunk.range()).map(<[_]>::to_vec).ok_or(packmule_vault::Error::Chunk)
            };
            loop {
                match steps.next() {
                    Some(Step::Page(page)) => steps.enter(&page, sealed(page.chunk())?)?,
                    Some(Step::Data(piece)) => {
                        return Ok(Some(Frame::Data(piece.open(sealed(piece.chunk())?)?.into())));
                    }
                    None => break,
                }
            }
            file = None;
            Ok(Some(Frame::Item(Fetched::Close)))
        };
        land(&landing, local.config.min_free, &top, listing.contents().1, next)
    })
    .await
}

fn land(
    landing: &Landing,
    floor: Option<u64>,
    top: &Entry,
    size: u64,
    next: impl FnMut() -> Result<Option<Frame<Fetched>>>,
) -> Result<Vec<PathBuf>> {
    let local = landing.begin()?;
    if size > landing.room(floor) {
        let size = bytesize::ByteSize(size);
        return Err(Error::new(
            ErrorKind::Full,
            format!("the inbox's disk has no room for {size}; free some space"),
        ));
    }
    write(top, local, size, next)
        .and_then(|()| landing.written())
        .inspect_err(|_| _ = landing.clear())
}

/// A few chunks can stand for any length, so no more is written than the `size` that was declared.
fn write(
    top: &Entry,
    local: &Path,
    mut size: u64,
    mut next: impl FnMut() -> Result<Option<Frame<Fetched>>>,
) -> Result<()> {
    let site = Target::new(top, local)?;
    let (mut restorer, mut missing) = (Restorer::new(&site, Obstacle::Adapt)?, Missing::default());
    while let Some(frame) = next()? {
        match frame {
            Frame::Data(data) => {
                size = size
                    .checked_sub(data.len() as u64)
                    .ok_or_else(|| Error::failed("it is longer than its sender said"))?;
                restorer.data(&data)?;
            }
            Frame::Item(Fetched::Entry(entry)) => restorer.entry(tamed(entry))?,
            Frame::Item(Fetched::Close) => restorer.close()?,
            Frame::Item(Fetched::Discard) => restorer.discard(),
            Frame::Item(Fetched::Failed(problem)) => return Err(problem.error),
            Frame::Item(Fetched::Waiting(now)) => missing = now,
        }
    }
    match restorer.finish()?.failed.first.into_iter().next() {
        Some(problem) => Err(problem.error),
        None if missing.files > 0 => Err(Error::new(ErrorKind::NotYet, missing.to_string())),
        None => Ok(()),
    }
}

/// Nobody asked for these files, so they are the recipient's to read and nobody else's to change.
fn tamed(entry: Entry) -> Entry {
    let own = if entry.kind == Kind::Folder { 0o700 } else { 0o400 };
    Entry { mode: entry.mode.map(|mode| mode & 0o755 | own), ..entry }
}
