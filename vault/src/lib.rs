//! Chunking, sealing, erasure coding and placement for Packmule.
