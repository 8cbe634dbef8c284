//! Calls in a [`TypedMachine`]'s own types.

use std::marker::PhantomData;

use loggos_core::{Data, TypedMachine, unwrap_reply};

use crate::{Archived, Cause, Client, Error, router::Kind};

/// A [`Client`] of a cluster that runs `M`. [`Client::typed`] makes one, and its calls of the same
/// names say what these promise.
pub struct Typed<M>(Client, PhantomData<fn() -> M>);

impl Client {
    /// The same client, with calls in the types of `M`, and for its [version](TypedMachine::VERSION).
    pub fn typed<M: TypedMachine>(&self) -> Typed<M> {
        Typed(self.with_version(M::VERSION), PhantomData)
    }
}

impl<M> Clone for Typed<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<M: TypedMachine> Typed<M> {
    /// The client underneath.
    pub fn client(&self) -> &Client {
        &self.0
    }

    /// Runs `command` exactly once.
    pub async fn propose(&self, route: u64, command: &M::Command) -> Result<M::Reply, Error> {
        self.call(Kind::Write, route, command.encode(), M::Reply::decode).await
    }

    /// Answers `query`, linearizably.
    pub async fn read(&self, route: u64, query: &M::Query) -> Result<M::Answer, Error> {
        self.call(Kind::Read, route, query.encode(), M::Answer::decode).await
    }

    /// The same, but `look` is shown the answer where it lies, in the frame that brought it.
    pub async fn read_with<R>(
        &self,
        route: u64,
        query: &M::Query,
        look: impl FnOnce(&Archived<M::Answer>) -> R,
    ) -> Result<R, Error> {
        self.call(Kind::Read, route, query.encode(), |answer| M::Answer::view(answer, look)).await
    }

    /// Answers `query` from a nearby replica, which may be behind.
    pub async fn read_stale(&self, route: u64, query: &M::Query) -> Result<M::Answer, Error> {
        self.call(Kind::StaleRead, route, query.encode(), M::Answer::decode).await
    }

    async fn call<R>(
        &self,
        kind: Kind,
        route: u64,
        bytes: Result<impl AsRef<[u8]>, String>,
        read: impl FnOnce(&[u8]) -> Result<R, String>,
    ) -> Result<R, Error> {
        let reply = self
            .0
            .call(kind, route, bytes.map_err(|reason| Error::DidNotHappen(Cause::Invalid(reason)))?)
            .await?;
        let read = unwrap_reply(&reply).and_then(|archive| read(archive).ok());
        read.ok_or_else(|| kind.doubt(Cause::BadReply("is not of this state machine's types")))
    }
}
