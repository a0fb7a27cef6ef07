//! This station's copy of the directory in the bucket: a series of numbered, sealed segments of
//! the log. Each station has a series of its own, so no two ever write one object.

use std::sync::Arc;

use packmule_bundle::{DeviceId, Format, Hash};
use packmule_directory::{CheckpointId, EntryId, MAX_ENTRY, Missing, Summary};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{
    bucket::Bucket,
    keys::{Keys, SealedKeys, unless_damaged},
};
use crate::{
    api::{Error, Result},
    state::{Local, tasks::blocking},
};

pub(super) const FOLDER: &str = "directory";
/// Entries in one segment, in bytes.
const SEGMENT: usize = 1 << 20;
/// When this many small segments have collected they are merged into one, until that one has this
/// size.
const MERGE: (usize, u64) = (32, 256 << 10);
/// How far back to look for a segment that ended a push, before starting the series again.
const LOOK_BACK: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Segment {
    #[serde(
        deserialize_with = "packmule_bundle::at_most::<{ crate::peers::sync::MAX_BATCHED }, _, _>"
    )]
    pub(super) entries: Vec<ByteBuf>,
    /// Set in the last segment of a push.
    pub(super) level: Option<Level>,
    /// The total size of the earlier segments that it builds on. It shows when one of those is
    /// lost.
    before: u64,
}

impl Format for Segment {
    const NAME: &'static str = "bucket's directory";
    const LIMIT: usize = MAX_ENTRY + 4 * SEGMENT;
}

/// How far a series has come.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Level {
    summary: Summary,
    pub(super) heads: Vec<EntryId>,
}

/// A segment's number and size.
type Listed = (u64, u64);

/// Reads any station's series.
pub(super) struct Series {
    folder: String,
    pub(super) keys: Arc<Keys>,
}

impl Series {
    /// `None` if it has no keys that this device's user can open.
    pub(super) async fn open(local: &Local, bucket: &Bucket, folder: &str) -> Result<Option<Self>> {
        let Some(object) = bucket.get(&format!("{folder}/keys"), SealedKeys::LIMIT).await? else {
            return Ok(None);
        };
        let keys = local.replica.read(move |view| {
            // With no key the series would look damaged, and be started again.
            view.check_unlocked()?;
            Keys::open(&object, view.user_key().clone())
        });
        Ok(keys.await?.map(|keys| Self { folder: folder.into(), keys: Arc::new(keys) }))
    }

    pub(super) async fn list(&self, bucket: &Bucket) -> Result<Vec<Listed>> {
        let mut segments = Vec::new();
        let note =
            |name: &str, size| segments.extend(name.parse::<u32>().map(|at| (at.into(), size)));
        bucket.list(&self.folder, note).await?;
        segments.sort_unstable();
        Ok(segments)
    }

    /// `None` if it is missing or damaged.
    pub(super) async fn segment(&self, bucket: &Bucket, number: u64) -> Result<Option<Segment>> {
        let (name, keys) = (self.name(number), self.keys.clone());
        let Some(sealed) = bucket.get(&name, Segment::LIMIT).await? else { return Ok(None) };
        blocking(move || {
            keys.unseal(&name, &sealed)
                .map_or(Ok(None), |plain| unless_damaged(Segment::decode(&plain)))
        })
        .await
    }

    fn name(&self, number: u64) -> String {
        format!("{}/{number:010}", self.folder)
    }
}

/// Appends to this station's series.
pub(super) struct Archive {
    series: Series,
    next: u64,
    /// The total size of the segments that are no longer merged, and the part of the log that they
    /// cover.
    settled: (u64, Level),
    /// The segments after those.
    recent: Vec<Listed>,
    level: Level,
    /// Segments to delete once a push has made them needless.
    needless: Vec<Listed>,
    /// What is left of a push that was cut, and a segment of it that is yet to be stored.
    push: Option<(Missing, Option<Segment>)>,
}

fn own_folder(device: DeviceId) -> String {
    format!("{FOLDER}/{:.16}", Hash::derive("packmule bucket series", &[device.as_bytes()]))
}

fn size(segments: &[Listed]) -> u64 {
    segments.iter().map(|(_, size)| size).sum()
}

impl Archive {
    /// Finds where the series left off. The device must have met its team.
    pub(super) async fn open(local: &Local, bucket: &Bucket) -> Result<Self> {
        let folder = own_folder(local.device);
        let team =
            local.replica.roster().team().ok_or_else(|| Error::failed("no team is known"))?;
        let series = Series::open(local, bucket, &folder).await?;
        let series = series.unwrap_or_else(|| Series { folder, keys: Arc::new(Keys::new(team)) });
        let mut listed = series.list(bucket).await?;
        let (mut kept, mut level, mut built_on) = (0, Level::default(), 0);
        for at in (0..listed.len()).rev().take(LOOK_BACK) {
            if let Some(Segment { level: Some(found), before, .. }) =
                series.segment(bucket, listed[at].0).await?
                && before <= size(&listed[..at])
            {
                (kept, level, built_on) = (at + 1, found, before + listed[at].1);
                break;
            }
        }
        let next = listed.last().map_or(0, |(number, _)| number + 1);
        let mut needless = listed.split_off(kept);
        // The series may have started again, and been stopped before its old segments were deleted.
        let mut sizes = listed.iter().rev().scan(0, |sum, (_, size)| {
            *sum += size;
            Some(*sum)
        });
        if let Some(start) = sizes.position(|sum| sum == built_on).map(|back| kept - 1 - back)
            && start > 0
            && series.segment(bucket, listed[start].0).await?.is_some_and(|it| it.before == 0)
        {
            needless.extend(listed.drain(..start));
        }
        Ok(Self {
            series,
            next,
            needless,
            settled: (size(&listed), level.clone()),
            recent: Vec::new(),
            level,
            push: None,
        })
    }

    /// The heads of the directory that the bucket has.
    pub(super) fn heads(&self) -> &[EntryId] {
        &self.level.heads
    }

    /// The checkpoint that the bucket's directory starts with.
    pub(super) fn checkpoint(&self) -> Option<CheckpointId> {
        self.level.summary.checkpoint()
    }

    /// Brings the bucket up to the directory as it is now.
    pub(super) async fn push(&mut self, local: &Local, bucket: &Bucket) -> Result<()> {
        self.renew_keys(local, bucket).await?;
        let checkpoint = local.replica.checkpoint();
        let pushed = self.push.as_ref().map(|(missing, _)| missing.checkpoint());
        // The series starts again with a new checkpoint, so that what was purged leaves the bucket.
        if pushed.unwrap_or(self.level.summary.checkpoint()) != checkpoint {
            self.needless = self.series.list(bucket).await?;
            (self.settled, self.recent, self.level, self.push) = Default::default();
        }
        if self.push.is_none() && self.level.heads == local.replica.heads() {
            return Ok(());
        }
        while !self.store_next(local, bucket).await? {}
        let merged = self.recent.len() == 1 && size(&self.recent) >= MERGE.1;
        if merged || size(&self.recent) >= SEGMENT as u64 {
            self.settled = (self.settled.0 + size(&self.recent), self.level.clone());
            self.recent.clear();
        }
        while let Some(&(number, _)) = self.needless.last() {
            bucket.delete(&self.series.name(number)).await?;
            self.needless.pop();
        }
        Ok(())
    }

    /// Stores one segment, and says whether that ended the push.
    async fn store_next(&mut self, local: &Local, bucket: &Bucket) -> Result<bool> {
        let (missing, segment) = match self.push.take() {
            Some((missing, Some(segment))) => (missing, segment),
            push => self.cut_next(local, push.map(|(missing, _)| missing)).await?,
        };
        let (name, keys, plain) =
            (self.series.name(self.next), self.series.keys.clone(), segment.encode());
        let (context, level) = (name.clone(), segment.level.clone());
        self.push = Some((missing, Some(segment)));
        let seal =
            move || keys.seal(&context, &plain).ok_or_else(|| Error::failed("it has no keys"));
        let sealed = blocking(seal).await?;
        let size = sealed.len() as u64;
        bucket.put(&name, sealed.into()).await?;
        self.recent.push((self.next, size));
        self.next += 1;
        self.push =
            self.push.take().filter(|_| level.is_none()).map(|(missing, _)| (missing, None));
        Ok(level.map(|level| self.level = level).is_some())
    }

    async fn cut_next(
        &mut self,
        local: &Local,
        missing: Option<Missing>,
    ) -> Result<(Missing, Segment)> {
        if missing.is_none() && self.recent.len() >= MERGE.0 {
            self.needless.append(&mut self.recent);
            self.level = self.settled.1.clone();
        }
        // A home that was restored from an old copy has forked its log, so the cautious summary is
        // used.
        let (from, before) =
            (self.level.summary.clone().cautious(), self.settled.0 + size(&self.recent));
        let cut = local.replica.read(move |view| {
            let mut missing = missing.map_or_else(|| view.missing(&from), Ok)?;
            let entries = view.next_missing(&mut missing, SEGMENT)?;
            let is_last = entries.iter().map(Vec::len).sum::<usize>() < SEGMENT;
            let level = is_last.then(|| Level { summary: view.summary(), heads: view.heads() });
            let entries = entries.into_iter().map(ByteBuf::from).collect();
            Ok((missing, Segment { entries, level, before }))
        });
        cut.await
    }

    /// Seals the keys again, with a new one, if the team or a member's key has changed.
    async fn renew_keys(&mut self, local: &Local, bucket: &Bucket) -> Result<()> {
        let roster = local.replica.roster();
        let members = roster.members().filter(|member| !member.removed);
        let readers: Vec<_> = members.map(|member| member.sealing_key()).collect();
        if !self.series.keys.are_for(&readers) {
            let keys = Keys::clone(&self.series.keys);
            let (keys, object) = blocking(move || keys.renewed(&readers)).await?;
            bucket.put(&format!("{}/keys", self.series.folder), object.into()).await?;
            self.series.keys = Arc::new(keys);
        }
        Ok(())
    }
}
