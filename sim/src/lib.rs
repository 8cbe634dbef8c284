//! Whole Loggos clusters on a simulated clock, network and disk, in one thread.
//!
//! A [`World`] runs the shard, the log, the store and the client's router as they ship, and puts
//! every step before the [checkers](check). [`run_seed`] fills one with load and faults, all drawn
//! from one number. Tests can also steer a world by hand. `docs/testing.md` has the whole picture.

mod budget;
pub mod check;
mod clients;
pub mod describe;
mod env;
mod liveness;
mod nemesis;
mod network;
mod node;
mod observer;
mod operator;
mod plan;
mod probe;
mod rare;
mod run;
mod shared;
mod software;
mod tally;
mod world;

pub use clients::{CallerFault, FloodReport, Pace};
pub use loggos_history as history;
pub use plan::{Machines, NetworkFaults, Plan};
pub use run::{Report, is_summer, run_seed, run_seed_with};
pub use software::{Build, Software};
pub use tally::{Fired, Tally};
pub use world::{Death, World};
