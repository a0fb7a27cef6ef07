//! Secrets come on standard input, since others can see a command's arguments.

use std::io::{self, BufRead, IsTerminal, Read};

use anyhow::{Context, Result, ensure};
use packmule_env::system::set_echo;
use zeroize::Zeroizing;

use crate::output::note;

/// Far above any phrase, token or set of shares.
const LIMIT: u64 = 64 << 10;
const EMPTY_LINE: usize = if cfg!(windows) { 2 } else { 1 };
const PHRASE_WORDS: usize = 24;

/// A recovery phrase as it is typed or piped.
pub(crate) fn phrase() -> Result<Zeroizing<String>> {
    read("Type the 24 words of your recovery phrase:", |typed| {
        let words = typed.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
        words.count() >= PHRASE_WORDS
    })
}

/// One line of standard input. On a terminal it shows `request`, and hides what is typed.
pub(crate) fn passphrase(request: &str) -> Result<Zeroizing<String>> {
    let stdin = io::stdin();
    let is_terminal = stdin.is_terminal();
    if is_terminal {
        set_echo(false)
            .context("this terminal cannot hide what is typed; pipe the passphrase in")?;
        note(request);
    }
    let mut line = Zeroizing::new(Vec::with_capacity(LIMIT as usize));
    let read = stdin.lock().take(LIMIT).read_until(b'\n', &mut line);
    is_terminal.then(|| set_echo(true)).transpose()?;
    ensure!(read? > 0, "a line is missing on standard input. {request}");
    let text = str::from_utf8(&line).ok().filter(|text| !text.contains('\0'));
    let text = text.context("the passphrase is not UTF-8 text")?;
    Ok(Zeroizing::new(text.trim_start_matches('\u{feff}').trim().into()))
}

/// A passphrase that is being chosen. On a terminal it is typed twice.
pub(crate) fn new_passphrase() -> Result<Zeroizing<String>> {
    let first = passphrase("Type the new passphrase:")?;
    let is_sure = !io::stdin().is_terminal() || passphrase("Type it again:")? == first;
    ensure!(is_sure, "the two differ, so nothing was changed");
    Ok(first)
}

/// All of standard input. On a terminal it shows `request`, and stops at an empty line or once the
/// text `is_whole`.
pub(crate) fn read(request: &str, is_whole: impl Fn(&str) -> bool) -> Result<Zeroizing<String>> {
    let mut input = io::stdin().lock().take(LIMIT + 1);
    let mut bytes = Zeroizing::new(Vec::with_capacity(LIMIT as usize + 1));
    if io::stdin().is_terminal() {
        note(request);
        while input.read_until(b'\n', &mut bytes)? > EMPTY_LINE && !is_whole(&decode(&bytes)) {}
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
