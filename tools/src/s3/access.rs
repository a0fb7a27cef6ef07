//! Which login has signed a request.

use std::{collections::HashSet, path::Path};

use axum::{
    extract::Request,
    http::{HeaderMap, Method, Uri, header},
};
use data_encoding::{BASE32_NOPAD, HEXLOWER};
use packmule_agent::api::Hash;
use s3s::{
    S3Result,
    access::{S3Access, S3AccessContext},
    auth::{S3Auth, SecretKey},
    s3_error,
};
use serde::Serialize;

use crate::login::{self, Login};

/// Any other is taken too.
pub(super) const REGION: &str = "us-east-1";
const MAX_SKEW_MS: u64 = 15 * 60_000;
/// Headers that ask for a promise which is not kept here.
const UNSUPPORTED: [&str; 7] = [
    "x-amz-server-side-encryption-customer-",
    "x-amz-copy-source-server-side-encryption-",
    "x-amz-object-lock-",
    "x-amz-grant-",
    "x-amz-write-offset-bytes",
    "x-amz-website-redirect-location",
    "x-amz-if-match-",
];

/// What an S3 client needs in order to act as a login.
#[derive(Serialize)]
pub(crate) struct Keys {
    pub(crate) endpoint: String,
    pub(crate) region: &'static str,
    pub(crate) access_key: String,
    pub(crate) secret_key: String,
}

impl Keys {
    /// They follow from its password, so they end with it. Neither gives the password away.
    pub(crate) fn of(login: &Login, endpoint: &str) -> Self {
        let derive = |purpose| Hash::derive(purpose, &[login.password.as_bytes()]);
        let (access, secret) = (derive("packmule s3 access key"), derive("packmule s3 secret key"));
        Self {
            endpoint: endpoint.into(),
            region: REGION,
            access_key: format!("PMUL{}", BASE32_NOPAD.encode(&access.as_bytes()[..10])),
            secret_key: HEXLOWER.encode(&secret.as_bytes()[..20]),
        }
    }
}

tokio::task_local! {
    /// The logins as they were when the request came.
    static LOGINS: Vec<Login>;
}

/// Runs `answer` with the logins that `home` has now. The library asks for a login twice, and gives
/// the first call nothing of the request to keep it in.
pub(super) async fn with_logins<T>(home: &Path, answer: impl Future<Output = T>) -> T {
    let logins = login::list(home).await.inspect_err(|error| tracing::warn!("{error}"));
    LOGINS.scope(logins.unwrap_or_default(), answer).await
}

/// Those of [`with_logins`].
pub(super) struct Logins;

impl Logins {
    fn find(access_key: &str) -> S3Result<Login> {
        let has_key = |login: &&Login| Keys::of(login, "").access_key == access_key;
        match LOGINS.try_with(|logins| logins.iter().find(has_key).cloned()).ok().flatten() {
            Some(login) if login.is_expired() => {
                Err(s3_error!(AccessDenied, "this login has expired"))
            }
            Some(login) => Ok(login),
            None => Err(s3_error!(
                InvalidAccessKeyId,
                "no login has this key; it may have been removed"
            )),
        }
    }
}

#[async_trait::async_trait]
impl S3Auth for Logins {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        Ok(Keys::of(&Self::find(access_key)?, "").secret_key.into())
    }
}

#[async_trait::async_trait]
impl S3Access for Logins {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let signer =
            request.credentials().ok_or_else(|| s3_error!(AccessDenied, "it is not signed"))?;
        let login = Self::find(&signer.access_key)?;
        request.extensions_mut().insert(login);
        check_copy_is_signed(request.headers(), request.uri())?;
        check_supported(request.headers())
    }
}

pub(super) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

pub(super) fn parameter<'a>(uri: &'a Uri, name: &str) -> Option<&'a str> {
    uri.query()?.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

pub(super) fn is_signed(request: &Request) -> bool {
    text(request.headers(), "authorization").is_some_and(|it| it.starts_with("AWS"))
        || ["X-Amz-Signature", "AWSAccessKeyId"]
            .iter()
            .any(|it| parameter(request.uri(), it).is_some())
}

/// The library would read a form's whole file into memory.
pub(super) fn check_form(request: &Request) -> S3Result<()> {
    let kinds = request.headers().get_all(header::CONTENT_TYPE);
    let is_form = kinds
        .iter()
        .any(|kind| kind.as_bytes().to_ascii_lowercase().starts_with(b"multipart/form-data"));
    match is_form && request.method() == Method::POST {
        true => Err(s3_error!(NotImplemented, "uploads by form are not supported; use PUT")),
        false => Ok(()),
    }
}

/// The library would take a link's signature as that of a request which the link is not: one that
/// never expires, or one whose parameters are folded into each other.
pub(super) fn check_signature(request: &Request) -> S3Result<()> {
    let decode =
        |part: &str| percent_encoding::percent_decode_str(part).decode_utf8_lossy().into_owned();
    let pairs = request.uri().query().unwrap_or_default().split('&').filter(|it| !it.is_empty());
    let mut names = HashSet::new();
    for (name, value) in pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))) {
        let name = decode(name);
        let is_key =
            name.ends_with("marker") || ["prefix", "delimiter", "start-after"].contains(&&*name);
        if !is_key && decode(value).contains('&') || !names.insert(name) {
            return Err(s3_error!(InvalidArgument, "a parameter is given twice, or has & in it"));
        }
    }
    let Some(signature) = text(request.headers(), "authorization") else { return Ok(()) };
    if ["X-Amz-Expires", "X-Amz-Credential", "Expires"].iter().any(|name| names.contains(*name)) {
        return Err(s3_error!(InvalidArgument, "it is signed both in a header and in its address"));
    }
    let date = text(request.headers(), "x-amz-date").or(text(request.headers(), "date"));
    let date =
        date.and_then(|it| jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(it).ok());
    let is_recent =
        date.is_some_and(|date| date.as_millisecond().abs_diff(login::now_ms()) <= MAX_SKEW_MS);
    // It checks the time of the newer kind itself.
    if is_recent || signature.starts_with("AWS4-") {
        Ok(())
    } else {
        Err(s3_error!(RequestTimeTooSkewed))
    }
}

/// Whoever has a link for one upload must not turn it into a copy of another key. The older kind
/// of signature covers every such header.
fn check_copy_is_signed(headers: &HeaderMap, uri: &Uri) -> S3Result<()> {
    const SOURCE: &str = "x-amz-copy-source";
    let query = uri.query().unwrap_or_default().split('&');
    let query = query.map(|pair| percent_encoding::percent_decode_str(pair).decode_utf8_lossy());
    let header =
        text(headers, "authorization").unwrap_or_default().split([',', ' ']).map(Into::into);
    let omits = |part: std::borrow::Cow<str>| {
        let list =
            part.strip_prefix("X-Amz-SignedHeaders=").or(part.strip_prefix("SignedHeaders="));
        list.is_some_and(|list| !list.split(';').any(|name| name == SOURCE))
    };
    match headers.contains_key(SOURCE) && query.chain(header).any(omits) {
        true => Err(s3_error!(AccessDenied, "{SOURCE} is not signed")),
        false => Ok(()),
    }
}

fn check_supported(headers: &HeaderMap) -> S3Result<()> {
    let refused = headers.iter().find(|(name, value)| match name.as_str() {
        "x-amz-acl" => !["private", "bucket-owner-full-control"].iter().any(|it| value == it),
        "x-amz-tagging" => !value.is_empty(),
        "x-amz-bucket-object-lock-enabled" => value.as_bytes().eq_ignore_ascii_case(b"true"),
        name => UNSUPPORTED.iter().any(|start| name.starts_with(start)),
    });
    refused.map_or(Ok(()), |(name, _)| Err(s3_error!(NotImplemented, "{name} is not supported")))
}
