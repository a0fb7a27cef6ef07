//! Uploads in parts. The parts of each wait in a file with no name in the home folder, so an
//! agent that stops or crashes leaves none of them behind.

use std::{
    collections::BTreeMap,
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use data_encoding::HEXLOWER;
use futures_util::{Stream, stream};
use packmule_agent::api::{Error, ErrorKind, Properties};
use packmule_env::{
    fs::{self, File, FileExt},
    sync::lock,
};
use s3s::{
    S3Error, S3Result,
    crypto::{Checksum, Md5},
    dto::CompletedPart,
    s3_error,
};
use tokio::{task::spawn_blocking, time::Instant};

use super::{
    body::batch,
    digests::{Digests, Sums},
    place::Bucket,
};
use crate::login::Login;

const MAX_UPLOADS: usize = 256;
/// So that one login cannot take them all.
const PER_LOGIN: usize = MAX_UPLOADS / 4;
const MAX_PARTS: i32 = 10_000;
/// An upload that has had no part for this long is cleared.
const ABANDONED: Duration = Duration::from_secs(6 * 3600);
const BLOCK: u64 = 1 << 20;

pub(super) struct Uploads {
    home: PathBuf,
    open: Mutex<BTreeMap<String, Arc<Upload>>>,
}

/// Whose an upload is, and where it goes.
#[derive(Clone, PartialEq)]
pub(super) struct Target {
    /// A login that is made again under its old name has another.
    password: String,
    bucket: String,
    pub(super) key: String,
}

impl Target {
    pub(super) fn new(login: &Login, bucket: &str, key: &str) -> Self {
        Self { password: login.password.clone(), bucket: bucket.into(), key: key.into() }
    }
}

pub(super) struct Upload {
    pub(super) target: Target,
    pub(super) properties: Properties,
    pub(super) began: SystemTime,
    file: File,
    state: Mutex<State>,
}

struct State {
    parts: BTreeMap<i32, Part>,
    /// Where the next part goes in the file.
    end: u64,
    /// The bytes of the parts that have come or are coming.
    held: u64,
    /// Where parts have failed. They are likely to be sent again.
    spare: Vec<Range<u64>>,
    used: Instant,
}

#[derive(Clone)]
pub(super) struct Part {
    pub(super) range: Range<u64>,
    pub(super) sums: Sums,
    pub(super) time: SystemTime,
}

/// A place for a part that is coming. It is given back unless the part arrives.
struct Claim {
    upload: Arc<Upload>,
    range: Range<u64>,
    has_arrived: AtomicBool,
}

impl Claim {
    fn new(upload: Arc<Upload>, len: u64) -> Self {
        let mut state = lock(&upload.state);
        let spare = state.spare.iter().position(|range| range.end - range.start == len);
        let range =
            spare.map(|at| state.spare.swap_remove(at)).unwrap_or(state.end..state.end + len);
        (state.end, state.held) = (state.end.max(range.end), state.held + len);
        drop(state);
        Self { upload, range, has_arrived: false.into() }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = lock(&self.upload.state);
        if !*self.has_arrived.get_mut() {
            state.held -= self.range.end - self.range.start;
            state.spare.truncate(MAX_PARTS as usize);
            state.spare.push(self.range.clone());
        }
    }
}

impl Part {
    pub(super) fn etag(&self) -> String {
        HEXLOWER.encode(&self.sums.md5.unwrap_or_default())
    }
}

impl Uploads {
    pub(super) fn new(home: &Path) -> Arc<Self> {
        let uploads = Arc::new(Self { home: home.into(), open: Mutex::default() });
        let weak = Arc::downgrade(&uploads);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(ABANDONED / 12).await;
                let Some(uploads) = weak.upgrade() else { return };
                let is_abandoned =
                    |_: &_, it: &mut Arc<Upload>| lock(&it.state).used.elapsed() >= ABANDONED;
                release(Vec::from_iter(lock(&uploads.open).extract_if(.., is_abandoned)));
            }
        });
        uploads
    }

    pub(super) async fn begin(&self, target: Target, properties: Properties) -> S3Result<String> {
        let home = self.home.clone();
        let file =
            spawn_blocking(|| fs::tempfile_in(home)).await.map_err(S3Error::internal_error)?;
        let state = Mutex::new(State {
            parts: BTreeMap::new(),
            end: 0,
            held: 0,
            spare: Vec::new(),
            used: Instant::now(),
        });
        let upload = Upload {
            target,
            properties,
            began: SystemTime::now(),
            file: file.map_err(disk)?,
            state,
        };
        let (mut open, id) = (lock(&self.open), HEXLOWER.encode(&rand::random::<[u8; 16]>()));
        let own = open.values().filter(|it| it.target.password == upload.target.password);
        if own.count() >= PER_LOGIN || open.len() >= MAX_UPLOADS {
            return Err(s3_error!(
                SlowDown,
                "too many uploads in parts are open; complete or abort some"
            ));
        }
        open.insert(id.clone(), Arc::new(upload));
        Ok(id)
    }

    pub(super) fn find(&self, id: &str, target: &Target) -> S3Result<Arc<Upload>> {
        let upload = lock(&self.open).get(id).filter(|it| it.target == *target).cloned();
        upload.ok_or_else(|| {
            s3_error!(NoSuchUpload, "it has ended, or the agent has restarted since it began")
        })
    }

    /// Those in the bucket of `like` that are its login's, by key and id.
    pub(super) fn list(&self, like: &Target) -> Vec<(String, Arc<Upload>)> {
        let is_like = |it: &Target| (&it.password, &it.bucket) == (&like.password, &like.bucket);
        let mut all = Vec::from_iter(
            lock(&self.open).clone().into_iter().filter(|(_, it)| is_like(&it.target)),
        );
        all.sort_by(|(_, one), (_, other)| one.target.key.cmp(&other.target.key));
        all
    }

    pub(super) fn end(&self, id: &str) {
        release(lock(&self.open).remove(id));
    }

    /// Takes in part `number`, of `len` bytes.
    pub(super) async fn add_part(
        &self,
        (bucket, upload): (&Bucket, Arc<Upload>),
        (number, len): (i32, u64),
        mut digests: Digests,
        pieces: impl Stream<Item = S3Result<Bytes>> + Send,
    ) -> S3Result<Part> {
        if !(1..=MAX_PARTS).contains(&number) {
            return Err(s3_error!(InvalidArgument, "parts are numbered from 1 to {MAX_PARTS}"));
        }
        let (_, room) = bucket.volume.space().await.map_err(|error| bucket.failure(error))?;
        let claim = {
            let open = lock(&self.open);
            // Storing what waits takes as much room again.
            if open.values().map(|it| lock(&it.state).held).fold(len, u64::saturating_add) > room {
                return Err(bucket.failure(Error::new(ErrorKind::Full, "")));
            }
            Arc::new(Claim::new(upload.clone(), len))
        };
        let range = claim.range.clone();
        let (mut pieces, mut at, mut is_last) = (std::pin::pin!(pieces), range.start, false);
        while !is_last {
            let next;
            (next, is_last) = batch(&mut pieces).await?;
            // The place stays claimed until the write has ended, though the caller may be gone.
            let (mut offset, claim) = (at, claim.clone());
            at += next.iter().map(|piece| piece.len() as u64).sum::<u64>();
            if at > range.end || is_last && at < range.end {
                return Err(s3_error!(IncompleteBody, "the part is not as long as it says"));
            }
            let write = move || {
                lock(&claim.upload.state).used = Instant::now();
                for piece in next {
                    digests.add(&piece);
                    claim.upload.file.write_all_at(&piece, offset)?;
                    offset += piece.len() as u64;
                }
                Ok(digests)
            };
            digests =
                spawn_blocking(write).await.map_err(S3Error::internal_error)?.map_err(disk)?;
        }
        let part = Part { range, sums: digests.finish()?, time: SystemTime::now() };
        claim.has_arrived.store(true, Relaxed);
        lock(&upload.state).parts.insert(number, part.clone());
        Ok(part)
    }
}

/// Closing a large file takes a while.
fn release(uploads: impl Send + 'static) {
    spawn_blocking(move || drop(uploads));
}

fn disk(error: std::io::Error) -> S3Error {
    tracing::warn!("cannot keep the parts of an S3 upload: {error}");
    super::place::refusal(Error::new(Error::from(error).kind, "this device cannot keep the part"))
}

impl Upload {
    pub(super) fn parts(&self) -> BTreeMap<i32, Part> {
        lock(&self.state).parts.clone()
    }

    /// The tag and the content of the object that is made of `listed`.
    pub(super) fn assemble(
        self: Arc<Self>,
        listed: &[CompletedPart],
    ) -> S3Result<(String, impl Stream<Item = S3Result<Bytes>> + Send + use<>)> {
        if listed.is_empty() {
            return Err(s3_error!(MalformedXML, "an object has at least one part"));
        } else if !listed.is_sorted_by(|one, other| one.part_number < other.part_number) {
            return Err(s3_error!(InvalidPartOrder));
        }
        let (parts, mut md5, mut ranges) = (self.parts(), Md5::new(), Vec::new());
        for CompletedPart { part_number, e_tag, .. } in listed {
            let part = part_number.and_then(|number| parts.get(&number));
            let part =
                part.filter(|part| e_tag.as_ref().is_some_and(|it| it.value() == part.etag()));
            let part = part.ok_or_else(|| s3_error!(InvalidPart))?;
            md5.update(&part.sums.md5.unwrap_or_default());
            ranges.push(part.range.clone());
        }
        let cut = |all: Range<u64>| {
            all.clone().step_by(BLOCK as usize).map(move |at| at..all.end.min(at + BLOCK))
        };
        let content = stream::try_unfold(
            (self, ranges.into_iter().flat_map(cut)),
            |(upload, mut blocks)| async move {
                let (Some(block), shared) = (blocks.next(), upload.clone()) else {
                    return Ok(None);
                };
                let read = move || {
                    let mut bytes = vec![0; (block.end - block.start) as usize];
                    shared.file.read_exact_at(&mut bytes, block.start).map(|()| Bytes::from(bytes))
                };
                let bytes =
                    spawn_blocking(read).await.map_err(S3Error::internal_error)?.map_err(disk)?;
                Ok(Some((bytes, (upload, blocks))))
            },
        );
        Ok((format!("{}-{}", HEXLOWER.encode(&md5.finalize()), listed.len()), content))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_upload_is_only_its_logins_and_is_cleared_when_it_is_abandoned() {
        let home = tempfile::tempdir().unwrap();
        let target = |password: &str| Target {
            password: password.into(),
            bucket: "b".into(),
            key: "k".into(),
        };
        let uploads = Uploads::new(home.path());
        let id = uploads.begin(target("own"), Properties::default()).await.unwrap();
        let upload = uploads.find(&id, &target("own")).unwrap();
        let failed = Claim::new(upload.clone(), 9).range.clone();
        assert_eq!(lock(&upload.state).held, 0);
        assert_eq!(Claim::new(upload, 9).range, failed);
        tokio::time::sleep(ABANDONED / 2).await;
        assert!(
            uploads.find(&id, &target("own")).is_ok()
                && uploads.find(&id, &target("other")).is_err()
        );
        tokio::time::sleep(ABANDONED).await;
        assert!(uploads.find(&id, &target("own")).is_err());
    }
}
