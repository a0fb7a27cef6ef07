//! Bundles, signed statements, phrases, tokens, passes, summaries, manifests and chunks.

#![no_main]

packmule_fuzz::target!(
    [
        packmule_bundle::fuzz::DECODERS,
        packmule_directory::fuzz::DECODERS,
        packmule_vault::fuzz::DECODERS
    ]
    .concat()
);
