//! Ways into this crate's decoders for fuzzing. Not a stable interface.

use packmule_bundle::{
    Format, Hash, Key,
    fuzz::{Decoder, decode, key},
};

use crate::{
    ChunkRef, Coding, Manifest, Step,
    chunk::{self, Sealer},
};

/// This crate's decoders.
pub const DECODERS: &[Decoder] = &[
    Decoder {
        name: "manifest",
        samples: || {
            (0..3)
                .map(|depth| {
                    Manifest { depth, chunks: vec![chunk_ref(key(1), b"plain"); 3] }.encode()
                })
                .collect()
        },
        feed: |bytes| decode::<Manifest>(bytes).map(walk).is_some(),
    },
    Decoder {
        name: "chunk",
        samples: || {
            let unsealed = |plain: &[u8]| {
                let mut bytes = Vec::new();
                let key = Sealer::new().ok()?.seal(plain, &mut bytes);
                key.open_once(&mut bytes).ok().map(|()| bytes)
            };
            [&b"plain"[..], &b"field notes ".repeat(900)].into_iter().filter_map(unsealed).collect()
        },
        // Whoever writes a file chooses what is under the seal.
        feed: |bytes| {
            chunk::unpack(bytes.to_vec())
                .inspect(|plain| assert!(plain.len() <= chunk::MAX))
                .is_ok()
        },
    },
    Decoder {
        name: "fragments",
        samples: || vec![vec![2, 5, 1, 3, 7, 7, 7, 4, 3, 9, 9, 9]],
        feed: rebuild,
    },
];

fn chunk_ref(key: Key, plain: &[u8]) -> ChunkRef {
    ChunkRef {
        key,
        hash: Hash::of(plain),
        slot: 0,
        offset: 1,
        sealed_len: 22,
        span: plain.len() as u64,
    }
}

fn walk(manifest: Manifest) {
    let size = manifest.size();
    for from in [0, size / 2, size, u64::MAX] {
        let Ok(mut walk) = manifest.clone().walk(from) else { return };
        while let Some(step) = walk.next() {
            match step {
                Step::Page(page) => assert!(walk.enter(&page, Vec::new()).is_err()),
                Step::Data(piece) => {
                    assert!(
                        piece.size() > 0
                            && piece.chunk().range().end >= piece.chunk().range().start
                    );
                    assert!(piece.open(vec![0; 17]).is_err());
                }
            }
        }
    }
}

/// The input is k and the pack's length, then fragments, each behind its index and its length.
fn rebuild(bytes: &[u8]) -> bool {
    let [k, len, rest @ ..] = bytes else { return false };
    let (mut rest, mut fragments) = (rest, Vec::new());
    while let [index, len, more @ ..] = rest
        && let Some((fragment, more)) = more.split_at_checked((*len).into())
    {
        fragments.push((*index, fragment.to_vec()));
        rest = more;
    }
    let Ok(coding) = Coding::new(*k, (*len).into()) else { return false };
    let Ok(pack) = coding.rebuild(&fragments) else { return false };
    assert_eq!(pack.len(), usize::from(*len));
    fragments.iter().all(|(index, _)| coding.fragment(&pack, *index).is_ok())
}

#[test]
fn no_input_makes_a_decoder_panic() {
    DECODERS.iter().for_each(|decoder| decoder.exercise(500));
}

#[test]
fn a_code_beyond_any_layout_is_refused() {
    assert!(Coding::new(65, 9).is_err());
    assert!(Coding::new(2, 2).is_ok_and(
        |coding| coding.fragment(b"ab", 63).is_ok() && coding.fragment(b"ab", 64).is_err()
    ));
}
