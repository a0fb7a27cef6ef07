//! Loading, changing and saving the list of links.

use std::{
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex},
    time::Duration,
};

use packmule_env::{net, time::timeout};

use super::{Links, Table, meter::Meter, saved::Saved};
use crate::{
    Config,
    api::{Error, ErrorKind, Link, LinkSettings, Result},
    config::{self, host_and_port, link::MAX_LINKS},
    state::{
        home::Home,
        tasks::{blocking, lock},
    },
};

/// Counts are saved this long after traffic, or sooner if that takes much of a budget.
const SAVE_DELAY: Duration = Duration::from_secs(10);
const LOOK_UP: Duration = Duration::from_secs(5);

impl Links {
    /// Loads the links, with those of `config` in place of any of the same names. This blocks.
    pub(crate) fn open(home: Arc<Home>, config: &Config) -> Result<Self> {
        let (saved, clock) = Saved::load(home.path())?;
        let (has_file, mut saved) = (saved.is_some(), saved.unwrap_or_default());
        saved.links.retain(|name, link| !link.in_config || config.links.contains_key(name));
        for (name, settings) in &config.links {
            let link = saved.links.entry(name.clone()).or_default();
            link.describe_as(settings.clone(), clock.now());
            link.in_config = true;
        }
        let (is_in_use, changed, writing, has_unsaved, must_save) = Default::default();
        let table = Mutex::new(Table { saved, ..Table::default() });
        let links =
            Self { home, clock, table, is_in_use, changed, writing, has_unsaved, must_save };
        links.announce(&lock(&links.table));
        // From here on, the file shows a crash.
        if has_file || links.is_in_use() {
            links.save_or_warn(false);
        }
        Ok(links)
    }

    pub(crate) fn list(&self) -> Vec<Link> {
        let (table, now) = (lock(&self.table), self.clock.now());
        table.saved.links.iter().map(|(name, link)| link.show(name, now)).collect()
    }

    /// Describes a link, whose peer has the addresses `hosts`. This blocks.
    pub(crate) fn set(
        &self,
        name: &str,
        settings: LinkSettings,
        hosts: Vec<IpAddr>,
    ) -> Result<Link> {
        self.edit(name, |saved, now| {
            if !saved.links.contains_key(name) && saved.links.len() >= MAX_LINKS {
                return Err(Error::invalid(format!("a device can have up to {MAX_LINKS} links")));
            }
            let link = saved.links.entry(name.into()).or_default();
            refuse_if_in_config(name, link)?;
            link.describe_as(settings, now);
            link.add_hosts(hosts);
            Ok(link.show(name, now))
        })
    }

    /// This blocks.
    pub(crate) fn set_paused(&self, name: &str, is_paused: bool) -> Result<Link> {
        self.edit(name, |saved, now| {
            let link = saved.links.get_mut(name).ok_or_else(|| unknown(name))?;
            link.is_paused = is_paused;
            Ok(link.show(name, now))
        })
    }

    /// This blocks.
    pub(crate) fn remove(&self, name: &str) -> Result<Link> {
        self.edit(name, |saved, now| {
            refuse_if_in_config(name, saved.links.get(name).ok_or_else(|| unknown(name))?)?;
            saved.links.remove(name).map(|link| link.show(name, now)).ok_or_else(|| unknown(name))
        })
    }

    /// A change holds at once even if it cannot be saved, so that a full disk never prevents a pause.
    fn edit(
        &self,
        name: &str,
        change: impl FnOnce(&mut Saved, u64) -> Result<Link>,
    ) -> Result<Link> {
        let link = {
            let mut table = lock(&self.table);
            let link = change(&mut table.saved, self.clock.now())?;
            self.announce(&table);
            link
        };
        self.save(false).map(|()| link).map_err(|error| {
            error.during(format_args!("the change to {name} holds only until the agent stops"))
        })
    }

    /// Notes that the name `host` has been found to have these `addresses`.
    pub(crate) fn note_addresses(&self, host: &str, addresses: &[SocketAddr]) {
        self.with(|table, _| {
            for link in table.saved.links.values_mut() {
                let is_named = config::link::peer(&link.settings)
                    .is_some_and(|(name, _)| name.eq_ignore_ascii_case(host));
                if is_named && link.add_hosts(addresses.iter().map(SocketAddr::ip)) {
                    self.changed.send_replace(());
                    self.has_unsaved.notify_one();
                }
            }
        });
    }

    /// Looks up the peers that links name, and then keeps the counts saved.
    pub(crate) async fn run(self: Arc<Self>) {
        let looking_up = async {
            for (host, _) in self.list().iter().filter_map(|it| config::link::peer(&it.settings)) {
                self.note_addresses(&host, &look_up(&host).await);
            }
        };
        let saving = async {
            loop {
                tokio::select! {
                    () = self.has_unsaved.notified() => {
                        _ = timeout(SAVE_DELAY, self.must_save.notified()).await;
                    }
                    () = self.must_save.notified() => {}
                }
                let links = self.clone();
                if let Err(error) = blocking(move || links.save(false)).await {
                    tracing::debug!("cannot save the counts of links: {error}");
                }
            }
        };
        tokio::join!(looking_up, saving);
    }

    /// Saves the counts once the socket is closed. This blocks.
    pub(crate) fn close(&self) {
        if self.is_in_use() {
            self.save_or_warn(true);
        }
    }

    fn save_or_warn(&self, is_final: bool) {
        if let Err(error) = self.save(is_final) {
            tracing::warn!("cannot save the counts of links: {error}");
        }
    }

    fn save(&self, is_final: bool) -> Result<()> {
        let _writing = lock(&self.writing);
        let saved = {
            let mut table = lock(&self.table);
            table.saved.links.values_mut().for_each(|link| link.unsaved = 0);
            table.saved.clone()
        };
        saved.write(self.home.path(), &self.clock, is_final)
    }
}

/// Checks a description that a command gives, and looks up its peer. A link that could never cover
/// any traffic is refused, since the user would rely on its limits.
pub(crate) async fn hosts_to_set(
    config: &Config,
    name: &str,
    settings: &LinkSettings,
) -> Result<Vec<IpAddr>> {
    config::link::check(name, settings)?;
    let Some((host, _)) = config::link::peer(settings) else { return Ok(Vec::new()) };
    let found = look_up(&host).await;
    let mut dialled = config.peers.iter().filter_map(|peer| host_and_port(peer).ok());
    if found.is_empty() && !dialled.any(|(name, _)| name.eq_ignore_ascii_case(&host)) {
        return Err(Error::new(
            ErrorKind::NotFound,
            format!("no address is known for {host}; give the peer's address, as for `run --peer`"),
        ));
    }
    Ok(found.iter().map(SocketAddr::ip).collect())
}

async fn look_up(host: &str) -> Vec<SocketAddr> {
    timeout(LOOK_UP, net::lookup(host, 0)).await.ok().and_then(Result::ok).unwrap_or_default()
}

fn unknown(name: &str) -> Error {
    Error::new(ErrorKind::NotFound, format!("no link is called {name}; `packmule link` lists them"))
}

fn refuse_if_in_config(name: &str, link: &Meter) -> Result<()> {
    match link.in_config {
        true => Err(Error::invalid(format!(
            "the link {name} stands in config.toml; change it there, and restart the agent"
        ))),
        false => Ok(()),
    }
}

/// Reads `bytes` as the file of links, for fuzzing.
pub(crate) fn exercise(bytes: &[u8]) -> bool {
    let Ok(mut saved) = Saved::decode(bytes) else { return false };
    saved.resume(1 << 36, 1000);
    for link in saved.links.values_mut() {
        link.count(1 << 36, 1400, 1400);
        _ = (link.terms(1 << 37), link.show("", 1 << 37));
    }
    true
}
