//! The index: every table that the log is folded into. All of it can be built again from the log,
//! so a change here needs only a new [`VERSION`].

use packmule_bundle::{BundleId, DeviceId, FragmentId, PackId, UserId};
use serde_bytes::ByteBuf;

use crate::{
    Acl, CheckpointId, Grants, JobId, Level, Topic,
    checkpoint::StepKind,
    db::{Be, Table},
    holdings::{LayoutRow, Receipt, Staging, Uses},
    keys::{KeyRef, Recipient, WrapId, WrapRow},
    log::{Author, Clock, Dot, EntryId, Frontier, Meta, Order, Place, Stamp},
    tree::{
        Contest, Deletion, DeniedNarrowing, Group, Keeps, KeptRow, Lost, Node, NodeId, Past,
        PushRow, Removal, RemovalKey, Sealed, Tag, TakenKey, Undo, Usage, Vacated, VersionRow,
        Want,
    },
};

/// Also raised by a release that learns new kinds of entry, which then take effect.
pub(crate) const VERSION: u8 = 15;

pub(crate) const FRONTIER: Table<(), Frontier> = Table::new(1);

// The log.
pub(crate) const ENTRIES: Table<EntryId, Meta> = Table::new(2);
/// By chain and Lamport time.
pub(crate) const CHAINS: Table<(Be, Be), EntryId> = Table::new(3);
pub(crate) const TEAM_ENTRIES: Table<Order, ()> = Table::new(4);
pub(crate) const TREE_ENTRIES: Table<Order, ()> = Table::new(5);
/// Entries in the log file that build on a damaged one, until a peer supplies that again.
pub(crate) const STRANDED: Table<Be, Place> = Table::new(6);

// Checkpoints.
/// The pieces of the one that the log starts with.
pub(crate) const PIECES: Table<Be, Place> = Table::new(7);
/// The starts of the ids of the entries that it covers, by their first 12 bits.
pub(crate) const OUTLINED: Table<[u8; 2], ByteBuf> = Table::new(8);
/// Covers those entries.
pub(crate) const CUT: Table<(), Clock> = Table::new(12);
pub(crate) const STEPS: Table<(StepKind, CheckpointId, DeviceId), Dot> = Table::new(9);

// What folding needs in order to go back.
pub(crate) const UNDO: Table<Order, Undo> = Table::new(10);
/// The operations of the first entry that the second took the access for.
pub(crate) const VOIDS: Table<(Order, Order), Vec<(u16, Lost)>> = Table::new(11);

// The tree. These rows are written only through the undo journal.
pub(crate) const NODES: Table<NodeId, Node> = Table::new(20);
/// By parent, then whether it is deleted.
pub(crate) const CHILDREN: Table<(NodeId, bool, Tag, NodeId), ()> = Table::new(21);
pub(crate) const VERSIONS: Table<(NodeId, Stamp), VersionRow> = Table::new(22);
pub(crate) const PASTS: Table<(NodeId, Stamp), Past> = Table::new(23);
/// A folder, and an rnode that was moved out of it or purged in it.
pub(crate) const FORMER: Table<(NodeId, NodeId), ()> = Table::new(24);
/// The rnodes with an ACL or shares of their own.
pub(crate) const OWN_ACLS: Table<NodeId, ()> = Table::new(25);
pub(crate) const SHELVED: Table<(UserId, NodeId, Stamp), ()> = Table::new(26);
pub(crate) const CONFLICTS: Table<NodeId, ()> = Table::new(27);
pub(crate) const PUSHES: Table<(NodeId, UserId), PushRow> = Table::new(28);
pub(crate) const USAGE: Table<PackId, Usage> = Table::new(29);
/// Live files, counted by the set of packs that they use and the entry that made them current.
pub(crate) const GROUPS: Table<[u8; 16], Group> = Table::new(30);
/// Covers every entry that left a pack unused.
pub(crate) const RELEASED: Table<(), Clock> = Table::new(31);
pub(crate) const KEEPS: Table<NodeId, Keeps> = Table::new(32);
/// The most levels of folders that there have been below a folder.
pub(crate) const HEIGHTS: Table<NodeId, usize> = Table::new(33);
/// Covers every entry that may decide whether a later purge is allowed.
pub(crate) const DECISIVE: Table<(), Clock> = Table::new(34);
/// For an entry that had not seen some release: what it had seen, and what decided its effect.
pub(crate) const RIVALS: Table<Order, (Clock, Clock)> = Table::new(60);
/// By rnode and chain.
pub(crate) const WANTED: Table<(NodeId, Be), Want> = Table::new(61);
pub(crate) const REMOVALS: Table<RemovalKey, Removal> = Table::new(62);
/// Covers every entry in [`REMOVALS`].
pub(crate) const LAST_REMOVALS: Table<(), Clock> = Table::new(63);
/// Versions as they were when they were purged, in case the purge gives way.
pub(crate) const PURGED: Table<(NodeId, Stamp), VersionRow> = Table::new(64);
/// A user whose removal gave way, and the rnode that was wanted.
pub(crate) const KEPT: Table<(UserId, NodeId), KeptRow> = Table::new(65);
/// The access that an rnode had before each change that took some of it away.
pub(crate) const NARROWED: Table<(NodeId, Stamp), (Dot, Acl)> = Table::new(66);
/// By chain and Lamport time: an rnode, the folder whose ACL it ceased to inherit, and whether
/// that was by a move.
pub(crate) const DETACHED: Table<(Be, Be, NodeId), (NodeId, bool)> = Table::new(67);
/// Covers every entry in [`DETACHED`].
pub(crate) const LAST_DETACHED: Table<(), Clock> = Table::new(68);
pub(crate) const DENIED_NARROWINGS: Table<(NodeId, Stamp), DeniedNarrowing> = Table::new(85);
/// The access in an rnode's folder, each time that it left there with an ACL of its own or gave that up.
pub(crate) const FOLDER_ACCESS: Table<(NodeId, Stamp), (Dot, Acl)> = Table::new(86);
/// The part of an rnode's own ACL that a first-level share copied from its folder.
pub(crate) const COPIED_RIGHTS: Table<NodeId, Grants> = Table::new(87);
/// By folder and tag: the folders, and the files with ACLs of their own, that once had that name.
pub(crate) const VACATED: Table<(NodeId, Tag, NodeId), Vacated> = Table::new(69);
pub(crate) const FIRST_LEVEL_DELETES: Table<NodeId, Deletion> = Table::new(75);
pub(crate) const FIRST_LEVEL_TAKEN: Table<TakenKey, Option<Sealed>> = Table::new(76);
/// First-level deletes that are yet to be undone.
pub(crate) const CONTESTED: Table<NodeId, Contest> = Table::new(77);

// Facts that hold in any order.
/// Each under its own hash, so that no later entry can spoil one.
pub(crate) const WRAPS: Table<(KeyRef, Recipient, WrapId), WrapRow> = Table::new(40);
/// With the chain, since two entries of a forked device may have the same stamps.
pub(crate) const LAYOUTS: Table<(PackId, (Stamp, Be)), LayoutRow> = Table::new(41);
pub(crate) const RECEIPTS: Table<(FragmentId, DeviceId), (Stamp, Receipt)> = Table::new(42);
/// The Lamport time of the first entry that names each user in an ACL or a share.
pub(crate) const FIRST_NAMED: Table<UserId, u64> = Table::new(81);
pub(crate) const USES: Table<PackId, Uses> = Table::new(80);
/// By fragment, holder and asker: the Lamport time of the last proof that failed.
pub(crate) const DISPUTES: Table<(FragmentId, DeviceId, DeviceId), Be> = Table::new(90);
/// What each device last said of following a folder, and what it had seen then. The key says
/// whether that is for the results of jobs.
pub(crate) const FOLLOWS: Table<(NodeId, DeviceId, bool), (Stamp, bool, Clock)> = Table::new(95);
pub(crate) const JOBS: Table<JobId, ByteBuf> = Table::new(110);
/// Each job's device, time and number of reports.
pub(crate) const JOB_NEWS: Table<JobId, (DeviceId, i64, u64)> = Table::new(111);
pub(crate) const JOB_REPORTS: Table<(JobId, Stamp, DeviceId), ByteBuf> = Table::new(112);
pub(crate) const SETTLED: Table<(BundleId, DeviceId), ()> = Table::new(43);
pub(crate) const GOT: Table<(PackId, DeviceId), ()> = Table::new(44);
/// What a base station last said of whether its bucket has a pack.
type Uploaded = (Stamp, bool);
pub(crate) const UPLOADED: Table<(PackId, DeviceId), Uploaded> = Table::new(49);
/// What a station with an upstream last said of a pack.
pub(crate) const STAGED: Table<(PackId, DeviceId), (Stamp, Staging)> = Table::new(97);
pub(crate) const DELIVERED: Table<(NodeId, DeviceId, Be), (Author, Be)> = Table::new(45);
/// Devices that have written changes which this release does not know.
pub(crate) const NEWER: Table<DeviceId, ()> = Table::new(46);
/// The highest format level that each device has said it can work at.
pub(crate) const SUPPORTED: Table<DeviceId, Level> = Table::new(47);
/// What each had seen when it first said so.
pub(crate) const SEEN_AT_UPGRADE: Table<DeviceId, Clock> = Table::new(78);
/// Each device's latest note on each topic.
pub(crate) const NOTES: Table<(DeviceId, Topic), (Stamp, Vec<u8>)> = Table::new(79);
/// The highest that each has said it works at.
pub(crate) const DECLARED: Table<DeviceId, Level> = Table::new(48);

/// Rnodes whose keys may not have reached all who should have them.
pub(crate) const UNTENDED: Table<NodeId, ()> = Table::new(50);
