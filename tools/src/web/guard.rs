//! What every request must pass, and what every response is told.
//!
//! A browser sends its password wherever a page tells it to, so the password alone proves little.
//! Host keeps out pages whose name was pointed at this machine, and Origin all other pages.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderValue, Method, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use packmule_agent::api::Hash;

use super::record::{USER, host_names};

/// For all but the page's own files: whatever it is, it runs nothing and has no origin.
const INERT: &str = "sandbox; default-src 'none'; frame-ancestors 'none'";
const ALWAYS: [(&str, &str); 4] = [
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub(super) struct Guard {
    /// Comparing hashes takes a time that says nothing of the password.
    credential: Hash,
    /// Whether it serves beyond loopback, and so with TLS.
    open: bool,
    names: Vec<String>,
}

impl Guard {
    pub(super) fn new(password: &str, open: bool) -> Self {
        let names = if open { host_names() } else { vec!["localhost".into()] };
        Self { credential: Hash::of(format!("{USER}:{password}").as_bytes()), open, names }
    }

    fn refusal(&self, request: &Request) -> Option<Response> {
        let forbid = |why: &'static str| Some((StatusCode::FORBIDDEN, why).into_response());
        let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
        let Some(host) = text("host").filter(|host| self.is_ours(host)) else {
            return forbid(
                "This is not a name of this device. `packmule web` shows its address.\n",
            );
        };
        let own = format!("{}://{host}", if self.open { "https" } else { "http" });
        let follows_link = request.method() == Method::GET
            && request.uri().path() == "/"
            && text("sec-fetch-dest") == Some("document");
        let foreign =
            text("sec-fetch-site").is_some_and(|site| !["same-origin", "none"].contains(&site));
        if text("origin").is_some_and(|origin| !origin.eq_ignore_ascii_case(&own))
            || foreign && !follows_link
        {
            return forbid("Other sites may not call on Packmule.\n");
        }
        let given = text("authorization").and_then(|value| {
            let (_, encoded) =
                value.split_once(' ').filter(|it| it.0.eq_ignore_ascii_case("basic"))?;
            data_encoding::BASE64.decode(encoded.trim().as_bytes()).ok()
        });
        if given.is_some_and(|given| Hash::of(&given) == self.credential) {
            return None;
        }
        let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"Packmule\", charset=\"UTF-8\"")];
        let how =
            "Sign in with the user and the password that `packmule web` shows on this device.\n";
        Some((StatusCode::UNAUTHORIZED, challenge, how).into_response())
    }

    /// Any port will do, since a tunnel may change it.
    fn is_ours(&self, host: &str) -> bool {
        let Some(authority) = host.parse::<Authority>().ok().filter(|_| !host.contains('@')) else {
            return false;
        };
        match authority.host().trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(ip) => self.open || ip.to_canonical().is_loopback(),
            Err(_) => self.names.iter().any(|name| name.eq_ignore_ascii_case(authority.host())),
        }
    }
}

pub(super) async fn check(
    State(guard): State<Arc<Guard>>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match guard.refusal(&request) {
        Some(refusal) => refusal,
        None => next.run(request).await,
    };
    let headers = response.headers_mut();
    headers.entry(header::CONTENT_SECURITY_POLICY).or_insert(HeaderValue::from_static(INERT));
    for (name, value) in ALWAYS {
        headers.insert(name, HeaderValue::from_static(value));
    }
    response
}
