//! The body of a request, as it comes.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use axum::{body::Body, extract::Request};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use s3s::{S3Request, S3Result, dto::StreamingBlob, s3_error};
use tokio::time::timeout;

use super::access::text;
use crate::volume::STALL;

/// Content is hashed and passed on in batches of about this size.
const BATCH: usize = 1 << 20;
/// The library holds each chunk of a chunked body in memory until it is whole.
const MAX_CHUNK: usize = 64 << 20;

/// How much the library has read since it last gave a piece.
#[derive(Clone, Default)]
struct Held(Arc<AtomicUsize>);

pub(super) fn limit_chunks(mut request: Request) -> Request {
    if !text(request.headers(), "x-amz-content-sha256")
        .is_some_and(|it| it.starts_with("STREAMING"))
    {
        return request;
    }
    let held = Held::default();
    request.extensions_mut().insert(held.clone());
    let count = move |piece: Result<Bytes, axum::Error>| match piece.map_err(io::Error::other)? {
        piece if held.0.fetch_add(piece.len(), Relaxed) <= MAX_CHUNK => Ok(piece),
        _ => {
            Err(io::Error::other(format!("a chunk is larger than its limit of {MAX_CHUNK} bytes")))
        }
    };
    request.map(|body| Body::from_stream(body.into_data_stream().map(count)))
}

/// It fails if it falls silent, is not what was signed, or does not have `len` bytes.
pub(super) fn pieces<T>(
    request: &S3Request<T>,
    body: Option<StreamingBlob>,
    len: Option<i64>,
) -> impl Stream<Item = S3Result<Bytes>> + Send + use<T> {
    let held: Held = request.extensions.get().cloned().unwrap_or_default();
    stream::try_unfold((body, 0, held), move |(mut body, count, held)| async move {
        let next = async { body.as_mut()?.next().await };
        let piece = timeout(STALL, next).await.map_err(|_| s3_error!(RequestTimeout))?;
        held.0.store(0, Relaxed);
        match piece.transpose().map_err(|error| s3_error!(IncompleteBody, "{error}"))? {
            Some(piece) => {
                let count = count + piece.len() as i64;
                Ok(Some((piece, (body, count, held))))
            }
            None if len.is_none_or(|len| len == count) => Ok(None),
            None => Err(s3_error!(IncompleteBody, "the content is not as long as it says")),
        }
    })
}

/// The next pieces, and whether they are the last.
pub(super) async fn batch(
    pieces: &mut (impl Stream<Item = S3Result<Bytes>> + Unpin),
) -> S3Result<(Vec<Bytes>, bool)> {
    let (mut batch, mut len) = (Vec::new(), 0);
    while len < BATCH {
        let Some(piece) = pieces.try_next().await? else { return Ok((batch, true)) };
        len += piece.len();
        batch.push(piece);
    }
    Ok((batch, false))
}
