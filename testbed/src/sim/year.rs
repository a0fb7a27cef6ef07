//! A year of a team of ten whose live data stays the same size.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use packmule_agent::api::Role;

use super::{
    child::{self, Request},
    plan::{
        Acl, Content, DeviceCommand, Fault, Place, Plan, Settings, Slot, Step, TeamCommand,
        TreeCommand,
    },
};

const USERS: usize = 10;
/// In each user's folder.
const FILES: usize = 20;
/// The team works on every third day, and its devices sleep in between.
const DAYS_APART: u64 = 3;
const WORKDAYS_IN_MONTH: usize = 10;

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

/// On each workday four users rewrite a file, and one deletes a file and adds another. So the year
/// writes the live data three times over. History is kept for the default of 30 days.
fn plan(months: usize, folder: &Path) -> Plan {
    let mut sizes = (16..).filter(|size| *size != super::model::RESULT_SIZE).map(Content);
    let path = |user: Slot, file: usize| Place::Path(format!("/team-{user}/{file}.txt"));
    let mut put = |user, file| {
        let (path, content) = (path(user, file), sizes.next().unwrap_or(Content(0)));
        Step::Tree(user, TreeCommand::Put { path, content, acl: None, code: None, wait: false })
    };
    let invite = TeamCommand::Invite { token: 0, role: Role::Member, uses: USERS as u32 };
    let mut steps = vec![Step::Team(0, invite)];
    steps.extend(
        (1..USERS).map(|user| Step::Team(user, TeamCommand::Join { token: 0, name_of: None })),
    );
    steps.push(Step::Sync);
    for user in 0..USERS {
        let (path, acl) = (Place::Path(format!("/team-{user}")), Some(Acl::World { write: false }));
        steps.push(Step::Tree(user, TreeCommand::Mkdir { path, acl }));
    }
    // They are written one by one as later ones are, since files of a tree cost the log far less.
    for file in 0..FILES {
        steps.extend((0..USERS).map(|user| put(user, file)).chain([Step::Wait { ms: 1000 }]));
    }
    let mut oldest = [0; USERS];
    for day in 0..months * WORKDAYS_IN_MONTH {
        for turn in 4 * day..4 * (day + 1) {
            steps.push(put(turn % USERS, oldest[turn % USERS] + turn / USERS % FILES));
        }
        let (user, file) = (day % USERS, oldest[day % USERS]);
        let remove = TreeCommand::Rm { path: path(user, file), recursive: false, purge: false };
        steps.extend([put(user, file + FILES), Step::Tree(user, remove)]);
        oldest[user] += 1;
        steps.push(Step::Wait { ms: 20_000 });
        if (day + 1) % WORKDAYS_IN_MONTH == 0 {
            let to = home_after(folder, (day + 1) / WORKDAYS_IN_MONTH);
            steps.push(Step::SaveHome { on: 0, to });
        }
        // That device was switched off meanwhile, and starts again.
        let absence = Step::Fault(user, Fault::Absence { days: DAYS_APART });
        steps.extend([absence, Step::Device(user, DeviceCommand::Restart)]);
    }
    Plan { seed: 1, settings: Settings::default(), steps }
}
