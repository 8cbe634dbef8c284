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
//! [`founding`] decides who the first members are, a [`VoterConfig`] says who they are now, and the
//! [`map`] who they should be.

mod backoff;
mod ballot;
mod batch;
pub mod consensus;
mod context;
pub mod delivery;
pub mod election;
pub mod founding;
mod gap;
mod lease;
pub mod limits;
mod log;
pub mod map;
mod member;
mod membership;
mod message;
mod outbox;
pub mod progress;
pub mod register;
mod replica;
mod slot_map;
mod tuning;
mod voter_config;

pub use backoff::Backoff;
pub use ballot::{Ballot, Epoch, Term};
pub use batch::{Batch, ConfigChange, Digest, Request, Requests, SplitEntry};
pub use context::{Env, ReplicaContext};
pub use delivery::Semantics;
pub use limits::ProtocolLimits;
pub use member::{Member, ReplicaId};
pub use membership::{MalformedMembership, Membership};
pub use message::{DamagedEntry, Envelope, LogEntry, LostSlots, Message, Record, Span};
pub use outbox::{LogPosition, Outbox, Outgoing, Recipient};
pub use replica::{DurableState, NotLeader, ReadTicket, Replica};
pub use tuning::Tuning;
pub use voter_config::VoterConfig;
