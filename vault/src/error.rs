/// Why content could not be packed, coded or read back.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file being stored could not be read.
    #[error(transparent)]
    Source(std::io::Error),
    /// The disk, or the sink for packs, failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// A manifest could not be decoded.
    #[error(transparent)]
    Format(#[from] packmule_bundle::Error),
    /// A pack or fragment does not match its hash.
    #[error("stored data does not match its hash")]
    Damaged,
    /// A chunk does not open, or is not what its manifest says.
    #[error("a chunk does not match its manifest")]
    Chunk,
    /// Too few fragments, or ones of unequal length.
    #[error("these fragments do not rebuild a pack")]
    Coding,
    /// No longer given, since every build runs on any processor of its family.
    #[error("this build of Packmule cannot run on this processor")]
    Processor,
}
