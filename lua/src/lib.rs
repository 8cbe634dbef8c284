//! The *interpreter*: a process that runs Lua scripts as Redis 7 does. Only the Redis port is meant to use it, so its API is
//! not stable.
//!
//! It is a process of its own because Lua 5.1 cannot be trusted with a node. No hook interrupts a pattern that
//! backtracks for hours, and a long one overflows the C stack. A process can be killed, and its crash costs one script.
//!
//! It knows nothing of the store. The node sends it an [`Order`], and answers each command that the script calls.

#[cfg(feature = "interpreter")]
mod interpreter;
mod protocol;

#[cfg(feature = "interpreter")]
pub use interpreter::serve;
pub use protocol::{FRAME_BYTES, MEMORY_BYTES, Order, REDIS_VERSION, REPLY_BYTES, Report, Sha, frame};
