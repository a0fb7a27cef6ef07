//! Deciding whether the device at the other end of a connection is in the team.
//!
//! A stranger learns nothing but this device's public key: passes, which hold names, are shown
//! only to one that knows the team's id or has shown a good pass itself, or whose key the log names.

use std::time::Duration;

use packmule_bundle::{Format, Hash, PublicKey, TeamId, UserId};
use packmule_directory::{EntryId, Pass, Verdict, wall_clock};
use packmule_env::time::timeout;
use packmule_router::Peer;
use quinn::{Connection, ConnectionError, Side};
use serde::{Deserialize, Serialize};

use super::{Contacts, Note, Sign, Stream, clones, wire::cut};
use crate::{
    api::{Error, ErrorKind, Obstacle, Result},
    state::Local,
};

/// The oldest and the newest version of the contact protocol that this release speaks.
const PROTOCOLS: (u16, u16) = (1, 2);
/// The close code that comes with a reason for the operator.
const REFUSED: u32 = 1;
/// The whole reason that the first release gives to a device that is out.
const REMOVED: &str = "it was removed from the team";
const OTHER_TEAM: &str = "it is in another team";
const OTHER_VERSION: &str = "it speaks contact protocols";
/// Comes between a reason and the id of the entry that took the device out.
const REMOVAL: &str = "; entry ";
/// How long a device that is out gets to check the pass of the one that tells it so.
const LAST_WORD: Duration = Duration::from_secs(10);

/// Its layout never changes, so that any two releases can find a version to agree on.
#[derive(Serialize, Deserialize)]
pub(crate) struct Greeting {
    protocols: (u16, u16),
    /// Shows that it knows the team's id. A recovered device does not yet.
    team: Option<Hash>,
    /// Differs each time its agent starts.
    run: [u8; 8],
}

impl Format for Greeting {
    const NAME: &'static str = "greeting";
    const LIMIT: usize = 128;
}

#[derive(Serialize, Deserialize)]
struct Welcome;

impl Format for Welcome {
    const NAME: &'static str = "welcome";
    const LIMIT: usize = 1;
}

/// A connection whose ends have accepted each other.
pub(crate) struct Accepted {
    pub(crate) peer: Peer,
    pub(crate) run: [u8; 8],
    pub(crate) protocol: u16,
    /// The same at both ends, and different for each connection.
    pub(crate) session: [u8; 32],
    pub(crate) notes: Stream,
}

/// What a handshake found out about the other end, even if it failed.
#[derive(Default)]
struct Learnt {
    is_in_team: bool,
    /// The entry that took it out of the team.
    removal: Option<EntryId>,
}

/// Runs the handshake. An error of kind `Denied` says why one end turned the other away.
pub(crate) async fn shake(
    local: &Local,
    contacts: &Contacts,
    connection: &Connection,
    key: PublicKey,
) -> Result<Accepted> {
    let mut learnt = Learnt::default();
    let error = match exchange(local, contacts, connection, key, &mut learnt).await {
        Ok(accepted) => {
            if local.replica.roster().dismissed_by() == Some(key.device_id()) {
                local.replica.edit(|editor| Ok(editor.clear_dismissal()?)).await?;
            }
            return Ok(accepted);
        }
        Err(error) => error,
    };
    let address = connection.remote_address();
    let message = match connection.close_reason() {
        Some(ConnectionError::ApplicationClosed(close)) if close.error_code == REFUSED.into() => {
            let reason = String::from_utf8_lossy(&close.reason);
            let (reason, entry) = match reason.split_once(REMOVAL) {
                Some((reason, entry)) => (reason, entry.parse().ok()),
                None => (&reason[..], None),
            };
            if learnt.is_in_team && (entry.is_some() || reason == REMOVED) {
                let by = key.device_id();
                local.replica.edit(move |editor| Ok(editor.note_dismissal(by, entry)?)).await?;
            } else if reason == clones::REASON
                && local.replica.roster().active(key.device_id()).is_some()
            {
                contacts.clones.note(local.device, Sign::Returned);
            }
            let reason: String = reason.chars().filter(|c| !c.is_control()).take(200).collect();
            format!("{address} turned this device away: {reason}")
        }
        _ if error.kind == ErrorKind::Denied => {
            let removal = learnt.removal.map(|entry| format!("{REMOVAL}{entry}"));
            let reason = format!("{error}{}", removal.unwrap_or_default());
            connection.close(REFUSED.into(), reason.as_bytes());
            format!("the device at {address} was turned away: {error}")
        }
        _ => return Err(error),
    };
    Err(Error::new(ErrorKind::Denied, message))
}

async fn exchange(
    local: &Local,
    contacts: &Contacts,
    connection: &Connection,
    key: PublicKey,
    learnt: &mut Learnt,
) -> Result<Accepted> {
    let side = connection.side();
    let stream = match side {
        Side::Client => connection.open_bi().await,
        Side::Server => connection.accept_bi().await,
    };
    let mut notes = Stream::from(stream.map_err(cut)?);
    let mut session = [0; 32];
    connection
        .export_keying_material(&mut session, b"packmule session", &[])
        .map_err(|_| cut("TLS gave no session key"))?;

    let team = local.replica.roster().team();
    let proof = |side| team.map(|team| team_proof(team, &session, side));
    let own = Greeting { protocols: PROTOCOLS, team: proof(side), run: contacts.run };
    let pass = |guest| local.replica.read(move |view| Ok(view.pass(guest)));
    // A dialler that knows the other's key says all of its part at once, which saves a round trip.
    // With a contact up, the other may be a copy that has to wait, and only its greeting tells.
    let known = local.replica.roster().active(key.device_id()).map(|device| device.user);
    let is_early = side.is_client() && known.is_some() && contacts.get(key.device_id()).is_none();
    notes.out.send(&own).await?;
    if is_early {
        learnt.is_in_team = true;
        notes.out.send(&pass(known).await?).await?;
        notes.out.send(&Welcome).await?;
        notes.out.send(&Note::Heads(local.replica.heads())).await?;
    }
    let greeting: Greeting = notes.back.receive().await?;
    let protocol = agree(PROTOCOLS, greeting.protocols)?;
    match (proof(!side), greeting.team) {
        (Some(expected), Some(shown)) if expected != shown => {
            return Err(refusal(OTHER_TEAM));
        }
        (None, None) => return Err(refusal("neither device has met its team yet")),
        _ => {}
    }

    if greeting.team.is_some() && !is_early {
        notes.out.send(&pass(None).await?).await?;
    }
    let shown: Pass = notes.back.receive().await?;
    let claimed = shown.user(key);
    let user = match judge(local, shown, key).await {
        Ok(user) => user,
        Err(refusal) => {
            learnt.removal =
                claimed.and_then(|user| local.replica.roster().removal_of(key.device_id(), user));
            // Closing drops what is unread, and it believes only a device whose pass it has seen.
            if greeting.team.is_some() && (learnt.removal.is_some() || refusal.message == REMOVED) {
                _ = timeout(LAST_WORD, notes.back.receive::<Welcome>()).await;
            }
            return Err(refusal);
        }
    };
    learnt.is_in_team = true;
    if greeting.team.is_none() && !is_early {
        notes.out.send(&pass(Some(user)).await?).await?;
    }
    if contacts.must_wait(key.device_id(), greeting.run) {
        return Err(refusal(clones::REASON));
    }
    if !is_early {
        notes.out.send(&Welcome).await?;
    }
    notes.back.receive::<Welcome>().await?;
    Ok(Accepted {
        peer: Peer::new(key.device_id(), user),
        run: greeting.run,
        protocol,
        session,
        notes,
    })
}

/// What the message of a refusal comes to, whichever end and release made it.
pub(crate) fn obstacle(refusal: &str) -> Obstacle {
    match refusal {
        _ if refusal.ends_with(OTHER_TEAM) => Obstacle::OtherTeam,
        _ if refusal.contains(OTHER_VERSION) => Obstacle::OtherVersion,
        _ => Obstacle::Refused,
    }
}

/// Whether a refusal holds only while another copy of a home has its turn.
pub(crate) fn is_passing(refusal: &str) -> bool {
    refusal.ends_with(clones::REASON)
}

/// For a connection whose other end has this device's own key: finds out whether that is this agent
/// itself, or a copy of its home folder.
pub(crate) async fn meet_own_key(
    local: &Local,
    contacts: &Contacts,
    connection: &Connection,
) -> Result<()> {
    let is_client = connection.side().is_client();
    let stream = if is_client { connection.open_bi().await } else { connection.accept_bi().await };
    let mut stream = Stream::from(stream.map_err(cut)?);
    stream.out.send(&Greeting { protocols: PROTOCOLS, team: None, run: contacts.run }).await?;
    if stream.back.receive::<Greeting>().await?.run != contacts.run {
        contacts.clones.note(local.device, Sign::Certain);
    }
    // Closing drops what is unsent, and only the client knows that both greetings have arrived.
    if !is_client {
        connection.closed().await;
    }
    Ok(())
}

/// The highest version in both ranges. Both ends come to the same answer.
fn agree(own: (u16, u16), peer: (u16, u16)) -> Result<u16> {
    let highest = own.1.min(peer.1);
    if highest < own.0.max(peer.0) {
        return Err(refusal(format!(
            "{OTHER_VERSION} {} to {}, and the other end {} to {}; upgrade the older Packmule",
            peer.0, peer.1, own.0, own.1
        )));
    }
    Ok(highest)
}

/// The user of the device that has `key` and shows `pass`. An invitation in it is honoured.
pub(crate) async fn judge(local: &Local, pass: Pass, key: PublicKey) -> Result<UserId> {
    let shown = pass.encode();
    match local.replica.read(move |view| Ok(view.judge(pass, key, wall_clock()))).await? {
        Verdict::Member(user) => return Ok(user),
        Verdict::Refused(reason) => return Err(refusal(reason)),
        _ => {}
    }
    // Judged again with the log locked, or two at once could share an invitation's last use.
    let admit = local.replica.edit(move |editor| {
        match editor.view().judge(Pass::decode(&shown)?, key, wall_clock()) {
            Verdict::Member(user) => Ok(user),
            Verdict::Applicant(user, applicant) => Ok(editor.admit(applicant).map(|()| user)?),
            Verdict::Refused(reason) => Err(refusal(reason)),
            _ => Err(refusal("it is not in this team")),
        }
    });
    admit.await
}

fn team_proof(team: TeamId, session: &[u8], side: Side) -> Hash {
    Hash::derive("packmule team proof", &[team.as_bytes(), session, &[side.is_client().into()]])
}

fn refusal(reason: impl Into<String>) -> Error {
    Error::new(ErrorKind::Denied, reason)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_with_no_common_protocol_is_named_as_the_obstacle() {
        let refusal = agree(PROTOCOLS, (7, 9)).unwrap_err();
        assert_eq!(obstacle(&format!("it was turned away: {refusal}")), Obstacle::OtherVersion);
    }

    #[test]
    fn both_ends_settle_on_the_highest_common_protocol() {
        for (one, other, expected) in [
            (PROTOCOLS, (1, 1), Some(1)),
            ((1, 3), (1, 2), Some(2)),
            ((1, 4), (2, 9), Some(4)),
            ((1, 1), (2, 3), None),
            ((1, 9), (5, 2), None),
        ] {
            assert_eq!((agree(one, other).ok(), agree(other, one).ok()), (expected, expected));
        }
    }
}
