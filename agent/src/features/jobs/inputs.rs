//! Finding the files that a job has to work on, and who may work on each.

use packmule_bundle::PackId;
use packmule_directory::{Acl, Item, View};
use packmule_env::task;

use super::{
    candidates::Candidates,
    format::{Audience, Input, MAX_FILES},
    places::{self, Destination},
};
use crate::{
    api::{Error, ErrorKind, NewJob, RawPath, Result},
    files::{Found, Walk, search},
    state::Local,
};

pub(super) struct Selected {
    pub(super) input: Input,
    pub(super) packs: Vec<(PackId, u32)>,
    /// The set of the candidates that may read it and write its result.
    pub(super) workers: u64,
}

/// The files of a job, and what its results would do.
pub(super) struct Selection {
    pub(super) files: Vec<Selected>,
    pub(super) unchanged: u64,
    /// Who can read the places of the results.
    pub(super) readers: Audience,
    /// The results that would have more readers than their inputs.
    pub(super) exposed: u64,
    /// The results that would replace a file which no job made.
    pub(super) replacing: u64,
}

/// What a job's files are chosen by.
pub(super) struct Selector<'a> {
    /// With absolute paths.
    pub(super) request: &'a NewJob,
    pub(super) top: &'a Item,
    pub(super) suffix: &'a str,
    pub(super) candidates: &'a Candidates,
}

impl Selector<'_> {
    /// This blocks.
    pub(super) fn select(&self, local: &Local) -> Result<Selection> {
        let NewJob { path, out, .. } = self.request;
        let pattern = self.request.pattern.as_deref().map(search::compile).transpose()?;
        let mut selection = Selection {
            files: Vec::new(),
            unchanged: 0,
            readers: Audience::default(),
            exposed: 0,
            replacing: 0,
        };
        // Results that lie among the inputs are not inputs in their turn.
        let is_result = |file: &Found| match out.below(path) {
            _ if out == path => {
                file.origin().is_some() && file.item.name().ends_with(self.suffix.as_bytes())
            }
            Some(_) => file.path().below(out).is_some(),
            None => false,
        };
        // The folders on the way to a file, each with the candidates that can read all the way to it.
        let mut above = Vec::<(RawPath, u64)>::new();
        let mut walk = Walk::new(self.top.clone(), true);
        let mut next =
            Some(vec![local.replica.read_blocking(|view| Found::new(view, self.top.clone()))?]);
        while let Some(batch) = next {
            local.replica.read_blocking(|view| {
                for found in &batch {
                    while above.pop_if(|(folder, _)| found.path().below(folder).is_none()).is_some()
                    {
                    }
                    let acl = view.acl(&found.item)?.0;
                    let workers = self.candidates.set_of(|user| acl.right(user).is_some())
                        & above.last().map_or(u64::MAX, |(_, workers)| *workers);
                    if found.item.is_folder() {
                        above.push((found.path(), workers));
                    } else if pattern.as_ref().is_none_or(|it| search::fits(it, &found.item))
                        && !is_result(found)
                    {
                        self.add(view, found, &acl, workers, &mut selection)?;
                    }
                }
                Ok(())
            })?;
            next = task::block_on(walk.next(local))?;
        }
        if walk.unopened.files > 0 {
            let message =
                format!("some names in {path} cannot be opened yet; see `packmule status`");
            return Err(Error::new(ErrorKind::NotYet, message));
        }
        if selection.files.is_empty() && selection.unchanged == 0 {
            let matching = self.request.pattern.as_ref().map(|it| format!(" that match {it:?}"));
            let message = format!("{path} has no files{}", matching.unwrap_or_default());
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        Ok(selection)
    }

    fn add(
        &self,
        view: &View,
        file: &Found,
        acl: &Acl,
        workers: u64,
        selection: &mut Selection,
    ) -> Result<()> {
        file.description.as_ref().map_err(Clone::clone)?;
        // A symlink has no digest.
        let (Some(digest), Some(version), Some(name)) =
            (file.entry().digest, &file.version, places::relative(self.top, &file.item))
        else {
            return Ok(());
        };
        let path = self.request.out.join(places::with_suffix(&name, self.suffix));
        let destination = Destination::at(view, &path)?;
        if !self.request.all
            && destination.up_to_date(places::origin(&self.request.task, digest)).is_some()
        {
            selection.unchanged += 1;
            return Ok(());
        }
        if path == file.path() {
            return Err(Error::invalid(
                "the results would replace the files themselves; give another --out",
            ));
        }
        if !destination.is_writable_by(view.me()) {
            let message = format!("you may not write to {path}; `packmule getfacl` shows who may");
            return Err(Error::new(ErrorKind::Denied, message));
        }
        if selection.files.len() == MAX_FILES {
            return Err(Error::invalid(format!(
                "a job can work on up to {MAX_FILES} files; name a folder further down, or use --match"
            )));
        }
        selection.exposed += u64::from(!acl.admits_readers_of(&destination.acl));
        selection.replacing +=
            u64::from(destination.existing.as_ref().is_some_and(|it| it.origin().is_none()));
        selection.readers.add(&destination.acl);
        selection.files.push(Selected {
            input: Input {
                node: version.node,
                version: version.id,
                size: version.size,
                is_remote: false,
            },
            packs: version.packs.clone(),
            workers: workers & self.candidates.set_of(|user| destination.is_writable_by(user)),
        });
        Ok(())
    }
}
