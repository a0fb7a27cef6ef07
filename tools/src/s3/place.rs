//! From buckets and keys to paths, and from the agent's errors to S3's.

use axum::http::{HeaderMap, header};
use packmule_agent::api::{Entry, Error, ErrorKind, Kind, RawPath, Select};
use s3s::{S3Error, S3ErrorCode, S3Request, S3Result, s3_error};

use super::Front;
use crate::{
    login::Login,
    volume::{Need, Volume},
};

const MAX_NAME: usize = 255;

/// One bucket, as one login may use it during one request.
#[derive(Clone)]
pub(super) struct Bucket {
    pub(super) volume: Volume,
    pub(super) path: RawPath,
}

impl Front {
    pub(super) async fn volume<T>(&self, request: &S3Request<T>) -> S3Result<Volume> {
        self.volume.for_caller(Some(login(request)?)).await.map_err(refusal)
    }

    /// The bucket `name`, which has to exist.
    pub(super) async fn bucket<T>(&self, request: &S3Request<T>, name: &str) -> S3Result<Bucket> {
        Bucket::open(self.volume(request).await?, name).await
    }
}

pub(super) fn login<T>(request: &S3Request<T>) -> S3Result<&Login> {
    request.extensions.get().ok_or_else(|| s3_error!(AccessDenied))
}

fn is_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains(['\0', '/']) && name.len() <= MAX_NAME
}

impl Bucket {
    /// It need not exist.
    pub(super) fn named(volume: Volume, name: &str) -> S3Result<Self> {
        is_name(name).then_some(()).ok_or_else(|| s3_error!(InvalidBucketName))?;
        Ok(Self { volume, path: RawPath::from("/").join(name) })
    }

    pub(super) async fn open(volume: Volume, name: &str) -> S3Result<Self> {
        let bucket = Self::named(volume, name)?;
        match bucket.find(&bucket.path).await? {
            Some(entry) if entry.kind == Kind::Folder => Ok(bucket),
            _ => {
                Err(s3_error!(NoSuchBucket, "the folder of this login has no folder called {name}"))
            }
        }
    }

    /// The path of `key`. A key that ends in `/` stands for a folder.
    pub(super) fn path_of(&self, key: &str) -> S3Result<RawPath> {
        let path = key.strip_suffix('/').unwrap_or(key);
        match path.split('/').find(|name| !is_name(name)) {
            None => Ok(self.path.join(path)),
            Some(name) if name.len() > MAX_NAME => {
                Err(s3_error!(KeyTooLongError, "each part of a key has at most {MAX_NAME} bytes"))
            }
            Some(_) => Err(s3_error!(
                InvalidArgument,
                "no part of a key can be empty, . or .., or hold NUL"
            )),
        }
    }

    /// The agent's path for `path`, if the login may do this there.
    pub(super) fn resolve(&self, path: &RawPath, need: Need) -> S3Result<RawPath> {
        self.volume.scope().resolve(path, need).map_err(|error| self.failure(error))
    }

    pub(super) async fn find(&self, select: impl Into<Select>) -> S3Result<Option<Entry>> {
        match self.volume.entry(select).await {
            Err(error) if is_absence(&error) => Ok(None),
            found => found.map(Some).map_err(|error| self.failure(error)),
        }
    }

    /// What `key` stands for, in that version if one is named.
    pub(super) async fn object(&self, key: &str, version: Option<&str>) -> S3Result<Option<Entry>> {
        let Ok(path) = self.path_of(key) else { return Ok(None) };
        let mut select = Select::from(path);
        select.version = version.filter(|id| *id != "null").map(Into::into);
        if select.version.as_ref().is_some_and(|id| id.is_empty() || key.ends_with('/')) {
            return Ok(None);
        }
        let is_object = |entry: &Entry| match entry.kind {
            // A folder without a time was made only to hold other things.
            Kind::Folder => key.ends_with('/') && entry.mtime.is_some(),
            _ => !key.ends_with('/'),
        };
        Ok(self.find(select).await?.filter(is_object))
    }

    pub(super) fn failure(&self, error: Error) -> S3Error {
        refusal(self.volume.scope().censor(error))
    }
}

pub(super) fn is_absence(error: &Error) -> bool {
    matches!(error.kind, ErrorKind::NotFound | ErrorKind::NotAFolder | ErrorKind::IsAFolder)
}

/// For an error whose words the login may hear.
pub(super) fn refusal(error: Error) -> S3Error {
    let code = match error.kind {
        ErrorKind::NotFound => S3ErrorCode::NoSuchKey,
        ErrorKind::Denied => S3ErrorCode::AccessDenied,
        ErrorKind::Invalid => S3ErrorCode::InvalidArgument,
        ErrorKind::NotAFolder | ErrorKind::IsAFolder | ErrorKind::Exists => {
            return s3_error!(
                InvalidArgument,
                "a key cannot be both a file and the folder of other keys"
            );
        }
        ErrorKind::NotEmpty => S3ErrorCode::BucketNotEmpty,
        // Clients would send it again and again after an error of the server's.
        ErrorKind::Full => S3ErrorCode::EntityTooLarge,
        ErrorKind::NotYet | ErrorKind::NoAgent => {
            let mut later = S3Error::with_message(S3ErrorCode::ServiceUnavailable, error.message);
            let kind = (header::CONTENT_TYPE, header::HeaderValue::from_static("application/xml"));
            later.set_headers(HeaderMap::from_iter([(header::RETRY_AFTER, 10.into()), kind]));
            return later;
        }
        _ => S3ErrorCode::InternalError,
    };
    S3Error::with_message(code, error.message)
}
