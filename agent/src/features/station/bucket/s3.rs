//! A bucket on an S3 server. Only this and its [`Http`] client know `object_store`.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use object_store::{
    ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig, StaticCredentialProvider,
    aws::{AmazonS3, AmazonS3Builder, AwsCredential},
    path::Path,
    prefix::PrefixStore,
};
use reqwest::Url;

use super::{Meter, http::Http};
use crate::{
    Config,
    api::{Error, Result},
    features::station::credentials::Credentials,
};

/// The most of a server's complaint that is passed on.
const MAX_COMPLAINT: usize = 300;

/// Its methods are those of [`Bucket`](super::Bucket), with no time limit.
pub(super) struct S3 {
    store: PrefixStore<AmazonS3>,
    credentials: Credentials,
}

impl S3 {
    pub(super) fn new(place: &str, config: &Config, meter: Meter) -> Result<Self> {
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
        let mut builder = AmazonS3Builder::new()
            .with_credentials(Arc::new(provider))
            .with_bucket_name(bucket)
            .with_region(region.unwrap_or_else(|| "us-east-1".into()))
            .with_client_options(ClientOptions::new().with_allow_http(plain_http))
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig { max_retries: 2, ..RetryConfig::default() });
        if let Some(endpoint) = endpoint {
            builder = builder.with_endpoint(endpoint);
        }

        #[expect(deprecated, reason = "contacts use ring too; it has no post-quantum exchange")]
        let provider = rustls::crypto::ring::default_provider();
        _ = provider.install_default();
        let unusable =
            |why| Error::failed(credentials.redact(format!("cannot use s3://{place}: {why}")));
        let http = Http::new(meter, plain_http).map_err(|error| unusable(causes(&error)))?;
        let store =
            builder.with_http_connector(http).build().map_err(|error| unusable(causes(&error)))?;
        Ok(Self { store: PrefixStore::new(store, prefix), credentials })
    }

    pub(super) async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.explained(self.store.put(&name.into(), bytes.into()).await).map(drop)
    }

    pub(super) async fn get(&self, name: &str, limit: usize) -> Result<Option<Vec<u8>>> {
        let object = match self.store.get(&name.into()).await {
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            object => self.explained(object)?,
        };
        let mut bytes = Vec::with_capacity(object.meta.size.min(limit as u64) as usize);
        let mut parts = object.into_stream();
        while let Some(part) = self.explained(parts.try_next().await)? {
            if bytes.len() + part.len() > limit {
                return Ok(Some(Vec::new()));
            }
            bytes.extend_from_slice(&part);
        }
        Ok(Some(bytes))
    }

    pub(super) fn list(&self, folder: &str) -> BoxStream<'_, Result<(String, u64)>> {
        let objects = self.store.list(Some(&folder.into())).map(|object| self.explained(object));
        objects.map_ok(|it| (it.location.filename().unwrap_or_default().into(), it.size)).boxed()
    }

    pub(super) async fn folders(&self, folder: &str) -> Result<Vec<String>> {
        let listing = self.explained(self.store.list_with_delimiter(Some(&folder.into())).await)?;
        Ok(listing.common_prefixes.iter().map(Path::to_string).collect())
    }

    pub(super) async fn delete(&self, name: &str) -> Result<()> {
        match self.store.delete(&name.into()).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            outcome => self.explained(outcome),
        }
    }

    pub(super) async fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.explained(self.store.rename(&from.into(), &to.into()).await)
    }

    fn explained<T>(&self, outcome: object_store::Result<T>) -> Result<T> {
        outcome.map_err(|error| self.explain(&error))
    }

    fn explain(&self, error: &object_store::Error) -> Error {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        let told = self.credentials.redact(causes(error));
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
