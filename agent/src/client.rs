//! A typed client of the local API.

mod archive;
mod bundles;
mod download;
mod extra;
mod files;
mod jobs;
mod links;
mod lock;
mod pins;
pub(crate) mod place;
pub(crate) mod restore;
mod saving;
mod sharing;
mod team;
mod upkeep;
mod upload;
mod watch;

use std::{
    io,
    marker::PhantomData,
    path::{Path, PathBuf},
};

use axum::body::Body;
use hyper::{Method, Request, header};
use hyper_util::rt::TokioIo;
use packmule_env::{net::local::Stream, task};
use serde::{Serialize, de::DeserializeOwned};

pub use self::{
    download::{Content, Overwrite},
    upload::Uploading,
};
use crate::api::{DeviceId, Error, ErrorKind, Missing, Result, frames, socket};

/// No reply that is not a stream comes near this.
const MAX_REPLY: usize = 64 << 20;

/// Talks to the agent of one home folder. Each call makes its own connection, so a client can be
/// cloned and used from many tasks, and it outlives a restart of the agent.
#[derive(Clone, Debug)]
pub struct Client {
    home: PathBuf,
    /// The device whose agent answers, if not this home's own.
    through: Option<DeviceId>,
    login: Option<String>,
}

/// How far a transfer has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Progress<'a> {
    /// It will move this many bytes.
    Total(u64),
    /// It has moved this many more.
    Moved(u64),
    /// It waits for holders that are out of reach.
    Waiting(&'a Missing),
}

/// A list that the agent sends as it goes.
pub struct Listing<T> {
    frames: frames::Reader,
    item: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Listing<T> {
    /// The next item, or `None` at the end. A list that was cut short ends in an error.
    pub async fn next(&mut self) -> Result<Option<T>> {
        self.frames.item().await
    }

    /// All that is left.
    pub async fn collect(mut self) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while let Some(item) = self.next().await? {
            items.push(item);
        }
        Ok(items)
    }
}

impl Client {
    /// A client of the agent that runs, or will run, in `home`.
    pub fn new(home: impl Into<PathBuf>) -> Self {
        Self { home: home.into(), through: None, login: None }
    }

    /// A client of the agent of `device`, by way of this one. The two must be in contact, and that
    /// device's operator must have allowed this user. Calls then act as that device's user.
    pub async fn through(&self, device: &str) -> Result<Self> {
        let own = Self::new(&self.home);
        let found = own.device(device).await?;
        Ok(Self { through: (!found.me).then_some(found.device), ..own })
    }

    /// A client whose writes record the name `login` beside this device's. It has the same rights.
    pub fn for_login(&self, login: &str) -> Self {
        Self { login: Some(login.into()), ..self.clone() }
    }

    /// The agent's home folder.
    pub fn home(&self) -> &Path {
        &self.home
    }

    /// Calls a route that takes nothing.
    async fn ask<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        parse(self.exchange(Method::GET, route, Body::empty()).await?).await
    }

    /// Calls a route that takes and gives one JSON value.
    async fn call<T: DeserializeOwned>(&self, route: &str, request: &impl Serialize) -> Result<T> {
        parse(self.exchange(Method::POST, route, json(request)?).await?).await
    }

    /// Calls a route that answers with a stream.
    async fn stream(&self, route: &str, request: Body) -> Result<frames::Reader> {
        self.exchange(Method::POST, route, request).await.map(frames::Reader::new)
    }

    /// Calls a route that answers with a stream of items.
    async fn listing<T>(&self, route: &str, request: &impl Serialize) -> Result<Listing<T>> {
        Ok(Listing { frames: self.stream(route, json(request)?).await?, item: PhantomData })
    }

    async fn exchange(&self, method: Method, route: &str, body: Body) -> Result<Body> {
        let socket = TokioIo::new(self.connect().await?);
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(socket).await.map_err(lost)?;
        task::spawn(connection);
        let route =
            self.through.map_or(route.into(), |device| format!("/v1/through/{device}{route}"));
        let request = Request::builder().method(method).uri(route).header(header::HOST, "packmule");
        let request = request.body(body).map_err(|error| Error::invalid(error.to_string()))?;
        let (head, body) = sender.send_request(request).await.map_err(lost)?.into_parts();
        if head.status.is_success() {
            Ok(Body::new(body))
        } else {
            Err(parse(Body::new(body)).await?)
        }
    }

    async fn connect(&self) -> Result<Stream> {
        let home = self.home.display();
        Stream::connect(&socket::path(&self.home)).await.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => Error::new(
                ErrorKind::NoAgent,
                format!("no agent is running in {home}; start one with `packmule run`"),
            ),
            io::ErrorKind::PermissionDenied => Error::new(
                ErrorKind::Denied,
                format!("the agent in {home} answers only to the account that runs it"),
            ),
            _ => Error::from(error).during(format_args!("cannot reach the agent in {home}")),
        })
    }
}

fn json(request: &impl Serialize) -> Result<Body> {
    Ok(serde_json::to_vec(request).map_err(io::Error::from)?.into())
}

async fn parse<T: DeserializeOwned>(body: Body) -> Result<T> {
    let bytes = axum::body::to_bytes(body, MAX_REPLY).await.map_err(lost)?;
    serde_json::from_slice(&bytes).map_err(|error| {
        Error::failed(format!(
            "the agent's answer makes no sense ({error}); if you upgraded Packmule, restart the agent"
        ))
    })
}

fn lost(error: impl std::fmt::Display) -> Error {
    Error::failed(format!(
        "the agent stopped answering ({error}); check that it still runs, and try again"
    ))
}
