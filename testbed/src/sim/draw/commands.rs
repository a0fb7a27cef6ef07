//! What users do.

use packmule_agent::api::Role;
use rand::{RngExt, seq::IndexedRandom};

use super::{Draw, Group};
use crate::sim::plan::{
    Acl, DeviceCommand, Place, RowClass, SaveMethod, Slot, Step, TeamCommand, TreeCommand,
};

pub(super) const GROUPS: &[Group] = &[
    Group { percent: 100, generators: &[(9, Draw::put), (1, Draw::stat), (1, Draw::get)] },
    Group { percent: 35, generators: &[(4, Draw::put_folder)] },
    Group { percent: 20, generators: &[(5, Draw::save)] },
    Group { percent: 50, generators: &[(5, Draw::mkdir)] },
    Group { percent: 60, generators: &[(9, Draw::move_file)] },
    Group { percent: 35, generators: &[(4, Draw::move_folder)] },
    Group { percent: 55, generators: &[(6, Draw::rm)] },
    Group { percent: 40, generators: &[(5, Draw::purge)] },
    Group { percent: 35, generators: &[(3, Draw::rm), (5, Draw::undelete)] },
    Group { percent: 15, generators: &[(3, Draw::chmod)] },
    Group { percent: 30, generators: &[(4, Draw::retention), (1, Draw::wait)] },
    Group { percent: 45, generators: &[(6, Draw::setfacl)] },
    Group { percent: 30, generators: &[(8, Draw::share), (4, Draw::setfacl)] },
    Group { percent: 25, generators: &[(5, Draw::share_with_guest), (5, Draw::work_as_guest)] },
    Group { percent: 20, generators: &[(5, Draw::send), (1, Draw::tend_queue)] },
    Group { percent: 15, generators: &[(3, Draw::pin)] },
    Group {
        percent: 15,
        generators: &[(2, Draw::tend_device), (1, Draw::upgrade), (1, Draw::wait)],
    },
    Group { percent: 25, generators: &[(10, Draw::watch)] },
    Group { percent: 35, generators: &[(24, Draw::two_way)] },
    Group { percent: 20, generators: &[(4, Draw::job)] },
    Group { percent: 20, generators: &[(4, Draw::stick), (1, Draw::pulled_stick)] },
    Group { percent: 12, generators: &[(2, Draw::become_station)] },
    Group { percent: 15, generators: &[(2, Draw::chain_stations), (2, Draw::become_level)] },
    Group { percent: 25, generators: &[(3, Draw::add_member)] },
    Group { percent: 15, generators: &[(2, Draw::remove_member)] },
    Group { percent: 12, generators: &[(2, Draw::set_role), (2, Draw::revoke)] },
    Group { percent: 8, generators: &[(1, Draw::lock)] },
    Group { percent: 25, generators: &[(2, Draw::add_device), (3, Draw::retire_device)] },
];

impl Draw {
    fn tree(&mut self, command: TreeCommand) {
        let on = self.writer();
        self.tree_on(on, command);
    }

    /// Users often give several commands in a row.
    fn tree_on(&mut self, on: Slot, command: TreeCommand) {
        self.steps.push(Step::Tree(on, command));
        self.next_on = Some(on).filter(|_| self.chance(35));
    }

    /// Most teams start with some of the folders and a few files.
    pub(super) fn furnish(&mut self) {
        for folder in self.folders.clone() {
            if self.chance(60) {
                let acl =
                    self.chance(if folder == "/team/own" { 70 } else { 15 }).then_some(Acl::Owner);
                self.tree(TreeCommand::Mkdir { path: Place::Path(folder.into()), acl });
                self.steps.push(Step::Sync);
            }
        }
        (0..self.rng.random_range(0..4)).for_each(|_| self.put());
    }

    fn file_name(&mut self) -> String {
        self.pick(self.files).into()
    }

    fn typed_folder(&mut self) -> &'static str {
        self.folders[self.rng.random_range(0..self.folders.len())]
    }

    fn row(&mut self, class: RowClass) -> Place {
        Place::Row { class, nth: self.rng.random_range(0..12), name: None }
    }

    /// A folder that may not exist yet.
    fn new_folder(&mut self) -> Place {
        Place::Path(self.typed_folder().into())
    }

    /// A file that may not exist yet.
    fn new_file(&mut self) -> Place {
        let (name, nth) = (self.file_name(), self.rng.random_range(0..12));
        match self.rng.random_range(0..10) {
            0 => Place::Path(format!("{}{name}", self.pick(&["/", ""]))),
            1..=2 => Place::Row { class: RowClass::Folder, nth, name: Some(name) },
            _ => Place::Path(format!("{}/{name}", self.typed_folder())),
        }
    }

    fn recent(&mut self, ups: &[usize]) -> Option<Place> {
        let (back, up) = (self.pick(&[0, 0, 0, 1, 1, 2]), self.pick(ups));
        self.chance(self.focus_percent).then_some(Place::Recent { back, up })
    }

    fn file(&mut self) -> Place {
        let class = self.pick(&[RowClass::File, RowClass::File, RowClass::Conflict]);
        self.recent(&[0]).unwrap_or_else(|| self.row(class))
    }

    fn folder(&mut self) -> Place {
        let other = if self.chance(70) { self.row(RowClass::Folder) } else { self.new_folder() };
        self.recent(&[1, 1, 2]).unwrap_or(other)
    }

    fn file_or_folder(&mut self) -> Place {
        if self.chance(50) { self.file() } else { self.folder() }
    }

    pub(super) fn acl(&mut self) -> Acl {
        match self.rng.random_range(0..10) {
            0..=5 => Acl::Owner,
            6 => Acl::Inherit,
            7 => Acl::World { write: self.chance(50) },
            _ => Acl::User { user: self.colleague(0), write: self.chance(60) },
        }
    }

    fn put(&mut self) {
        let command = TreeCommand::Put {
            path: if self.chance(35) { self.file() } else { self.new_file() },
            content: self.content(),
            acl: self.chance(4).then(|| self.acl()),
            code: self.chance(8).then(|| self.pick(&["1/2", "2/3"]).into()),
            wait: !self.is_split && self.chance(20),
        };
        self.tree(command);
    }

    fn put_folder(&mut self) {
        let files = self.files.iter().map(|name| (name.to_string(), self.content())).collect();
        let path = self.new_folder();
        self.tree(TreeCommand::PutFolder { path, files });
    }

    fn save(&mut self) {
        use SaveMethod::{Deleting, MovingAside, TemporaryFile};
        let (path, content) = (self.file(), self.content());
        let by = self.pick(&[MovingAside, TemporaryFile, Deleting]);
        self.tree(TreeCommand::Save { path, content, by });
    }

    fn get(&mut self) {
        let path = self.file_or_folder();
        self.tree(TreeCommand::Get { path });
    }

    fn stat(&mut self) {
        let path = self.file_or_folder();
        self.tree(TreeCommand::Stat { path });
    }

    fn mkdir(&mut self) {
        let (path, acl) = (self.new_folder(), self.chance(65).then(|| self.acl()));
        self.tree(TreeCommand::Mkdir { path, acl });
    }

    fn move_file(&mut self) {
        let (from, force) = (self.file(), self.chance(15));
        let to = match self.rng.random_range(0..10) {
            0..=2 => Place::Path(String::new()),
            3..=5 => self.row(RowClass::Folder),
            _ => self.new_file(),
        };
        self.tree(TreeCommand::Mv { from, to, force });
    }

    fn move_folder(&mut self) {
        let from = self.folder();
        let to = if self.chance(40) { Place::Path("/moved".into()) } else { self.new_folder() };
        let force = self.chance(20);
        self.tree(TreeCommand::Mv { from, to, force });
    }

    fn remove(&mut self, purge: bool) {
        let is_folder = self.chance(30);
        let path = if is_folder { self.folder() } else { self.file() };
        let path = if purge && self.chance(15) { self.row(RowClass::Deleted) } else { path };
        let recursive = is_folder && self.chance(50);
        self.tree(TreeCommand::Rm { path, recursive, purge });
    }

    fn rm(&mut self) {
        self.remove(false);
    }

    fn purge(&mut self) {
        self.remove(true);
    }

    fn undelete(&mut self) {
        let path = if self.chance(85) { self.row(RowClass::Deleted) } else { self.folder() };
        self.tree(TreeCommand::Undelete { path });
    }

    fn chmod(&mut self) {
        let (path, mode) = (self.file(), self.pick(&[0o600, 0o644, 0o755]));
        self.tree(TreeCommand::Chmod { path, mode });
    }

    fn retention(&mut self) {
        let keep = self.pick(&["0", "0", "0", "5s", "90d", "forever", "inherit"]).into();
        let path = if self.chance(25) { Place::Path(String::new()) } else { self.folder() };
        self.tree(TreeCommand::Retention { path, keep });
    }

    fn setfacl(&mut self) {
        let path = if self.chance(30) { self.file() } else { self.folder() };
        let acl = self.acl();
        self.tree(TreeCommand::Setfacl { path, acl });
    }

    fn share(&mut self) {
        let (on, path) = (self.writer(), self.file_or_folder());
        let (to, write) = (self.colleague(on), self.chance(50));
        self.tree_on(on, TreeCommand::Share { path, to, write });
    }

    /// A guest's device. One joins if there is none.
    fn guest(&mut self) -> Option<Slot> {
        self.device_where(|_, device| device.role == Role::Guest).or_else(|| {
            let admin = self.admin();
            let token = self.invite_as(admin, Role::Guest);
            self.join(token, None)
        })
    }

    fn share_with_guest(&mut self) {
        let Some(to) = self.guest() else { return };
        let (path, write) = (self.file_or_folder(), self.chance(70));
        self.tree(TreeCommand::Share { path, to, write });
    }

    fn work_as_guest(&mut self) {
        let Some(on) = self.guest() else { return };
        let (name, content) = (Some(self.file_name()), self.content());
        let path = Place::Row { class: RowClass::Folder, nth: self.rng.random_range(0..12), name };
        self.steps.push(Step::Tree(
            on,
            TreeCommand::Put { path, content, acl: None, code: None, wait: false },
        ));
        self.next_on = Some(on);
        self.pick(&[Self::move_file, Self::rm, Self::get, Self::setfacl, Self::send])(self);
    }

    fn pin(&mut self) {
        let (path, pins) = (self.file_or_folder(), self.chance(75));
        self.tree(if pins { TreeCommand::Pin { path } } else { TreeCommand::Unpin { path } });
    }

    fn watch(&mut self) {
        let Some(&on) = self.watching.choose(&mut self.rng).filter(|_| self.rng.random_ratio(3, 4))
        else {
            let (on, path) = (self.writer(), self.new_folder());
            let (acl, first) = (self.chance(60).then(|| self.acl()), self.file_name());
            let first = (first, self.content());
            self.watching.push(on);
            return self.steps.push(Step::Tree(on, TreeCommand::Watch { path, acl, first }));
        };
        let name = self.file_name();
        let command = match self.rng.random_range(0..12) {
            0 => DeviceCommand::Unwatch,
            1 => DeviceCommand::RenameWatched { from: name, to: self.file_name() },
            2..=3 => DeviceCommand::DeleteWatched { name },
            _ => DeviceCommand::SaveWatched { name, content: self.content() },
        };
        self.steps.push(Step::Device(on, command));
        if self.chance(50) {
            self.wait();
        }
    }

    fn send(&mut self) {
        let (on, content) = (self.writer(), self.content());
        let (to, ttl_s) = (self.colleague(on), self.chance(15).then_some(5));
        self.steps.push(Step::Device(on, DeviceCommand::Send { to, content, ttl_s }));
    }

    fn job(&mut self) {
        let (path, survive) = (self.file_or_folder(), self.pick(&[0, 1, 1, 2]));
        let cancel = self.chance(10);
        self.tree(TreeCommand::Job { path, survive, cancel });
    }

    fn on_any_device(&mut self, commands: &[DeviceCommand]) {
        let (on, nth) = (self.any_device(), self.rng.random_range(0..commands.len()));
        self.steps.push(Step::Device(on, commands[nth].clone()));
    }

    fn tend_queue(&mut self) {
        use DeviceCommand::{DropBundle, DropParcel, RetryParcel};
        self.on_any_device(&[RetryParcel, DropParcel, DropBundle]);
    }

    fn tend_device(&mut self) {
        let battery = DeviceCommand::Battery { seconds: self.pick(&[300, 7200]) };
        use DeviceCommand::{Restart, Verify, VerifyHolders};
        self.on_any_device(&[Verify, VerifyHolders, Restart, battery]);
    }

    fn lock(&mut self) {
        self.on_any_device(&[DeviceCommand::Lock]);
    }

    fn upgrade(&mut self) {
        let (on, force) = (self.admin(), self.chance(50));
        self.steps.push(Step::Team(on, TeamCommand::Upgrade { force }));
    }

    fn stick(&mut self) {
        let to = self.any_device();
        self.on_any_device(&[DeviceCommand::Stick { to }]);
    }

    fn become_station(&mut self) {
        let on = self.device_where(|_, device| device.role.stores()).unwrap_or(0);
        self.steps.push(Step::Device(on, DeviceCommand::BecomeStation));
    }

    /// A base station, and up to three levels below it, of which two may be one pool.
    fn chain_stations(&mut self) {
        let mut upstream = self.device_where(|_, device| device.role.stores()).unwrap_or(0);
        self.steps.push(Step::Device(upstream, DeviceCommand::BecomeStation));
        let mut chain = vec![upstream];
        for _ in 0..self.pick(&[1, 2, 2, 3]) {
            let is_free =
                |slot, device: &super::Planned| device.role.stores() && !chain.contains(&slot);
            let Some(on) = self.device_where(is_free) else { return };
            self.level_on(on, upstream);
            chain.push(on);
            upstream = if self.chance(25) { upstream } else { on };
        }
    }

    /// Any device names any other, which makes cycles and upstreams that are no stations.
    fn become_level(&mut self) {
        let (on, upstream) = (self.any_device(), self.any_device());
        self.level_on(on, upstream);
    }

    fn level_on(&mut self, on: Slot, upstream: Slot) {
        let folder = self.pick(&self.folders.clone());
        let folder = self.chance(25).then(|| folder.into());
        self.steps.push(Step::Device(on, DeviceCommand::BecomeLevel { upstream, folder }));
    }

    pub(super) fn wait(&mut self) {
        let ms = self.pick(&[700, 2000, 2000, 6000, 15_000]);
        self.steps.push(Step::Wait { ms });
    }

    /// Someone joins, at times with a token that has been used, and then asks for a new one.
    fn add_member(&mut self) {
        let admin = self.admin();
        let is_reused = !self.tokens.is_empty() && self.chance(35);
        let token = match is_reused {
            true => self.rng.random_range(0..self.tokens.len()),
            false => self.invite(admin),
        };
        let name_of = self.chance(15).then(|| self.writer());
        if let Some(slot) = self.join(token, name_of).filter(|_| is_reused) {
            let token = self.invite(admin);
            self.steps.push(Step::Team(slot, TeamCommand::Join { token, name_of }));
        }
    }

    /// Someone is removed. At times they try their token again, or are invited back.
    fn remove_member(&mut self) {
        let on = self.admin();
        let admin = self.devices[on].user;
        let Some(slot) = self.device_where(|_, device| device.user != admin) else { return };
        let (user, token) = (self.devices[slot].user, self.devices[slot].token);
        self.steps.push(Step::Team(on, TeamCommand::Remove { user }));
        self.devices.iter_mut().for_each(|device| device.is_gone |= device.user == user);
        if let Some(token) = token.filter(|_| self.chance(40)) {
            self.steps.push(Step::Sync);
            self.join(token, Some(user));
        } else if self.chance(30) {
            self.steps.push(Step::Sync);
            let token = self.invite_as(on, self.devices[slot].role);
            self.steps.extend([Step::Team(slot, TeamCommand::Rejoin { token }), Step::Sync]);
            self.devices.iter_mut().for_each(|device| device.is_gone &= device.user != user);
        }
    }

    fn set_role(&mut self) {
        let (on, user, admin) = (self.admin(), self.writer(), self.chance(50));
        self.steps.push(Step::Team(on, TeamCommand::SetRole { user, admin }));
        if self.devices[user].role == Role::Guest {
            return;
        }
        let (user, role) =
            (self.devices[user].user, if admin { Role::Admin } else { Role::Member });
        self.devices.iter_mut().filter(|it| it.user == user).for_each(|it| it.role = role);
    }

    /// An invitation is revoked, and someone tries it all the same.
    fn revoke(&mut self) {
        let admin = self.admin();
        let token = self.invite(admin);
        self.steps.extend([Step::Team(admin, TeamCommand::Revoke { token }), Step::Sync]);
        self.join(token, None);
    }

    fn add_device(&mut self) {
        let user = self.writer();
        let guardian = self.chance(20).then(|| self.colleague(user));
        if let Some(guardian) = guardian {
            self.steps
                .extend([Step::Team(user, TeamCommand::SetGuardian { guardian }), Step::Sync]);
        }
        self.recover(user, guardian);
    }

    fn retire_device(&mut self) {
        let device = self.any_device();
        self.retire(device);
    }

    /// Retires `device`: as an admin, or with the phrase on another of its user's devices.
    pub(super) fn retire(&mut self, device: Slot) {
        let (user, phrase) = (self.devices[device].user, self.chance(80));
        let own = self.device_where(|slot, other| slot != device && other.user == user);
        let on = match phrase {
            true => own.or_else(|| self.recover(device, None)),
            false => Some(self.admin()),
        };
        if let Some(on) = on.filter(|on| *on != device) {
            self.steps.push(Step::Team(on, TeamCommand::Retire { device, phrase }));
            self.devices[device].is_gone = true;
        }
    }
}
