//! What jobs put in the log. The whole team can read it, so it names files by id only, and error
//! messages are sealed to the submitter.

use std::collections::BTreeSet;

use packmule_bundle::{DeviceId, Format, UserId, at_most};
use packmule_directory::{Acl, NodeId, VersionId};
use packmule_vault::jobs::MAX_WORKERS;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::config::task::{self, MAX_TASKS};

/// The most files in one job.
pub(super) const MAX_FILES: usize = 50_000;
/// The most standbys for one task.
pub(super) const MAX_SURVIVE: u8 = 8;
/// The most outcomes in one report.
pub(super) const MAX_OUTCOMES: usize = 256;
/// The most bytes in an error message, before it is sealed.
pub(super) const MAX_MESSAGE: usize = 1400;
pub(super) const MESSAGE_CONTEXT: &[u8] = b"packmule job message";

/// Who is to run what.
#[derive(Serialize, Deserialize)]
pub(crate) struct Plan {
    pub(super) task: String,
    pub(super) suffix: String,
    /// The folder of the inputs, or the only one.
    pub(super) top: NodeId,
    pub(super) out: NodeId,
    /// Those who could read where the results go, when the submitter chose that place.
    pub(super) readers: Audience,
    /// Whether a result that is up to date is made again.
    pub(super) redo: bool,
    pub(super) unchanged: u64,
    /// The longest that any of the workers lets a task run.
    pub(super) timeout_s: u64,
    pub(super) deadline_s: Option<u64>,
    pub(super) estimate_s: u64,
    pub(super) survive: u8,
    #[serde(deserialize_with = "at_most::<MAX_WORKERS, _, _>")]
    pub(super) workers: Vec<DeviceId>,
    #[serde(deserialize_with = "at_most::<MAX_FILES, _, _>")]
    pub(super) inputs: Vec<Input>,
    /// For each input, its worker and then its standbys, as places in `workers`.
    #[serde(with = "serde_bytes")]
    pub(super) order: Vec<u8>,
}

/// All who can read any of several places.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Audience {
    has_all_members: bool,
    users: BTreeSet<UserId>,
}

impl Audience {
    /// The readers that `WORLD` does not stand for.
    fn named(acl: &Acl) -> Vec<UserId> {
        match acl.grants.world {
            Some(_) => acl.guests().collect(),
            None => acl.grants.users.keys().copied().chain(acl.owner).collect(),
        }
    }

    pub(super) fn add(&mut self, acl: &Acl) {
        self.has_all_members |= acl.grants.world.is_some();
        self.users.extend(Self::named(acl));
    }

    /// Whether everyone who can read under `acl` is among these.
    pub(super) fn includes(&self, acl: &Acl) -> bool {
        let is_member = |user| acl.guests().all(|guest| guest != user);
        let is_among = |user| self.users.contains(&user) || self.has_all_members && is_member(user);
        (self.has_all_members || acl.grants.world.is_none())
            && Self::named(acl).into_iter().all(is_among)
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Input {
    pub(super) node: NodeId,
    pub(super) version: VersionId,
    pub(super) size: u64,
    /// Whether it is nearer to its worker than to the submitter.
    pub(super) is_remote: bool,
}

impl Format for Plan {
    const NAME: &'static str = "job plan";
    const LIMIT: usize = 3 << 20;
}

impl Plan {
    /// Decodes a plan whose parts fit together.
    pub(crate) fn open(bytes: &[u8]) -> Option<Self> {
        Self::decode(bytes).ok().filter(|plan| {
            task::is_name(&plan.task)
                && task::is_suffix(&plan.suffix)
                && plan.survive <= MAX_SURVIVE
                && plan.order.len() == plan.inputs.len() * plan.depth()
                && plan.order.iter().all(|worker| usize::from(*worker) < plan.workers.len())
        })
    }

    fn depth(&self) -> usize {
        usize::from(self.survive) + 1
    }

    /// The worker of input number `index`, and then its standbys.
    pub(super) fn workers_of(&self, index: usize) -> &[u8] {
        &self.order[index * self.depth()..][..self.depth()]
    }

    pub(super) fn place_of(&self, device: DeviceId) -> Option<u8> {
        self.workers.iter().position(|worker| *worker == device).map(|place| place as u8)
    }

    pub(super) fn device(&self, worker: u8) -> DeviceId {
        self.workers[usize::from(worker)]
    }

    /// For fuzzing.
    pub(crate) fn sample() -> Self {
        let (node, version) = (NodeId::from_bytes([1; 16]), VersionId::from_bytes([2; 8]));
        Self {
            task: "lines".into(),
            suffix: ".out".into(),
            top: node,
            out: node,
            readers: Audience::default(),
            redo: false,
            unchanged: 3,
            timeout_s: 600,
            deadline_s: Some(60),
            estimate_s: 5,
            survive: 1,
            workers: [3, 4].map(|byte| DeviceId::from_bytes([byte; 16])).into(),
            inputs: vec![Input { node, version, size: 9, is_remote: true }],
            order: vec![1, 0],
        }
    }
}

/// What one device says of a job.
#[derive(Serialize, Deserialize)]
pub(crate) enum Report {
    /// From a worker, by the number of the input.
    Outcomes(#[serde(deserialize_with = "at_most::<MAX_OUTCOMES, _, _>")] Vec<(u32, Outcome)>),
    /// From a worker that will run no more of it, with its sealed reason.
    Declined(ByteBuf),
    /// From any device of the submitter.
    Cancelled,
    /// From the submitting device: it has all the results that there will be.
    Closed,
}

impl Format for Report {
    const NAME: &'static str = "job report";
    const LIMIT: usize = 512 << 10;
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Done(Output),
    /// It would fail anywhere, so no standby tries. With a sealed message.
    Failed(ByteBuf),
    /// This device cannot run it, and another may. With a sealed message.
    Declined(ByteBuf),
}

/// A stored result.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Output {
    pub(super) node: NodeId,
    pub(super) version: VersionId,
    pub(super) size: u64,
    /// How long it took, or zero if it was there already.
    pub(super) ms: u32,
}

/// The tasks in a device's `config.toml`.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Offers(
    #[serde(deserialize_with = "at_most::<MAX_TASKS, _, _>")] pub(super) Vec<Offer>,
);

impl Format for Offers {
    const NAME: &'static str = "list of tasks";
    const LIMIT: usize = 256 << 10;
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Offer {
    pub(super) task: String,
    pub(super) suffix: String,
    pub(super) is_built_in: bool,
    pub(super) parallel: u16,
    pub(super) timeout_s: u64,
    /// `None` is every member.
    pub(super) allowed: Option<Vec<UserId>>,
}

#[cfg(test)]
#[test]
fn a_plan_whose_parts_do_not_fit_is_ignored() {
    let opens = |change: fn(&mut Plan)| {
        let mut plan = Plan::sample();
        change(&mut plan);
        Plan::open(&plan.encode()).is_some()
    };
    assert!(opens(|_| {}));
    assert!(!opens(|plan| plan.order[0] = 2));
    assert!(!opens(|plan| plan.survive = 0));
    assert!(!opens(|plan| plan.suffix = "/../x".into()));
}
