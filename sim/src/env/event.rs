//! What can happen in a simulated world, and to whom.

use std::fmt;

use loggos::shard::{DiskTask, Job};
use loggos_net::{
    link::{LinkEvent, LinkId},
    wire::AdminRequest,
};
use loggos_storage::{Error, Identity};

use crate::probe::Probe;

/// One thread of one process. A restarted node's threads are new ones.
///
/// Its derived hash is part of each run's digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Thread {
    Shard { node: usize, life: u32, shard: u16 },
    Client(usize),
}

/// What waits in a thread's inbox for its next turn.
pub(crate) enum Input {
    Link(LinkEvent),
    Identity(Box<Identity>),
    AdminRequest(Box<AdminRequest>),
    /// An operator has greeted the shard, and waits for the leaders to spread.
    Spread,
    DiskDone(Result<(), Error>),
    JobDone(Box<Job<Probe>>, Result<(), Error>),
    DiskTaskDone(Box<DiskTask>),
}

pub(crate) enum Event {
    Input(Thread, Input),
    /// The thread takes a turn, if this is still the time that it is due.
    Turn(Thread),
    /// The disk finishes the thread's request.
    Disk(Thread),
    /// The thread's job in this lane ends.
    Job(Thread, usize),
    /// The thread's disk task in this lane makes its next call.
    DiskTask(Thread, usize),
    /// The handshake ends of a link that was dialled to this shard of this node.
    Connect {
        from: (Thread, LinkId),
        node: usize,
        shard: u16,
    },
    /// A turn ends on this node's uplink, which has this number.
    Transmitted(usize, u64),
    /// A busy client makes its next call.
    Call(usize),
    /// The operator takes its next step.
    Operate,
    /// The same for a verification.
    Verify,
}

impl Thread {
    /// The node that runs it, unless it is a client.
    pub(crate) fn node(self) -> Option<usize> {
        match self {
            Self::Shard { node, .. } => Some(node),
            Self::Client(_) => None,
        }
    }
}

impl fmt::Display for Thread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shard { node, shard, .. } => write!(f, "n{}.{shard}", node + 1),
            Self::Client(index) => write!(f, "c{index}"),
        }
    }
}
