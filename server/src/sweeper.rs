//! Clears away the transactions that dead callers left open, and that no other call has met.

use std::time::Duration;

use loggos_core::Routing;
use loggos_kv::{Kv, internal::sweep_groups};

/// A few groups at a time, so that a node with thousands stays idle.
const GROUPS: usize = 16;
const PERIOD: Duration = Duration::from_secs(5);

/// Runs for ever. What fails is tried again in the next round.
pub(crate) async fn run(kv: Kv) {
    let mut next = 0;
    loop {
        tokio::time::sleep(PERIOD).await;
        let Ok(layout) = kv.client().layout().await else { continue };
        let groups = Routing::new(layout.groups).owners();
        let _ = sweep_groups(&kv, groups.skip(next).take(GROUPS)).await;
        next = if next + GROUPS < layout.groups as usize { next + GROUPS } else { 0 };
    }
}
