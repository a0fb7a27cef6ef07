//! One described link: which traffic is its own, and what has crossed it.

use std::net::{IpAddr, SocketAddr};

use packmule_bundle::Priority;
use packmule_env::time::Instant;
use packmule_router::Millis;
use packmule_vault::placement::Cost;
use serde::{Deserialize, Serialize};

use super::{
    Terms,
    spending::{self, Spending},
    terms::CHECK_IN,
};
use crate::{
    api::{Carry, Link, LinkKind, LinkSettings, LinkState, Rate},
    config,
};

/// The addresses that are kept of a peer's name.
pub(super) const MAX_HOSTS: usize = 16;
/// When the reserve is reached, traffic stops for this long, so that the transfers under way are
/// ended before they can use it.
const HOLD: Millis = 500;
/// What a link still sends after it has closed, so that its peers hear why.
const FAREWELL: u64 = 1500;
/// A datagram that closes a connection is no longer than this, with its headers.
const CLOSING: u64 = 200;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Meter {
    pub(super) settings: LinkSettings,
    pub(super) in_config: bool,
    pub(super) is_paused: bool,
    /// The addresses of `settings.peer`, the latest first, and its port if that matters.
    hosts: Vec<IpAddr>,
    port: Option<u16>,
    sent: u64,
    received: u64,
    pub(super) spending: Spending,
    /// What has crossed since the counts were saved.
    #[serde(skip)]
    pub(super) unsaved: u64,
    #[serde(skip)]
    held_until: Millis,
    #[serde(skip)]
    farewell: u64,
    /// When the last byte that its rate has let through will have left.
    #[serde(skip)]
    pub(super) busy_until: Option<Instant>,
}

impl Meter {
    pub(super) fn describe_as(&mut self, settings: LinkSettings, now: Millis) {
        if self.settings.peer != settings.peer {
            let (host, port) = config::link::peer(&settings).unwrap_or_default();
            let ip = host.split('%').next().and_then(|ip| ip.parse::<IpAddr>().ok());
            (self.hosts, self.port) = (Vec::from_iter(ip.map(|ip| ip.to_canonical())), port);
        }
        if self.settings.budget != settings.budget {
            self.spending.end_slot(now);
        }
        (self.settings, self.busy_until, self.farewell) = (settings, None, FAREWELL);
    }

    /// Adds to the addresses of its peer, and says whether any was new.
    pub(super) fn add_hosts(&mut self, hosts: impl IntoIterator<Item = IpAddr>) -> bool {
        let mut is_changed = false;
        for ip in hosts.into_iter().take(MAX_HOSTS).map(|ip| ip.to_canonical()) {
            if !self.hosts.contains(&ip) {
                self.hosts.insert(0, ip);
                is_changed = true;
            }
        }
        self.hosts.truncate(MAX_HOSTS);
        is_changed
    }

    /// Whether it carries the traffic with `address`, to which `interface` leads.
    pub(super) fn covers(&self, address: SocketAddr, interface: Option<&str>) -> bool {
        let is_peer =
            self.hosts.contains(&address.ip()) && self.port.is_none_or(|it| it == address.port());
        is_peer
            || self.settings.subnet.is_some_and(|subnet| subnet.contains(address.ip()))
            || interface.is_some() && self.settings.interface.as_deref() == interface
    }

    /// What it could be used for once `bytes` more had crossed.
    pub(super) fn state_after(&self, now: Millis, bytes: u64) -> LinkState {
        match self.settings.budget {
            _ if self.is_paused => LinkState::Paused,
            Some(budget) => self.spending.state_after(budget, now, bytes),
            None => LinkState::Open,
        }
    }

    pub(super) fn is_open(&self, now: Millis) -> bool {
        matches!(self.state_after(now, 0), LinkState::Open | LinkState::Reserve)
    }

    /// Whether a datagram is let through, in either direction.
    pub(super) fn passes(&self, now: Millis) -> bool {
        self.is_open(now) && now >= self.held_until
    }

    /// Whether a datagram of this many `bytes` may be sent.
    pub(super) fn may_send(&self, now: Millis, bytes: u64) -> bool {
        self.passes(now) || bytes <= CLOSING.min(self.farewell)
    }

    /// Counts traffic, and says whether that changed the link's state.
    pub(super) fn count(&mut self, now: Millis, sent: u64, received: u64) -> bool {
        let (before, bytes) = (self.state_after(now, 0), sent + received);
        self.farewell =
            if self.passes(now) { FAREWELL } else { self.farewell.saturating_sub(sent) };
        self.sent = self.sent.saturating_add(sent);
        self.received = self.received.saturating_add(received);
        self.unsaved += bytes;
        if let Some(budget) = self.settings.budget {
            self.spending.add(budget, now, bytes);
        }
        let after = self.state_after(now, 0);
        if (before, after) == (LinkState::Open, LinkState::Reserve)
            && self.settings.carry != Carry::Urgent
        {
            self.held_until = now + HOLD;
        }
        before != after
    }

    pub(super) fn terms(&self, now: Millis) -> Terms {
        let LinkSettings { kind, rate, budget, carry, .. } = self.settings;
        let (kind, is_rationed) =
            (kind.unwrap_or(LinkKind::Wifi), budget.is_some() || carry != Carry::All);
        let is_low =
            budget.is_some_and(|it| self.spending.state_after(it, now, 0) != LinkState::Open);
        // A link that holds some data back must hang up too, or that data would wait for it, and
        // never go to a carrier.
        let is_metered = is_rationed || kind.is_metered();
        Terms {
            cost: Some(Cost::new(kind, is_rationed)),
            rate: rate.map(Rate::bits),
            least: if is_low { Priority::Urgent } else { carry.least() },
            in_flight: budget.map(spending::in_flight),
            check_in_s: is_metered.then(|| budget.map_or(CHECK_IN.0, spending::check_in_s)),
        }
    }

    pub(super) fn show(&self, name: &str, now: Millis) -> Link {
        Link {
            name: name.into(),
            settings: self.settings.clone(),
            in_config: self.in_config,
            paused: self.is_paused,
            state: self.state_after(now, 0),
            sent: self.sent,
            received: self.received,
            budget_left: self.settings.budget.map(|budget| self.spending.left(budget, now)),
        }
    }
}
