//! The agent's end of an upload: from frames to an [`Intake`].

use std::{
    io::{self, Read},
    sync::Arc,
    time::Duration,
};

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use packmule_env::{
    task,
    time::{Instant, sleep},
};
use packmule_vault::{Pack, Pause};

use super::{Intake, budget::Turn, pipeline::PackPipeline};
use crate::api::{
    Properties, Result, Sent, Stored,
    frames::{self, Frame},
};

/// What an upload takes in with no turn, so that neither a small file nor a trickle waits for one.
const FREE: usize = 128 << 10;
/// What an item counts for.
const ITEM: usize = 512;
/// While others wait, a turn ends after what surely fits in one pack,
const TURN_BYTES: usize = Pack::MAX_LEN - (1 << 20) - FREE;
/// or once the client has kept it waiting this long, and as long again for each MiB that came.
const PATIENCE: Duration = Duration::from_millis(100);

/// Stores all that `frames` brings. It blocks.
pub(crate) fn receive(mut intake: Intake, frames: &mut frames::Reader) -> Result<Stored> {
    let pipeline = intake.pipeline();
    let _floor = pipeline.files.budget.floor();
    let mut feed =
        Feed { frames, pipeline, turn: None, bytes: 0, waited: Duration::ZERO, ends: false };
    loop {
        let sent = match feed.next()? {
            Next::Frame(Frame::Item(sent)) => sent,
            Next::Frame(Frame::Data(_)) => return Err(frames::out_of_order()),
            Next::Pause => {
                intake.pause()?;
                continue;
            }
            Next::End => return intake.finish(),
        };
        match sent {
            Sent::Folder { path, attributes } => intake.folder(&path, attributes)?,
            Sent::Symlink { path, target, attributes } => {
                intake.symlink(&path, &target, attributes)?
            }
            Sent::File { path, attributes } => {
                let mut content = Content {
                    feed: &mut feed,
                    data: Bytes::new(),
                    discarded: false,
                    properties: None,
                };
                match intake
                    .described_file(&path, attributes, &mut content, |it| it.properties.take())?
                {
                    Err(error) if !content.discarded => return Err(error.into()),
                    _ => {}
                }
            }
            Sent::Properties { .. } | Sent::Close | Sent::Discard => {
                return Err(frames::out_of_order());
            }
        }
    }
}

/// The frames of an upload, as its turns allow.
struct Feed<'a> {
    frames: &'a mut frames::Reader,
    pipeline: Arc<PackPipeline>,
    turn: Option<Turn>,
    /// What has come since the last pause, and how long this turn has waited for it.
    bytes: usize,
    waited: Duration,
    /// Whether the turn ends once the packs have left memory.
    ends: bool,
}

enum Next {
    Frame(Frame<Sent>),
    /// The open pack must be closed before the next call.
    Pause,
    End,
}

impl Feed<'_> {
    fn next(&mut self) -> Result<Next> {
        if std::mem::take(&mut self.ends) {
            self.pipeline.wait_until_written()?;
            (self.turn, self.bytes, self.waited) = (None, 0, Duration::ZERO);
        }
        let (budget, has_turn) = (&self.pipeline.files.budget, self.turn.is_some());
        let earned = PATIENCE * (1 + (self.bytes.min(TURN_BYTES) >> 20) as u32);
        let (began, patience) = (Instant::now(), earned.saturating_sub(self.waited));
        let gives_way = async {
            sleep(patience).await;
            budget.wanted().await
        };
        let is_over = self.bytes >= TURN_BYTES && budget.wanted().now_or_never().is_some();
        let frame = task::block_on(async {
            tokio::select! {
                biased;
                () = async {}, if is_over => None,
                frame = self.frames.next() => Some(frame),
                () = gives_way, if has_turn => None,
            }
        });
        let Some(frame) = frame else {
            self.ends = true;
            return Ok(Next::Pause);
        };
        let Some(frame) = frame? else { return Ok(Next::End) };
        let len = if let Frame::Data(data) = &frame { data.len() } else { ITEM };
        self.bytes = self.bytes.saturating_add(len);
        if has_turn {
            self.waited += began.elapsed();
        } else if self.bytes > FREE {
            self.turn = Some(task::block_on(budget.turn()));
        }
        Ok(Next::Frame(frame))
    }
}

/// The data of one file. It ends in an error unless a `Close` follows it.
struct Content<'a, 'f> {
    feed: &'a mut Feed<'f>,
    properties: Option<Properties>,
    data: Bytes,
    discarded: bool,
}

impl Read for Content<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.data.is_empty() {
            // An empty slice would keep the connection's whole buffer alive.
            self.data = Bytes::new();
            match self.feed.next().map_err(io::Error::other)? {
                Next::Frame(Frame::Data(data)) => self.data = data,
                Next::Frame(Frame::Item(Sent::Properties { properties })) => {
                    properties.check().map_err(io::Error::other)?;
                    self.properties = Some(properties);
                }
                Next::Frame(Frame::Item(Sent::Close)) => return Ok(0),
                Next::Pause => return Err(Pause.into()),
                other => {
                    self.discarded = matches!(other, Next::Frame(Frame::Item(Sent::Discard)));
                    return Err(io::Error::other(frames::out_of_order()));
                }
            }
        }
        let len = self.data.len().min(buffer.len());
        self.data.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}
