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
mod sharding;
mod time;
mod typed;
mod version;
mod window;

pub use bundle::{Bundle, BundleBuilder, MalformedBundle, Unarchiver};
pub use id::{ClientId, ClusterId, GroupId, Incarnation, NodeId, Slot};
pub use limits::Budget;
pub use machine::{Context, Durable, StateMachine};
pub use routing::{Partition, Routing, Split};
pub use settings::{Leaders, Mode, ParseError, Reads, parse_error};
pub use sharding::Sharding;
pub use time::{Instant, Stamp};
pub use typed::{
    Data, Lineage, Migrate, Schema, Serde, SerdeMachine, TypedMachine, Versioned, unwrap_reply, unwrap_report,
};
pub use version::{Mismatch, Support, Unreadable, Version};
pub use window::{BySize, SizeClass, Window, WindowLimits};
