//! Browsers that are signed in. They are kept in `web/sessions.json`, to outlast a restart.

use std::path::PathBuf;

use packmule_agent::api::Hash;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::login::now_ms;

const FILE: &str = "sessions.json";
pub(super) const LIFE_S: i64 = 30 * 86_400;
/// Beyond either, the oldest is signed out.
const PER_PASSWORD: usize = 32;
const MAX_SESSIONS: usize = 4096;

pub(super) struct Sessions {
    folder: PathBuf,
    /// The newest first.
    all: Mutex<Vec<Session>>,
}

#[derive(Serialize, Deserialize)]
struct Session {
    /// The hash of what the browser has.
    token: Hash,
    /// The hash of the name and password that it gave. It ends when those stop working.
    credential: Hash,
    ends_ms: i64,
}

impl Sessions {
    /// If the file is lost, people only have to sign in again. This blocks.
    pub(super) fn open(folder: PathBuf) -> Self {
        let text = packmule_agent::read_text(&folder.join(FILE)).unwrap_or_default();
        Self { folder, all: Mutex::new(serde_json::from_str(&text).unwrap_or_default()) }
    }

    /// The credential that `token` stands for.
    pub(super) async fn find(&self, token: &str) -> Option<Hash> {
        let (token, all) = (Hash::of(token.as_bytes()), self.all.lock().await);
        let session = all.iter().find(|session| session.token == token)?;
        (session.ends_ms > now_ms()).then_some(session.credential)
    }

    /// Gives the token of a new session.
    pub(super) async fn start(&self, credential: Hash) -> String {
        let (token, now) = (data_encoding::HEXLOWER.encode(&rand::random::<[u8; 32]>()), now_ms());
        let (mut all, mut same) = (self.all.lock().await, 0);
        let ends_ms = now.saturating_add(LIFE_S * 1000);
        all.insert(0, Session { token: Hash::of(token.as_bytes()), credential, ends_ms });
        all.retain(|session| {
            same += usize::from(session.credential == credential);
            session.ends_ms > now && (session.credential != credential || same <= PER_PASSWORD)
        });
        all.truncate(MAX_SESSIONS);
        self.save(&all).await;
        token
    }

    pub(super) async fn end(&self, token: &str) {
        let (token, mut all) = (Hash::of(token.as_bytes()), self.all.lock().await);
        if let Some(at) = all.iter().position(|session| session.token == token) {
            all.remove(at);
            self.save(&all).await;
        }
    }

    /// A full disk must not keep out the user who comes to free it.
    async fn save(&self, all: &[Session]) {
        let (folder, text) = (self.folder.clone(), serde_json::to_vec(all));
        let save = move || {
            let saved = packmule_env::fs::replace(&folder, FILE, 0o600, &text?);
            // The old list could bring back a session that has ended.
            saved.inspect_err(|_| _ = std::fs::remove_file(folder.join(FILE)))
        };
        if let Ok(Err(error)) = tokio::task::spawn_blocking(save).await {
            tracing::warn!("cannot save who is signed in, so a restart signs them out: {error}");
        }
    }
}
