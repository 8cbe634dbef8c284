//! What the threads of one node have in common.

use std::sync::Arc;

use loggos_client::internal::ClusterTime;
use loggos_storage::Directory;

use super::Mailbox;
use crate::background::Background;

#[derive(Clone)]
pub(crate) struct Shared {
    pub(crate) shards: Arc<[Mailbox]>,
    /// In forced-log mode.
    pub(crate) directory: Option<Directory>,
    /// How many there are, in summer.
    pub(crate) shared_disks: usize,
    pub(crate) background: Background,
    pub(crate) time: ClusterTime,
}
