//! Randomness that is fit for keys.

use crate::machine;

/// Fills `bytes` from the operating system's random source.
pub fn fill(bytes: &mut [u8]) {
    match machine::current() {
        Some(machine) => machine.fill_random(bytes),
        None => {
            getrandom::fill(bytes).expect("no key can be made without the system's random source");
        }
    }
}

/// `N` random bytes.
pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill(&mut bytes);
    bytes
}
