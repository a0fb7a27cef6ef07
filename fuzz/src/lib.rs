//! What the targets share. The decoders themselves are in each crate's `fuzz` module, where
//! `cargo test` runs them too.

use std::{fs, path::Path};

use packmule_bundle::{Hash, fuzz::Decoder};

/// Writes valid inputs for `decoders` into the folder that `PACKMULE_CORPUS` names, if it is set.
pub fn seed(decoders: &[Decoder]) {
    let Some(corpus) = std::env::var_os("PACKMULE_CORPUS") else { return };
    for (first, decoder) in (0..).zip(decoders) {
        for sample in (decoder.samples)() {
            let input = [&[first], &sample[..]].concat();
            let file = Path::new(&corpus).join(Hash::of(&input).short());
            fs::write(file, input).expect("the corpus can be written");
        }
    }
}

/// Makes a target of a list of decoders. An input's first byte picks one of them.
#[macro_export]
macro_rules! target {
    ($decoders:expr) => {
        static DECODERS: std::sync::LazyLock<Vec<packmule_bundle::fuzz::Decoder>> =
            std::sync::LazyLock::new(|| $decoders.to_vec());
        libfuzzer_sys::fuzz_target!(init: $crate::seed(&DECODERS), |input: &[u8]| {
            packmule_bundle::fuzz::pick(&DECODERS, input)
        });
    };
}
