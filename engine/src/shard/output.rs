//! Where a shard's components put what goes to the outside: frames, counts and warnings.

use std::time::Duration;

use loggos_core::Instant;
use loggos_net::LinkActions;

use super::{meter::Meter, warnings::Warnings};
use crate::Metrics;

/// What a shard has to say, other than to its disk. Components write here, and never read it back.
#[derive(Default)]
pub(crate) struct Output {
    links: LinkActions,
    meter: Meter,
    warnings: Warnings,
    last_number: u64,
}

impl Output {
    /// What the network is to do.
    pub(crate) fn links(&mut self) -> &mut LinkActions {
        &mut self.links
    }

    pub(crate) fn meter(&mut self) -> &mut Meter {
        &mut self.meter
    }

    /// The counts so far.
    pub(crate) fn counts(&self) -> &Metrics {
        self.meter.counts()
    }

    /// See [`Warnings::warn`].
    pub(crate) fn warn(&mut self, text: String, now: Instant) {
        self.warnings.warn(text, now);
    }

    /// See [`Warnings::warn_if_lasting`].
    pub(crate) fn warn_if_lasting(&mut self, trouble: Option<String>, grace: Duration, now: Instant) {
        self.warnings.warn_if_lasting(trouble, grace, now);
    }

    /// A number above all earlier ones, by which frames can name a transfer or a snapshot.
    pub(crate) fn fresh_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}
