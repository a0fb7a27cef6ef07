//! Writing a parcel's files, in the way that `get` does.

use std::{collections::HashSet, path::Path, sync::Arc};

use packmule_directory::{NodeId, View};
use tokio::runtime::Handle;

use super::Landing;
use crate::{
    agent::Services,
    api::{
        Entry, Error, ErrorKind, Fetched, Kind, Missing, Result,
        frames::{self, Frame},
    },
    client::restore::{Restorer, Site},
    files::{Download, Found},
    tasks::blocking,
};

/// Writes all of `parcel` to `landing` and seals that, or else leaves nothing.
pub(super) async fn unpack(
    services: &Arc<Services>,
    parcel: NodeId,
    landing: &Landing,
) -> Result<()> {
    let find = move |view: &View| {
        let gone = || Error::new(ErrorKind::NotYet, "its sender has withdrawn it");
        Found::new(view, view.locate(parcel)?.ok_or_else(gone)?)
    };
    let top = services.replica.read(find).await?;
    let ((mut out, body), entry, landing) = (frames::Writer::new(), top.entry(), landing.clone());
    let read = async move {
        let outcome = Download::new(services, &mut out, None).tree(top, &HashSet::new()).await;
        _ = out.finish(outcome).await;
    };
    let write = blocking(move || {
        let written = write(&entry, landing.begin()?, frames::Reader::new(body));
        written.and_then(|()| landing.seal()).inspect_err(|_| _ = landing.clear())
    });
    tokio::join!(read, write).1
}

fn write(top: &Entry, local: &Path, mut frames: frames::Reader) -> Result<()> {
    let (site, runtime) = (Site::new(top, local)?, Handle::current());
    let (mut restorer, mut missing) = (Restorer::new(&site, false)?, Missing::default());
    while let Some(frame) = runtime.block_on(frames.next())? {
        match frame {
            Frame::Data(data) => restorer.data(&data)?,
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
