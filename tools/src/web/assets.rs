//! The page's own files, which are built into the binary.

use axum::{
    http::{StatusCode, Uri, header},
    response::{IntoResponse, Response},
};

/// The page loads nothing from elsewhere, and no text can become markup or code in it.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("page/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files! {
    "index.html" "mule.svg" "frame.css" "parts.css"
    "access.js" "details.js" "dialogs.js" "dom.js" "files.js" "holders.js" "icons.js" "inbox.js"
    "main.js" "overview.js" "parts.js" "queue.js" "server.js" "team.js" "transfers.js"
    "watches.js" "words.js"
};

pub(super) async fn answer(uri: Uri) -> Response {
    let wanted = uri.path().strip_prefix('/').filter(|name| !name.is_empty());
    let Some((name, text)) = FILES.iter().find(|(name, _)| *name == wanted.unwrap_or("index.html"))
    else {
        return (StatusCode::NOT_FOUND, "The page is at /, and WebDAV at /dav/.\n").into_response();
    };
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    ([(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)], *text)
        .into_response()
}
