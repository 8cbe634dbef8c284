//! etcd, the peer to compare with.

mod client;
mod members;
mod wire;

pub(crate) use client::Etcd;
pub(crate) use members::{AS_ETCD, Members, become_member};
