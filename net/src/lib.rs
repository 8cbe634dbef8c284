//! How Loggos nodes and clients talk: rkyv [`Frame`]s over QUIC, always under mutual TLS.
//!
//! Shards and the client's core see only [`link`]s. [`Endpoint`] provides them on a UDP socket,
//! and the simulator provides them without one.

mod actions;
mod address;
mod archive;
pub mod certs;
mod codec;
mod compat;
pub mod export;
pub mod feed;
mod frame;
mod framing;
mod keyring;
pub mod limits;
pub mod link;
mod pack;
mod quic;
mod tls;
mod version;
pub mod watch;
pub mod wire;
mod x509;

pub use actions::LinkActions;
pub use address::{AddressError, Cluster, NodeAddress};
pub use codec::FrameError;
pub use compat::TOO_OLD_FOR_SPLITS;
pub use frame::{Frame, Lane};
pub use framing::Reassembler;
pub use keyring::Keyring;
pub use pack::Pack;
pub use quic::{Endpoint, udp_socket};
pub use tls::{Credentials, Role, TlsError, plain_server};
pub use version::WireVersion;
pub use x509::Validity;
