//! Calls and subscriptions in a typed machine's own types.

use std::marker::PhantomData;

use loggos_core::{Data, Schema, TypedMachine, unwrap_reply, unwrap_report};

use crate::{Archived, Cause, Client, Error, Event, Position, Stamp, Subscription, router::Kind};

const FOREIGN: Cause = Cause::BadReply("is not of this state machine's types");

/// A [`Client`] of a cluster that runs `M`, which is a [`TypedMachine`] or a [`Serde`](crate::Serde).
/// [`Client::typed`] makes one, and its calls of the same names say what these promise.
pub struct Typed<M>(Client, PhantomData<fn() -> M>);

/// A [`Subscription`] in the types of `M`. [`Typed::subscribe`] makes one.
pub struct TypedSubscription<M>(Subscription, PhantomData<fn() -> M>);

/// An [`Event`] in a machine's own types.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TypedEvent<Command, Reply> {
    /// Its place.
    pub position: Position,
    /// The log's time there.
    pub time: Stamp,
    /// What the group did.
    pub happening: Happening<Command, Reply>,
}

/// What a group did in one event.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Happening<Command, Reply> {
    /// It ran this command, whose caller got this reply.
    Command(Command, Reply),
    /// Its timer ran, and returned this.
    Timer(Option<Reply>),
    /// Something in the types of another version of the machine. [`Typed::decode`] for that version reads it.
    OtherVersion(Event),
}

impl Client {
    /// The same client, with calls in the types of `M`, and for its [version](TypedMachine::VERSION).
    pub fn typed<M: Schema>(&self) -> Typed<M> {
        Typed(self.with_version(M::CALL_VERSION), PhantomData)
    }
}

impl<M> Clone for Typed<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<M: Schema> Typed<M> {
    /// The client underneath.
    pub fn client(&self) -> &Client {
        &self.0
    }

    /// Runs `command` exactly once.
    pub async fn propose(&self, route: u64, command: &M::Command) -> Result<M::Reply, Error> {
        self.call(Kind::Write, route, M::encode_command(command), M::decode_reply).await
    }

    /// Answers `query`, linearizably.
    pub async fn read(&self, route: u64, query: &M::Query) -> Result<M::Answer, Error> {
        self.call(Kind::Read, route, M::encode_query(query), M::decode_answer).await
    }

    /// Answers `query` from a nearby replica, which may be behind.
    pub async fn read_stale(&self, route: u64, query: &M::Query) -> Result<M::Answer, Error> {
        self.call(Kind::StaleRead, route, M::encode_query(query), M::decode_answer).await
    }

    /// Follows the commands that a group runs, and its timers, `from` a position on.
    pub async fn subscribe(
        &self,
        route: u64,
        from: impl Into<Position>,
    ) -> Result<TypedSubscription<M>, Error> {
        Ok(TypedSubscription(self.0.subscribe(route, from).await?, PhantomData))
    }

    /// Reads an event of an untyped subscription.
    pub fn decode(event: &Event) -> Result<TypedEvent<M::Command, M::Reply>, Error> {
        let is_readable = |version| (M::OLDEST_READ..=M::CALL_VERSION).contains(&version);
        let happening = match (&event.command, unwrap_report(&event.reply)) {
            (Some(command), _) if is_readable(event.version) => {
                let reply = unwrap_reply(&event.reply).and_then(|reply| M::decode_reply(reply).ok());
                M::decode_command(command)
                    .ok()
                    .zip(reply)
                    .map(|(command, reply)| Happening::Command(command, reply))
            }
            (None, Some((reply, version))) if is_readable(version) => {
                M::decode_reply(reply).ok().map(|reply| Happening::Timer(Some(reply)))
            }
            (None, None) => Some(Happening::Timer(None)),
            _ => Some(Happening::OtherVersion(event.clone())),
        };
        let happening = happening.ok_or(Error::DidNotHappen(FOREIGN))?;
        Ok(TypedEvent { position: event.position, time: event.time, happening })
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
        unwrap_reply(&reply).and_then(|value| read(value).ok()).ok_or_else(|| kind.doubt(FOREIGN))
    }
}

impl<M: TypedMachine> Typed<M> {
    /// What [`read`](Self::read) does, but `look` is shown the answer where it lies, in the frame that brought it.
    pub async fn read_with<R>(
        &self,
        route: u64,
        query: &M::Query,
        look: impl FnOnce(&Archived<M::Answer>) -> R,
    ) -> Result<R, Error> {
        self.call(Kind::Read, route, query.encode(), |answer| M::Answer::view(answer, look)).await
    }
}

impl<M: Schema> TypedSubscription<M> {
    /// Waits for the next event, as [`Subscription::next`] does. One that is not of these types fails with
    /// [`Cause::BadReply`], and is passed over.
    pub async fn next(&mut self) -> Result<TypedEvent<M::Command, M::Reply>, Error> {
        Typed::<M>::decode(&self.0.next().await?)
    }

    /// Where a new subscription must start, to go on from here.
    pub fn position(&self) -> Position {
        self.0.position()
    }
}
