//! Simulator, network lab and benchmarks for Packmule.

fn main() {}
