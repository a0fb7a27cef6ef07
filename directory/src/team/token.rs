//! Invitations, and other things that people copy and paste.

use std::{fmt, net::SocketAddr, str::FromStr};

use data_encoding::BASE32_NOPAD;
use packmule_bundle::{Format, Hash, Key, Signed};
use serde::{Deserialize, Serialize};

use super::{Invitation, Role};
use crate::{Error, error::Result};

const PREFIX: &str = "mule";
/// Room for a whole letter around a token.
const MAX_TEXT: usize = 16 << 10;

/// An invitation with its secret. Whoever has it can join.
#[derive(Serialize, Deserialize)]
pub struct Token {
    pub(crate) invitation: Signed<Invitation>,
    pub(crate) secret: Key,
    pub(crate) addresses: Vec<SocketAddr>,
}

impl Format for Token {
    const NAME: &'static str = "invitation token";
    const LIMIT: usize = 1024;
}

impl Token {
    /// Names the invitation in lists. It is no secret.
    pub fn id(&self) -> Hash {
        self.invitation.digest()
    }

    /// The role that it offers.
    pub fn role(&self) -> Role {
        self.invitation.role
    }

    /// When it stops working, in milliseconds since 1970.
    pub fn expires(&self) -> Option<i64> {
        self.invitation.expires
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&to_text(PREFIX, self))
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        from_text(PREFIX, text)
    }
}

/// Letters and digits only, so that a double click selects it and case does not matter.
pub(super) fn to_text(prefix: &str, value: &impl Format) -> String {
    let mut bytes = value.encode();
    bytes.extend(Hash::of(&bytes).prefix::<4>());
    format!("{prefix}{}", BASE32_NOPAD.encode(&bytes).to_lowercase())
}

/// Reads the above through the quotes and line breaks that mail and chat programs add, and among
/// the words around it.
pub(super) fn from_text<T: Format>(prefix: &str, text: &str) -> Result<T> {
    let wrong = || {
        Error::Invalid(format!("this is not a whole {}; copy it again from start to end", T::NAME))
    };
    if text.len() > MAX_TEXT {
        return Err(packmule_bundle::Error::TooLarge { what: T::NAME, limit: MAX_TEXT }.into());
    }
    // What HTML and quoted-printable make of a quotation mark and of a space at the end of a line.
    let text = ["&gt;", "&nbsp;", "<br>", "=20\r", "=20\n"]
        .iter()
        .fold(text.to_owned(), |text, mark| text.replace(mark, ""));
    let text: String =
        text.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_uppercase();
    let prefix = prefix.to_uppercase();
    let bytes = text
        .match_indices(&prefix)
        .take(8)
        .find_map(|(at, _)| checked_start(&text.as_bytes()[at + prefix.len()..], T::LIMIT + 4));
    Ok(T::decode(&bytes.ok_or_else(wrong)?)?)
}

/// The bytes that `digits` start with, up to the check that fits them.
fn checked_start(digits: &[u8], limit: usize) -> Option<Vec<u8>> {
    let digits = digits.iter().take_while(|digit| matches!(digit, b'A'..=b'Z' | b'2'..=b'7'));
    let mut digits: Vec<u8> = digits.take((limit * 8).div_ceil(5)).copied().collect();
    digits.resize(digits.len().next_multiple_of(8), b'A');
    let bytes = BASE32_NOPAD.decode(&digits).ok()?;
    let mut hasher = blake3::Hasher::new();
    let len = bytes
        .windows(5)
        .position(|next| hasher.update(&next[..1]).finalize().as_bytes()[..4] == next[1..])?;
    Some(bytes[..=len].to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Note(Vec<u8>);

    impl Format for Note {
        const NAME: &'static str = "note";
        const LIMIT: usize = 200;
    }

    #[test]
    fn it_is_read_through_what_mail_programs_do() {
        for len in 100..105 {
            let note = Note((1..len).collect());
            let text = to_text(PREFIX, &note);
            let lines: Vec<_> = text.as_bytes().chunks(30).map(String::from_utf8_lossy).collect();
            let breaks = [
                "\r\n",
                "\n> > ",
                "=\r\n",
                "=20\r\n",
                "<br>&gt;&nbsp;",
                "-\n",
                "\u{200b}",
                "\u{ad}",
            ];
            for mail in breaks.map(|mark| lines.join(mark)).into_iter().chain([text.to_uppercase()])
            {
                let letter =
                    format!("Für dich: packmule join “{mail}”\n-- \nSent from my mule, 10:01");
                assert_eq!(from_text::<Note>(PREFIX, &mail).unwrap(), note, "{mail}");
                assert_eq!(from_text::<Note>(PREFIX, &letter).unwrap(), note, "{letter}");
            }
            assert!(from_text::<Note>(PREFIX, &text[..text.len() - 3]).is_err());
            assert!(from_text::<Note>(PREFIX, &text.replacen(&*lines[2], "", 1)).is_err());
        }
    }
}
