//! Files as users see them: paths, content and attributes, on top of the directory and the packs.
//!
//! An [`Intake`] stores, a [`Download`] reads, and a [`Walk`] goes through a tree. None of them
//! holds more than a few packs or a page of names, whatever the size of a file or a tree.

pub(crate) mod access;
pub(crate) mod base;
mod budget;
pub(crate) mod change;
mod chunk_tails;
mod description;
pub(crate) mod diff;
pub(crate) mod disk_use;
mod download;
mod found;
mod intake;
pub(crate) mod keep;
mod ordered;
pub(crate) mod parcel;
mod pipeline;
mod reader;
pub(crate) mod readers;
mod reading;
mod reuse;
pub(crate) mod saving;
pub(crate) mod search;
pub(crate) mod small_writes;
mod stat;
mod upload;
mod walk;

pub(crate) use self::{
    base::Base,
    description::{Description, Form, Login},
    download::Download,
    found::{Found, digest_of_target, find, find_patiently},
    intake::{Intake, Written},
    reader::Reader,
    stat::stat,
    upload::receive,
    walk::Walk,
};

use std::sync::Arc;

use self::{
    budget::Budget, chunk_tails::ChunkTailCache, ordered::SortedFolders, small_writes::SmallWrites,
};
use crate::{
    packs::{cache::Cache, cold::ColdStore, custody::Custody, fetch::Fetcher},
    peers::Peers,
    state::Local,
};

/// What reading and writing files works with.
pub(crate) struct Files {
    pub(crate) local: Arc<Local>,
    pub(crate) peers: Arc<Peers>,
    cold: Arc<dyn ColdStore>,
    cache: Arc<Cache>,
    pub(crate) fetcher: Arc<Fetcher>,
    custody: Arc<Custody>,
    budget: Budget,
    tails: ChunkTailCache,
    pub(crate) sorted: Arc<SortedFolders>,
    pub(crate) small_writes: SmallWrites,
}

impl Files {
    pub(crate) fn new(cache: &Arc<Cache>, fetcher: &Arc<Fetcher>, custody: &Arc<Custody>) -> Self {
        Self {
            local: custody.local.clone(),
            peers: custody.peers.clone(),
            cold: custody.cold.clone(),
            cache: cache.clone(),
            fetcher: fetcher.clone(),
            custody: custody.clone(),
            budget: Budget::default(),
            tails: ChunkTailCache::default(),
            sorted: Arc::default(),
            small_writes: SmallWrites::default(),
        }
    }
}
