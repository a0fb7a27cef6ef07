//! Secrets come on standard input, since others can see a command's arguments.

use std::io::{self, BufRead, IsTerminal, Read};

use anyhow::{Result, ensure};
use zeroize::Zeroizing;

use crate::output::note;

/// Far above any phrase, token or set of shares.
const LIMIT: u64 = 64 << 10;
const PHRASE_WORDS: usize = 24;

/// A recovery phrase as it is typed or piped.
pub(crate) fn phrase() -> Result<Zeroizing<String>> {
    read("Type the 24 words of your recovery phrase:", |typed| {
        let words = typed.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
        words.count() >= PHRASE_WORDS
    })
}

/// All of standard input. On a terminal it shows `request`, and stops at an empty line or once the
/// text `is_whole`.
pub(crate) fn read(request: &str, is_whole: impl Fn(&str) -> bool) -> Result<Zeroizing<String>> {
    let mut input = io::stdin().lock().take(LIMIT + 1);
    let mut bytes = Zeroizing::new(Vec::with_capacity(LIMIT as usize + 1));
    if io::stdin().is_terminal() {
        note(request);
        while input.read_until(b'\n', &mut bytes)? > 1 && !is_whole(&decode(&bytes)) {}
    } else {
        input.read_to_end(&mut bytes)?;
    }
    ensure!(
        bytes.len() as u64 <= LIMIT,
        "standard input is longer than the limit of {LIMIT} bytes"
    );
    Ok(decode(&bytes))
}

/// These texts are ASCII, so dropping the rest reads a file that was saved as UTF-16 too.
fn decode(bytes: &[u8]) -> Zeroizing<String> {
    let parts = bytes.utf8_chunks().flat_map(|part| part.valid().chars());
    Zeroizing::new(parts.filter(|c| !matches!(c, '\0' | '\u{feff}')).collect())
}
