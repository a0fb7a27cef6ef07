//! The latest steps that programs have taken, from which a save is recognised.
//!
//! It is kept in memory. What is forgotten stays as private as it is.

use std::{collections::VecDeque, time::Duration};

use packmule_directory::NodeId;
use packmule_env::time::Instant;

use crate::api::RawPath;

/// A name that is used again within this time goes on with the file that had it.
const REUSE_WITHIN: Duration = Duration::from_secs(60);
/// The longest time from vacating a name to the last step of the save.
const FINISH_WITHIN: Duration = Duration::from_secs(600);
/// The most paths in each of the two lists.
const LIMIT: usize = 4096;

/// Whether a new file is kept from the other readers of its folder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Privacy {
    AsFolder,
    /// Until it is renamed to a new, ordinary name.
    WhileTemporary,
    Private,
}

/// A file or folder that a program has made, under its present path.
#[derive(Clone)]
pub(super) struct Created {
    pub(super) path: RawPath,
    pub(super) privacy: Privacy,
    pub(super) at: Instant,
}

/// A path whose file was deleted or moved aside.
#[derive(Clone)]
pub(super) struct Vacated {
    pub(super) path: RawPath,
    pub(super) node: NodeId,
    /// Where it was moved to.
    pub(super) aside: Option<RawPath>,
    /// Whether some readers of its folder could not read it.
    pub(super) was_private: bool,
    pub(super) at: Instant,
}

#[derive(Default)]
pub(super) struct Recent {
    created: VecDeque<Created>,
    vacated: VecDeque<Vacated>,
}

impl Recent {
    pub(super) fn created(&self, path: &RawPath) -> Option<Created> {
        self.created.iter().rfind(|created| created.path == *path).cloned()
    }

    pub(super) fn note_created(&mut self, created: Created) {
        self.forget_created(&created.path);
        self.created.drain(..self.created.len().saturating_sub(LIMIT - 1));
        self.created.push_back(created);
    }

    pub(super) fn forget_created(&mut self, path: &RawPath) {
        self.created.retain(|created| created.path != *path);
    }

    /// The file that had `path`, if new content that was `begun` at that time continues it.
    pub(super) fn vacated(&self, path: &RawPath, begun: Instant) -> Option<Vacated> {
        let last = self.vacated.iter().rfind(|vacated| vacated.path == *path);
        last.filter(|it| begun <= it.at + REUSE_WITHIN && it.at.elapsed() < FINISH_WITHIN).cloned()
    }

    /// The file that was moved to `aside`, if a new one has just been saved under its old name.
    pub(super) fn replaced(&self, aside: &RawPath) -> Option<Vacated> {
        let moved = self.vacated.iter().rfind(|vacated| vacated.aside.as_ref() == Some(aside))?;
        let vacated = self.vacated(&moved.path, self.created(&moved.path)?.at)?;
        Some(vacated).filter(|it| it.node == moved.node)
    }

    /// Whether a private file has just left `folder`.
    pub(super) fn has_lost_private(&self, folder: &RawPath) -> bool {
        let mut lately = self.vacated.iter().rev().take_while(|it| it.at.elapsed() < REUSE_WITHIN);
        lately.any(|vacated| vacated.was_private && vacated.path.parent() == *folder)
    }

    pub(super) fn note_vacated(&mut self, vacated: Vacated) {
        self.vacated.drain(..self.vacated.len().saturating_sub(LIMIT - 1));
        self.vacated.push_back(vacated);
    }
}
