//! How a program reaches the cluster through its own node.

use std::{ops::Deref, sync::Arc};

use crossbeam_channel::Sender;
use loggos_client::internal::ClusterTime;
use loggos_core::Sharding;
use tokio::sync::{oneshot, watch};

use crate::{
    Client, GroupId, Leadership, Metrics,
    driver::{Command, Mailbox},
};

/// A [`Client`] of the cluster that goes through an embedded node, and that can stop that node.
///
/// Calls for groups that the node leads never touch the network, and the rest go to their leaders. They
/// work from any executor, and from blocking code with [`block_on`](crate::block_on). Once the node has
/// stopped they fail with [`Cause::Closed`](crate::Cause::Closed).
#[derive(Clone)]
pub struct Handle {
    pub(crate) client: Client,
    pub(crate) shards: Arc<[Mailbox]>,
    pub(crate) sharding: Sharding,
    /// Its sender is dropped when the last shard has ended.
    pub(crate) running: watch::Receiver<()>,
    pub(crate) reload: Sender<()>,
    pub(crate) time: ClusterTime,
}

impl Handle {
    /// Has the node hand its groups over, close its links and seal its logs, and waits until it has.
    /// [`Node::wait`](crate::Node::wait) says whether that went well.
    pub async fn shutdown(&self) {
        self.stop();
        self.stopped().await;
    }

    /// Waits until the node has stopped, because it was asked to or because it failed.
    pub async fn stopped(&self) {
        let _ = self.running.clone().changed().await;
    }

    /// The node's figures, and whether it is ready. Each shard answers in its next turn. It gives `None`
    /// once the node has stopped, or if a shard has no room for the question.
    pub async fn metrics(&self) -> Option<Metrics> {
        let ask = |shard: &Mailbox| {
            let (reply, answer) = oneshot::channel();
            shard.offer(Command::Measure(reply));
            answer
        };
        let gather = async {
            let mut all = Metrics::default();
            for answer in Vec::from_iter(self.shards.iter().map(ask)) {
                all.add(answer.await.ok()?);
            }
            Some(all)
        };
        // A question that comes as a shard ends is never taken from its queue.
        let stopped = async {
            self.stopped().await;
            None
        };
        futures_lite::future::or(gather, stopped).await
    }

    /// Tells when this node starts and stops leading `group`, so that one process in the cluster can do some work
    /// on the group's behalf. A group that does not exist yet is not led.
    pub fn leadership(&self, group: GroupId) -> Leadership {
        let (poster, token) = watch::channel(None);
        self.shards[usize::from(self.sharding.shard_of(group))].send(Command::Post(group, poster));
        Leadership::new(token, self.running.clone())
    }

    /// Has the node read its certificates now, and log what has come of that. It also finds new files by
    /// itself, within two seconds.
    pub fn reload_certificates(&self) {
        let _ = self.reload.try_send(());
    }

    /// The time as its shards have it.
    #[doc(hidden)]
    pub fn cluster_time(&self) -> &ClusterTime {
        &self.time
    }

    pub(crate) fn stop(&self) {
        for shard in self.shards.iter() {
            shard.stop();
        }
    }
}

impl Deref for Handle {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl From<Handle> for Client {
    fn from(handle: Handle) -> Self {
        handle.client
    }
}
