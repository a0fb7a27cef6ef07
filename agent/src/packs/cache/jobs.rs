//! The copies that wait to be made.

use std::{collections::VecDeque, sync::Mutex};

use packmule_bundle::{DeviceId, PackId};
use tokio::sync::Notify;

use crate::state::tasks::lock;

/// A job is dropped if the queue is full. Continued demand adds it again.
const MAX_JOBS: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Job {
    /// Bring the pack into this device's cache.
    Copy(PackId),
    /// Ask that device to cache the pack, and cache it here if it will not.
    Place(PackId, DeviceId),
    /// See whether its readers would gain by further copies.
    Group(PackId),
}

#[derive(Default)]
pub(crate) struct Jobs {
    queue: Mutex<VecDeque<Job>>,
    wake: Notify,
}

impl Jobs {
    pub(crate) fn add(&self, job: Job) {
        let mut queue = lock(&self.queue);
        if queue.len() < MAX_JOBS && !queue.contains(&job) {
            queue.push_back(job);
            self.wake.notify_one();
        }
    }

    pub(crate) async fn next(&self) -> Job {
        loop {
            if let Some(job) = lock(&self.queue).pop_front() {
                return job;
            }
            self.wake.notified().await;
        }
    }
}
