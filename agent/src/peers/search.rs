//! Finding out cheaply when a peer has come into reach, and then connecting to it.

use std::{net::SocketAddr, time::Duration};

use futures_util::{FutureExt, future::select_all};
use packmule_bundle::PublicKey;
use packmule_directory::Level;
use packmule_env::time::{Instant, sleep, sleep_until, timeout};
use quinn::{Connecting, Connection, ConnectionError};

use super::Peers;
use crate::{
    state::links::Way,
    transport::{
        Endpoint, PathEstimate,
        probe::{Echo, Prober, probe_len},
        tls,
    },
};

/// What probes to a silent peer may take in an hour. Blind dials take up to 55 kB more.
const PROBE_BYTES: u32 = 130_000;
/// After a peer was last heard over a link that is not thin, it is probed this often for this long.
/// A link that comes and goes is then used for most of the time that it is up.
const EAGER: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(60));
const A_FEW_PROBES: Duration = Duration::from_secs(4);
/// What a probe takes over IPv4.
const SHORTEST_PROBE: u32 = 47;
/// How long a blind dial waits for an answer.
const BLIND_TIMEOUT: Duration = Duration::from_secs(3);

/// A pause that grows by half each time that it is taken.
#[derive(Clone, Copy)]
struct Timer {
    due: Instant,
    pause: Duration,
    longest: Duration,
}

impl Timer {
    fn new(first_ms: u64, pause: Duration, longest_s: u64) -> Self {
        let due = Instant::now() + Duration::from_millis(first_ms);
        Self { due, pause, longest: pause.max(Duration::from_secs(longest_s)) }
    }

    fn restart(&mut self, times: u32) {
        self.due = Instant::now() + self.pause * times;
        self.pause = (self.pause + self.pause / 2).min(self.longest);
    }
}

/// How an address came to be known, which decides how much is spent on it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Named,
    Gossip,
    Beacon,
}

/// When to probe a silent peer, and when to dial it blind, with no echo. A blind dial finds the
/// first release, which answers no probes.
pub(crate) struct Schedule {
    /// Its pauses are for one byte.
    probes: Timer,
    blind: Option<Timer>,
    /// Until when the peer is sought eagerly, and the path is taken to be as it was.
    eager: Option<(Instant, PathEstimate)>,
    /// Whether that path has failed since, so that only an echo will do.
    pub(crate) must_measure: bool,
    began: Instant,
    probes_sent: usize,
    blind_dials: usize,
}

impl Schedule {
    /// For a peer that has just been lost or heard of. `last` is the path at its last echo.
    /// Over a metered link, the pause between probes grows to `metered`.
    pub(crate) async fn new(
        peers: &Peers,
        source: Source,
        last: Option<PathEstimate>,
        metered: Option<Duration>,
    ) -> Self {
        let all_answer = peers.local.replica.read(|view| {
            let is_upgraded = view.level() > Level::FIRST && view.behind_level()?.is_empty();
            Ok(is_upgraded && view.roster().joined())
        });
        let seconds = Duration::from_secs;
        let (bytes, blind) = match (source, all_answer.await == Ok(true)) {
            (Source::Named, false) if metered.is_some() => {
                (PROBE_BYTES, Some(Timer::new(2000, seconds(2400), 3600)))
            }
            _ if metered.is_some() => (PROBE_BYTES, None),
            (Source::Named, true) => (PROBE_BYTES, Some(Timer::new(60_000, seconds(600), 600))),
            (Source::Named, false) => (PROBE_BYTES / 2, Some(Timer::new(2000, seconds(3), 90))),
            (Source::Gossip, false) => (PROBE_BYTES, Some(Timer::new(2000, seconds(4), 900))),
            (Source::Beacon, false) => (PROBE_BYTES, Some(Timer::new(300, seconds(60), 60))),
            (_, true) => (PROBE_BYTES, None),
        };
        let mut probes = Timer::new(0, seconds(3600) / bytes, 0);
        // A device may name 16 addresses, most of which lead nowhere from here.
        if source == Source::Gossip {
            probes.longest *= 16;
        }
        probes.longest = metered.map_or(probes.longest, |pause| pause / SHORTEST_PROBE);
        let last =
            last.filter(|path| source == Source::Named && metered.is_none() && !path.is_thin());
        let eager = last.map(|path| (Instant::now() + EAGER.1, path));
        Self {
            probes,
            blind,
            eager,
            must_measure: false,
            began: Instant::now(),
            probes_sent: 0,
            blind_dials: 0,
        }
    }

    /// Whether the peer took longer to answer than `path` and a few losses explain.
    pub(crate) fn was_silent(&self, path: PathEstimate) -> bool {
        self.began.elapsed() > path.exchange() + A_FEW_PROBES
    }
}

/// A peer that has answered.
pub(crate) enum Found {
    Echo(Prober, Echo),
    Blind(Connecting),
}

/// Tries each of a peer's `addresses` in turn, until it answers. There must be at least one.
pub(crate) async fn search(
    endpoint: &Endpoint,
    addresses: &[SocketAddr],
    schedule: &mut Schedule,
) -> Found {
    let mut probers: Vec<_> = addresses.iter().map(|&at| endpoint.prober(at)).collect();
    let Schedule { probes, blind, eager, must_measure, probes_sent, blind_dials, .. } = schedule;
    let probing = async {
        loop {
            let eager = eager.filter(|(until, _)| Instant::now() < *until);
            let known = eager.filter(|_| !*must_measure).map(|(_, path)| path);
            let echoes = select_all(probers.iter_mut().map(|prober| prober.echo(known).boxed()));
            let heard = tokio::select! {
                biased;
                (echo, index, _) = echoes => Some((echo, index)),
                () = sleep_until(probes.due) => None,
            };
            if let Some((mut echo, index)) = heard {
                let limit = endpoint.links.terms(Way::Peer(probers[index].address())).rate;
                echo.estimate = echo.estimate.limited_to(limit);
                return Found::Echo(probers.swap_remove(index), echo);
            }
            let prober = &probers[*probes_sent % probers.len()];
            if !endpoint.is_answering(prober.address()) {
                *probes_sent += 1;
                prober.send().await;
            }
            probes.restart(probe_len(prober.address()));
            if eager.is_some() {
                probes.due = Instant::now() + EAGER.0;
            }
        }
    };
    let dialling_blind = async {
        let Some(blind) = blind else { return std::future::pending().await };
        // With this round trip, QUIC does not repeat its first packet within the timeout.
        let path = PathEstimate::new(BLIND_TIMEOUT * 2 / 5, Duration::ZERO);
        loop {
            sleep_until(blind.due).await;
            blind.restart(1);
            let address = addresses[*blind_dials % addresses.len()];
            *blind_dials += 1;
            if !endpoint.is_answering(address)
                && let Ok(connecting) = dial(endpoint, address, path, BLIND_TIMEOUT).await
            {
                return Found::Blind(connecting);
            }
        }
    };
    tokio::select! {
        found = probing => found,
        found = dialling_blind => found,
    }
}

async fn dial(
    endpoint: &Endpoint,
    address: SocketAddr,
    path: PathEstimate,
    patience: Duration,
) -> Result<Connecting, Failure> {
    let mut connecting = endpoint.connect(address, path).map_err(|_| Failure::Unanswered)?;
    match timeout(patience, connecting.handshake_data()).await {
        Ok(Ok(_)) => Ok(connecting),
        Ok(Err(ConnectionError::ConnectionClosed(_))) => Err(Failure::Refused),
        _ => Err(Failure::Unanswered),
    }
}

/// Why a peer that was found gave no connection.
pub(crate) enum Failure {
    /// It has dialled this device instead.
    Dialled,
    /// QUIC's first packet got no answer.
    Unanswered,
    /// That packet was turned down, as by an agent that is stopping.
    Refused,
    Cut,
}

impl Found {
    pub(crate) fn address(&self) -> SocketAddr {
        match self {
            Self::Echo(prober, _) => prober.address(),
            Self::Blind(connecting) => connecting.remote_address(),
        }
    }

    pub(crate) fn estimate(&self) -> PathEstimate {
        match self {
            Self::Echo(_, echo) => echo.estimate,
            Self::Blind(_) => PathEstimate::default(),
        }
    }

    /// A connection to the peer, and the key that it proved.
    pub(crate) async fn connect(self, peers: &Peers) -> Result<(Connection, PublicKey), Failure> {
        let (endpoint, path, began) = (&peers.contacts.endpoint, self.estimate(), Instant::now());
        let connecting = match self {
            Self::Blind(connecting) => connecting,
            Self::Echo(prober, echo) => {
                // Two handshakes at once would take twice as long on a thin link.
                let address = prober.address();
                if echo.will_dial {
                    sleep(2 * path.exchange()).await;
                }
                _ = timeout(path.handshake_timeout(), endpoint.answered(address)).await;
                let contact =
                    peers.contacts.device_at(address).and_then(|it| peers.contacts.get(it));
                if contact.is_some_and(|contact| contact.is_younger_than(began.elapsed())) {
                    return Err(Failure::Dialled);
                }
                dial(endpoint, address, path, path.answer_timeout()).await?
            }
        };
        let connection = timeout(path.handshake_timeout(), connecting).await;
        let connection = connection.ok().and_then(Result::ok).ok_or(Failure::Cut)?;
        let key = tls::peer_key(&connection).ok_or(Failure::Cut)?;
        Ok((connection, key))
    }
}
