//! From a trace file to its text, however it was packed and encoded.

use std::{
    fs::File,
    io::{self, Cursor, Read},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use flate2::read::MultiGzDecoder;
use zip::ZipArchive;

/// The largest published traces are a tenth of this.
const MAX_BYTES: u64 = 1 << 30;

pub(super) fn read(path: &Path) -> Result<String> {
    let bytes = if path == "-" { read_all(io::stdin())? } else { read_all(File::open(path)?)? };
    text(bytes)
}

pub(super) fn text(bytes: Vec<u8>) -> Result<String> {
    decode(&unpack(bytes)?)
}

fn read_all(source: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it holds more than 1 GiB; replay a part of it");
    Ok(bytes)
}

/// Goes by the first bytes, since downloads are often renamed or unpacked on the way.
fn unpack(bytes: Vec<u8>) -> Result<Vec<u8>> {
    match bytes.as_slice() {
        [0x1f, 0x8b, ..] => {
            read_all(MultiGzDecoder::new(bytes.as_slice())).context("its gzip data is damaged")
        }
        [b'P', b'K', 3 | 5, 4 | 6, ..] => unzip(&bytes),
        [b'B', b'Z', b'h', ..] | [0xfd, b'7', b'z', ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            bail!("only gzip and zip are unpacked; unpack it first")
        }
        _ => Ok(bytes),
    }
}

fn unzip(bytes: &[u8]) -> Result<Vec<u8>> {
    const DAMAGED: &str = "its zip data is damaged";
    let mut archive = ZipArchive::new(Cursor::new(bytes)).context(DAMAGED)?;
    let mut traces = Vec::new();
    for index in 0..archive.len() {
        let entry = archive.by_index_raw(index).context(DAMAGED)?;
        let path = String::from_utf8_lossy(entry.name_raw()).into_owned();
        let name = path.rsplit('/').next().unwrap_or_default().to_lowercase();
        if entry.is_file() && ![".", "readme", "licen"].iter().any(|extra| name.starts_with(extra))
        {
            traces.push((index, path));
        }
    }
    match traces.as_slice() {
        [(index, _)] => read_all(archive.by_index(*index).context(DAMAGED)?).context(DAMAGED),
        [] => bail!("the zip holds no trace"),
        [(_, first), (_, second), ..] => {
            bail!(
                "the zip holds several files, among them {first:?} and {second:?}; unpack the trace"
            )
        }
    }
}

/// Bytes of a legacy code page can only be in comments and names, so they are kept as Latin-1,
/// which keeps different names different.
fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let text =
            char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok().filter(|_| odd.is_empty()).context("its UTF-16 text is damaged")
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_or_else(|_| bytes.iter().copied().map(char::from).collect(), str::to_owned),
    };
    // Files that were joined have a byte-order mark at the start of each part.
    Ok(text.replace("\r\n", "\n").replace('\r', "\n").replace(['\u{feff}', '\u{1a}'], ""))
}
