//! Deleting objects, and the folders that held them.

use axum::http::HeaderMap;
use packmule_agent::api::{Entry, ErrorKind, Kind, RawPath};
use s3s::{S3Result, s3_error};

use super::{
    place::{Bucket, is_absence},
    read::Conditions,
    write::Writes,
};
use crate::volume::Need;

/// The most folders that go with one marker or bucket.
const MAX_VACANT: usize = 100_000;

impl Writes {
    /// The file keeps its history. A key that is absent is no error.
    pub(super) async fn delete(
        &self,
        bucket: &Bucket,
        key: &str,
        version: Option<&str>,
        headers: &HeaderMap,
    ) -> S3Result<()> {
        bucket.resolve(&bucket.path, Need::Write)?;
        let Ok(path) = bucket.path_of(key) else { return Ok(()) };
        let turn = self.turn(&bucket.resolve(&path, Need::Write)?).await;
        let entry = bucket.object(key, None).await?;
        Conditions(headers, "").require(entry.as_ref())?;
        if version.is_some_and(|id| id != "null") {
            return Err(s3_error!(
                NotImplemented,
                "one version cannot be deleted; the folder's retention ends them"
            ));
        }
        if key.ends_with('/') {
            drop(turn);
            self.remove_vacant(bucket, &path).await?;
        } else if entry.is_some() {
            remove(bucket, &path).await?;
        }
        Ok(())
    }

    /// Removes the folder at `path` if no listing shows anything in it, and says whether it is gone.
    pub(super) async fn remove_vacant(&self, bucket: &Bucket, path: &RawPath) -> S3Result<bool> {
        let may_go = |entry: &Entry| {
            entry.kind == Kind::Folder && (entry.mtime.is_none() || entry.path == *path)
        };
        let walk = async {
            let (select, mut folders) = (bucket.volume.select(path).await?, vec![path.clone()]);
            let mut inside = bucket.volume.walk(select, true).await?;
            while let Some(entry) = inside.next().await? {
                if !may_go(&entry) || folders.len() == MAX_VACANT {
                    return Ok(None);
                }
                folders.push(entry.path);
            }
            Ok(Some(folders))
        };
        let folders = match walk.await {
            Ok(Some(folders)) => folders,
            Ok(None) => return Ok(false),
            Err(error) if is_absence(&error) => return Ok(true),
            Err(error) => return Err(bucket.failure(error)),
        };
        // One at a time, so that whatever is hidden or has just come stays, with its folder.
        for folder in folders.iter().rev() {
            let _turn = self.turn(&bucket.resolve(folder, Need::Write)?).await;
            if let Some(entry) = bucket.find(folder).await?
                && !(may_go(&entry) && remove(bucket, folder).await?)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Says whether it is gone. A folder goes only if it is empty.
async fn remove(bucket: &Bucket, path: &RawPath) -> S3Result<bool> {
    match bucket.volume.delete(path).await {
        Err(error) if error.kind == ErrorKind::NotEmpty => Ok(false),
        Err(error) if !is_absence(&error) => Err(bucket.failure(error)),
        _ => Ok(true),
    }
}
