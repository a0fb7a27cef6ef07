//! Who is in contact when, and which messages are sent.

use packmule_router::Millis;

/// A device's index, below [`Trace::devices`].
pub(super) type Node = usize;

/// Two devices, the lower index first.
pub(super) type Pair = (Node, Node);

pub(super) fn pair(a: Node, b: Node) -> Pair {
    (a.min(b), a.max(b))
}

/// A link coming up or going down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Change {
    pub(super) at: Millis,
    pub(super) pair: Pair,
    pub(super) up: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Message {
    pub(super) at: Millis,
    pub(super) from: Node,
    pub(super) to: Node,
    pub(super) size: u64,
}

/// Both lists are in order of time.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Trace {
    pub(super) devices: usize,
    /// What a trace file calls each device.
    pub(super) names: Vec<String>,
    pub(super) changes: Vec<Change>,
    pub(super) messages: Vec<Message>,
}
