//! Warnings about conditions that last.

use std::{collections::BTreeMap, time::Duration};

use loggos_core::Instant;

const QUIET: Duration = Duration::from_secs(60);
const DISTINCT: usize = 64;

/// Logs each warning once a minute at most, and only so many different ones.
#[derive(Default)]
pub(super) struct Complaints {
    logged: BTreeMap<String, Instant>,
    troubled_since: Option<Instant>,
}

impl Complaints {
    pub(super) fn warn(&mut self, text: String, now: Instant) {
        self.logged.retain(|_, &mut logged| now.since(logged) < QUIET);
        if self.logged.len() < DISTINCT && !self.logged.contains_key(&text) {
            tracing::warn!("{text}");
            self.logged.insert(text, now);
        }
    }

    /// Takes the shard's present trouble, if any, and logs it once it has lasted for `grace`.
    pub(super) fn condition(&mut self, trouble: Option<String>, grace: Duration, now: Instant) {
        self.troubled_since = trouble.is_some().then(|| self.troubled_since.unwrap_or(now));
        if let Some((text, _)) =
            trouble.zip(self.troubled_since).filter(|&(_, since)| now.since(since) > grace)
        {
            self.warn(text, now);
        }
    }
}
