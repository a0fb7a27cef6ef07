//! The file of a GET or a PUT.

use std::{cmp::Ordering, fmt, io::SeekFrom};

use bytes::{Buf, Bytes};
use dav_server::fs::{DavFile, DavMetaData, FsError, FsFuture};
use futures_util::{FutureExt, future};
use packmule_agent::{
    api::{Error, ErrorKind, RawPath},
    client::Uploading,
};

use super::{Trouble, tree::Shown};
use crate::volume::{Reader, Result, Volume};

pub(super) struct File {
    way: Way,
    offset: u64,
    trouble: Trouble,
}

enum Way {
    Out(Box<Reader>),
    In { volume: Volume, path: RawPath, upload: Option<Uploading>, promised: Option<u64> },
}

impl File {
    pub(super) fn reading(reader: Reader, trouble: Trouble) -> Self {
        Self { way: Way::Out(Box::new(reader)), offset: 0, trouble }
    }

    pub(super) fn writing(
        volume: Volume,
        path: RawPath,
        upload: Uploading,
        promised: Option<u64>,
        trouble: Trouble,
    ) -> Self {
        Self { way: Way::In { volume, path, upload: Some(upload), promised }, offset: 0, trouble }
    }

    /// Stores what was written, unless it falls short of the length that was promised.
    pub(super) async fn finish(&mut self) -> Result<()> {
        let Way::In { volume, path, upload, promised } = &mut self.way else { return Ok(()) };
        let Some(upload) = upload.take() else { return Ok(()) };
        match promised.map_or(Ordering::Equal, |promised| self.offset.cmp(&promised)) {
            Ordering::Equal => volume.finish(upload).await.map(drop),
            _ => Err(Error::new(
                ErrorKind::Invalid,
                format!("{path} did not come in the length announced, and is not stored"),
            )),
        }
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a file at offset {}", self.offset)
    }
}

impl DavFile for File {
    fn metadata(&mut self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        Box::pin(async move {
            let entry = match &self.way {
                Way::Out(reader) => Ok(reader.entry().clone()),
                Way::In { volume, path, .. } => volume.entry(path).await,
            };
            Ok(Box::new(Shown(entry.map_err(|error| self.trouble.note(error))?)) as _)
        })
    }

    fn write_buf(&mut self, mut data: Box<dyn Buf + Send>) -> FsFuture<'_, ()> {
        self.write_bytes(data.copy_to_bytes(data.remaining()))
    }

    fn write_bytes(&mut self, data: Bytes) -> FsFuture<'_, ()> {
        Box::pin(async move {
            let Way::In { upload: Some(upload), .. } = &mut self.way else {
                return Err(FsError::Forbidden);
            };
            self.offset += data.len() as u64;
            upload.write(data).await.map_err(|error| self.trouble.note(error))
        })
    }

    fn read_bytes(&mut self, wanted: usize) -> FsFuture<'_, Bytes> {
        Box::pin(async move {
            let Way::Out(reader) = &mut self.way else { return Err(FsError::Forbidden) };
            let piece = reader.piece(self.offset..self.offset.saturating_add(wanted as u64)).await;
            let piece = piece.map_err(|error| self.trouble.note(error))?;
            self.offset += piece.len() as u64;
            Ok(piece)
        })
    }

    fn seek(&mut self, to: SeekFrom) -> FsFuture<'_, u64> {
        let (Way::Out(_), SeekFrom::Start(offset)) = (&self.way, to) else {
            return future::err(FsError::NotImplemented).boxed();
        };
        self.offset = offset;
        future::ok(offset).boxed()
    }

    fn flush(&mut self) -> FsFuture<'_, ()> {
        Box::pin(async move { self.finish().await.map_err(|error| self.trouble.note(error)) })
    }
}
