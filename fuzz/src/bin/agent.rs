//! What comes over a contact, from a stick, through the API and from config.toml.

#![no_main]

packmule_fuzz::target!(packmule_agent::fuzz::DECODERS);
