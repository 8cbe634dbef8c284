//! What carries a client's frames.

use std::pin::Pin;

use bytes::Bytes;
use loggos_core::limits::THREAD_QUEUE;
use loggos_net::{
    Lane, NodeAddress, Role, WireVersion,
    link::{Ending, LinkEvent, LinkId},
};
use tokio::sync::mpsc;

/// A way to reach a node's shard.
pub trait Transport: Send + Sync + 'static {
    /// Opens a link to `address`, calls [`Pipe::opened`], and carries frames until either end is done.
    fn carry(&self, address: NodeAddress, pipe: Pipe) -> Pin<Box<dyn Future<Output = Ending> + Send>>;
}

/// The client's end of one link, as its transport sees it.
pub struct Pipe {
    link: LinkId,
    node: Role,
    events: mpsc::Sender<LinkEvent>,
    outgoing: tokio::sync::Mutex<mpsc::Receiver<(Lane, Bytes)>>,
}

impl Pipe {
    /// Waits for the next frame to send. `None` means that the client is done with the link.
    pub async fn outgoing(&self) -> Option<(Lane, Bytes)> {
        self.outgoing.lock().await.recv().await
    }

    /// Reports that the link is open in this version, and that the node has proved its name.
    pub async fn opened(&self, version: WireVersion) {
        let _ = self.events.send(LinkEvent::Up(self.link, self.node.clone(), version)).await;
    }

    /// Hands over a frame that arrived.
    pub async fn incoming(&self, frame: Bytes) {
        let _ = self.events.send(LinkEvent::Frame(self.link, frame)).await;
    }
}

/// Runs a link on a task of its own, which ends when the returned queue is dropped.
pub(crate) fn spawn_link(
    transport: &dyn Transport,
    link: LinkId,
    address: NodeAddress,
    events: mpsc::Sender<LinkEvent>,
) -> mpsc::Sender<(Lane, Bytes)> {
    let (frames, outgoing) = mpsc::channel(THREAD_QUEUE);
    let pipe = Pipe {
        link,
        node: Role::Node(address.name.clone()),
        events: events.clone(),
        outgoing: outgoing.into(),
    };
    let carrying = transport.carry(address, pipe);
    tokio::spawn(async move { events.send(LinkEvent::Down(link, carrying.await)).await });
    frames
}
