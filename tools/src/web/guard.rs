//! Where a request may come from, and what every response is told.
//!
//! A browser sends its password wherever a page tells it to, so the password alone proves little.
//! Host keeps out pages whose name was pointed at this machine, and Origin all other pages.

use std::{net::IpAddr, sync::Arc};

use axum::{
    Extension,
    extract::{Request, State},
    http::{HeaderValue, Method, StatusCode, Uri, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Redirect, Response},
};

use super::{Peer, PublicUrl, record::host_names};

/// For all but the page's own files: whatever it is, it runs nothing and has no origin.
pub(crate) const INERT: &str = "sandbox; default-src 'none'; frame-ancestors 'none'";
const ALWAYS: [(&str, &str); 4] = [
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub(super) struct Guard {
    /// Whether it serves beyond loopback, and so with TLS.
    open: bool,
    names: Vec<String>,
    public: Option<PublicUrl>,
}

/// How a request that has passed the guard came here.
#[derive(Clone)]
pub(super) struct Arrival {
    /// The caller's address, as far as it is known.
    pub(super) from: IpAddr,
    /// Whether the caller is surely on this machine.
    pub(super) is_local: bool,
    /// Whether the caller uses TLS.
    pub(super) is_secure: bool,
    /// Whether the page itself sent it.
    pub(super) from_page: bool,
    /// What the caller's address has before the routes of this server.
    pub(super) base: String,
    /// The hosts that stand for this server.
    pub(super) hosts: Vec<String>,
}

impl Guard {
    pub(super) fn new(open: bool, public: Option<PublicUrl>) -> Self {
        let mut names = if open { host_names() } else { vec!["localhost".into()] };
        names.extend(public.iter().filter_map(|url| Some(authority(&url.host)?.host().into())));
        Self { open, names, public }
    }

    fn admit(&self, peer: IpAddr, request: &mut Request) -> Result<Arrival, &'static str> {
        let shortened = self.public.as_ref().and_then(|url| without_base(request.uri(), &url.base));
        let had_base = shortened.map(|uri| *request.uri_mut() = uri).is_some();
        let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
        let host = text("host").filter(|host| self.is_ours(host)).ok_or(
            "This is not a name of this device. `packmule web` shows its address, and `packmule run --web-url` adds that of a proxy.\n",
        )?;
        let own = format!("{}://{host}", if self.open { "https" } else { "http" });
        let is_public = |origin: &str| {
            self.public.as_ref().is_some_and(|url| origin.eq_ignore_ascii_case(&url.origin()))
        };
        let follows_link = request.method() == Method::GET
            && request.uri().path() == "/"
            && text("sec-fetch-dest") == Some("document");
        let (origin, site) = (text("origin"), text("sec-fetch-site"));
        if origin.is_some_and(|origin| !origin.eq_ignore_ascii_case(&own) && !is_public(origin))
            || site.is_some_and(|site| !["same-origin", "none"].contains(&site)) && !follows_link
        {
            return Err("Other sites may not call on Packmule.\n");
        }
        let forwarded = text("x-forwarded-for");
        let proxy = self.public.as_ref().filter(|url| {
            had_base
                || forwarded.is_some()
                || host.eq_ignore_ascii_case(&url.host)
                || origin.is_some_and(is_public)
        });
        // The proxy adds the last address. Only one on this machine is believed.
        let told = forwarded.and_then(|list| list.rsplit(',').next()?.trim().parse().ok());
        // Older browsers send only this. rclone sends it too, with the address of WebDAV.
        let referer = text("referer").and_then(|url| url.parse::<Uri>().ok());
        let has_page_as_referer =
            referer.is_some_and(|url| !url.path().contains(crate::dav::PREFIX));
        Ok(Arrival {
            from: told.filter(|_| proxy.is_some() && peer.is_loopback()).unwrap_or(peer),
            // A proxy on this machine can make any caller look local.
            is_local: peer.is_loopback() && self.public.is_none() && forwarded.is_none(),
            is_secure: proxy.map_or(self.open, |url| url.secure),
            from_page: site.map_or(has_page_as_referer, |site| site == "same-origin"),
            base: proxy.map(|url| url.base.clone()).unwrap_or_default(),
            hosts: self.public.iter().map(|url| url.host.clone()).chain([host.into()]).collect(),
        })
    }

    /// Any port will do, since a tunnel may change it.
    fn is_ours(&self, host: &str) -> bool {
        let Some(authority) = authority(host) else { return false };
        let ip = authority.host().trim_matches(['[', ']']).parse::<IpAddr>();
        ip.is_ok_and(|ip| self.open || ip.to_canonical().is_loopback())
            || self.names.iter().any(|name| name.eq_ignore_ascii_case(authority.host()))
    }
}

fn authority(host: &str) -> Option<Authority> {
    host.parse().ok().filter(|_| !host.contains('@'))
}

/// `uri` without `base` at its start, if that is there. A proxy may have taken it off already.
fn without_base(uri: &Uri, base: &str) -> Option<Uri> {
    let rest = uri.path_and_query()?.as_str().strip_prefix(base).filter(|_| !base.is_empty())?;
    if rest.is_empty() {
        Some(Uri::from_static("/"))
    } else {
        rest.starts_with('/').then(|| rest.parse().ok())?
    }
}

pub(super) async fn check(
    State(guard): State<Arc<Guard>>,
    Extension(Peer(peer)): Extension<Peer>,
    mut request: Request,
    next: Next,
) -> Response {
    // The page names its files by relative addresses, so its own must end in a slash.
    let bare = guard.public.as_ref().filter(|url| request.uri().path() == url.base);
    let bare = bare.filter(|_| request.method() == Method::GET);
    let mut response = match (guard.admit(peer, &mut request), bare) {
        (Err(why), _) => (StatusCode::FORBIDDEN, why).into_response(),
        (Ok(_), Some(url)) => Redirect::temporary(&format!("{}/", url.base)).into_response(),
        (Ok(arrival), None) => {
            request.extensions_mut().insert(arrival);
            next.run(request).await
        }
    };
    let headers = response.headers_mut();
    headers.entry(header::CONTENT_SECURITY_POLICY).or_insert(HeaderValue::from_static(INERT));
    for (name, value) in ALWAYS {
        headers.insert(name, HeaderValue::from_static(value));
    }
    response
}
