//! Which code a pack gets, who holds its fragments, and how safe it is.
//!
//! Everything here is a pure function of a [`Team`], which is what one device knows of the rest.
//!
//! ```
//! use packmule_bundle::DeviceId;
//! use packmule_vault::placement::{Device, Policy, Request, Team, plan};
//!
//! let ids = [1, 2].map(|byte| DeviceId::from_bytes([byte; 16]));
//! let team = Team::new(ids[0], ids.map(Device::in_reach));
//! let plan = plan(&team, &Request::new(8 << 20, Policy::default(), 7));
//! assert_eq!((plan.layout.k, plan.layout.n(), plan.tolerates), (1, 2, 1));
//! ```

mod availability;
mod chooser;
mod company;
mod cost;
mod edges;
mod explain;
mod health;
pub(crate) mod holders;
mod layout;
mod policy;
mod reading;
mod routes;
mod team;
pub(crate) mod tolerance;

pub use availability::{Holding, loss_chance};
pub use chooser::{Plan, Request, Shortfall, plan};
pub(crate) use chooser::{SAFE_ENOUGH, steady_plan};
pub use company::Company;
pub use cost::{Cost, LinkKind};
pub use health::{Health, State, confirmed_health, health, outlives_any_camp};
pub use layout::{Layout, Pack, Receipt};
pub use policy::{Code, Policy, PolicyError};
pub use routes::{Node, Route, routes};
pub(crate) use team::MULE_HOPS;
pub use team::{Battery, DEFAULT_ABSENT_AFTER, Device, Team};
