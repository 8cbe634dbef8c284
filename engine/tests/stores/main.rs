//! The built-in store on real nodes. Each test runs once in memory, and once on disk.
#![expect(clippy::duplicate_mod, reason = "the same tests run on both stores")]

use std::time::Duration;

use loggos::{Builder, Client, Error, Node, testing::TestCluster};
use loggos_kv::Kv;

/// Three nodes, with the store through a node's handle and through a client from outside.
fn start_with(start: fn(Builder) -> Result<Node, Error>) -> (TestCluster, [Kv; 2]) {
    let cluster = TestCluster::start_with(3, start).unwrap();
    let patient = |client: &Client| Kv::new(client.with_timeout(Duration::from_secs(60)));
    let both = [patient(&cluster.handle(2)), patient(&cluster.client())];
    (cluster, both)
}

#[path = "."]
mod in_memory {
    mod calls;
    mod transactions;

    fn start() -> (super::TestCluster, [super::Kv; 2]) {
        super::start_with(|node| node.start(|_| loggos_kv::Store::default()))
    }
}

#[path = "."]
mod on_disk {
    mod calls;
    mod transactions;

    fn start() -> (super::TestCluster, [super::Kv; 2]) {
        super::start_with(|node| {
            let disk = loggos_kv::Disk::new(loggos_kv::Disk::LEAST_CACHE);
            node.start_durable(move |_, folder| disk.open(folder))
        })
    }
}
