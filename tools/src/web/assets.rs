//! The page's own files, which are built into the binary.

use axum::{
    extract::Request,
    http::{Method, StatusCode, header},
    response::{IntoResponse, Response},
};

/// The page loads nothing from elsewhere, and no text can become markup or code in it.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("page/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files! {
    "index.html" "mule.svg" "frame.css" "parts.css"
    "access.js" "advice.js" "conflicts.js" "details.js" "device.js" "dialogs.js" "dom.js"
    "downloads.js" "files.js" "history.js" "holders.js" "icons.js" "inbox.js" "invitations.js"
    "jobs.js" "links.js" "logins.js" "main.js" "moving.js" "overview.js" "parts.js" "picking.js"
    "pictures.js" "queue.js" "server.js" "setup.js" "signin.js" "space.js" "team.js" "tracking.js"
    "uploads.js" "watches.js" "words.js"
};

/// The name and the text of the file that `request` asks for.
pub(super) fn find(request: &Request) -> Option<(&'static str, &'static str)> {
    let wanted = request.uri().path().strip_prefix('/').filter(|name| !name.is_empty());
    let file = FILES.iter().find(|(name, _)| *name == wanted.unwrap_or("index.html"));
    file.copied().filter(|_| [Method::GET, Method::HEAD].contains(request.method()))
}

pub(super) fn answer(request: &Request) -> Response {
    let Some((name, text)) = find(request) else {
        return (StatusCode::NOT_FOUND, "The page is at /, and WebDAV at /dav/.\n").into_response();
    };
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    ([(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)], text)
        .into_response()
}
