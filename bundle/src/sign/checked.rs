//! The signatures that were lately found valid. Certificates, admissions and reports come again
//! with every contact, and checking one costs a hundred times as much as looking it up.

use std::sync::{Mutex, PoisonError};

use crate::Hash;

const SLOTS: usize = 1024;

static VALID: Mutex<[Option<Hash>; SLOTS]> = Mutex::new([None; SLOTS]);

/// Whether `signature` is valid for `digest`, which covers the signer. `check` decides that, unless
/// it has said yes to the same two before.
pub(super) fn is_valid(digest: Hash, signature: &[u8; 64], check: impl FnOnce() -> bool) -> bool {
    let pair = Hash::derive("packmule checked signature", &[digest.as_bytes(), signature]);
    let slot = usize::from(u16::from_le_bytes(pair.prefix())) % SLOTS;
    let valid = || VALID.lock().unwrap_or_else(PoisonError::into_inner);
    if valid()[slot] == Some(pair) {
        return true;
    }
    let is_valid = check();
    if is_valid {
        valid()[slot] = Some(pair);
    }
    is_valid
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_valid_pair_vouches_for_no_other_and_a_refusal_is_not_kept() {
        let (digest, other) = (Hash::of(b"one"), Hash::of(b"two"));
        assert!(!is_valid(digest, &[1; 64], || false));
        assert!(!is_valid(digest, &[1; 64], || false));
        assert!(is_valid(digest, &[1; 64], || true));
        assert!(!is_valid(digest, &[2; 64], || false));
        assert!(!is_valid(other, &[1; 64], || false));
    }
}
