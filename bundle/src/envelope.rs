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

    /// Opens an envelope of this version or an older one. It refuses newer versions by name, and
    /// trailing bytes as damage.
    fn decode(bytes: &[u8]) -> Result<Self, Error> {
        match bytes.first() {
            Some(&found) if found > Self::VERSION => {
                Err(Error::Newer { what: Self::NAME, found, known: Self::VERSION })
            }
            _ if bytes.len() > Self::LIMIT => {
                Err(Error::TooLarge { what: Self::NAME, limit: Self::LIMIT })
            }
            Some(&found) if found == Self::VERSION => decode_body(bytes),
            Some(1..) => Self::decode_older(bytes),
            _ => Err(Error::Malformed(Self::NAME)),
        }
    }

    /// The step up from an `envelope` of an older version, which [`decode`](Self::decode) calls.
    ///
    /// By default it is read in today's layout, which suits a type that has only gained variants.
    /// A type whose layout has changed keeps its previous one as a `Format` of its own, and
    /// converts: `Previous::decode(envelope).map(Self::from)`. That one steps up in its turn.
    fn decode_older(envelope: &[u8]) -> Result<Self, Error> {
        decode_body(envelope)
    }
}

fn decode_body<T: Format>(envelope: &[u8]) -> Result<T, Error> {
    match envelope.get(1..).map(postcard::take_from_bytes) {
        Some(Ok((value, []))) => Ok(value),
        _ => Err(Error::Malformed(T::NAME)),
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

    /// Version 2 has the layout of version 1.
    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    struct NoteV2(String);

    impl Format for NoteV2 {
        const NAME: &'static str = "note";
        const VERSION: u8 = 2;
        const LIMIT: usize = 8;
    }

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    struct NoteV3 {
        urgent: bool,
        text: String,
    }

    impl Format for NoteV3 {
        const NAME: &'static str = "note";
        const VERSION: u8 = 3;
        const LIMIT: usize = 9;

        fn decode_older(envelope: &[u8]) -> Result<Self, Error> {
            NoteV2::decode(envelope).map(|NoteV2(text)| Self { urgent: false, text })
        }
    }

    #[test]
    fn steps_up_from_every_older_version() {
        let today = NoteV3 { urgent: false, text: "hi".into() };
        let first = Note("hi".into()).encode();
        for bytes in [&first, &NoteV2("hi".into()).encode(), &today.encode()] {
            assert_eq!(NoteV3::decode(bytes).as_ref(), Ok(&today));
        }
        assert_eq!(NoteV3::decode(&[&first[..], &[0]].concat()), Err(Error::Malformed("note")));
        assert_eq!(NoteV3::decode(&[0, 0]), Err(Error::Malformed("note")));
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
