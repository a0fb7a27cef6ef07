//! This agent's mDNS announcement. It reveals nothing to a listener without the team's id.

use std::net::{SocketAddr, SocketAddrV6};

use mdns_sd::{ResolvedService, ScopedIp, ServiceInfo};
use packmule_bundle::{Hash, TeamId};

pub(crate) const SERVICE: &str = "_packmule._udp.local.";
const VERSION: &str = "1";
/// Seconds for which others remember a beacon: long enough that they never have to ask again.
const TTL: u32 = 60;
/// Addresses of one beacon that are tried.
const MAX_ADDRESSES: usize = 8;

/// The random name that an agent draws when it starts.
pub(crate) type Run = [u8; 8];

/// A beacon that may be of this team.
pub(crate) struct Beacon {
    pub(crate) run: Run,
    /// IPv4 first, in a steady order.
    pub(crate) addresses: Vec<SocketAddr>,
    /// The numbers of the interfaces that it was heard on.
    pub(crate) interfaces: Vec<u32>,
}

/// This agent's beacon, without its addresses. Each has a new `serial`, since those who hear it
/// are told only of records that they do not have.
pub(crate) fn compose(
    run: Run,
    team: Option<TeamId>,
    port: u16,
    serial: u16,
) -> mdns_sd::Result<ServiceInfo> {
    let name = format!("{:016x}", u64::from_be_bytes(run));
    let (tag, serial) = (team.map(|team| tag(team, run)).unwrap_or_default(), serial.to_string());
    let text = [("v", VERSION), ("t", &tag), ("n", &serial)];
    let mut info =
        ServiceInfo::new(SERVICE, &name, &format!("{name}.local."), (), port, &text[..])?;
    // The name is random, and asking whether it is taken would cost most of a second.
    info.set_requires_probe(false);
    info.set_host_ttl(TTL)?;
    info.set_other_ttl(TTL)?;
    Ok(info.enable_addr_auto())
}

impl Beacon {
    /// A recovered device does not know its `team` yet, and so tries every agent.
    pub(crate) fn read(service: &ResolvedService, team: Option<TeamId>) -> Option<Self> {
        let name = service.fullname.split('.').next()?;
        let run = u64::from_str_radix(name, 16).ok()?.to_be_bytes();
        let shown = service.get_property_val_str("t").unwrap_or_default();
        if team.is_some_and(|team| !shown.is_empty() && shown != tag(team, run)) {
            return None;
        }
        let (mut addresses, mut interfaces) = (Vec::new(), Vec::new());
        for ip in &service.addresses {
            match ip {
                ScopedIp::V4(ip) => {
                    addresses.push(SocketAddr::from((*ip.addr(), service.port)));
                    interfaces.extend(ip.interface_ids().iter().map(|interface| interface.index));
                }
                ScopedIp::V6(ip) => {
                    let interface = ip.scope_id().index;
                    let scope = if ip.addr().is_unicast_link_local() { interface } else { 0 };
                    addresses.push(SocketAddrV6::new(*ip.addr(), service.port, 0, scope).into());
                    interfaces.push(interface);
                }
                _ => {}
            }
        }
        addresses.retain(|address| !address.ip().is_multicast() && !address.ip().is_unspecified());
        addresses.sort_unstable();
        addresses.dedup();
        addresses.truncate(MAX_ADDRESSES);
        interfaces.sort_unstable();
        interfaces.dedup();
        Some(Self { run, addresses, interfaces })
    }
}

/// Differs for each run, so a stranger cannot even tell which agents belong together.
fn tag(team: TeamId, run: Run) -> String {
    Hash::derive("packmule beacon", &[team.as_bytes(), &run]).short()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_its_own_team_knows_a_beacon() {
        let [ours, theirs] = [1, 2].map(|n| Some(TeamId::from_bytes([n; 16])));
        let heard = |run, team| compose([run; 8], team, 7337, 0).unwrap().as_resolved_service();
        let read = |service, team| Beacon::read(&service, team).map(|beacon| beacon.run);
        assert_eq!(read(heard(7, ours), ours), Some([7; 8]));
        assert_eq!(read(heard(7, ours), theirs), None);
        assert_eq!([read(heard(7, ours), None), read(heard(7, None), ours)], [Some([7; 8]); 2]);
        assert_ne!(heard(7, ours).get_property("t"), heard(8, ours).get_property("t"));
    }
}
