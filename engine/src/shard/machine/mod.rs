//! The state machines that a shard runs, and the work that is done on them. None of it needs the shard's own
//! thread, so a state can be lent to a background job.

mod apply;
mod audit;
mod chunks;
mod export;
mod host;
mod hosted;
mod state;

pub(crate) use apply::{Applied, ApplyRound, Few};
pub(crate) use audit::{Auditor, Hashing};
pub(crate) use chunks::{ChunkReader, next_chunk};
pub use host::Host;
pub use hosted::Hosted;
pub(crate) use state::{Freeze, State, without_state};
