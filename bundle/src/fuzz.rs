//! Ways into this crate's decoders for fuzzing, and what the other crates' share with them. Not a
//! stable interface.

use std::{panic::catch_unwind, sync::LazyLock, time::Duration};

use crate::{
    Bundle, Cargo, Destination, Format, FragmentId, Hash, Key, OpeningKey, PackId, Payload, Phrase,
    Priority, Signed, SigningKey, Statement, macro_support::hex,
};

/// Something that takes bytes from outside.
#[derive(Clone, Copy)]
pub struct Decoder {
    /// What reports call it.
    pub name: &'static str,
    /// Makes valid inputs.
    pub samples: fn() -> Vec<Vec<u8>>,
    /// Decodes an input, uses the result, and says whether it was accepted. It must not panic.
    pub feed: fn(&[u8]) -> bool,
}

impl Decoder {
    /// For a format that must read back as it was written. Its samples are the values that are all
    /// zeros but for their first byte, which in an enum is one of each kind.
    pub const fn of<T: Format>() -> Self {
        Self { name: T::NAME, samples: blanks::<T>, feed: |bytes| decode::<T>(bytes).is_some() }
    }

    /// The same, with these samples.
    pub const fn with(self, samples: fn() -> Vec<Vec<u8>>) -> Self {
        Self { samples, ..self }
    }

    /// Feeds it its samples, and `rounds` seeded mutations of them. A panic names the input.
    pub fn exercise(&self, rounds: u32) {
        let (name, feed, samples) = (self.name, self.feed, (self.samples)());
        assert!(!samples.is_empty(), "{name} has no sample");
        assert!(samples.iter().all(|sample| feed(sample)), "{name} refuses a sample");
        for round in 0..rounds {
            let dice = Hash::derive(name, &[&round.to_le_bytes()]);
            let mut input = samples[round as usize % samples.len()].clone();
            let edits = dice.as_bytes().as_chunks().0.iter().take(1 + round as usize % 4);
            edits.for_each(|edit| mutate(&mut input, *edit));
            assert!(catch_unwind(|| feed(&input)).is_ok(), "{name} panics on {}", hex(&input));
        }
    }
}

fn mutate(input: &mut Vec<u8>, [kind, byte, len, _, at @ ..]: [u8; 8]) {
    let at = u32::from_le_bytes(at) as usize % (input.len() + 1);
    let span = |len: usize| at..input.len().min(at + len);
    let (old, new) = match kind % 8 {
        0 => (span(input.len()), Vec::new()),
        1 => (span(usize::from(len % 16)), Vec::new()),
        2 => (span(0), input[span(len.into())].to_vec()),
        // The largest numbers that postcard can write.
        3 => (span(1), vec![0xff, 0xff, 0xff, 0xff, 0x0f]),
        4 => (span(1), [&[0xff; 9][..], &[1]].concat()),
        5 => (span(1), vec![byte % 4]),
        _ => (span(1), vec![byte]),
    };
    input.splice(old, new);
}

/// Decodes a `T`, and asserts that it would be read back as it is written.
pub fn decode<T: Format>(bytes: &[u8]) -> Option<T> {
    let value = T::decode(bytes).ok()?;
    let written = value.encode();
    let again = T::decode(&written).map(|again| again.encode());
    assert!(again == Ok(written), "a {} changes when it is written and read", T::NAME);
    Some(value)
}

/// Signs whatever statement `bytes` are, as any device can, and gives it as it would be sent.
pub fn signed<T: Statement>(bytes: &[u8]) -> Option<Vec<u8>> {
    static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_seed(&key(1)));
    let sent = KEY.sign(decode::<T>(bytes)?).encode();
    assert!(Signed::<T>::decode(&sent).is_ok(), "a signed {} is refused", T::NAME);
    Some(sent)
}

/// A key that is the same in every run.
pub fn key(number: u8) -> Key {
    Key::from_slice(&[number; 32]).expect("a key has 32 bytes")
}

/// Feeds `input` to the one of `decoders` that its first byte picks.
pub fn pick(decoders: &[Decoder], input: &[u8]) {
    if let Some((&first, rest)) = input.split_first() {
        (decoders[usize::from(first) % decoders.len()].feed)(rest);
    }
}

fn blanks<T: Format>() -> Vec<Vec<u8>> {
    let blank = |first| {
        let bytes: Vec<u8> = [T::VERSION, first].into_iter().chain([0; 400]).collect();
        (1..bytes.len()).map(|len| bytes[..len].to_vec()).find(|bytes| T::decode(bytes).is_ok())
    };
    (0..8).filter_map(blank).collect()
}

/// This crate's decoders.
pub const DECODERS: &[Decoder] = &[
    Decoder {
        name: "bundle",
        samples: || {
            let pack = PackId::new(Hash::of(b"pack"), 4);
            let (fragment, hash) = (FragmentId::whole(pack), Hash::of(b"pack"));
            let to = Destination::User(Phrase::from_secret(key(1)).user());
            let sign = |cargo| {
                Bundle::sign(
                    &SigningKey::from_seed(&key(1)),
                    to,
                    Priority::Bulk,
                    Duration::MAX,
                    cargo,
                )
                .encode()
            };
            vec![
                sign(Cargo::Store(Payload { fragment, hash, len: 4 })),
                sign(Cargo::Request(vec![fragment; 3])),
                sign(Cargo::Receipt([7; 16])),
            ]
        },
        feed: |bytes| Bundle::decode(bytes).map(check_bundle).is_ok(),
    },
    Decoder {
        feed: |bytes| {
            let sent = signed::<crate::bundle::Header>(bytes);
            sent.is_some_and(|sent| Bundle::decode(&sent).map(check_bundle).is_ok())
        },
        ..Decoder::of::<crate::bundle::Header>()
    },
    Decoder {
        name: "phrase",
        samples: || {
            let words = Phrase::from_secret(key(1)).words();
            let numbered =
                (1..).zip(words.split(' ')).map(|(at, word)| format!("{at}. {word}\r\n"));
            vec![words.as_bytes().to_vec(), numbered.collect::<String>().into()]
        },
        feed: |bytes| {
            Phrase::parse(&String::from_utf8_lossy(bytes)).map_err(|why| why.to_string()).is_ok()
        },
    },
    Decoder {
        name: "fragment id",
        samples: || vec![FragmentId::whole(PackId::new(Hash::of(&[]), 9)).to_string().into()],
        feed: |bytes| String::from_utf8_lossy(bytes).parse::<FragmentId>().is_ok(),
    },
    Decoder {
        name: "sealed data",
        samples: || {
            let to_user = OpeningKey::from_seed(&key(1)).public().seal(&[], b"plain");
            to_user.into_iter().chain([key(1).seal(&[], b"plain")]).collect()
        },
        feed: |bytes| {
            key(1)
                .open(&[], bytes)
                .or_else(|_| OpeningKey::from_seed(&key(1)).open(&[], bytes))
                .is_ok()
        },
    },
];

fn check_bundle(bundle: Bundle) {
    assert!(bundle.size() <= Payload::MAX_LEN.into());
    assert_eq!(Bundle::decode_own(&bundle.encode()).map(|again| again.id()), Ok(bundle.id()));
}

#[test]
fn no_input_makes_a_decoder_panic() {
    DECODERS.iter().for_each(|decoder| decoder.exercise(1000));
}
