//! An S3 bucket or a folder, as named objects. The only module that knows `object_store`.

use std::{
    path::{Path as LocalPath, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::{
    ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig, StaticCredentialProvider,
    aws::{AmazonS3Builder, AwsCredential},
    local::LocalFileSystem,
    path::Path,
    prefix::PrefixStore,
};
use reqwest::Url;
use tokio::time::timeout;

use super::credentials::Credentials;
use crate::{
    Config,
    api::{Error, Result},
};

/// A request is given up after this long, and a second more for each so many bytes.
const TIMEOUT: (Duration, usize) = (Duration::from_secs(60), 2048);
/// The most of a server's complaint that is passed on.
const MAX_COMPLAINT: usize = 300;

pub(super) struct Bucket {
    name: String,
    store: Box<dyn ObjectStore>,
    credentials: Option<Credentials>,
}

impl Bucket {
    /// The bucket that `config` names, if any. This makes no request.
    pub(super) fn configured(config: &Config) -> Result<Option<Self>> {
        let for_s3 = config.bucket_endpoint.is_some()
            || config.bucket_region.is_some()
            || config.bucket_credentials.is_some();
        let name = config.bucket.as_deref().map(str::trim);
        match name.map(|name| name.split_once("://").unwrap_or(("file", name))) {
            Some(("s3", place)) => Self::s3(place, config).map(Some),
            None | Some(("file", _)) if for_s3 => Err(Error::invalid(
                "an endpoint, a region and credentials are for S3; add --bucket s3://NAME",
            )),
            None => Ok(None),
            Some(("file", folder)) if !folder.is_empty() => Self::folder(folder.as_ref()).map(Some),
            Some(_) => Err(Error::invalid(
                "write the bucket as s3://NAME, s3://NAME/PREFIX or a folder; a server's address goes in --bucket-endpoint",
            )),
        }
    }

    fn folder(folder: &LocalPath) -> Result<Self> {
        let mut whole = PathBuf::new();
        for part in std::path::absolute(folder)?.components() {
            match part {
                std::path::Component::ParentDir => _ = whole.pop(),
                part => whole.push(part),
            }
        }
        let prefix = Path::from_absolute_path(&whole).map_err(|error| {
            Error::invalid(format!("{} cannot be a bucket: {error}", folder.display()))
        })?;
        let store = Box::new(PrefixStore::new(LocalFileSystem::new().with_fsync(true), prefix));
        Ok(Self { name: whole.display().to_string(), store, credentials: None })
    }

    fn s3(place: &str, config: &Config) -> Result<Self> {
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        let prefix = Path::parse(prefix).ok().filter(|_| is_plain(bucket)).ok_or_else(|| {
            Error::invalid("write the bucket as s3://NAME or s3://NAME/PREFIX, with no keys in it")
        })?;
        let credentials = Credentials::load(config.bucket_credentials.as_deref())?;
        let setting = |given: &Option<String>, names: [&str; 2]| {
            let inherited = names.into_iter().filter_map(|name| std::env::var(name).ok());
            given.clone().into_iter().chain(inherited).find(|value| !value.is_empty())
        };
        let region = setting(&config.bucket_region, ["AWS_REGION", "AWS_DEFAULT_REGION"]);
        if !region.as_deref().is_none_or(is_plain) {
            return Err(Error::invalid("write the bucket's region like eu-west-1"));
        }
        let endpoint =
            setting(&config.bucket_endpoint, ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]);
        let endpoint = endpoint.as_deref().map(parse_endpoint).transpose()?;
        let plain_http = endpoint.as_ref().is_some_and(|url| url.scheme() == "http");

        // With a provider of its own, the client has no chain of places to look for keys in.
        let provider = StaticCredentialProvider::new(AwsCredential {
            key_id: credentials.id.to_string(),
            secret_key: credentials.secret.to_string(),
            token: credentials.token.as_deref().cloned(),
        });
        let options = ClientOptions::new()
            .with_allow_http(plain_http)
            .with_no_system_certificates(plain_http)
            .with_connect_timeout(Duration::from_secs(20))
            .with_timeout_disabled();
        let mut builder = AmazonS3Builder::new()
            .with_credentials(Arc::new(provider))
            .with_bucket_name(bucket)
            .with_region(region.unwrap_or_else(|| "us-east-1".into()))
            .with_client_options(options)
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig { max_retries: 2, ..RetryConfig::default() });
        if let Some(endpoint) = endpoint {
            builder = builder.with_endpoint(endpoint);
        }

        #[expect(deprecated, reason = "contacts use ring too; it has no post-quantum exchange")]
        let provider = rustls::crypto::ring::default_provider();
        _ = provider.install_default();
        let store = builder.build().map_err(|error| {
            Error::failed(
                credentials.redact(format!("cannot use s3://{place}: {}", causes(&error))),
            )
        })?;
        let store = Box::new(PrefixStore::new(store, prefix));
        Ok(Self { name: format!("s3://{place}"), store, credentials: Some(credentials) })
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// A folder can vanish with its drive, and leave a mount point that takes writes.
    pub(super) fn is_folder(&self) -> bool {
        self.credentials.is_none()
    }

    /// Stores an object, whole or not at all. It is durable once this returns.
    pub(super) async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let (len, path) = (bytes.len(), Path::from(name));
        self.within(len, self.store.put(&path, bytes.into())).await.map(drop)
    }

    /// An object, if it is there. One that is longer than `limit` comes back empty.
    pub(super) async fn get(&self, name: &str, limit: usize) -> Result<Option<Vec<u8>>> {
        let read = async {
            let object = match self.store.get(&name.into()).await {
                Err(object_store::Error::NotFound { .. }) => return Ok(None),
                object => object?,
            };
            let mut bytes = Vec::with_capacity(object.meta.size.min(limit as u64) as usize);
            let mut parts = object.into_stream();
            while let Some(part) = parts.try_next().await? {
                if bytes.len() + part.len() > limit {
                    return Ok(Some(Vec::new()));
                }
                bytes.extend_from_slice(&part);
            }
            Ok(Some(bytes))
        };
        self.within(limit, read).await
    }

    /// Visits the last name and the size of each object under `folder`, in no order.
    pub(super) async fn list(&self, folder: &str, mut visit: impl FnMut(&str, u64)) -> Result<()> {
        let mut objects = self.store.list(Some(&folder.into()));
        while let Some(object) =
            self.within(1 << 20, async { objects.next().await.transpose() }).await?
        {
            visit(object.location.filename().unwrap_or_default(), object.size);
        }
        Ok(())
    }

    /// The folders in `folder`.
    pub(super) async fn folders(&self, folder: &str) -> Result<Vec<String>> {
        let listing = self.within(0, self.store.list_with_delimiter(Some(&folder.into()))).await?;
        Ok(listing.common_prefixes.iter().map(Path::to_string).collect())
    }

    /// Deletes an object, if it is there.
    pub(super) async fn delete(&self, name: &str) -> Result<()> {
        let delete = async {
            match self.store.delete(&name.into()).await {
                Err(object_store::Error::NotFound { .. }) => Ok(()),
                outcome => outcome,
            }
        };
        self.within(0, delete).await
    }

    pub(super) async fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.within(0, self.store.rename(&from.into(), &to.into())).await
    }

    async fn within<T>(
        &self,
        bytes: usize,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        let limit = TIMEOUT.0 + Duration::from_secs((bytes / TIMEOUT.1) as u64);
        let outcome = timeout(limit, request).await;
        outcome
            .map_err(|_| Error::failed("it does not answer"))?
            .map_err(|error| self.explain(&error))
    }

    fn explain(&self, error: &object_store::Error) -> Error {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        let Some(credentials) = &self.credentials else { return Error::failed(causes(error)) };
        let told = credentials.redact(causes(error));
        let code = told.split_once("<Code>").and_then(|(_, rest)| rest.split_once("</Code>"));
        let told: String =
            code.map_or(&told[..], |(code, _)| code).chars().take(MAX_COMPLAINT).collect();
        let told = told.replace(char::is_control, " ");
        Error::failed(match error {
            PermissionDenied { .. } | Unauthenticated { .. } => format!(
                "it refuses this device ({told}); check the credentials, the region and this device's clock"
            ),
            NotFound { .. } => format!("it does not exist ({told}); create it, or check its name"),
            _ => told,
        })
    }
}

/// The innermost cause, which is the one that a person can act on.
fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), causes)
}

fn is_plain(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c))
}

fn parse_endpoint(text: &str) -> Result<Url> {
    let is_bare = |url: &Url| {
        ["http", "https"].contains(&url.scheme())
            && url.as_str().parse::<hyper::Uri>().is_ok()
            && (url.username(), url.password(), url.query()) == ("", None, None)
    };
    // The text is not repeated, as it may have a password in it.
    Url::parse(text.trim()).ok().filter(is_bare).ok_or_else(|| {
        Error::invalid("write the bucket's endpoint as https://HOST[:PORT], with no keys in it")
    })
}
