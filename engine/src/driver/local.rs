//! Links from a node's own handle to its shards. They carry the same frames as QUIC, through queues.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

use loggos_client::internal::{Pipe, Quic, Transport};
use loggos_net::{
    Role, WireVersion,
    link::{Ending, LinkEvent, LinkId},
};
use tokio::sync::mpsc;

use super::{Command, Mailbox, local_link::LocalLink};
use crate::NodeAddress;

/// The transport of a handle: queues to its own node, and QUIC to the others.
pub(crate) struct Local {
    me: NodeAddress,
    shards: Arc<[Mailbox]>,
    others: Quic,
    opened: AtomicU64,
}

impl Local {
    pub(crate) fn new(me: NodeAddress, shards: Arc<[Mailbox]>, others: Quic) -> Self {
        Self { me, shards, others, opened: AtomicU64::new(0) }
    }
}

impl Transport for Local {
    fn carry(&self, address: NodeAddress, pipe: Pipe) -> Pin<Box<dyn Future<Output = Ending> + Send>> {
        let shard =
            address.port.checked_sub(self.me.port).and_then(|shard| self.shards.get(usize::from(shard)));
        match shard.filter(|_| address.name == self.me.name) {
            Some(shard) => {
                Box::pin(carry(LinkId::Local(self.opened.fetch_add(1, Relaxed)), shard.clone(), pipe))
            }
            None => self.others.carry(address, pipe),
        }
    }
}

async fn carry(link: LinkId, shard: Mailbox, pipe: Pipe) -> Ending {
    let ((frames, mut incoming), backlog) = (mpsc::unbounded_channel(), Arc::new(AtomicUsize::new(0)));
    shard.send(Command::Open(link, LocalLink::new(frames, backlog.clone())));
    shard.send(Command::Link(LinkEvent::Up(link, Role::Client, WireVersion::NEWEST)));
    pipe.opened(WireVersion::NEWEST).await;
    let write = async {
        while let Some((_, frame)) = pipe.outgoing().await {
            shard.send(Command::Link(LinkEvent::Frame(link, frame)));
        }
    };
    let read = async {
        while let Some(frame) = incoming.recv().await {
            backlog.fetch_sub(frame.len(), Relaxed);
            pipe.incoming(frame).await;
        }
    };
    futures_lite::future::or(write, read).await;
    let ending = Ending::Lost("the link within this process was closed".into());
    shard.send(Command::Link(LinkEvent::Down(link, ending.clone())));
    ending
}
