//! Putting and copying objects.

use std::{
    hash::{BuildHasher, RandomState},
    time::SystemTime,
};

use axum::http::HeaderMap;
use bytes::Bytes;
use data_encoding::HEXLOWER;
use futures_util::Stream;
use packmule_agent::api::{Attributes, Entry, Kind, Properties, Put, RawPath};
use s3s::{S3Error, S3Request, S3Result, dto::CopySource, s3_error};
use tokio::{
    sync::{Mutex, MutexGuard, Semaphore},
    task::spawn_blocking,
};

use super::{
    access::text,
    body::batch,
    digests::{Digests, Sums},
    place::Bucket,
    read::Conditions,
};
use crate::volume::Need;

/// The property that has the tag. The others have the names of their headers.
pub(super) const ETAG: &str = "etag";
/// Each large write holds a few packs in the agent's memory, so further ones wait.
const LARGE_WRITES: usize = 3;
/// Leaves room for the tag and a checksum.
const MAX_KEPT: usize = Properties::MAX_LEN - 256;

/// Whether a header of this name is stored with an object.
pub(super) fn is_kept(name: &str) -> bool {
    let kind = name.strip_prefix("content-");
    matches!(kind, Some("type" | "encoding" | "language" | "disposition"))
        || matches!(name, "cache-control" | "expires")
        || name.starts_with("x-amz-meta-")
}

pub(super) fn properties(headers: &HeaderMap) -> S3Result<Properties> {
    let (mut kept, mut len) = (Properties::default(), 0);
    for name in headers.keys().map(|name| name.as_str()).filter(|name| is_kept(name)) {
        let mut value = text(headers, name)
            .ok_or_else(|| s3_error!(InvalidArgument, "{name} is not UTF-8"))?
            .to_owned();
        if name == "content-encoding" {
            // That one says only how this request is framed.
            value =
                Vec::from_iter(value.split(',').map(str::trim).filter(|it| *it != "aws-chunked"))
                    .join(",");
            if value.is_empty() {
                continue;
            }
        }
        len += name.len() + value.len() + 4;
        kept.set(name, value);
    }
    if len <= MAX_KEPT {
        Ok(kept)
    } else {
        Err(s3_error!(MetadataTooLarge, "the limit is {MAX_KEPT} bytes"))
    }
}

/// One object to be stored.
pub(super) struct Write {
    pub(super) bucket: Bucket,
    pub(super) key: String,
    /// Those that have its conditions.
    pub(super) headers: HeaderMap,
    /// Without a tag among them, the MD5 becomes the tag.
    pub(super) properties: Properties,
    pub(super) digests: Digests,
}

pub(super) struct Writes {
    large: Semaphore,
    /// One of these is held from the check of a key's conditions until the key has changed.
    turns: [Mutex<()>; 64],
    spread: RandomState,
}

impl Default for Writes {
    fn default() -> Self {
        let turns = std::array::from_fn(|_| Mutex::default());
        Self { large: Semaphore::new(LARGE_WRITES), turns, spread: RandomState::new() }
    }
}

impl Writes {
    pub(super) async fn turn(&self, path: &RawPath) -> MutexGuard<'_, ()> {
        self.turns[self.spread.hash_one(path) as usize % self.turns.len()].lock().await
    }

    /// Nothing is stored unless all of `pieces` comes, and matches its digests.
    pub(super) async fn store(
        &self,
        write: Write,
        pieces: impl Stream<Item = S3Result<Bytes>> + Send,
    ) -> S3Result<(Entry, Sums)> {
        let Write { bucket, key, headers, mut properties, mut digests } = write;
        let (path, conditions) = (bucket.path_of(&key)?, Conditions(&headers, ""));
        let (mut put, failed) =
            (Put::from(bucket.resolve(&path, Need::Write)?), |it| bucket.failure(it));
        let before = bucket.object(&key, None).await?;
        conditions.require(before.as_ref())?;
        // A write that comes in another way meanwhile then stays, as a conflict.
        put.base = before.and_then(|it| it.digest).filter(|_| headers.contains_key("if-match"));
        let (inner, now) =
            (put.path.clone(), Attributes::new(None, Some(SystemTime::now().into())));
        let mut pieces = std::pin::pin!(pieces);
        let (mut next, mut is_last) = batch(&mut pieces).await?;
        if key.ends_with('/') {
            if next.iter().any(|piece| !piece.is_empty()) {
                return Err(s3_error!(
                    InvalidArgument,
                    "a key that ends in / is a folder, and has no content"
                ));
            }
            let sums = digests.finish()?;
            let _turn = self.turn(&inner).await;
            bucket.volume.client().mkdir(&inner, None).await.map_err(failed)?;
            return Ok((bucket.volume.set_attributes(&path, now).await.map_err(failed)?, sums));
        }
        if bucket.find(&path).await?.is_some_and(|it| it.kind == Kind::Folder && it.mtime.is_none())
        {
            self.remove_vacant(&bucket, &path).await?;
        }
        let _place = if is_last { None } else { self.large.acquire().await.ok() };
        let mut upload = bucket.volume.client().create(put, now).await.map_err(failed)?;
        loop {
            let copy = next.clone();
            let hashing = spawn_blocking(move || {
                copy.iter().for_each(|piece| digests.add(piece));
                digests
            });
            for piece in next {
                upload.write(piece).await.map_err(failed)?;
            }
            let following = if is_last { None } else { Some(batch(&mut pieces).await?) };
            digests = hashing.await.map_err(S3Error::internal_error)?;
            let Some(following) = following else { break };
            (next, is_last) = following;
        }
        let sums = digests.finish()?;
        sums.md5.inspect(|md5| properties.set(ETAG, HEXLOWER.encode(md5)));
        sums.checksum.as_ref().inspect(|(name, value)| properties.set(name, value));
        upload.describe(properties.clone()).await;
        let _turn = self.turn(&inner).await;
        if headers.keys().any(|name| name.as_str().starts_with("if-")) {
            conditions.require(bucket.object(&key, None).await?.as_ref())?;
        }
        upload.finish().await.map_err(failed)?;
        let mut entry = bucket.volume.entry(&path).await.map_err(failed)?;
        if entry.properties != properties {
            // It has been replaced already, and that version is not this request's.
            (entry.properties, entry.version) = (properties, None);
        }
        Ok((entry, sums))
    }
}

impl Bucket {
    /// What `request` copies from, if its conditions hold.
    pub(super) async fn source<T>(
        &self,
        request: &S3Request<T>,
        source: &CopySource,
    ) -> S3Result<(Self, Entry)> {
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(s3_error!(NotImplemented, "a copy comes from a bucket"));
        };
        let bucket = Self::open(self.volume.clone(), bucket).await?;
        let entry = bucket.existing(key, version_id.as_deref()).await?;
        Conditions(&request.headers, "x-amz-copy-source-").require(Some(&entry))?;
        Ok((bucket, entry))
    }
}
