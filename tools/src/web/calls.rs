//! What the page may ask of the agent. Lists come a page at a time.

mod conflicts;
mod files;
mod listing;
mod owner;
mod setup;

use axum::{Extension, Json, body::Bytes, extract::State};
use packmule_agent::{
    Client,
    api::{Error, ErrorKind},
    client::Listing,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use self::{files::FileCall, owner::OwnerCall};
use super::{
    auth::{self, Caller},
    guard::Arrival,
};
use crate::volume::{Result, Volume};

const MAX_ROWS: usize = 100;

/// Who is signed in, and whether the agent is alive. The page asks this every few seconds.
#[derive(Deserialize)]
#[serde(tag = "call", rename_all = "snake_case")]
enum SessionCall {
    Session,
}

pub(super) async fn answer(
    State(client): State<Client>,
    Extension(caller): Extension<Caller>,
    Extension(arrival): Extension<Arrival>,
    body: Bytes,
) -> Result<Json<Value>> {
    let answer = if let Ok(SessionCall::Session) = parse(&body) {
        session(&client, &caller).await
    } else if let Ok(call) = parse::<FileCall>(&body) {
        let volume = Volume::new(client).for_caller(caller.login()).await?;
        call.answer(&volume).await.map_err(|error| volume.scope().censor(error))
    } else {
        match (parse::<OwnerCall>(&body)?, caller) {
            (call, Caller::Owner) => call.answer(&client, arrival.is_local).await,
            (_, Caller::Login(_)) => Err(auth::owner_only()),
        }
    };
    answer.map(Json)
}

async fn session(client: &Client, caller: &Caller) -> Result<Value> {
    // The first needs the directory, so it waits while the agent is stuck.
    let links = tokio::try_join!(client.membership(), client.links()).ok().map(|(_, links)| links);
    let is_metered = |link: &packmule_agent::api::Link| {
        link.settings.budget.is_some() || link.settings.rate.is_some()
    };
    let login = caller.login().map(|login| {
        let folder = packmule_agent::api::RawPath::from(login.path.name());
        json!({ "name": login.name, "folder": folder, "write": login.write, "expires_ms": login.expires_ms })
    });
    Ok(json!({
        "login": login,
        "running": links.is_some(),
        "set_up": links.is_some() || login.is_some() || setup::is_done(client).await?,
        "metered": links.iter().flatten().any(is_metered),
    }))
}

pub(super) fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(|error| {
        Error::new(ErrorKind::Invalid, format!("the call is malformed ({error}); reload the page"))
    })
}

fn reply(value: impl Serialize) -> Result<Value> {
    Ok(serde_json::to_value(value).map_err(std::io::Error::from)?)
}

/// One page of `listing`, after its first `skip` items.
async fn page<T: DeserializeOwned>(mut listing: Listing<T>, mut skip: usize) -> Result<Vec<T>> {
    let mut items = Vec::new();
    while items.len() < MAX_ROWS
        && let Some(item) = listing.next().await?
    {
        match skip.checked_sub(1) {
            Some(left) => skip = left,
            None => items.push(item),
        }
    }
    Ok(items)
}
