//! Which devices run the tasks of a job, and when a standby takes over. All of it is pure.
//!
//! A [`CostModel`] turns what one device knows of its team into a [`Problem`], and [`schedule`]
//! gives each task a list of devices. The first runs it, and each later one is a standby.
//!
//! ```
//! use packmule_bundle::DeviceId;
//! use packmule_vault::{
//!     jobs::{CostModel, Worker, schedule},
//!     placement::{Device, Receipt, Team},
//! };
//!
//! let [base, camp] = [1, 2].map(|byte| DeviceId::from_bytes([byte; 16]));
//! let team = Team::new(base, [Device::in_reach(base), Device::away(camp, Default::default())]);
//! let mut model = CostModel::new(&team, &[base, camp].map(|id| Worker::new(id, 1, 0.1)), None);
//! let pack = model.distances(&[Receipt { device: camp, k: 1, index: 0 }]);
//! model.add_task(4 << 20, &[(&pack, 4 << 20)], |_| true);
//! assert_eq!(schedule(model.problem(), 0, None).unwrap().workers_of(0), [1]);
//! ```

mod cost;
mod problem;
mod search;
mod standby;

pub use cost::{CostModel, Distances, TRIP, Worker};
pub use problem::{MAX_WORKERS, Problem, Schedule};
pub use search::{Unschedulable, schedule};
pub use standby::{Patience, Presence, Sighting, is_standby_needed};
