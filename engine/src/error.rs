//! Why a node cannot start or go on.

use std::io;

use loggos_core::ClusterId;

use crate::NodeAddress;

/// Why a node cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings are out of range, or contradict each other or the data directory.
    #[error("{0}")]
    Config(String),
    /// A certificate or key cannot be used.
    #[error(transparent)]
    Tls(#[from] loggos_net::TlsError),
    /// The data directory cannot be used. Nothing was acknowledged that depended on the failure.
    #[error(transparent)]
    Storage(loggos_storage::Error),
    /// The program cannot run what the cluster holds: it is too old, or its state machine has changed with no
    /// new version. Nothing was skipped or lost, and the right program can go on from the same files.
    #[error("{0}")]
    Incompatible(String),
    /// Synced data is not as it was written, and no other node has a copy.
    #[error(
        "{0}. This node will not serve from a shortened history, and left the file as it is. No other node \
         holds its groups, so put back a good copy of the file"
    )]
    Damaged(loggos_storage::Error),
    /// The node was removed from its cluster.
    #[error("{name} was removed from cluster {cluster}. To add it again, start it with --join and no data")]
    #[non_exhaustive]
    Removed {
        /// The node.
        name: String,
        /// The cluster.
        cluster: ClusterId,
    },
    /// The cluster was recovered without this node.
    #[error(
        "{name} is fenced off: cluster {cluster} was recovered without it, as cluster {successor}. To add it \
         again, start it with --join and no data"
    )]
    #[non_exhaustive]
    Fenced {
        /// The node.
        name: String,
        /// The cluster that it belongs to.
        cluster: ClusterId,
        /// The cluster that has taken its place.
        successor: ClusterId,
    },
    /// The data directory has gone back in time, as when an older copy of it is restored. At its next start, the node
    /// sets its files aside and rejoins as a new member.
    #[error(
        "the data directory of {name} has gone back in time: {witness} has seen it further on. At its next start, it \
         sets its files aside and rejoins as a new member"
    )]
    #[non_exhaustive]
    WentBack {
        /// The node.
        name: String,
        /// The node that has noticed.
        witness: String,
    },
    /// A shard cannot listen on its address.
    #[error("cannot listen on {0} (UDP): {1}")]
    Listen(NodeAddress, io::Error),
    /// io_uring was demanded, and cannot be had.
    #[error(
        "io_uring is not available: {0}. It needs Linux 5.8, io_uring calls that no seccomp profile or \
         kernel.io_uring_disabled blocks, and 512 KiB of lockable memory (ulimit -l). Or use --io portable"
    )]
    Uring(String),
    /// The system refused a thread, a descriptor or the like.
    #[error("cannot {0}: {1}")]
    System(&'static str, io::Error),
    /// A shard panicked: an invariant broke, in the engine or in the state machine.
    #[error("shard {0} panicked")]
    Panicked(u16),
}

impl From<loggos_storage::Error> for Error {
    fn from(error: loggos_storage::Error) -> Self {
        use loggos_storage::Error::{Incompatible, Unreadable};
        match error {
            Incompatible(_) | Unreadable(_) => Self::Incompatible(error.to_string()),
            error => Self::Storage(error),
        }
    }
}

impl Error {
    pub(crate) fn system<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |cause| Self::System(action, cause.into())
    }
}
