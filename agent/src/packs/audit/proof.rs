//! Proofs that a device has one slice of a fragment. The fragment's BLAKE3 hash is the root of a
//! tree, so the slice and the hashes on its way up are enough to check it.

use std::io::{self, Cursor, Read};

use packmule_bundle::{Format, Hash};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// One leaf of BLAKE3's tree.
const SLICE: usize = 1024;

/// What a holder says to a challenge.
#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    /// The slice, in Bao's encoding.
    Proof(ByteBuf),
    /// It should have the fragment, and finds it missing or damaged.
    Lost,
    /// It no longer claims to have the fragment, which the asker has yet to hear.
    Withdrawn,
    /// It is a base station, and has the pack only in its bucket.
    InBucket,
    /// The holder, or a device on the way to it, runs a release that knows no proofs.
    Unsupported,
}

impl Format for Reply {
    const NAME: &'static str = "proof";
    const LIMIT: usize = 4096;
}

/// The start of a slice of a fragment of `len` bytes that no holder can foresee.
pub(super) fn random_offset(len: usize) -> u32 {
    let slices = len.div_ceil(SLICE).max(1) as u32;
    u32::from_le_bytes(packmule_bundle::random()) % slices * SLICE as u32
}

/// The hash of `fragment`, and the proof of its slice at `offset`.
pub(super) fn make(fragment: &[u8], offset: u32) -> io::Result<(Hash, Vec<u8>)> {
    let (tree, hash) = bao::encode::outboard(fragment);
    let (content, tree, mut proof) = (Cursor::new(fragment), Cursor::new(tree), Vec::new());
    bao::encode::SliceExtractor::new_outboard(content, tree, offset.into(), SLICE as u64)
        .read_to_end(&mut proof)?;
    Ok((Hash::from_bytes(*hash.as_bytes()), proof))
}

/// Whether `proof` has the slice at `offset` of the `len` bytes that have `hash`.
pub(crate) fn check(proof: &[u8], hash: Hash, len: usize, offset: u32) -> bool {
    let root = bao::Hash::from(*hash.as_bytes());
    let mut slice = bao::decode::SliceDecoder::new(proof, &root, offset.into(), SLICE as u64);
    let expected = len.saturating_sub(offset as usize).min(SLICE) as u64;
    proof.starts_with(&(len as u64).to_le_bytes())
        && io::copy(&mut slice, &mut io::sink()).is_ok_and(|read| read == expected)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fragment(len: usize) -> Vec<u8> {
        (0..len).map(|at| (at % 251) as u8).collect()
    }

    #[test]
    fn a_proof_fits_the_hash_that_layouts_give() {
        for len in [1, 1024, 1025, 70_000, packmule_vault::Pack::MAX_LEN] {
            let (bytes, offset) = (fragment(len), random_offset(len));
            let (hash, proof) = make(&bytes, offset).unwrap();
            assert!(hash == Hash::of(&bytes) && check(&proof, hash, len, offset), "{len}");
            assert!(Reply::Proof(proof.into()).encode().len() < 2048);
        }
    }

    #[test]
    fn no_other_bytes_pass() {
        let (len, offset, mut bytes) = (9000, 2048, fragment(9000));
        let (hash, proof) = make(&bytes, offset).unwrap();
        for at in 0..proof.len() {
            let mut changed = proof.clone();
            changed[at] ^= 1;
            assert!(!check(&changed, hash, len, offset) && !check(&proof[..at], hash, len, offset));
        }
        assert!(!check(&make(&bytes, 3072).unwrap().1, hash, len, offset));
        bytes[8999] ^= 1;
        assert!(!check(&make(&bytes, offset).unwrap().1, hash, len, offset));
    }
}
