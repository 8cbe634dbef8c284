//! How a node's handle asks its own shards for their status.

use std::sync::Arc;

use loggos_client::internal::Home;
use loggos_net::wire::Welcome;
use tokio::sync::oneshot;

use super::{Command, Mailbox};
use crate::NodeAddress;

pub(crate) struct OwnNode {
    pub(crate) me: NodeAddress,
    pub(crate) shards: Arc<[Mailbox]>,
}

impl Home for OwnNode {
    fn name(&self) -> &str {
        &self.me.name
    }

    fn ask(&self, address: &NodeAddress) -> Option<oneshot::Receiver<Welcome>> {
        let shard = address.port.checked_sub(self.me.port).filter(|_| address.name == self.me.name)?;
        let (reply, answer) = oneshot::channel();
        self.shards.get(usize::from(shard))?.offer(Command::Describe(reply));
        Some(answer)
    }
}
