//! Delay-tolerant, encrypted, erasure-coded storage for field teams.

fn main() {}
