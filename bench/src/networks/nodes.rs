//! Getting at the network between a testbed's nodes.

use std::sync::Arc;

use anyhow::Context;
use loadgen::{Relay, Testbed};

pub(super) fn relay_of(testbed: &Testbed) -> anyhow::Result<Arc<Relay>> {
    testbed.relay().context("the nodes have no relay between them")
}
