//! Streams in a request or a response: one JSON value to a line. `{"data":N}` is followed by N raw
//! bytes, and a stream that stops before `"end"` was cut.

use std::convert::Infallible;

use axum::body::{Body, BodyDataStream};
use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::sync::mpsc;

use super::{Error, Result};

/// Above the longest path that the tree can hold, escaped.
const MAX_LINE: usize = 2 << 20;
/// Small frames are gathered up to this, so that each does not cost a system call.
const GATHER: usize = 64 << 10;
/// A block of data and the line before it. Every client that is slow to read holds this many.
const QUEUE: usize = 2;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line<T> {
    Item(T),
    Data(u64),
    Error(Error),
    End,
}

pub(crate) enum Frame<T> {
    Item(T),
    Data(Bytes),
}

/// The reading end of a stream.
pub(crate) struct Reader {
    body: BodyDataStream,
    buffer: Bytes,
    /// What has come of the next line.
    line: Vec<u8>,
    /// Raw bytes that come before the next line.
    data: u64,
    ended: bool,
}

impl Reader {
    pub(crate) fn new(body: Body) -> Self {
        Self {
            body: body.into_data_stream(),
            buffer: Bytes::new(),
            line: Vec::new(),
            data: 0,
            ended: false,
        }
    }

    /// The next frame, or `None` once the other side has said that there is no more. Nothing is
    /// lost if the wait is given up.
    pub(crate) async fn next<T: DeserializeOwned>(&mut self) -> Result<Option<Frame<T>>> {
        while !self.ended {
            if self.data > 0 {
                self.fill().await?;
                let len = self.data.min(self.buffer.len() as u64);
                self.data -= len;
                return Ok(Some(Frame::Data(self.buffer.split_to(len as usize))));
            }
            let line = serde_json::from_slice(&self.line().await?);
            match line.map_err(|error| Error::invalid(format!("a frame is malformed: {error}")))? {
                Line::Item(item) => return Ok(Some(Frame::Item(item))),
                Line::Data(len) => self.data = len,
                Line::Error(error) => return Err(error),
                Line::End => self.ended = true,
            }
        }
        Ok(None)
    }

    /// The next frame, where no data may come.
    pub(crate) async fn item<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        match self.next().await? {
            Some(Frame::Data(_)) => Err(out_of_order()),
            Some(Frame::Item(item)) => Ok(Some(item)),
            None => Ok(None),
        }
    }

    /// Reads what is left, so that a sender who is still writing gets to see the answer.
    pub(crate) async fn drain(mut self) {
        while let Some(Ok(_)) = self.body.next().await {}
    }

    async fn fill(&mut self) -> Result<()> {
        while self.buffer.is_empty() {
            self.buffer = self.body.next().await.and_then(Result::ok).ok_or_else(cut)?;
        }
        Ok(())
    }

    async fn line(&mut self) -> Result<Vec<u8>> {
        while self.line.len() <= MAX_LINE {
            self.fill().await?;
            let end = self.buffer.iter().position(|byte| *byte == b'\n');
            self.line.extend_from_slice(&self.buffer[..end.unwrap_or(self.buffer.len())]);
            self.buffer.advance(end.map_or(self.buffer.len(), |end| end + 1));
            if end.is_some() {
                return Ok(std::mem::take(&mut self.line));
            }
        }
        Err(Error::invalid(format!("a frame is longer than {MAX_LINE} bytes")))
    }
}

/// The writing end of a stream. Dropping it before [`finish`](Self::finish) cuts the stream.
pub(crate) struct Writer {
    body: mpsc::Sender<Bytes>,
    gathered: Vec<u8>,
}

impl Writer {
    pub(crate) fn new() -> (Self, Body) {
        let (body, mut receiver) = mpsc::channel(QUEUE);
        let stream = futures_util::stream::poll_fn(move |context| receiver.poll_recv(context));
        (Self { body, gathered: Vec::new() }, Body::from_stream(stream.map(Ok::<_, Infallible>)))
    }

    pub(crate) async fn item(&mut self, item: &(impl Serialize + Sync)) -> Result<()> {
        self.line(&Line::Item(item))?;
        if self.gathered.len() >= GATHER { self.flush().await } else { Ok(()) }
    }

    pub(crate) async fn data(&mut self, data: Bytes) -> Result<()> {
        self.line(&Line::<()>::Data(data.len() as u64))?;
        if self.gathered.len() + data.len() < 2 * GATHER {
            self.gathered.extend_from_slice(&data);
            return Ok(());
        }
        self.flush().await?;
        self.body.send(data).await.map_err(|_| cut())
    }

    pub(crate) async fn flush(&mut self) -> Result<()> {
        if self.gathered.is_empty() {
            return Ok(());
        }
        self.body.send(std::mem::take(&mut self.gathered).into()).await.map_err(|_| cut())
    }

    /// Waits until the connection has taken all that was flushed.
    pub(crate) async fn taken(&self) -> Result<()> {
        self.body.reserve_many(QUEUE).await.map(drop).map_err(|_| cut())
    }

    /// Ends the stream, with the reason if it is not whole.
    pub(crate) async fn finish(mut self, outcome: Result<()>) -> Result<()> {
        self.line(&outcome.map_or_else(Line::<()>::Error, |()| Line::End))?;
        self.flush().await
    }

    /// Completes when nobody reads the stream any more.
    pub(crate) fn abandoned(&self) -> impl Future<Output = ()> + use<> {
        let body = self.body.clone();
        async move { body.closed().await }
    }

    fn line(&mut self, line: &Line<impl Serialize>) -> Result<()> {
        serde_json::to_writer(&mut self.gathered, line).map_err(std::io::Error::from)?;
        self.gathered.push(b'\n');
        Ok(())
    }
}

pub(crate) fn out_of_order() -> Error {
    Error::invalid("the frames of a stream came out of order")
}

fn cut() -> Error {
    Error::failed("the connection to the agent was cut; check that it still runs, and try again")
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn read(stream: &[u8]) -> Result<(Vec<String>, Vec<u8>)> {
        let bytes: Vec<_> = stream.iter().map(|byte| Ok::<_, Infallible>(vec![*byte])).collect();
        let mut reader = Reader::new(Body::from_stream(futures_util::stream::iter(bytes)));
        let (mut items, mut data) = (Vec::new(), Vec::new());
        while let Some(frame) = reader.next().await? {
            match frame {
                Frame::Item(item) => items.push(item),
                Frame::Data(bytes) => data.extend(bytes),
            }
        }
        Ok((items, data))
    }

    #[tokio::test]
    async fn a_stream_cut_at_any_byte_is_an_error() {
        let (mut writer, body) = Writer::new();
        writer.item(&"a\nb").await.unwrap();
        writer.data(Bytes::from_static(b"\"end\"\n")).await.unwrap();
        writer.finish(Ok(())).await.unwrap();
        let whole = axum::body::to_bytes(body, 1000).await.unwrap();

        assert_eq!(read(&whole).await, Ok((vec!["a\nb".into()], b"\"end\"\n".to_vec())));
        for len in 0..whole.len() {
            assert_eq!(read(&whole[..len]).await, Err(cut()));
        }
    }
}
