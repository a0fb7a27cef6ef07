//! The recovery phrase, and the user's keys that it makes.

use bip39::{Language, Mnemonic};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Error, Key, OpeningKey, SigningKey, UserId};

const WORDS: usize = 24;

/// The secret that a user is: 24 words of the BIP-39 English list.
pub struct Phrase(Key);

impl Phrase {
    /// A new user.
    pub fn generate() -> Self {
        Self(Key::generate())
    }

    /// The phrase that spells out `secret`.
    pub fn from_secret(secret: Key) -> Self {
        Self(secret)
    }

    /// What the words spell out.
    pub fn secret(&self) -> &Key {
        &self.0
    }

    /// Reads a phrase as people type it: in any case, numbered or not, over any number of lines.
    pub fn parse(typed: &str) -> Result<Self, Error> {
        let typed = Zeroizing::new(typed.to_lowercase());
        let words = in_numbered_order(&typed);
        if let Some(at) = words.iter().position(|word| Language::English.find_word(word).is_none())
        {
            let word = words[at].chars().take(32).collect::<String>();
            return Err(Error::UnknownWord { position: at + 1, similar: similar(&word), word });
        }
        if words.len() != WORDS {
            return Err(Error::WordCount(words.len()));
        }
        let mnemonic =
            Mnemonic::parse_in_normalized(Language::English, &Zeroizing::new(words.join(" ")));
        Key::from_slice(&Zeroizing::new(mnemonic.map_err(|_| Error::Checksum)?.to_entropy()))
            .map(Self)
    }

    /// The words, to be shown once.
    pub fn words(&self) -> Zeroizing<String> {
        let mnemonic = Mnemonic::from_entropy(self.0.expose()).expect("32 bytes make 24 words");
        Zeroizing::new(mnemonic.to_string())
    }

    /// The key with which the user certifies and retires devices.
    pub fn signing_key(&self) -> SigningKey {
        SigningKey::from_seed(&self.0)
    }

    /// The user's GUID.
    pub fn user(&self) -> UserId {
        self.signing_key().public().user_id()
    }

    /// The last of the user's decryption keys, from which all the others follow.
    pub fn last_key(&self) -> EpochKey {
        EpochKey { epoch: EpochKey::LAST, secret: self.0.derive("packmule decryption keys", &[]) }
    }
}

/// The words of `typed`. Where each has its own number, as in a phrase copied out in columns,
/// the numbers give the order.
fn in_numbered_order(typed: &str) -> Vec<&str> {
    let mut words = Vec::new();
    let mut rest = typed;
    while let Some(start) = rest.find(char::is_alphabetic) {
        let (before, from) = rest.split_at(start);
        let (word, after) =
            from.split_at(from.find(|c: char| !c.is_alphabetic()).unwrap_or(from.len()));
        words.push((before.trim_matches(|c: char| !c.is_ascii_digit()).parse::<u8>().ok(), word));
        rest = after;
    }
    if words.iter().all(|(number, _)| number.is_some()) {
        words.sort_by_key(|(number, _)| *number);
    }
    words.into_iter().map(|(_, word)| word).collect()
}

/// The listed words that share the longest start with `word`, if they are few.
fn similar(word: &str) -> Vec<&'static str> {
    (3..=word.len())
        .rev()
        .filter_map(|len| word.get(..len))
        .map(|start| Language::English.words_by_prefix_iter(start).collect::<Vec<_>>())
        .find(|words| !words.is_empty())
        .filter(|words| words.len() <= 4)
        .unwrap_or_default()
}

/// One of a user's decryption keys. Each is the hash of the next, so a device that holds one can
/// open all that was sealed earlier, and a retired device can open nothing later.
#[derive(Clone, Serialize, Deserialize)]
pub struct EpochKey {
    epoch: u16,
    secret: Key,
}

impl EpochKey {
    /// How many times a user can move to a new key.
    pub const LAST: u16 = 1023;

    /// Which key this is, counted from 0.
    pub fn epoch(&self) -> u16 {
        self.epoch
    }

    /// The key of `epoch`, unless that is later than this one.
    pub fn at(&self, epoch: u16) -> Option<Self> {
        let steps = self.epoch.checked_sub(epoch)?;
        let secret =
            (0..steps).fold(self.secret.clone(), |key, _| key.derive("packmule earlier key", &[]));
        Some(Self { epoch, secret })
    }

    /// What opens the data sealed to the user in this epoch.
    pub fn opening_key(&self) -> OpeningKey {
        OpeningKey::from_seed(&self.secret)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn phrase() -> (Phrase, Vec<String>) {
        let phrase = Phrase::from_secret(Key::from_slice(&[9; 32]).unwrap().derive("test", &[]));
        let words = phrase.words().split(' ').map(str::to_owned).collect();
        (phrase, words)
    }

    #[test]
    fn reads_a_phrase_as_people_type_it() {
        let (phrase, w) = phrase();
        let numbered = w.iter().enumerate().map(|(i, w)| format!("{}. {w}\r\n", i + 1)).collect();
        let columns =
            (0..12).map(|i| format!("{}) {}\t{}){}\n", i + 1, w[i], i + 13, w[i + 12])).collect();
        for typed in [
            w.join(", ").to_uppercase(),
            format!("\u{feff}\"{}\"\n", w.join("  ")),
            numbered,
            columns,
        ] {
            assert_eq!(Phrase::parse(&typed).unwrap().user(), phrase.user(), "{typed}");
        }
    }

    #[test]
    fn names_what_is_wrong_with_a_phrase() {
        let (_, mut words) = phrase();
        assert_eq!(Phrase::parse(&words[1..].join(" ")).err(), Some(Error::WordCount(23)));
        words.swap(0, 1);
        assert_eq!(Phrase::parse(&words.join(" ")).err(), Some(Error::Checksum));
        words[4] = "abandn".into();
        assert_eq!(
            Phrase::parse(&words.join(" ")).err().unwrap().to_string(),
            "word 5 of the phrase, \"abandn\", is not a recovery word; did you mean abandon?"
        );
    }

    #[test]
    fn a_key_gives_earlier_keys_and_no_later_one() {
        let last = phrase().0.last_key();
        let third = last.at(3).unwrap();
        assert_eq!(
            third.at(1).unwrap().opening_key().public(),
            last.at(1).unwrap().opening_key().public()
        );
        assert!(third.at(4).is_none());
    }
}
