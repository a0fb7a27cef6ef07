//! Checking the description of a link, whether `config.toml` or a command gives it.

use super::host_and_port;
use crate::api::{Error, LinkSettings, Result};

/// Each datagram is compared with every link.
pub(crate) const MAX_LINKS: usize = 64;
const MAX_NAME: usize = 64;

pub(crate) fn check(name: &str, settings: &LinkSettings) -> Result<()> {
    let is_plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
    if !(1..=MAX_NAME).contains(&name.len()) || !name.chars().all(is_plain) {
        return Err(Error::invalid(format!(
            "the name of a link has up to {MAX_NAME} letters, digits, dots, - and _"
        )));
    }
    let LinkSettings { peer: host, interface, subnet, bucket, .. } = settings;
    let given = [host.is_some(), interface.is_some(), subnet.is_some(), *bucket];
    if given.into_iter().filter(|&is_given| is_given).count() != 1 {
        return Err(Error::invalid(format!(
            "say which traffic the link {name} is: give one of peer, interface, subnet and bucket"
        )));
    }
    let is_odd = |text: &String| !(1..=255).contains(&text.len());
    if interface.iter().chain(host).any(is_odd) {
        return Err(Error::invalid("a peer or an interface has 1 to 255 characters"));
    }
    host.iter().try_for_each(|host| host_and_port(host).map(drop))
}

/// The host of a link that is described by its peer, and the port if one is given.
pub(crate) fn peer(settings: &LinkSettings) -> Option<(String, Option<u16>)> {
    let text = settings.peer.as_ref()?.trim();
    let (host, port) = host_and_port(text).ok()?;
    let has_port = text.trim_matches(['[', ']']) != host;
    Some((host, has_port.then_some(port)))
}
