//! Files as users see them: paths, content and attributes, on top of the directory and the packs.
//!
//! An [`Intake`] stores, a [`Download`] reads, and a [`Walk`] goes through a tree. None of them
//! holds more than a few packs or a page of names, whatever the size of a file or a tree.

pub(crate) mod access;
pub(crate) mod change;
mod chunk_tails;
mod description;
mod download;
mod found;
mod intake;
mod pipeline;
mod reading;
mod reuse;
mod stat;
mod upload;
mod walk;

pub(crate) use self::{
    chunk_tails::ChunkTailCache,
    description::{Description, Form},
    download::Download,
    found::{Found, find, find_patiently},
    intake::Intake,
    stat::stat,
    upload::receive,
    walk::Walk,
};
