//! Calls to the one group, with etcd's errors.

use bytes::Bytes;
use loggos::{CallError, Client};
use prost::Message;
use tonic::Status;

use crate::{
    error::{self, Refusal},
    store::wire::{Command, Query, Summary},
};

#[derive(Clone)]
pub(crate) struct Group(pub(crate) Client);

/// How recent a read must be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Consistency {
    Linearizable,
    /// From this node's own replica, however far behind that is.
    Serializable,
}

impl Group {
    pub(crate) async fn propose<R: Message + Default>(&self, command: Command) -> Result<R, Status> {
        let bytes = command.to_bytes();
        drop(command);
        decode(self.0.propose(0, bytes).await)
    }

    pub(crate) async fn ask<R: Message + Default>(
        &self,
        query: Query,
        consistency: Consistency,
    ) -> Result<R, Status> {
        decode(match consistency {
            Consistency::Linearizable => self.0.read(0, query.to_bytes()).await,
            Consistency::Serializable => self.0.read_stale(0, query.to_bytes()).await,
        })
    }

    pub(crate) async fn summary(&self, consistency: Consistency) -> Result<Summary, Status> {
        self.ask(Query::Summary(()), consistency).await
    }
}

fn decode<R: Message + Default>(reply: Result<Bytes, CallError>) -> Result<R, Status> {
    let reply = reply.map_err(error::of_call)?;
    match reply.first() {
        Some(0) => R::decode(reply.slice(1..)).map_err(|_| Refusal::Malformed.into()),
        refusal => Err(error::of_number(refusal.copied().unwrap_or_default())),
    }
}
