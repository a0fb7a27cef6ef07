//! Getting an object, or what is known of it.

use std::{
    io,
    ops::Range,
    time::{Duration, UNIX_EPOCH},
};

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use packmule_agent::api::{Entry, Error, ErrorKind, Get, Kind};
use s3s::{
    S3Error, S3ErrorCode, S3Request, S3Response, S3Result,
    dto::{self, ETag, StreamingBlob, Timestamp, TimestampFormat},
    s3_error,
};
use tokio::{sync::mpsc, time::timeout};

use super::{
    Front,
    access::{parameter, text},
    digests::is_checksum,
    place::Bucket,
    write::{ETAG, is_kept},
};
use crate::volume::{Need, STALL, WAIT};

const MD5_OF_NOTHING: &str = "d41d8cd98f00b204e9800998ecf8427e";

/// A file that came in another way has no MD5. Its tag has the form of one that was sent in parts,
/// which no client takes for an MD5.
pub(super) fn etag(entry: &Entry) -> ETag {
    ETag::Strong(match (entry.properties.get(ETAG), entry.digest) {
        (Some(stored), _) if is_tag(stored) => stored.into(),
        (_, Some(digest)) if entry.size > 0 => format!("{}-1", &digest.to_string()[..32]),
        _ => MD5_OF_NOTHING.into(),
    })
}

fn is_tag(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
}

/// In whole seconds, as headers have it, and within the years that every client can read.
pub(super) fn time(seconds: i64) -> Timestamp {
    (UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, 253_402_300_799) as u64)).into()
}

pub(super) fn modified(entry: &Entry) -> Timestamp {
    time(entry.mtime.map_or(0, |time| time.s))
}

pub(super) fn version(entry: &Entry) -> Option<String> {
    entry.version.filter(|_| entry.kind == Kind::File).map(|id| id.to_string())
}

/// The four conditions of HTTP, whose headers may have a prefix.
pub(super) struct Conditions<'a>(pub(super) &'a HeaderMap, pub(super) &'a str);

impl Conditions<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        text(self.0, &format!("{}{name}", self.1))
    }

    fn matches(&self, name: &str, entry: Option<&Entry>) -> Option<bool> {
        let own = entry.map(etag);
        let fits = |tag: &str| {
            let tag = tag.trim().trim_start_matches("W/").trim_matches('"');
            own.as_ref().is_some_and(|own| tag == "*" || tag == own.value())
        };
        Some(self.get(name)?.split(',').any(fits))
    }

    fn is_later(&self, name: &str, entry: Option<&Entry>) -> Option<bool> {
        Some(modified(entry?) > Timestamp::parse(TimestampFormat::HttpDate, self.get(name)?).ok()?)
    }

    /// Fails unless they hold, with `NotModified` if the caller has this content already.
    pub(super) fn check(&self, entry: Option<&Entry>) -> S3Result<()> {
        let is_unchanged = || self.is_later("if-unmodified-since", entry).map(|later| !later);
        if self.matches("if-match", entry).or_else(is_unchanged) == Some(false) {
            return Err(S3Error::new(if entry.is_some() {
                S3ErrorCode::PreconditionFailed
            } else {
                S3ErrorCode::NoSuchKey
            }));
        }
        let is_known = || self.is_later("if-modified-since", entry).map(|later| !later);
        match self.matches("if-none-match", entry).or_else(is_known) {
            Some(true) => Err(s3_error!(NotModified)),
            _ => Ok(()),
        }
    }

    /// The same for a request that changes something.
    pub(super) fn require(&self, entry: Option<&Entry>) -> S3Result<()> {
        self.check(entry).map_err(|error| match error.code() {
            S3ErrorCode::NotModified => s3_error!(PreconditionFailed),
            _ => error,
        })
    }
}

/// What a GET or a HEAD names.
pub(super) struct Wanted<'a> {
    pub(super) bucket: &'a str,
    pub(super) key: &'a str,
    pub(super) version: Option<&'a str>,
    pub(super) range: Option<dto::Range>,
    pub(super) part: Option<i32>,
}

impl Bucket {
    pub(super) async fn existing(&self, key: &str, version: Option<&str>) -> S3Result<Entry> {
        let code =
            if version.is_some() { S3ErrorCode::NoSuchVersion } else { S3ErrorCode::NoSuchKey };
        self.object(key, version).await?.ok_or_else(|| S3Error::new(code))
    }

    /// `range` of `entry`. It waits for the first bytes, so that data out of reach gets its own answer.
    pub(super) async fn content(
        &self,
        entry: &Entry,
        range: Range<u64>,
    ) -> S3Result<impl Stream<Item = S3Result<Bytes>> + Send + use<>> {
        let mut content = None;
        if !range.is_empty() {
            let mut get = Get::from(self.resolve(&entry.path, Need::Read)?);
            (get.select.version, get.wait_s) = (version(entry), Some(WAIT.into()));
            content =
                Some(self.volume.client().read(get, range).await.map_err(|it| self.failure(it))?);
        }
        let pieces = stream::try_unfold((self.clone(), content), |(bucket, content)| async move {
            let Some(mut content) = content else { return Ok(None) };
            let silent = Error::new(ErrorKind::NotYet, "nothing has come");
            let piece = timeout(STALL, content.next()).await.unwrap_or(Err(silent));
            let piece = piece.map_err(|error| bucket.failure(error))?;
            Ok(piece.map(|piece| (piece, (bucket, Some(content)))))
        });
        let mut pieces = Box::pin(pieces.fuse());
        let first = pieces.next().await.transpose()?;
        Ok(stream::iter(first.map(Ok)).chain(pieces))
    }
}

impl Front {
    /// The answer to a HEAD, with the range that a GET sends.
    pub(super) async fn describe<T>(
        &self,
        request: &S3Request<T>,
        wanted: Wanted<'_>,
    ) -> S3Result<(S3Response<()>, Bucket, Entry, Range<u64>)> {
        let bucket = self.bucket(request, wanted.bucket).await?;
        let entry = bucket.existing(wanted.key, wanted.version).await?;
        let mut answer = S3Response::new(());
        let mut say = |name: &str, text: &str| {
            if let (Ok(name), Ok(text)) =
                (HeaderName::try_from(name), HeaderValue::from_bytes(text.as_bytes()))
            {
                answer.headers.insert(name, text);
            }
        };
        let mut date = Vec::new();
        _ = modified(&entry).format(TimestampFormat::HttpDate, &mut date);
        say("last-modified", &String::from_utf8_lossy(&date));
        say("etag", &format!("\"{}\"", etag(&entry).value()));
        let range = match Conditions(&request.headers, "").check(Some(&entry)) {
            Err(error) if *error.code() == S3ErrorCode::NotModified => {
                answer.extensions.insert(StatusCode::NOT_MODIFIED);
                return Ok((answer, bucket, entry, 0..0));
            }
            Ok(()) if wanted.part.is_some_and(|part| part != 1) => {
                return Err(s3_error!(InvalidRange, "an object is read as one part, or by ranges"));
            }
            checked => {
                checked.and(wanted.range.map(|range| Ok(range.check(entry.size)?)).transpose())?
            }
        };
        let shows_checksum = range.is_none() && request.headers.contains_key("x-amz-checksum-mode");
        let is_replaced =
            |name: &str| parameter(&request.uri, &format!("response-{name}")).is_some();
        let usual = [("content-type", "application/octet-stream"), ("accept-ranges", "bytes")];
        // Any writer of the file can store properties, so only those that S3 keeps become headers.
        let stored = entry
            .properties
            .iter()
            .filter(|(name, _)| is_kept(name) || is_checksum(name) && shows_checksum);
        usual
            .into_iter()
            .chain(stored)
            .filter(|(name, _)| !is_replaced(name))
            .for_each(|(name, text)| say(name, text));
        version(&entry).inspect(|id| say("x-amz-version-id", id));
        if let Some(Range { start, end }) = range {
            say(
                "content-range",
                &format!("bytes {start}-{}/{}", end.saturating_sub(1), entry.size),
            );
            answer.extensions.insert(StatusCode::PARTIAL_CONTENT);
        }
        let range = range.unwrap_or(0..entry.size);
        answer.headers.insert(header::CONTENT_LENGTH, (range.end - range.start).into());
        Ok((answer, bucket, entry, range))
    }
}

/// `pieces` as a body, which is fetched while the piece before is sent. A failure cuts it short.
pub(super) fn body(pieces: impl Stream<Item = S3Result<Bytes>> + Send + 'static) -> StreamingBlob {
    let (sender, mut receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        let mut pieces = std::pin::pin!(pieces.take_until(sender.closed()));
        while let Some(piece) = pieces.next().await {
            _ = sender.send(piece.map_err(io::Error::other)).await;
        }
    });
    StreamingBlob::wrap(stream::poll_fn(move |context| receiver.poll_recv(context)))
}
