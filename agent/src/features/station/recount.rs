//! Going through the whole log for the packs that wait, when following its changes is not enough.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_bundle::Hash;
use packmule_directory::View;
use packmule_env::time::Instant;

use super::{backlog::Backlog, packs::Pages};
use crate::{
    api::Result,
    state::{
        Local,
        tasks::{blocking, lock},
    },
};

/// There is a recount this often even if nothing seems to call for one.
const ROUTINE: Duration = Duration::from_secs(3600);

/// The release mark that the last recount saw, when it ran, and the earliest time for the next.
#[derive(Default)]
pub(super) struct Recounts(Option<(Hash, Instant, Instant)>);

pub(super) enum Recount {
    NotDue,
    /// Recounts take at most a tenth of the time, so this one waits until then.
    PutOff(Instant),
    Done,
}

impl Recount {
    pub(super) fn due(&self) -> Option<Instant> {
        if let Self::PutOff(until) = self { Some(*until) } else { None }
    }
}

impl Recounts {
    pub(super) async fn run_if_due(
        &mut self,
        local: &Arc<Local>,
        backlog: &Arc<Mutex<Backlog>>,
    ) -> Result<Recount> {
        let (shared, listed) = (local.clone(), backlog.clone());
        let needed = blocking(move || {
            let mut backlog = lock(&listed);
            backlog.catch_up(&shared).map(|()| backlog.needs_recount())
        });
        let needed = needed.await?;
        let releases = local.replica.read(|view| Ok(view.release_mark()?)).await?;
        let began = Instant::now();
        match self.0 {
            Some((mark, at, _)) if !needed && mark == releases && at.elapsed() < ROUTINE => {
                Ok(Recount::NotDue)
            }
            Some((.., rested)) if rested > began => Ok(Recount::PutOff(rested)),
            _ => {
                recount(local, backlog).await?;
                self.0 = Some((releases, began, began + 10 * began.elapsed()));
                Ok(Recount::Done)
            }
        }
    }
}

async fn recount(local: &Local, backlog: &Arc<Mutex<Backlog>>) -> Result<()> {
    let shared = backlog.clone();
    local.replica.read(move |view| lock(&shared).begin_recount(view)).await?;
    let mut pages = Pages::default();
    loop {
        let shared = backlog.clone();
        let note = move |view: &View, pack| lock(&shared).note(view, pack).map(|()| None::<()>);
        if pages.next(local, note).await?.is_none() {
            lock(backlog).end_recount();
            return Ok(());
        }
    }
}
