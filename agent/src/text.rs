//! Text files as editors save them.

use std::{io, path::Path};

use packmule_env::fs::File;

/// No settings file comes near this.
const LIMIT: u64 = 4 << 20;

/// Reads a small text file, whether it was saved as UTF-8 or UTF-16, with or without a byte-order
/// mark, and with any line ends.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.read_up_to(LIMIT + 1, &mut bytes)?;
    if bytes.len() as u64 > LIMIT {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "it is over the limit of 4 MiB"));
    }
    decode(&bytes).ok_or_else(|| {
        io::Error::new(io::ErrorKind::InvalidData, "it is not text; save it as UTF-8")
    })
}

pub(crate) fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).ok()?.to_owned(),
    };
    Some(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let plain = "name = \"Zoë\"\nquota = 1\n";
        for text in [plain.to_owned(), format!("\u{feff}{plain}"), plain.replace('\n', "\r\n")] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).as_deref(), Some(plain));
            }
        }
        assert_eq!(decode(b"caf\xe9"), None);
    }
}
