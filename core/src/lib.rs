//! What all of Loggos shares: ids, time, [`Bundle`]s of commands, the [`StateMachine`] traits and their
//! [`Version`]s, and the [`Routing`] of calls to groups.
//!
//! Programs use these through the `loggos` and `loggos-client` crates, whose API is the stable one.

mod bundle;
mod id;
pub mod limits;
mod machine;
mod routing;
mod settings;
mod time;
mod typed;
mod version;
mod window;

pub use bundle::{Bundle, BundleBuilder, MalformedBundle, Unarchiver};
pub use id::{ClientId, ClusterId, GroupId, Incarnation, NodeId, Slot};
pub use limits::Budget;
pub use machine::{Context, Durable, StateMachine};
pub use routing::{Routing, shard_of};
pub use settings::{Leaders, Mode, ParseError, Reads, parse_error};
pub use time::{Instant, Stamp};
pub use typed::{Data, Lineage, Migrate, TypedMachine, Versioned, unwrap_reply};
pub use version::{Mismatch, Support, Unreadable, Version};
pub use window::{BySize, SizeClass, Window, WindowLimits};
