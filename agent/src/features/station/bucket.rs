//! An S3 bucket or a folder, as named objects.

mod folder;
mod http;
mod meter;
mod s3;

use std::{
    path::{Component, Path, PathBuf},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use futures_util::TryStreamExt;
use packmule_env::time::timeout;

pub(super) use self::meter::Meter;
use self::{folder::Folder, s3::S3};
use crate::{
    Config,
    api::{Error, Result},
    state::tasks::blocking,
};

/// A request is given up after this long, and a second more for each so many bytes.
const PATIENCE: (Duration, usize) = (Duration::from_secs(60), 2048);
/// The time for the bytes doubles whenever it proves too short, up to this many times as long.
const MAX_SLOWNESS: u32 = 16;

pub(super) struct Bucket {
    name: String,
    store: Store,
    meter: Meter,
    slowness: AtomicU32,
}

enum Store {
    S3(Box<S3>),
    Folder(Folder),
}

impl Bucket {
    /// The bucket that `config` names, if any. This makes no request.
    pub(super) fn configured(config: &Config, meter: Meter) -> Result<Option<Self>> {
        let for_s3 = config.bucket_endpoint.is_some()
            || config.bucket_region.is_some()
            || config.bucket_credentials.is_some();
        let name = config.bucket.as_deref().map(str::trim);
        match name.map(|name| name.split_once("://").unwrap_or(("file", name))) {
            Some(("s3", place)) => {
                let store = Store::S3(Box::new(S3::new(place, config, meter.clone())?));
                Ok(Some(Self { name: format!("s3://{place}"), store, meter, slowness: 1.into() }))
            }
            None | Some(("file", _)) if for_s3 => Err(Error::invalid(
                "an endpoint, a region and credentials are for S3; add --bucket s3://NAME",
            )),
            None => Ok(None),
            Some(("file", folder)) if !folder.is_empty() => {
                Self::folder(folder.as_ref(), meter).map(Some)
            }
            Some(_) => Err(Error::invalid(
                "write the bucket as s3://NAME, s3://NAME/PREFIX or a folder; a server's address goes in --bucket-endpoint",
            )),
        }
    }

    fn folder(folder: &Path, meter: Meter) -> Result<Self> {
        let mut whole = PathBuf::new();
        for part in std::path::absolute(folder)?.components() {
            match part {
                Component::ParentDir => _ = whole.pop(),
                part => whole.push(part),
            }
        }
        Ok(Self {
            name: whole.display().to_string(),
            store: Store::Folder(Folder(whole)),
            meter,
            slowness: 1.into(),
        })
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// A folder can vanish with its drive, and leave a mount point that takes writes.
    pub(super) fn is_folder(&self) -> bool {
        matches!(self.store, Store::Folder(_))
    }

    /// The free space on a folder's drive. An S3 bucket has no limit that can be asked for.
    pub(super) async fn room(&self) -> Option<u64> {
        let Store::Folder(Folder(path)) = &self.store else { return None };
        let path = path.clone();
        blocking(move || Ok(packmule_env::fs::space(path)?.free)).await.ok()
    }

    /// Stores an object, whole or not at all. It is durable once this returns.
    pub(super) async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        match &self.store {
            Store::S3(s3) => self.within(bytes.len(), s3.put(name, bytes)).await,
            Store::Folder(folder) => {
                self.meter.pass(bytes.len() as u64, 0).await?;
                self.within(bytes.len(), folder.put(name, bytes)).await
            }
        }
    }

    /// An object, if it is there. One that is longer than `limit` comes back empty.
    pub(super) async fn get(&self, name: &str, limit: usize) -> Result<Option<Vec<u8>>> {
        match &self.store {
            Store::S3(s3) => self.within(limit, s3.get(name, limit)).await,
            Store::Folder(folder) => {
                let object = self.within(limit, folder.get(name, limit)).await?;
                self.meter.pass(0, object.as_ref().map_or(0, Vec::len) as u64).await?;
                Ok(object)
            }
        }
    }

    /// Visits the last name and the size of each object under `prefix`, in no order.
    pub(super) async fn list(&self, prefix: &str, mut visit: impl FnMut(&str, u64)) -> Result<()> {
        let mut objects = match &self.store {
            Store::S3(s3) => s3.list(prefix),
            Store::Folder(folder) => folder.list(prefix),
        };
        while let Some((name, size)) = self.within(1 << 20, objects.try_next()).await? {
            visit(&name, size);
        }
        Ok(())
    }

    /// The folders in `prefix`, each with that prefix, in order.
    pub(super) async fn folders(&self, prefix: &str) -> Result<Vec<String>> {
        match &self.store {
            Store::S3(s3) => self.within(0, s3.folders(prefix)).await,
            Store::Folder(folder) => self.within(0, folder.folders(prefix)).await,
        }
    }

    /// Deletes an object, if it is there.
    pub(super) async fn delete(&self, name: &str) -> Result<()> {
        match &self.store {
            Store::S3(s3) => self.within(0, s3.delete(name)).await,
            Store::Folder(folder) => self.within(0, folder.delete(name)).await,
        }
    }

    pub(super) async fn rename(&self, from: &str, to: &str) -> Result<()> {
        match &self.store {
            Store::S3(s3) => self.within(0, s3.rename(from, to)).await,
            Store::Folder(folder) => self.within(0, folder.rename(from, to)).await,
        }
    }

    /// Gives up on a `request` that moves this many `bytes` if it takes too long.
    async fn within<T>(&self, bytes: usize, request: impl Future<Output = Result<T>>) -> Result<T> {
        let (usual, slowness) =
            (Duration::from_secs((bytes / PATIENCE.1) as u64), self.slowness.load(Relaxed));
        let limit = PATIENCE.0 + (usual * slowness).max(2 * self.meter.time_for(bytes));
        timeout(limit, request).await.map_err(|_| {
            if !usual.is_zero() {
                self.slowness.store(MAX_SLOWNESS.min(2 * slowness), Relaxed);
            }
            Error::failed("it does not answer")
        })?
    }
}
