//! The tasks that keep the calls of a client's [parked watches](crate::watch) open.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use loggos_core::{GroupId, Routing};

use crate::{
    Client, Position,
    destination::Destination,
    router::{ClientLimits, Kind},
    watch::{Keeper, Parked},
};

/// How late an answer may be before the watches read for themselves, and so find out what is wrong.
const GRACE: Duration = Duration::from_secs(1);

impl Client {
    /// Parks a watch in `group`, for as long as that owns what `routing` says.
    pub(crate) fn park(&self, group: GroupId, routing: Routing, from: Position, filter: Bytes) -> Parked {
        let (parked, keeper) = self.watches().park(routing.partition(group), from, filter);
        if let Some(keeper) = keeper {
            let client = self.with_timeout(ClientLimits::default().link.follow_wait + GRACE);
            self.runtime().spawn(keep(keeper, client, Destination::whole(group, routing)));
        }
        parked
    }
}

async fn keep(mut keeper: Keeper, client: Client, to: Destination) {
    let mut calls = FuturesUnordered::new();
    loop {
        while let Some(request) = keeper.poll_request(calls.len()) {
            calls.push(client.call(Kind::Watch, to, request));
        }
        if keeper.is_done() {
            return;
        }
        tokio::select! {
            Some(reply) = calls.next() => keeper.handle_reply(reply.ok()),
            () = keeper.changed() => {}
        }
    }
}
