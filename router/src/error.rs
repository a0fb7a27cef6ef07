//! Why the router turned a call down. It changes nothing when it does.

/// Why the router turned a call down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The queue holds as many bundles in custody as it may.
    #[error("the queue is full of this device's own bundles; wait until some are delivered")]
    Full,
    /// A submitted bundle has another source, or this very device as its destination.
    #[error("a new bundle must come from this device and go to another")]
    Misaddressed,
    /// A payload arrived that has no room reserved: it was never accepted, or was settled or
    /// given up since.
    #[error("this bundle is not expected on this contact")]
    Unexpected,
    /// The peer broke the protocol.
    #[error("the peer sent an invalid {0}")]
    Invalid(&'static str),
    /// No strategy has that name.
    #[error("unknown router; choose direct, spray, guided or epidemic")]
    UnknownStrategy,
}
