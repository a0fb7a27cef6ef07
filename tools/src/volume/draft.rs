//! An open file: a stored version, and the writes on top of it that will make the next.

use std::{fs::File, io, os::unix::fs::FileExt, sync::Arc, time::SystemTime};

use bytes::Bytes;
use packmule_agent::{
    api::{Attributes, Entry, Error, ErrorKind, RawPath},
    client::Uploading,
};

use super::{Reader, Result, Volume, extents::Extents};

const BLOCK: u64 = 256 << 10;
/// A file that has been written front to back this far is most likely a copy, and goes straight to
/// the agent from here on. A smaller one waits, so that its last attributes are in its one version.
const STREAM_FROM: u64 = 32 << 20;

pub(crate) struct Draft {
    volume: Volume,
    path: RawPath,
    /// The stored version, of which the first `kept` bytes count.
    base: Option<Reader>,
    kept: u64,
    /// Written bytes, at their own offsets in a file without a name in the home folder.
    scratch: Option<Arc<File>>,
    written: Extents,
    size: u64,
    attributes: Attributes,
    state: State,
}

enum State {
    Stored,
    Changed,
    /// All of it so far has gone into this upload.
    Streaming(Uploading),
    /// The upload failed, and took those bytes with it.
    Lost(Error),
}

impl Draft {
    pub(crate) fn open(volume: &Volume, entry: Entry) -> Self {
        let mut draft = Self::create(volume, entry.path.clone(), Attributes::default());
        draft.rebase(entry);
        draft
    }

    /// An empty file, of which the agent knows nothing until it is stored.
    pub(crate) fn create(volume: &Volume, path: RawPath, attributes: Attributes) -> Self {
        let (volume, state, written) = (volume.clone(), State::Changed, Extents::default());
        Self {
            volume,
            path,
            base: None,
            kept: 0,
            scratch: None,
            written,
            size: 0,
            attributes,
            state,
        }
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn attributes(&self) -> Attributes {
        self.attributes
    }

    pub(crate) fn base(&self) -> Option<&Entry> {
        self.base.as_ref().map(Reader::entry)
    }

    pub(crate) fn is_stored(&self) -> bool {
        matches!(self.state, State::Stored)
    }

    /// Makes it the file `entry`, with nothing on top.
    pub(crate) fn rebase(&mut self, entry: Entry) {
        (self.path, self.size, self.kept) = (entry.path.clone(), entry.size, entry.size);
        (self.scratch, self.written, self.state) = (None, Extents::default(), State::Stored);
        self.attributes = Attributes::new(entry.mode, entry.mtime);
        self.base = Some(Reader::new(&self.volume, entry));
    }

    /// Follows a rename of the file, or of a folder above it.
    pub(crate) fn moved(&mut self, path: RawPath) {
        if let Some(mut entry) = self.base().cloned() {
            entry.path = path.clone();
            self.base = Some(Reader::new(&self.volume, entry));
        }
        self.path = path;
    }

    /// Notes attributes, which go with the next version.
    pub(crate) fn set_attributes(&mut self, new: Attributes) {
        let old = self.attributes;
        self.attributes = Attributes::new(new.mode.or(old.mode), new.mtime.or(old.mtime));
    }

    /// Up to `len` bytes, fewer only at the end of the file.
    pub(crate) async fn read(&mut self, offset: u64, len: usize) -> Result<Vec<u8>> {
        self.end_stream().await?;
        let mut data = Vec::with_capacity(len);
        while data.len() < len && offset + (data.len() as u64) < self.size {
            let most = (len - data.len()) as u64;
            data.extend_from_slice(&self.piece(offset + data.len() as u64, most).await?);
        }
        Ok(data)
    }

    /// With `may_stream`, the caller expects nobody to read this back.
    pub(crate) async fn write(&mut self, offset: u64, data: Bytes, may_stream: bool) -> Result<()> {
        let (end, appends) = (offset + data.len() as u64, may_stream && offset == self.size);
        let fresh = self.kept == 0 && matches!(self.state, State::Changed);
        if appends && fresh && offset >= STREAM_FROM {
            self.state = State::Streaming(self.upload().await?);
            (self.scratch, self.written) = Default::default();
        }
        match &mut self.state {
            State::Streaming(upload) if appends => {
                let sent = upload.write(data).await;
                sent.inspect_err(|error| self.state = State::Lost(error.clone()))?;
            }
            _ => {
                self.end_stream().await?;
                self.on_scratch(move |file| file.write_all_at(&data, offset)).await?;
                self.written.add(offset..end);
                self.state = State::Changed;
            }
        }
        self.size = self.size.max(end);
        self.attributes.mtime = Some(SystemTime::now().into());
        Ok(())
    }

    pub(crate) async fn truncate(&mut self, size: u64) -> Result<()> {
        if size == self.size {
            return Ok(());
        } else if size > 0 {
            self.end_stream().await?;
        }
        (self.size, self.kept, self.state) = (size, self.kept.min(size), State::Changed);
        self.written.truncate(size);
        self.attributes.mtime = Some(SystemTime::now().into());
        Ok(())
    }

    /// Makes it a version, durable on this device. If that fails, it can be tried again.
    pub(crate) async fn store(&mut self) -> Result<()> {
        if let State::Changed = self.state {
            let upload = self.upload().await?;
            self.rebase(self.volume.finish(upload).await?);
        }
        self.end_stream().await
    }

    /// Turns what has been streamed into a version, from which it can be read and changed.
    pub(crate) async fn end_stream(&mut self) -> Result<()> {
        let cut = Error::new(ErrorKind::Failed, format!("storing {} was cut short", self.path));
        let outcome = match std::mem::replace(&mut self.state, State::Lost(cut)) {
            State::Streaming(upload) => match self.volume.finish(upload).await {
                Ok(_) => self.volume.set_attributes(&self.path, self.attributes).await,
                Err(error) => Err(error),
            },
            State::Lost(error) => Err(error),
            other => {
                self.state = other;
                return Ok(());
            }
        };
        let entry = outcome.inspect_err(|error| self.state = State::Lost(error.clone()))?;
        self.rebase(entry);
        Ok(())
    }

    /// An upload that has had all of the content so far.
    async fn upload(&mut self) -> Result<Uploading> {
        // A program that empties the file first writes what it made of the content that it had read.
        let (opened, read) =
            (self.base().and_then(|it| it.digest), self.volume.seen.at(&self.path));
        let base = if self.kept > 0 { opened } else { read.or(opened) };
        let mut upload = self.volume.create_from(base, &self.path, self.attributes).await?;
        let mut sent = 0;
        while sent < self.size {
            let piece = self.piece(sent, BLOCK).await?;
            sent += piece.len() as u64;
            upload.write(piece).await?;
        }
        Ok(upload)
    }

    /// At least one byte from `offset`, which lies within the file, and at most `most`.
    async fn piece(&mut self, offset: u64, most: u64) -> Result<Bytes> {
        let (written, until) = self.written.run_at(offset);
        let len = (until.min(self.size) - offset).min(most) as usize;
        match &mut self.base {
            _ if written => {
                let mut data = vec![0; len];
                self.on_scratch(move |file| file.read_exact_at(&mut data, offset).map(|()| data))
                    .await
                    .map(Bytes::from)
            }
            Some(base) if offset < self.kept => {
                let piece = base.piece(offset..until.min(self.kept)).await?;
                Ok(piece.slice(..len.min(piece.len())))
            }
            _ => Ok(vec![0; len].into()),
        }
    }

    async fn on_scratch<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&File) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (file, home) = (self.scratch.clone(), self.volume.client.home().to_owned());
        let (file, outcome) = tokio::task::spawn_blocking(move || {
            let file = file.map_or_else(|| tempfile::tempfile_in(home).map(Arc::new), Ok)?;
            work(&file).map(|outcome| (file, outcome))
        })
        .await??;
        self.scratch = Some(file);
        Ok(outcome)
    }
}
