//! What this device keeps: the replica, its database, the store, and the queues of work on them.

pub(crate) mod clock;
pub(crate) mod counters;
pub(crate) mod home;
pub(crate) mod pack_state;
pub(crate) mod policy;
pub(crate) mod power;
pub(crate) mod records;
pub(crate) mod replica;
pub(crate) mod store;
pub(crate) mod tasks;
pub(crate) mod work_queue;
