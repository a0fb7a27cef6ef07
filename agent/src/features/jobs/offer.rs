//! Which device offers which task, and to whom.

use packmule_bundle::{DeviceId, Format, UserId};
use packmule_directory::{Record, Role, Roster, Topic, View};

use super::format::{Offer, Offers};
use crate::{
    Config,
    api::{OfferedTask, Result},
    config::{
        allow::Allowance,
        task::{self, BUILT_IN, TaskSettings},
    },
    state::Local,
};

/// This device's settings for the task `name`, if it offers that.
pub(super) fn settings(config: &Config, name: &str) -> Option<TaskSettings> {
    config.tasks.get(name).cloned().or_else(|| BUILT_IN.contains(&name).then(TaskSettings::default))
}

impl Offer {
    pub(super) fn new(task: &str, settings: &TaskSettings, roster: &Roster) -> Self {
        // A name that fits two users lets neither in, or one could take another's GUID as their name.
        let user = |text: &String| {
            let allowance = Allowance::parse(text).ok()?;
            let mut fitting = roster.members().filter(|member| allowance.names(member));
            fitting.next().filter(|_| fitting.next().is_none()).map(|member| member.id)
        };
        Self {
            task: task.into(),
            suffix: settings.suffix().into(),
            is_built_in: settings.run.is_empty(),
            parallel: settings.parallel(),
            timeout_s: settings.timeout().as_secs(),
            allowed: (settings.allow.as_ref()).map(|all| all.iter().filter_map(user).collect()),
        }
    }

    /// Whether `user` may ask a device of `owner` for it. A guest runs no program unless named.
    pub(super) fn allows(&self, user: UserId, owner: UserId, roster: &Roster) -> bool {
        let role = roster.member(user).map(|member| member.role);
        let by_default = self.is_built_in || role != Some(Role::Guest);
        role.is_some_and(Role::uses_files)
            && (user == owner
                || self.allowed.as_ref().map_or(by_default, |all| all.contains(&user)))
    }
}

fn own(config: &Config, view: &View) -> Offers {
    let offer = |(name, settings): (&String, _)| Offer::new(name, settings, view.roster());
    Offers(config.tasks.iter().map(offer).collect())
}

/// Keeps this device's offers in the log. The built-in tasks need no entry. This blocks.
pub(super) fn publish(local: &Local) -> Result<()> {
    let news = local.replica.read_blocking(|view| {
        let offers = own(&local.config, view);
        let note = if offers.0.is_empty() { Vec::new() } else { offers.encode() };
        let is_news = view.roster().active(local.device).is_some()
            && view.note(local.device, Topic::Tasks)? != note;
        Ok(is_news.then_some(note))
    })?;
    news.map_or(Ok(()), |note| {
        local.replica.edit_blocking(|editor| Ok(editor.record(Record::Note(Topic::Tasks, note))?))
    })
}

/// All offers of the devices that can open files, each with the device and its user.
pub(super) fn all(config: &Config, view: &View) -> Result<Vec<(DeviceId, UserId, Offer)>> {
    let (mut all, roster) = (Vec::new(), view.roster());
    let too_old = [view.behind_level()?, view.holding_back_level()?].concat();
    for device in roster.devices() {
        if device.retired || !device.role.uses_files() || too_old.contains(&device.id) {
            continue;
        }
        let Offers(mut offers) = match device.id == view.device() {
            true => own(config, view),
            false => Offers::decode(&view.note(device.id, Topic::Tasks)?).unwrap_or_default(),
        };
        offers.extend(BUILT_IN.map(|it| Offer::new(it, &TaskSettings::default(), roster)));
        offers.retain(|offer| task::is_name(&offer.task) && task::is_suffix(&offer.suffix));
        // The owner's table for a built-in task comes first, and so stays.
        offers.sort_by(|one, other| one.task.cmp(&other.task));
        offers.dedup_by(|one, other| one.task == other.task);
        all.extend(offers.into_iter().map(|offer| (device.id, device.user, offer)));
    }
    Ok(all)
}

pub(crate) fn list(config: &Config, view: &View) -> Result<Vec<OfferedTask>> {
    let describe = |(device, owner, offer): (DeviceId, UserId, Offer)| OfferedTask {
        device,
        device_name: view.roster().device_name(device),
        allowed: offer.allows(view.me(), owner, view.roster()),
        built_in: offer.is_built_in,
        parallel: offer.parallel,
        task: offer.task,
        suffix: offer.suffix,
    };
    let mut list: Vec<_> = all(config, view)?.into_iter().map(describe).collect();
    list.sort_by(|a, b| (&a.task, &a.device_name).cmp(&(&b.task, &b.device_name)));
    Ok(list)
}
