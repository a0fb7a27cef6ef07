//! The keys of a bucket, in order.

use std::collections::VecDeque;

use packmule_agent::api::{Entry, Kind};
use s3s::S3Result;

use super::place::{Bucket, is_absence};

/// The most names that one call to the agent brings.
const PAGE: usize = 1001;

pub(super) enum Listed {
    Object(String, Box<Entry>),
    /// What several keys start with, up to the delimiter.
    Prefix(String),
}

impl Listed {
    pub(super) fn key(&self) -> &str {
        let (Self::Object(key, _) | Self::Prefix(key)) = self;
        key
    }
}

pub(super) struct Walk<'a> {
    bucket: &'a Bucket,
    prefix: &'a str,
    delimiter: Option<&'a str>,
    /// Only what comes after this is given.
    after: String,
    page: usize,
    levels: Vec<Level>,
}

struct Level {
    /// The folder's key, with its `/`.
    key: String,
    /// What the wanted names start with.
    prefix: String,
    /// The first name of the next page, if there is one.
    next: Option<Vec<u8>>,
    entries: VecDeque<Entry>,
    /// The folder itself, for as long as it may turn out to be empty.
    marker: Option<Entry>,
}

impl<'a> Walk<'a> {
    /// `expected` is about how many will be taken.
    pub(super) async fn new(
        bucket: &'a Bucket,
        (prefix, delimiter): (Option<&'a str>, Option<&'a str>),
        after: Option<&str>,
        expected: usize,
    ) -> S3Result<Self> {
        let (prefix, after) = (prefix.unwrap_or_default(), after.unwrap_or_default().into());
        let (delimiter, page) = (delimiter.filter(|it| !it.is_empty()), (expected + 1).min(PAGE));
        let mut walk = Self { bucket, prefix, delimiter, after, page, levels: Vec::new() };
        let (folder, start) = prefix.split_at(prefix.rfind('/').map_or(0, |at| at + 1));
        if folder.is_empty() || bucket.path_of(folder).is_ok() {
            let marker = if start.is_empty() { bucket.object(folder, None).await? } else { None };
            walk.enter(folder.into(), start, marker);
        }
        Ok(walk)
    }

    fn enter(&mut self, key: String, prefix: &str, marker: Option<Entry>) {
        let next = match self.after.strip_prefix(&key) {
            Some(rest) => Some(rest.split_inclusive('/').next().unwrap_or_default().into()),
            None => (key > self.after).then(Vec::new),
        };
        let marker = marker.filter(|it| it.mtime.is_some() && key > self.after);
        self.levels.push(Level {
            key,
            prefix: prefix.into(),
            next,
            entries: VecDeque::new(),
            marker,
        });
    }

    pub(super) async fn next(&mut self) -> S3Result<Option<Listed>> {
        while let Some(level) = self.levels.last_mut() {
            let Some(entry) = level.entries.pop_front() else {
                if level.next.is_some() {
                    level.fill(self.bucket, self.page).await?;
                } else if let Some(Level { key, marker: Some(marker), .. }) = self.levels.pop() {
                    return Ok(Some(self.give(Listed::Object(key, marker.into()))));
                }
                continue;
            };
            // No key can name what is not UTF-8.
            let Ok(name) = str::from_utf8(entry.path.name()) else { continue };
            let is_folder = entry.kind == Kind::Folder;
            let key = format!("{}{name}{}", level.key, if is_folder { "/" } else { "" });
            level.marker = None;
            let rest = key.get(self.prefix.len()..).unwrap_or_default();
            let listed = match self.delimiter.and_then(|it| Some(rest.find(it)? + it.len())) {
                Some(len) => Listed::Prefix(key[..self.prefix.len() + len].into()),
                None if is_folder => {
                    self.enter(key, "", Some(entry));
                    continue;
                }
                None => Listed::Object(key, entry.into()),
            };
            if listed.key() > &self.after[..] {
                return Ok(Some(self.give(listed)));
            }
        }
        Ok(None)
    }

    fn give(&mut self, listed: Listed) -> Listed {
        self.after = listed.key().into();
        listed
    }
}

impl Level {
    async fn fill(&mut self, bucket: &Bucket, limit: usize) -> S3Result<()> {
        let (path, from) = (
            bucket.path.join(self.key.trim_end_matches('/')),
            self.next.take().unwrap_or_default(),
        );
        match bucket.volume.page(&path, self.prefix.as_bytes(), &from, limit).await {
            Ok((entries, next)) => (self.entries, self.next) = (entries.into(), next),
            Err(error) if is_absence(&error) => self.marker = None,
            Err(error) => return Err(bucket.failure(error)),
        }
        Ok(())
    }
}
