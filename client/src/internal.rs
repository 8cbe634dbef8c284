//! What the other crates of Loggos need from this one. It is not part of the stable API.

use std::{io, path::Path};

use bytes::Bytes;
use loggos_core::{GroupId, Routing};
use loggos_net::{
    Keyring, Role,
    wire::{AdminRequest, Greeting},
};
use tokio::runtime;

use crate::{
    Client, Cluster, ClusterId, Error, NodeAddress, Page, Position, Status, TlsError,
    admin::{Goal, Recovery, Step, Verification},
    caller::Caller,
    links::Certificates,
};
pub use crate::{
    admin::backup::{Engine, back_up, restore},
    blocks::{BlockError, BlockReader, BlockWriter},
    cluster_time::ClusterTime,
    destination::Destination,
    embedded::embedded_client,
    peer_status::{merge_peers, peer_status},
    router::{ClientLimits, Kind, Operation, Router},
    session::Session,
    status::Report,
    subscription::Follower,
    survey::Home,
    watch::{Parked, WatchSet},
};

// For the key-value store, the test cluster and the load generator.

/// A client with a thread of its own, even inside a tokio runtime.
pub fn client_on_thread(cluster: Cluster, keyring: Keyring) -> io::Result<Client> {
    Client::on_thread(cluster, keyring.into())
}

/// A client on the current runtime, whose reads go to the `node` of `cluster` as if that were the nearest.
pub fn connect_beside(cluster: Cluster, certs: &Path, node: &str) -> Result<Client, TlsError> {
    let certificates = Certificates::open(certs, Role::Client)?;
    Ok(Client::on_runtime(cluster, certificates, &runtime::Handle::current(), Some(node))
        .with_nearest_reads())
}

/// Where a client does its work.
pub fn runtime(client: &Client) -> &runtime::Handle {
    client.runtime()
}

/// Makes a call of any kind. It begins at once, before its future is polled.
pub fn call(
    client: &Client,
    kind: Kind,
    to: Destination,
    bytes: impl AsRef<[u8]>,
) -> impl Future<Output = Result<Bytes, Error>> {
    client.call(kind, to, bytes)
}

/// The same client, with calls that can be [withdrawn](withdraw) through any of its clones.
pub fn withdrawable(client: &Client) -> Client {
    client.for_caller(Some(Caller::new()))
}

/// The same client, with calls that cannot.
pub fn unwithdrawable(client: &Client) -> Client {
    client.for_caller(None)
}

/// Has the calls of a [`withdrawable`] client fail as if their time were up, now and from now on. Those that have not
/// been sent never are, and the others are not sent again for their own sake.
pub fn withdraw(client: &Client) {
    client.withdraw();
}

/// The routing, as far as a client has heard. It must know the layout.
pub fn routing(client: &Client) -> Routing {
    client.routing()
}

/// What [`Client::follow`] does, for any destination.
pub async fn follow(client: &Client, to: Destination, from: Position, filter: &[u8]) -> Result<Page, Error> {
    client.follow_at(to, from, filter).await
}

/// Parks a watch for the events `from` a position on that `filter` selects. It is woken too once `group` no longer
/// owns all that `routing` says.
pub fn park(client: &Client, (group, routing): (GroupId, Routing), from: Position, filter: Bytes) -> Parked {
    client.park(group, routing, from, filter)
}

/// Makes many calls of one kind. An item that is an error is its own result.
pub async fn call_all(
    client: &Client,
    kind: Kind,
    items: impl Iterator<Item = Result<(u64, impl AsRef<[u8]>), Error>>,
) -> Vec<Result<Bytes, Error>> {
    client.call_all(kind, items).await
}

// For the simulator, which does what an `Admin` does over a network of its own.

/// Puts the nodes' reports together.
pub fn status_from_reports(reports: Vec<Report>) -> Result<Status, Error> {
    Status::from_reports(reports)
}

/// The next step towards `goal`, or why there must be none.
pub fn next_step(goal: &Goal, status: &Status) -> Result<Step, String> {
    goal.next_step(status)
}

/// How someone who pursues `goal` asks for the status.
pub fn greeting(goal: &Goal) -> Greeting {
    goal.greeting()
}

/// What a step sends to which shard.
pub fn requests_of(step: &Step) -> &[(NodeAddress, AdminRequest)] {
    step.requests()
}

/// Plans the recovery of the cluster that has `status`, under the new id `cluster`.
pub fn plan_recovery(status: &Status, cluster: ClusterId) -> Result<Recovery, String> {
    Recovery::plan(status, cluster)
}

/// A verification whose audits are numbered from here.
pub fn numbered_verification(number: u64) -> Verification {
    Verification::numbered(number)
}

/// Gives a verification the cluster's status, and returns what to send to which shard.
pub fn advance_verification(
    verification: &mut Verification,
    status: &Status,
) -> Vec<(NodeAddress, AdminRequest)> {
    verification.advance(status)
}
