//! A year of a team of ten whose live data stays the same size.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use packmule_agent::api::Role;

use super::{
    child::{self, Request},
    plan::{Acl, Content, Fault, Place, Plan, Settings, Slot, Step, TeamCommand, TreeCommand},
};

const USERS: usize = 10;
/// In each user's folder.
const FILES: usize = 100;
const MONTH: usize = 30;

/// Where [`play`] leaves the founder's home as it was at the end of `month`.
pub(crate) fn home_after(folder: &Path, month: usize) -> PathBuf {
    folder.join(format!("month-{month}"))
}

/// Fails if a rule is broken.
pub(crate) fn play(months: usize, folder: &Path) -> Result<()> {
    let outcome = child::run(&Request { plan: plan(months, folder), until: None, log: None })?;
    match outcome.violations.first() {
        Some(it) => bail!("the year breaks {} ({}): {}", it.rule, it.kind, it.text),
        None => Ok(()),
    }
}

/// Every day each user rewrites one file, and one of them deletes a file and adds another. History is
/// kept for the default of 30 days.
fn plan(months: usize, folder: &Path) -> Plan {
    let mut sizes = (16..).filter(|size| *size != super::model::RESULT_SIZE).map(Content);
    let mut content = || sizes.next().unwrap_or(Content(0));
    let path = |user: Slot, file: usize| Place::Path(format!("/team-{user}/{file}.txt"));
    let invite = TeamCommand::Invite { token: 0, role: Role::Member, uses: USERS as u32 };
    let mut steps = vec![Step::Team(0, invite)];
    steps.extend(
        (1..USERS).map(|user| Step::Team(user, TeamCommand::Join { token: 0, name_of: None })),
    );
    steps.push(Step::Sync);
    for user in 0..USERS {
        let (path, acl) = (Place::Path(format!("/team-{user}")), Some(Acl::World { write: false }));
        let files = (0..FILES).map(|file| (format!("{file}.txt"), content())).collect();
        steps.push(Step::Tree(user, TreeCommand::Mkdir { path: path.clone(), acl }));
        steps.push(Step::Tree(user, TreeCommand::PutFolder { path, files }));
    }
    let mut oldest = [0; USERS];
    for day in 0..months * MONTH {
        let mut put = |user, file| {
            let (path, content) = (path(user, file), content());
            Step::Tree(user, TreeCommand::Put { path, content, acl: None, code: None, wait: false })
        };
        // Ten files of each user are in use at any time.
        steps.extend((0..USERS).map(|user| put(user, oldest[user] + FILES - 1 - day % 10)));
        let (user, file) = (day % USERS, oldest[day % USERS]);
        let remove = TreeCommand::Rm { path: path(user, file), recursive: false, purge: false };
        steps.extend([put(user, file + FILES), Step::Tree(user, remove)]);
        oldest[user] += 1;
        steps.extend([Step::Sync, Step::Wait { ms: 20_000 }]);
        if (day + 1) % MONTH == 0 {
            steps.push(Step::SaveHome { on: 0, to: home_after(folder, (day + 1) / MONTH) });
        }
        steps.push(Step::Fault(user, Fault::Absence { days: 1 }));
    }
    Plan { seed: 1, settings: Settings::default(), steps }
}
