//! The Loggos protocol. It does no I/O, reads no clock and draws no random number: input is
//! `handle_*`, output lands in an [`Outbox`], and time is an argument.
//!
//! The modules follow *Deconstructing Paxos* (Boichat, Dutta, Frølund and Guerraoui), "the paper":
//!
//! | module | abstraction | in the paper |
//! | --- | --- | --- |
//! | [`register`] | round-based register | sections 3.1, 5.2 and 6.3 |
//! | [`consensus`] | round-based consensus, and the permission to skip its read | 3.2 and 6.4 |
//! | [`election`] | weak leader election, Spring variant | 3.3, 6.2 and appendix B |
//! | [`delivery`] | total-order delivery | 3.4 |
//!
//! A [`Replica`] joins the first three into one member of one group, and adds leases.
//! [`founding`] decides who the first members are, a [`Roster`] says who they are now, and the
//! [`map`] who they should be. A [`Version`] says what a log means.

mod batch;
mod bundle;
pub mod consensus;
pub mod delivery;
pub mod election;
pub mod founding;
mod id;
mod lease;
mod limits;
mod log;
mod machine;
pub mod map;
mod membership;
mod message;
mod outbox;
pub mod register;
mod replica;
mod roster;
mod settings;
mod step;
mod time;
mod typed;
mod version;

pub use batch::{Batch, Request};
pub use bundle::{Bundle, BundleBuilder, InPlace, MalformedBundle};
pub use delivery::Semantics;
pub use id::{Ballot, ClientId, ClusterId, Epoch, GroupId, Incarnation, Member, NodeId, Slot, Tenure, Term};
pub use limits::{Budget, Limits};
pub use machine::{Context, Durable, StateMachine};
pub use membership::{MalformedMembership, Membership};
pub use message::{Entry, Envelope, Message, Record, Span};
pub use outbox::{Mark, Outbox, Outgoing, Recipient};
pub use replica::{Memory, NotLeader, Occasion, ReadTicket, Replica};
pub use roster::{Change, Roster};
pub use settings::{Mode, ParseError, Reads, Tuning};
pub use step::{Seat, Step};
pub use time::{Instant, Stamp};
pub use typed::{Data, Lineage, Migrate, TypedMachine, Versioned, unwrap_reply};
pub use version::{Mismatch, Support, Unreadable, Version};
