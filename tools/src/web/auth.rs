//! Who a request is from: the device's own user or a login, by a session's cookie or by HTTP Basic.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Instant,
};

use axum::{
    Extension,
    body::Bytes,
    extract::{Request, State},
    http::{HeaderMap, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use packmule_agent::api::{Error, ErrorKind, Hash};
use packmule_env::sync::lock;
use serde::Deserialize;

use super::{
    assets,
    guard::Arrival,
    sessions::{self, Sessions},
    throttle::{self, Throttle},
};
use crate::login::{self, Login, OWNER};

#[derive(Clone)]
pub(super) enum Caller {
    Owner,
    Login(Login),
}

impl Caller {
    pub(super) fn login(&self) -> Option<&Login> {
        match self {
            Self::Owner => None,
            Self::Login(login) => Some(login),
        }
    }
}

pub(super) struct Credentials {
    home: PathBuf,
    owner: Hash,
    /// A browser shares cookies among all ports of a host, where other agents may run.
    cookie: String,
    sessions: Sessions,
    throttle: Mutex<Throttle>,
}

enum Refusal {
    Unknown,
    Wrong,
    Expired,
    TooMany,
}

/// Comparing hashes takes a time that says nothing of the password.
fn credential(user: &str, password: &str) -> Hash {
    Hash::of(format!("{}:{password}", user.trim().to_lowercase()).as_bytes())
}

impl Credentials {
    pub(super) fn open(home: &Path, password: &str) -> Self {
        let whole = std::path::absolute(home).unwrap_or(home.into());
        Self {
            home: home.into(),
            owner: credential(OWNER, password),
            cookie: format!("packmule-{}", Hash::of(whole.as_os_str().as_encoded_bytes()).short()),
            sessions: Sessions::open(home.join("web")),
            throttle: Mutex::default(),
        }
    }

    async fn holder_of(&self, given: Hash) -> Result<Caller, Refusal> {
        if given == self.owner {
            return Ok(Caller::Owner);
        }
        let logins = login::list(&self.home).await.inspect_err(|error| tracing::warn!("{error}"));
        let mut logins = logins.unwrap_or_default().into_iter();
        match logins.find(|login| credential(&login.name, &login.password) == given) {
            Some(login) if login.is_expired() => Err(Refusal::Expired),
            Some(login) => Ok(Caller::Login(login)),
            None => Err(Refusal::Wrong),
        }
    }

    async fn try_password(&self, given: Hash, arrival: &Arrival) -> Result<Caller, Refusal> {
        let caller = self.holder_of(given).await;
        let wrong = matches!(caller, Err(Refusal::Wrong)).then_some(given);
        let delay = {
            let mut throttle = lock(&self.throttle);
            throttle.delay(arrival.from, wrong, Instant::now()).ok_or(Refusal::TooMany)?
        };
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        caller
    }

    async fn identify(&self, headers: &HeaderMap, arrival: &Arrival) -> Result<Caller, Refusal> {
        let token = self.token(headers);
        if let Some(token) = token
            && let Some(given) = self.sessions.find(token).await
        {
            return self.holder_of(given).await.map_err(|refusal| match refusal {
                Refusal::Wrong => Refusal::Unknown,
                other => other,
            });
        }
        // A browser goes on sending a Basic password that it was once given, even after a sign-out.
        let basic = basic(headers).filter(|_| token.is_none() || !arrival.from_page);
        self.try_password(basic.ok_or(Refusal::Unknown)?, arrival).await
    }

    fn token<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        let lines = headers.get_all(header::COOKIE).iter().filter_map(|line| line.to_str().ok());
        let mut pairs = lines.flat_map(|line| line.split(';'));
        pairs.find_map(|pair| pair.trim().strip_prefix(&self.cookie)?.strip_prefix('='))
    }

    fn set_token(&self, token: &str, arrival: &Arrival) -> Response {
        let (name, base, life) = (&self.cookie, &arrival.base, sessions::LIFE_S);
        let secure = if arrival.is_secure { "; Secure" } else { "" };
        let cookie = format!(
            "{name}={token}; Path={base}/; Max-Age={life}; HttpOnly; SameSite=Strict{secure}"
        );
        (StatusCode::NO_CONTENT, [(header::SET_COOKIE, cookie)]).into_response()
    }
}

fn basic(headers: &HeaderMap) -> Option<Hash> {
    let (scheme, encoded) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let pair = data_encoding::BASE64.decode(encoded.trim().as_bytes()).ok()?;
    let (user, password) = str::from_utf8(&pair).ok()?.split_once(':')?;
    scheme.eq_ignore_ascii_case("basic").then(|| credential(user, password))
}

impl Refusal {
    /// With a `challenge`, a browser asks for the password in a box of its own.
    fn response(self, challenge: bool) -> Response {
        let why = match self {
            Self::Unknown => "Sign in with your name and password.\n",
            Self::Wrong => "That name or password is wrong, or the login was removed.\n",
            Self::Expired => "This login has expired. Ask for a new one.\n",
            Self::TooMany => {
                let again = [(header::RETRY_AFTER, throttle::MAX_WAIT.as_secs())];
                let why = "There were too many wrong passwords. Try again in a few seconds.\n";
                return (StatusCode::TOO_MANY_REQUESTS, again, why).into_response();
            }
        };
        let basic = [(header::WWW_AUTHENTICATE, "Basic realm=\"Packmule\", charset=\"UTF-8\"")];
        (StatusCode::UNAUTHORIZED, challenge.then_some(basic), why).into_response()
    }
}

/// A browser gets the page's own files, which hold the sign-in form and no data. Windows asks what
/// `/` can do before it offers a password.
fn is_open_to_all(request: &Request, arrival: &Arrival) -> bool {
    let accept = request.headers().get(header::ACCEPT).and_then(|value| value.to_str().ok());
    let is_browser = arrival.from_page || accept.is_some_and(|kinds| kinds.contains("text/html"));
    is_browser && assets::find(request).is_some()
        || request.method() == Method::OPTIONS && request.uri().path() == "/"
}

pub(super) async fn require_caller(
    State(credentials): State<Arc<Credentials>>,
    Extension(arrival): Extension<Arrival>,
    mut request: Request,
    next: Next,
) -> Response {
    if !is_open_to_all(&request, &arrival) {
        match credentials.identify(request.headers(), &arrival).await {
            Ok(caller) => request.extensions_mut().insert(caller),
            Err(refusal) => return refusal.response(!arrival.from_page),
        };
    }
    next.run(request).await
}

pub(super) async fn require_owner(
    Extension(caller): Extension<Caller>,
    request: Request,
    next: Next,
) -> Response {
    match caller {
        Caller::Owner => next.run(request).await,
        Caller::Login(_) => owner_only().into_response(),
    }
}

pub(super) fn owner_only() -> Error {
    Error::new(ErrorKind::Denied, "this login opens one folder, and nothing else")
}

pub(super) async fn sign_in(
    State(credentials): State<Arc<Credentials>>,
    Extension(arrival): Extension<Arrival>,
    headers: HeaderMap,
    body: axum::body::Body,
) -> Result<Response, Error> {
    #[derive(Deserialize)]
    struct Form {
        user: String,
        password: String,
    }
    /// Anyone may send this, so it is small.
    const MAX_FORM: usize = 4 << 10;
    let body = tokio::time::timeout(super::IDLE, axum::body::to_bytes(body, MAX_FORM)).await;
    let body: Bytes = body.ok().and_then(Result::ok).unwrap_or_default();
    let Form { user, password } = super::calls::parse(&body)?;
    let given = credential(&user, password.trim());
    if let Err(refusal) = credentials.try_password(given, &arrival).await {
        return Ok(refusal.response(false));
    } else if let Some(earlier) = credentials.token(&headers) {
        credentials.sessions.end(earlier).await;
    }
    Ok(credentials.set_token(&credentials.sessions.start(given).await, &arrival))
}

pub(super) async fn sign_out(
    State(credentials): State<Arc<Credentials>>,
    Extension(arrival): Extension<Arrival>,
    headers: HeaderMap,
) -> Response {
    if let Some(token) = credentials.token(&headers) {
        credentials.sessions.end(token).await;
    }
    credentials.set_token("out", &arrival)
}
