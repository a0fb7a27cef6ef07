//! Reading one version of a file at any offset. A jump fetches little, and a run reads ahead.

use std::{collections::VecDeque, ops::Range, time::Duration};

use bytes::Bytes;
use packmule_agent::{
    api::{Entry, Error, ErrorKind, Get, Select},
    client::{Content, Progress},
};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{Need, RETRY, Result, STALL, Volume, WAIT};

/// About one chunk, which is the least that the agent fetches.
const MIN_SPAN: u64 = 256 << 10;
/// About one pack.
const MAX_SPAN: u64 = 8 << 20;
/// What is kept behind the latest read, since the kernel's reads overtake each other.
const BEHIND: u64 = 2 << 20;
/// After a wait this long spans shrink, so that on a slow link none takes as long as a stall.
const SLOW: Duration = Duration::from_secs(2);
/// For this long a failure also answers the reads that queued up behind it, and the kernel's retry.
const FAILED_FOR: Duration = Duration::from_secs(2);

pub(crate) struct Reader {
    volume: Volume,
    entry: Entry,
    /// What has come, with the offset of each piece. It ends where the first span goes on.
    window: VecDeque<(u64, Bytes)>,
    spans: VecDeque<Span>,
    /// Where the latest span ends, and how long the next is to be.
    asked: u64,
    stride: u64,
    failure: Option<(Range<u64>, Instant, Error)>,
}

/// A range that is being fetched. It is taken in whole, so an idle reader holds no connection.
struct Span {
    left: Range<u64>,
    /// It never holds more than the span.
    pieces: mpsc::UnboundedReceiver<Piece>,
    _task: AbortOnDropHandle<()>,
}

/// With a failure goes when it happened.
type Piece = std::result::Result<Bytes, (Error, Instant)>;

impl Reader {
    pub(crate) fn new(volume: &Volume, entry: Entry) -> Self {
        let (window, spans) = Default::default();
        Self { volume: volume.clone(), entry, window, spans, asked: 0, stride: 0, failure: None }
    }

    pub(crate) fn entry(&self) -> &Entry {
        &self.entry
    }

    /// The first bytes of `wanted`, beyond which nothing is fetched. There are none only at its end
    /// or the file's.
    pub(crate) async fn piece(&mut self, wanted: Range<u64>) -> Result<Bytes> {
        if self.stride == 0 {
            self.volume.seen.note(&self.entry);
        }
        let (offset, end) = (wanted.start, wanted.end.min(self.entry.size));
        if offset >= end {
            return Ok(Bytes::new());
        }
        loop {
            let holds = |(start, piece): &&(u64, Bytes)| {
                (*start..start + piece.len() as u64).contains(&offset)
            };
            if let Some((start, piece)) = self.window.iter().rev().find(holds) {
                let stop = (end - start).min(piece.len() as u64);
                return Ok(piece.slice((offset - start) as usize..stop as usize));
            }
            if let Some((range, since, error)) = &self.failure
                && range.contains(&offset)
                && since.elapsed() < FAILED_FOR
            {
                return Err(error.clone());
            }
            self.ask(offset, end);
            if let Err(error) = self.receive(offset).await {
                let range = offset.saturating_sub(BEHIND)..self.asked + BEHIND;
                self.failure = Some((range, Instant::now(), error.clone()));
                self.spans.clear();
                self.stride = 0;
                return Err(error);
            }
        }
    }

    /// Sees to it that a span leads to `offset`, and in a run that one more follows it.
    fn ask(&mut self, offset: u64, end: u64) {
        let next = self.spans.front().map_or(self.asked, |span| span.left.start);
        if self.stride == 0 || !(next..self.asked + MIN_SPAN).contains(&offset) {
            self.window.clear();
            self.spans.clear();
            (self.asked, self.stride) = (offset, MIN_SPAN);
        }
        let ahead = if self.stride > 2 * MIN_SPAN { 2 } else { 1 };
        while self.spans.len() < ahead && self.asked < end {
            let left = self.asked..end.min(self.asked + self.stride);
            let (sender, pieces) = mpsc::unbounded_channel();
            let fetch = fetch(self.volume.clone(), self.entry.clone(), left.clone(), sender);
            (self.asked, self.stride) = (left.end, (self.stride * 2).min(MAX_SPAN));
            let _task = AbortOnDropHandle::new(tokio::spawn(fetch));
            self.spans.push_back(Span { left, pieces, _task });
        }
    }

    /// Moves the next piece into the window.
    async fn receive(&mut self, offset: u64) -> Result<()> {
        let (started, path) = (Instant::now(), &self.entry.path);
        let span = self.spans.front_mut().ok_or_else(|| cut_short(&self.entry))?;
        let piece = timeout(STALL, span.pieces.recv()).await.map_err(|_| {
            let seconds = STALL.as_secs();
            let message = format!("nothing of {path} has come for {seconds} s; try again later");
            Error::new(ErrorKind::NotYet, message)
        })?;
        let (start, piece) = match piece.ok_or_else(|| cut_short(&self.entry))? {
            Ok(piece) => (span.left.start, piece),
            // Reading ahead failed while the reader paused, and the holders may be back.
            Err((_, when)) if when + FAILED_FOR < started => {
                self.stride = 0;
                return Ok(());
            }
            Err((error, _)) => return Err(error),
        };
        span.left.start += piece.len() as u64;
        self.spans.pop_front_if(|span| span.left.is_empty());
        while self.window.pop_front_if(|(start, _)| *start + BEHIND < offset).is_some() {}
        self.window.push_back((start, piece));
        if started.elapsed() > SLOW {
            self.stride = (self.stride / 8).max(MIN_SPAN);
        }
        Ok(())
    }
}

/// Fetches `left`, and goes on where it was if the agent restarts.
async fn fetch(
    volume: Volume,
    entry: Entry,
    mut left: Range<u64>,
    pieces: mpsc::UnboundedSender<Piece>,
) {
    let mut get = match volume.scope.resolve(&entry.path, Need::Read) {
        Ok(path) => Get::from(path),
        Err(error) => return drop(pieces.send(Err((error, Instant::now())))),
    };
    get.select.version = entry.version.map(|version| version.to_string());
    get.wait_s = Some(WAIT.into());
    let (mut progress, mut was_cut) = (Instant::now(), false);
    while !left.is_empty() {
        let attempt = async {
            let mut content = volume.client.read(get.clone(), left.clone()).await?;
            while let Some(piece) = next(&mut content).await? {
                left.start += piece.len() as u64;
                (progress, was_cut) = (Instant::now(), false);
                _ = pieces.send(Ok(piece));
            }
            if left.is_empty() { Ok(()) } else { Err(cut_short(&entry)) }
        };
        match attempt.await {
            Ok(()) => {}
            Err(error) if error.kind == ErrorKind::NoAgent && progress.elapsed() < WAIT => {
                sleep(RETRY).await;
            }
            // An agent that stops cuts its answer. Any other failure comes again.
            Err(error) if error.kind == ErrorKind::Failed && !was_cut => {
                was_cut = true;
                sleep(RETRY).await;
            }
            // A save may have put a copy in the place of the file, with a version of its own.
            Err(error) if error.kind == ErrorKind::NotFound => {
                let copy = version_of_copy(&volume, &entry).await;
                if copy.is_none() || copy == get.select.version {
                    return drop(pieces.send(Err((error, Instant::now()))));
                }
                get.select.version = copy;
            }
            Err(error) => return drop(pieces.send(Err((error, Instant::now())))),
        }
    }
}

/// The version that is or was last at the path of `entry`, if it has the same content.
async fn version_of_copy(volume: &Volume, entry: &Entry) -> Option<String> {
    let mut select = Select::from(&entry.path);
    select.deleted = true;
    let found = volume.entry(select).await.ok()?;
    Some(found.version.filter(|_| found.digest == entry.digest)?.to_string())
}

/// The agent's own advice is about a flag that nobody here can give.
async fn next(content: &mut Content) -> Result<Option<Bytes>> {
    let mut awaited = None;
    let piece = content.next_watching(|progress| {
        if let Progress::Waiting(missing) = progress {
            awaited = Some(missing.to_string());
        }
    });
    piece.await.map_err(|error| match awaited.filter(|_| error.kind == ErrorKind::NotYet) {
        Some(awaited) => Error::new(
            error.kind,
            format!("{awaited}; they have been asked for, so try again later"),
        ),
        None => error,
    })
}

fn cut_short(entry: &Entry) -> Error {
    Error::new(ErrorKind::Failed, format!("{} ended before its size; open it again", entry.path))
}
