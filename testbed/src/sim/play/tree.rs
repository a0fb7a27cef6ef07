//! Commands that name a path. The model is shown a listing before each, and one after.

use std::{path::Path, time::Duration};

use packmule_agent::api::{
    Attributes, Error, ErrorKind, Get, Kind, NewWatch, Put, Remove, Share, State, Taken,
};
use tokio::time::timeout;

use super::{Answer, Player, device::Watch, is_refused, look::resolve, unanswered};
use crate::sim::{
    model::{Action, Audience, Command, Screen, is_within},
    plan::{Acl, Content, Slot, TreeCommand},
};

/// The `--wait` of a command that needs other devices.
const WAIT: Duration = Duration::from_secs(2);
/// Where `put` reads a folder from, and where `get` writes.
const LOCAL: &str = "/local";

/// An ACL as it is given to the agent, as it is told, and the users that it names.
struct Typed {
    argument: String,
    told: String,
    named: Audience,
}

/// A command that has been run.
struct Ran {
    arguments: String,
    answer: Answer<()>,
    action: Action,
    named_readers: Option<Audience>,
}

impl Player {
    pub(super) async fn tree_command(&mut self, on: Slot, command: &mut TreeCommand) -> Option<()> {
        self.start_unlocked(on).await?;
        let machine = self.devices[&on].machine.clone();
        // News that came between a listing and the command would look like the command's doing.
        machine.hold_datagrams(true);
        let done = self.look_and_run(on, command).await;
        machine.hold_datagrams(false);
        let (path, screen) = done?;
        match command {
            TreeCommand::Put { wait: true, .. } => self.stat(on, &path, &screen, WAIT).await,
            TreeCommand::Stat { .. } => self.stat(on, &path, &screen, Duration::ZERO).await,
            TreeCommand::Get { .. } => self.get(on, &path, &screen).await,
            TreeCommand::Job { survive, cancel, .. } => {
                self.run_job(on, &path, &screen, *survive, *cancel).await
            }
            TreeCommand::Pin { .. } => {
                let pin =
                    async |client: &_| cut_short(super::Client::pin(client, &*path, WAIT)).await;
                let answer = self.call(on, pin).await;
                self.tell_command(on, &format!("pin {path}"), &answer);
            }
            TreeCommand::Unpin { .. } => {
                let answer = self.call(on, async |client| client.unpin(&*path).await).await;
                self.tell_command(on, &format!("unpin {path}"), &answer);
            }
            _ => {}
        }
        Some(())
    }

    /// Runs `command` if it changes the tree. Gives its path and the latest listing.
    async fn look_and_run(
        &mut self,
        on: Slot,
        command: &mut TreeCommand,
    ) -> Option<(String, Screen)> {
        let (before, device) = (self.look(on).await?, self.devices[&on].original);
        self.model.see(device, &before);
        let recent = &self.recent_paths;
        let paths = command.places().into_iter().map(|place| resolve(place, &before, recent));
        let paths: Vec<_> = paths.collect::<Option<_>>()?;
        let Some(ran) = self.run(on, command, &paths, &before).await else {
            return Some((paths[0].clone(), before));
        };
        let Ran { arguments, answer, action, named_readers } = ran;
        self.tell_command(on, &arguments, &answer);
        if is_refused(&answer) {
            return None;
        }
        self.recent_paths.push(paths[0].clone());
        if let Action::Mv { to } = &action {
            self.recent_paths.push(to.clone());
        }
        let is_acknowledged = answer.is_ok();
        let after = if is_acknowledged { self.look(on).await } else { None };
        let (path, before) = (&paths[0], &before);
        let after = after.as_ref();
        let command =
            Command { device, path, action, named_readers, is_acknowledged, before, after };
        self.model.record(&command);
        Some((path.clone(), after?.clone()))
    }

    async fn run(
        &mut self,
        on: Slot,
        command: &TreeCommand,
        paths: &[String],
        before: &Screen,
    ) -> Option<Ran> {
        let path = &*paths[0];
        let acl = match command {
            TreeCommand::Put { acl, .. }
            | TreeCommand::Mkdir { acl, .. }
            | TreeCommand::Watch { acl, .. } => acl.as_ref(),
            TreeCommand::Setfacl { acl, .. } => Some(acl),
            _ => None,
        };
        let acl = match acl {
            Some(acl) => Some(self.typed(acl)?),
            None => None,
        };
        let flag = acl.as_ref().map(|acl| format!(" --acl {}", acl.told)).unwrap_or_default();
        let (mut named_readers, argument) =
            (acl.as_ref().map(|acl| acl.named), acl.as_ref().map(|acl| &*acl.argument));
        let (arguments, answer, action) = match command {
            TreeCommand::Put { content, code, .. } => {
                let mut put = Put::from(path);
                (put.acl, put.storage.code) = (argument.map(Into::into), code.clone());
                put.storage.priority = Some(content.priority());
                let code = code.as_ref().map(|code| format!(" --code {code}")).unwrap_or_default();
                let answer = self.put(on, put, *content).await;
                let action = Action::Put(vec![(path.into(), *content)]);
                (
                    format!(
                        "put - {path}{flag}{code} --priority {:?} < {}-bytes",
                        content.priority(),
                        content.0
                    ),
                    answer,
                    action,
                )
            }
            TreeCommand::PutFolder { files, .. } => {
                let told: Vec<_> =
                    files.iter().map(|(name, it)| format!("{name}={}-bytes", it.0)).collect();
                let paths =
                    files.iter().map(|(name, content)| (format!("{path}/{name}"), *content));
                let answer = self.put_folder(on, path, files).await;
                (format!("put {{{}}} {path}", told.join(",")), answer, Action::Put(paths.collect()))
            }
            &TreeCommand::Save { content, by, .. } => {
                before.live_row(path).filter(|row| !row.is_conflict)?.content?;
                let told = format!("mount MNT; an editor saves {} bytes at MNT{path}", content.0);
                let answer = self.save(on, path, content, by).await;
                (format!("{told} ({by:?})"), answer, Action::Save(content))
            }
            TreeCommand::Mkdir { .. } => {
                let answer = self.call(on, async |client| client.mkdir(path, argument).await).await;
                (format!("mkdir {path}{flag}"), answer.map(drop), Action::Mkdir)
            }
            TreeCommand::Mv { force, .. } => {
                let (taken, flag) =
                    if *force { (Taken::Replace, " --force") } else { (Taken::Refuse, "") };
                let to = match before.live_row(&paths[1]).is_some_and(|row| row.content.is_none()) {
                    true => format!("{}/{}", paths[1], path.rsplit('/').next()?),
                    false => paths[1].clone(),
                };
                let answer = self.call(on, async |client| client.mv(path, &*to, taken).await).await;
                (format!("mv {path} {}{flag}", paths[1]), answer.map(drop), Action::Mv { to })
            }
            &TreeCommand::Rm { recursive, purge, .. } => {
                let mut remove = Remove::from(path);
                (remove.recursive, remove.purge) = (recursive, purge);
                let flags = [(recursive, " -r"), (purge, " --purge")];
                let flags: String =
                    flags.iter().filter(|(is_on, _)| *is_on).map(|it| it.1).collect();
                let answer = self.call(on, async |client| client.rm(remove).await).await;
                (format!("rm{flags} {path}"), answer.map(drop), Action::Rm { recursive, purge })
            }
            TreeCommand::Undelete { .. } => {
                let answer = self.call(on, async |client| client.undelete(path).await).await;
                (format!("undelete {path}"), answer.map(drop), Action::Undelete)
            }
            TreeCommand::Chmod { mode, .. } => {
                before.live_row(path)?.content?;
                let mode = (*mode, Attributes::new(Some(*mode), None));
                let answer =
                    self.call(on, async |client| client.set_attributes(path, mode.1).await);
                (
                    format!("mount MNT; chmod {:o} MNT{path}", mode.0),
                    answer.await.map(drop),
                    Action::Chmod,
                )
            }
            TreeCommand::Retention { keep, .. } => {
                let answer = self.call(on, async |client| client.retention(path, Some(keep)).await);
                let is_short = keep == "0" || keep.ends_with('s');
                (
                    format!("retention {path} {keep}"),
                    answer.await.map(drop),
                    Action::Retention { is_short },
                )
            }
            TreeCommand::Setfacl { .. } => {
                let (argument, told) = (argument?, &acl.as_ref()?.told);
                let answer =
                    self.call(on, async |client| client.setfacl(path, argument).await).await;
                (format!("setfacl {path} {told}"), answer.map(drop), Action::Setfacl)
            }
            TreeCommand::Share { to, write, .. } => {
                let to = self.devices.get(to)?.user;
                let mut share = Share::new(path, [self.users[&to].guid.to_string()]);
                (share.write, named_readers) = (*write, Some(Audience::only(to)));
                let answer = self.call(on, async |client| client.share(&share).await).await;
                let (name, flag) = (self.model.user_name(to), if *write { " --write" } else { "" });
                (format!("share {path} --to {name}{flag}"), answer.map(drop), Action::Share)
            }
            TreeCommand::Watch { first, .. } => {
                let owner = Audience::only(self.devices[&on].user);
                let is_own = argument.is_some_and(|acl| acl != "INHERIT");
                let readers = named_readers.filter(|_| is_own).map(|named| named.with(owner));
                let watch = Watch::new(self.outcome.story.len(), path, readers);
                let mut request = NewWatch::from(&*watch.folder);
                (request.path, request.acl) = (Some(path.into()), argument.map(Into::into));
                let arguments = format!("watch add {} {path}{flag}", watch.folder.display());
                self.devices.get_mut(&on)?.watch = Some(watch);
                self.save_watched(on, &first.0, first.1);
                let answer = self.call(on, async |client| client.watch(request).await).await;
                (arguments, answer.map(drop), Action::Watch)
            }
            TreeCommand::TwoWay { .. } => {
                let (arguments, answer) = self.start_two_way(on, path).await;
                (arguments, answer, Action::TwoWay)
            }
            _ => return None,
        };
        if answer == Err(unanswered()) && !matches!(action, Action::Put(_) | Action::Save(_)) {
            self.model.report(
                "K6",
                "command-hangs",
                format!("d{on} does not answer `{arguments}`"),
            );
        }
        Some(Ran { arguments, answer, action, named_readers })
    }

    fn typed(&self, acl: &Acl) -> Option<Typed> {
        let right = |write| if write { "rw" } else { "r" };
        let plain = |text: String, named| Typed { argument: text.clone(), told: text, named };
        Some(match *acl {
            Acl::Owner => plain("OWNER".into(), Audience::default()),
            Acl::Inherit => plain("INHERIT".into(), Audience::default()),
            Acl::World { write } => plain(format!("WORLD:{}", right(write)), self.members),
            Acl::User { user, write } => {
                let user = self.devices.get(&user)?.user;
                Typed {
                    argument: format!("{}:{}", self.users[&user].guid, right(write)),
                    told: format!("{}:{}", self.model.user_name(user), right(write)),
                    named: Audience::only(user),
                }
            }
        })
    }

    /// A put may need peers for room, so news goes on coming meanwhile.
    async fn put(&self, on: Slot, put: Put, content: Content) -> Answer<()> {
        let machine = &self.devices[&on].machine;
        machine.hold_datagrams(put.acl.is_some());
        let stored = self.call(on, async |client| {
            cut_short(async {
                let mut file = client.create(put, Attributes::default()).await?;
                file.write(content.bytes().into()).await?;
                let mut properties = packmule_agent::api::Properties::default();
                properties.set("size", content.0.to_string());
                file.describe(properties).await;
                file.finish().await
            })
            .await
        });
        let stored = stored.await;
        machine.hold_datagrams(true);
        stored?.failed.first.first().map_or(Ok(()), |problem| Err(problem.error.clone()))
    }

    async fn put_folder(&self, on: Slot, path: &str, files: &[(String, Content)]) -> Answer<()> {
        let (disk, local) = (self.devices[&on].machine.disk(), Path::new(LOCAL));
        _ = disk.remove(local);
        files
            .iter()
            .try_for_each(|(name, content)| disk.write(&local.join(name), &content.bytes()))?;
        let stored = self.call(on, async |client| cut_short(client.put(local, path)).await).await?;
        // The other files were stored, so this is no refusal.
        let partly = |problem: &packmule_agent::api::Problem| {
            Error::new(ErrorKind::Failed, &*problem.error.message)
        };
        stored.failed.first.first().map_or(Ok(()), |problem| Err(partly(problem)))
    }

    async fn stat(&mut self, on: Slot, path: &str, before: &Screen, wait: Duration) {
        let answer = self.call(on, async |client| client.wait_until_safe(path, wait).await).await;
        let state = answer.as_ref().map(|stat| format!("    -> {:?}", stat.state).to_lowercase());
        self.tell_command(on, &format!("stat {path}{}", state.unwrap_or_default()), &answer);
        let Some(stat) = answer.ok().filter(|stat| stat.state == State::Safe) else { return };
        // Sizes are unique, so the sum tells whether the listing is still what was judged.
        let listed: Vec<_> = before.files(path).map(|(_, content)| content).collect();
        if listed.iter().map(|content| content.0).sum::<u64>() == stat.entry.size {
            listed.into_iter().for_each(|content| self.model.record_safe(content));
        } else if stat.entry.kind == Kind::File {
            self.model.record_safe(Content(stat.entry.size));
        }
    }

    /// K5: a `get` that exits 0 has brought every file that was listed before it and after it.
    async fn get(&mut self, on: Slot, path: &str, before: &Screen) {
        let disk = self.devices[&on].machine.disk().clone();
        _ = disk.remove(LOCAL.as_ref());
        let mut get = Get::from(path);
        get.wait_s = Some(WAIT.into());
        let answer = self.call(on, async |client| cut_short(client.get(get, LOCAL)).await).await;
        let answer = answer.and_then(|restored| match restored.failed.first.first() {
            Some(problem) => Err(problem.error.clone()),
            None if restored.missing.files > 0 => Err(Error::from(&restored.missing)),
            None => Ok(()),
        });
        self.tell_command(on, &format!("get {path} {LOCAL}"), &answer);
        let Some(after) = (if answer.is_ok() { self.look(on).await } else { None }) else { return };
        for (row, content) in
            before.files(path).filter(|(row, _)| !is_within(&row.path, "/shelved"))
        {
            let local = format!("{LOCAL}{}", &row.path[path.trim_end_matches('/').len()..]);
            let is_steady = after
                .live_row(&row.path)
                .is_some_and(|now| now.versions == row.versions && now.content == row.content);
            if is_steady && !disk.read(local.as_ref()).is_ok_and(|bytes| bytes == content.bytes()) {
                let text =
                    format!("`get {path}` on d{on} exited 0 without the bytes of {}", row.path);
                self.model.report("K5", "get-omits-file", text);
            }
        }
    }
}

/// Gives up as a user would, when a slow link or a lack of room makes a command take long.
pub(super) async fn cut_short<T>(command: impl Future<Output = Answer<T>>) -> Answer<T> {
    timeout(3 * WAIT, command).await.unwrap_or_else(|_| Err(unanswered()))
}
