//! A folder as a ZIP file that is written while it is sent.

use std::io::{self, BufWriter, Write};

use ::zip::{
    CompressionMethod, DateTime, ZipWriter,
    write::{SimpleFileOptions, StreamWriter},
};
use axum::{
    body::{Body, Bytes},
    http::header,
    response::{IntoResponse, Response},
};
use packmule_agent::api::{Error, ErrorKind, Mtime, RawPath};
use tokio::sync::mpsc;

use crate::{dav::attachment, volume::Result};

/// The list at the end of a ZIP file stays in memory until then.
const MAX_ITEMS: u64 = 100_000;
const BLOCK: usize = 256 << 10;

pub(super) struct Zip {
    writer: ZipWriter<StreamWriter<BufWriter<Pipe>>>,
    items: u64,
    pieces: mpsc::Sender<io::Result<Bytes>>,
}

struct Pipe(mpsc::Sender<io::Result<Bytes>>);

impl Write for Pipe {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        // Once the caller has gone, the next `Zip::write` ends the work.
        _ = self.0.blocking_send(Ok(Bytes::copy_from_slice(data)));
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A download of `name`.zip, which `fill` writes on a blocking thread. If that fails, the download
/// is cut, so that a part never passes for the whole.
pub(super) fn respond(
    name: &[u8],
    fill: impl FnOnce(&mut Zip) -> Result<()> + Send + 'static,
) -> Response {
    let (sender, mut pieces) = mpsc::channel(2);
    tokio::task::spawn_blocking(move || {
        let out = BufWriter::with_capacity(BLOCK, Pipe(sender.clone()));
        let mut zip = Zip { writer: ZipWriter::new_stream(out), items: 0, pieces: sender.clone() };
        let outcome = match fill(&mut zip) {
            Ok(()) => zip.writer.finish().map_err(io::Error::other).and_then(|mut out| out.flush()),
            Err(error) => return drop(sender.blocking_send(Err(io::Error::other(error)))),
        };
        outcome.unwrap_or_else(|error| _ = sender.blocking_send(Err(error)));
    });
    let body = futures_util::stream::poll_fn(move |context| pieces.poll_recv(context));
    let name = [(header::CONTENT_DISPOSITION, attachment(&[name, b".zip"].concat()))];
    ([(header::CONTENT_TYPE, "application/zip")], name, Body::from_stream(body)).into_response()
}

impl Zip {
    /// Starts a file of `size` bytes, or with `None` adds a folder.
    pub(super) fn add(
        &mut self,
        path: &RawPath,
        size: Option<u64>,
        mtime: Option<Mtime>,
    ) -> Result<()> {
        self.items += 1;
        check_count(self.items)?;
        // Windows would take a backslash for the end of a folder's name.
        let name = path.to_string().replace('\\', "_");
        let options = SimpleFileOptions::default()
            .compression_method(CompressionMethod::Stored)
            .large_file(size >= Some(u32::MAX.into()))
            .last_modified_time(mtime.and_then(local_time).unwrap_or_default());
        let added = match size {
            Some(_) => self.writer.start_file(name, options),
            None => self.writer.add_directory(name, options),
        };
        Ok(added.map_err(io::Error::other)?)
    }

    pub(super) fn write(&mut self, data: &[u8]) -> Result<()> {
        if self.pieces.is_closed() {
            return Err(Error::new(ErrorKind::Failed, "the download was stopped"));
        }
        Ok(self.writer.write_all(data)?)
    }
}

pub(super) fn check_count(items: u64) -> Result<()> {
    if items <= MAX_ITEMS {
        return Ok(());
    }
    let why =
        format!("one download holds at most {MAX_ITEMS} files; take the folders in it one by one");
    Err(Error::new(ErrorKind::Invalid, why))
}

fn local_time(mtime: Mtime) -> Option<DateTime> {
    let time = jiff::Timestamp::from_second(mtime.s).ok()?;
    let time = time.to_zoned_datetime(jiff::tz::TimeZone::system());
    let [month, day, hour, minute, second] =
        [time.month(), time.day(), time.hour(), time.minute(), time.second()]
            .map(|part| part as u8);
    DateTime::from_date_and_time(time.year().try_into().ok()?, month, day, hour, minute, second)
        .ok()
}
