//! Any name as one that Windows can hold, and back.
//!
//! A byte that cannot stand is written as the private character U+F000 plus that byte. Cygwin and
//! WSL do the same, so they show the name as it was.

use std::{borrow::Cow, ops::RangeInclusive};

const ESCAPES: RangeInclusive<char> = '\u{f000}'..='\u{f0ff}';

pub(super) fn encode(name: &[u8]) -> String {
    plain(name).map_or_else(|| escaped(name), Into::into)
}

pub(super) fn decode(name: &str) -> Cow<'_, [u8]> {
    original(name).map_or(name.as_bytes().into(), Into::into)
}

/// `name`, if Windows can hold it and it is not what another name becomes.
fn plain(name: &[u8]) -> Option<&str> {
    let text = str::from_utf8(name).ok()?;
    let fits = !(0..name.len()).any(|at| is_refused(name, at));
    (matches!(text, "." | "..") || fits && original(text).is_none()).then_some(text)
}

/// The name that becomes `text`, if that is another.
fn original(text: &str) -> Option<Vec<u8>> {
    text.contains(|c| ESCAPES.contains(&c)).then_some(())?;
    let mut name = Vec::new();
    for c in text.chars() {
        match ESCAPES.contains(&c) {
            true => name.push(c as u8),
            false => name.extend(c.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    (escaped(&name) == text && plain(&name).is_none()).then_some(name)
}

fn escaped(name: &[u8]) -> String {
    let escape = |byte: &u8| char::from_u32(*ESCAPES.start() as u32 + u32::from(*byte));
    let (mut text, mut at) = (String::new(), 0);
    for part in name.utf8_chunks() {
        for c in part.valid().chars() {
            match ESCAPES.contains(&c) || is_refused(name, at) {
                true => text.extend(name[at..at + c.len_utf8()].iter().filter_map(escape)),
                false => text.push(c),
            }
            at += c.len_utf8();
        }
        text.extend(part.invalid().iter().filter_map(escape));
        at += part.invalid().len();
    }
    text
}

fn is_refused(name: &[u8], at: usize) -> bool {
    matches!(name[at], 1..0x20 | b'\\' | b':' | b'*' | b'?' | b'"' | b'<' | b'>' | b'|')
        || at + 1 == name.len() && matches!(name[at], b'.' | b' ')
        || at == 2 && is_device(name)
}

/// Whether Windows takes `name` for a device, as it does with any extension.
fn is_device(name: &[u8]) -> bool {
    let stem = name.split(|byte| *byte == b'.').next().unwrap_or_default().trim_ascii_end();
    let stem = String::from_utf8_lossy(stem).to_ascii_uppercase();
    let port = stem.strip_suffix(|c: char| c.is_ascii_digit() || "¹²³".contains(c));
    matches!(&*stem, "CON" | "PRN" | "AUX" | "NUL" | "CONIN$" | "CONOUT$")
        || matches!(port, Some("COM" | "LPT"))
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::select};

    use super::*;

    #[test]
    fn only_what_windows_refuses_is_changed() {
        for kept in
            ["río 1.txt", ".hidden", "console", "com10", "\u{f041}", "\u{f02e}", "a\u{f02f}b"]
        {
            assert_eq!((&*encode(kept.as_bytes()), &*decode(kept)), (kept, kept.as_bytes()));
        }
        assert_eq!(encode(b"12:30?"), "12\u{f03a}30\u{f03f}");
        assert_eq!(encode(b"Aux.tar.gz"), "Au\u{f078}.tar.gz");
        assert_eq!(encode(b"etc."), "etc\u{f02e}");
        assert_eq!(encode(b"..\\\xff"), "..\u{f05c}\u{f0ff}");
    }

    fn name() -> impl Strategy<Value = Vec<u8>> {
        let text =
            "a|nul|COM1|.| |:|\\|\n|é|\u{f03a}|\u{f02e}|\u{f06c}|nu|\u{f0ef}\u{f080}\u{f0ba}";
        let pieces = text.split('|').map(str::as_bytes).chain([&b"\xff"[..], b"\xef\x80"]);
        vec(select(Vec::from_iter(pieces)), 1..5).prop_map(|pieces| pieces.concat())
    }

    proptest! {
        #[test]
        fn each_name_has_one_form_on_windows_and_each_form_one_name(name in name()) {
            let fits = |name: &[u8]| !(0..name.len()).any(|at| is_refused(name, at));
            let local = encode(&name);
            assert_eq!(decode(&local), name);
            assert!(fits(local.as_bytes()) || local == "." || local == "..");
            assert!(local.encode_utf16().count() <= name.len());
            if let Some(listed) = str::from_utf8(&name).ok().filter(|_| fits(&name)) {
                assert_eq!(encode(&decode(listed)), listed);
            }
        }
    }
}
