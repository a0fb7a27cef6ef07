//! The hashes that clients send, and expect back.

use axum::http::HeaderMap;
use data_encoding::BASE64;
use s3s::{
    S3Request, S3Result, TrailingHeaders,
    crypto::{Checksum, Crc32, Crc32c, Crc64Nvme, Md5, Sha1, Sha256},
    s3_error,
};

use super::access::text;

const PREFIX: &str = "x-amz-checksum-";

trait Hasher: Send {
    fn add(&mut self, data: &[u8]);
    fn end(self: Box<Self>) -> Vec<u8>;
}

impl<T: Checksum + Send> Hasher for T {
    fn add(&mut self, data: &[u8]) {
        self.update(data);
    }

    fn end(self: Box<Self>) -> Vec<u8> {
        self.finalize().as_ref().into()
    }
}

fn hasher(header: &str) -> Option<Box<dyn Hasher>> {
    Some(match header.strip_prefix(PREFIX)? {
        "crc32" => Box::new(Crc32::new()),
        "crc32c" => Box::new(Crc32c::new()),
        "crc64nvme" => Box::new(Crc64Nvme::new()),
        "sha1" => Box::new(Sha1::new()),
        "sha256" => Box::new(Sha256::new()),
        _ => return None,
    })
}

/// Hashes content as it passes, and compares it with what its sender has said.
#[derive(Default)]
pub(super) struct Digests {
    md5: Option<Md5>,
    said_md5: Option<String>,
    /// The name of its header, and its value unless that follows the content.
    checksum: Option<(String, Option<String>, Box<dyn Hasher>)>,
    trailers: Option<TrailingHeaders>,
}

#[derive(Clone)]
pub(super) struct Sums {
    pub(super) md5: Option<[u8; 16]>,
    /// The name and the value of its header.
    pub(super) checksum: Option<(String, String)>,
}

impl Digests {
    pub(super) fn md5() -> Self {
        Self { md5: Some(Md5::new()), ..Self::default() }
    }

    /// Only the checksum that `headers` give or announce.
    pub(super) fn checksum(headers: &HeaderMap) -> Self {
        let announced = text(headers, "x-amz-trailer").map(|name| name.trim().to_lowercase());
        let mut names = headers.keys().map(|name| name.to_string()).chain(announced);
        let checksum = names.find_map(|name| {
            let (hasher, said) = (hasher(&name)?, text(headers, &name).map(Into::into));
            Some((name, said, hasher))
        });
        Self { checksum, ..Self::default() }
    }

    /// For the body of `request`.
    pub(super) fn of<T>(request: &S3Request<T>) -> Self {
        Self {
            md5: Some(Md5::new()),
            said_md5: text(&request.headers, "content-md5").map(Into::into),
            trailers: request.trailing_headers.clone(),
            ..Self::checksum(&request.headers)
        }
    }

    pub(super) fn add(&mut self, data: &[u8]) {
        self.md5.iter_mut().for_each(|md5| md5.update(data));
        self.checksum.iter_mut().for_each(|(_, _, hasher)| hasher.add(data));
    }

    pub(super) fn finish(self) -> S3Result<Sums> {
        let md5 = self.md5.map(Checksum::finalize);
        if self.said_md5.zip(md5).is_some_and(|(said, md5)| said != BASE64.encode(&md5)) {
            return Err(s3_error!(BadDigest, "the content does not match its Content-MD5"));
        }
        let Some((name, said, hasher)) = self.checksum else {
            return Ok(Sums { md5, checksum: None });
        };
        let trailing = || self.trailers.as_ref()?.read(|it| text(it, &name).map(Into::into))?;
        let value = BASE64.encode(&hasher.end());
        match said.or_else(trailing) == Some(value.clone()) {
            true => Ok(Sums { md5, checksum: Some((name, value)) }),
            false => Err(s3_error!(BadDigest, "the content does not match its {name}")),
        }
    }
}

pub(super) fn is_checksum(header: &str) -> bool {
    header.starts_with(PREFIX)
}
