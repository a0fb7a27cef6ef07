//! Requests to the web server of a device.

use std::io;

use axum::{
    body::Body,
    http::{HeaderMap, Request},
};
use hyper_util::rt::TokioIo;
use serde_json::Value;

use crate::harness::{Device, block_on};

pub(super) struct Server {
    pub(super) address: String,
    pub(super) user: String,
    pub(super) password: Option<String>,
}

pub(super) struct Reply {
    pub(super) status: u16,
    pub(super) body: Vec<u8>,
    headers: HeaderMap,
}

impl Server {
    pub(super) fn of(device: &Device) -> Self {
        Self::at(&device.json("web"))
    }

    /// `web` is what `web` or `login add` prints.
    pub(super) fn at(web: &Value) -> Self {
        let address =
            web["url"].as_str().unwrap().trim_start_matches("http://").trim_end_matches('/');
        let user = web["user"].as_str().unwrap().into();
        Self { address: address.into(), user, password: web["password"].as_str().map(Into::into) }
    }

    pub(super) fn authorization(&self) -> Option<String> {
        let pair = format!("{}:{}", self.user, self.password.as_ref()?);
        Some(format!("Basic {}", data_encoding::BASE64.encode(pair.as_bytes())))
    }

    pub(super) fn get(&self, path: &str) -> Reply {
        self.send(&format!("GET {path}"), &[], b"")
    }

    /// One of the page's calls, which has to succeed.
    #[track_caller]
    pub(super) fn call(&self, call: Value) -> Value {
        let reply = self.try_call(&call);
        assert_eq!(reply.status, 200, "{call}: {}", reply.text());
        serde_json::from_slice(&reply.body).unwrap()
    }

    pub(super) fn try_call(&self, call: &Value) -> Reply {
        self.send("POST /api", &[], call.to_string().as_bytes())
    }

    /// `line` is a method and a path.
    pub(super) fn send(&self, line: &str, headers: &[(&'static str, &str)], body: &[u8]) -> Reply {
        self.try_send(line, headers, body).unwrap()
    }

    pub(super) fn try_send(
        &self,
        line: &str,
        headers: &[(&'static str, &str)],
        body: &[u8],
    ) -> io::Result<Reply> {
        let (method, path) = line.split_once(' ').unwrap();
        let request = Request::builder().method(method).uri(path).header("host", &self.address);
        let mut request = request.body(Body::from(body.to_vec())).unwrap();
        let authorization = self.authorization();
        for (name, value) in
            authorization.as_deref().map(|it| ("authorization", it)).iter().chain(headers)
        {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        let exchange = async {
            let socket = TokioIo::new(tokio::net::TcpStream::connect(&self.address).await?);
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(socket).await.map_err(io::Error::other)?;
            tokio::spawn(connection);
            let (head, body) =
                sender.send_request(request).await.map_err(io::Error::other)?.into_parts();
            let body = axum::body::to_bytes(Body::new(body), usize::MAX)
                .await
                .map_err(io::Error::other)?;
            io::Result::Ok(Reply {
                status: head.status.as_u16(),
                body: body.into(),
                headers: head.headers,
            })
        };
        block_on(exchange)
    }
}

impl Reply {
    /// Empty if there is none.
    pub(super) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub(super) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }
}
