//! Calls that are for a group's engine, and not for its state machine.

use std::time::Duration;

use bytes::Bytes;
use loggos_core::Data;

use crate::{Cause, Client, Error, destination::Destination, random::random_id, router::Kind};

/// How long one call keeps trying. A large state may take long to freeze or to load.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);

/// All that a backup needs from the world. The simulator has one of its own.
pub trait Engine: Sync {
    /// Makes a call that is for the [engine](loggos_core::Version::ENGINE).
    fn call(
        &self,
        kind: Kind,
        to: Destination,
        bytes: &[u8],
    ) -> impl Future<Output = Result<Bytes, Error>> + Send;

    /// A number that nobody has drawn before.
    fn draw_id(&self) -> u128;
}

impl Engine for Client {
    fn call(
        &self,
        kind: Kind,
        to: Destination,
        bytes: &[u8],
    ) -> impl Future<Output = Result<Bytes, Error>> + Send {
        Client::call(self, kind, to, bytes)
    }

    fn draw_id(&self) -> u128 {
        random_id()
    }
}

pub(super) async fn ask<R: Data>(
    engine: &impl Engine,
    kind: Kind,
    to: Destination,
    request: impl Data,
) -> Result<R, Error> {
    let reply = engine.call(kind, to, &request.encode().expect("a request can be archived")).await?;
    R::decode(&reply).map_err(|_| kind.doubt(Cause::BadReply("is not one that the engine gives")))
}
