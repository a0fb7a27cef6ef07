//! The envelope around everything stored or sent: one byte of format version, then postcard.

use serde::{Serialize, de::DeserializeOwned};

use crate::Error;

/// A type that is stored or sent on its own, and so carries a format version.
pub trait Format: Serialize + DeserializeOwned {
    /// What messages call it.
    const NAME: &'static str;
    /// The version that this build writes.
    const VERSION: u8 = 1;
    /// The most bytes that are decoded. Longer input is refused unread.
    const LIMIT: usize;

    /// The value in its envelope.
    fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![Self::VERSION])
            .expect("formats are plain data, and a Vec takes any length")
    }

    /// Opens an envelope, refusing newer versions by name and trailing bytes as damage.
    fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let malformed = Error::Malformed(Self::NAME);
        match bytes.split_first() {
            Some((&found, _)) if found > Self::VERSION => {
                Err(Error::Newer { what: Self::NAME, found, known: Self::VERSION })
            }
            _ if bytes.len() > Self::LIMIT => {
                Err(Error::TooLarge { what: Self::NAME, limit: Self::LIMIT })
            }
            Some((&found, body)) if found == Self::VERSION => match postcard::take_from_bytes(body)
            {
                Ok((value, [])) => Ok(value),
                _ => Err(malformed),
            },
            _ => Err(malformed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    struct Note(String);

    impl Format for Note {
        const NAME: &'static str = "note";
        const LIMIT: usize = 8;
    }

    #[test]
    fn refuses_newer_longer_and_padded_input_by_name() {
        let bytes = Note("hi".into()).encode();
        assert_eq!(Note::decode(&bytes), Ok(Note("hi".into())));
        assert_eq!(Note::decode(&[2, 0]), Err(Error::Newer { what: "note", found: 2, known: 1 }));
        assert_eq!(Note::decode(&[&bytes[..], &[0]].concat()), Err(Error::Malformed("note")));
        assert_eq!(Note::decode(&[]), Err(Error::Malformed("note")));
        let long = Note("far too long".into()).encode();
        assert_eq!(Note::decode(&long), Err(Error::TooLarge { what: "note", limit: 8 }));
    }
}
