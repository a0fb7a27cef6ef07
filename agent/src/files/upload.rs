//! The agent's end of an upload: from frames to an [`Intake`].

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use packmule_env::task;

use super::Intake;
use crate::api::{
    Properties, Result, Sent, Stored,
    frames::{self, Frame},
};

/// Stores all that `frames` brings. It blocks.
pub(crate) fn receive(mut intake: Intake, frames: &mut frames::Reader) -> Result<Stored> {
    while let Some(sent) = task::block_on(frames.item())? {
        match sent {
            Sent::Folder { path, attributes } => intake.folder(&path, attributes)?,
            Sent::Symlink { path, target, attributes } => {
                intake.symlink(&path, &target, attributes)?
            }
            Sent::File { path, attributes } => {
                let mut content =
                    Content { frames, data: Bytes::new(), discarded: false, properties: None };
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
    intake.finish()
}

/// The data of one file. It ends in an error unless a `Close` follows it.
struct Content<'a> {
    frames: &'a mut frames::Reader,
    properties: Option<Properties>,
    data: Bytes,
    discarded: bool,
}

impl Read for Content<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.data.is_empty() {
            match task::block_on(self.frames.next()).map_err(io::Error::other)? {
                Some(Frame::Data(data)) => self.data = data,
                Some(Frame::Item(Sent::Properties { properties })) => {
                    properties.check().map_err(io::Error::other)?;
                    self.properties = Some(properties);
                }
                Some(Frame::Item(Sent::Close)) => return Ok(0),
                other => {
                    self.discarded = matches!(other, Some(Frame::Item(Sent::Discard)));
                    return Err(io::Error::other(frames::out_of_order()));
                }
            }
        }
        let len = self.data.len().min(buffer.len());
        self.data.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}
