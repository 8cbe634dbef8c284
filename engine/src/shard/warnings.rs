//! Rate-limited warnings, for conditions that last.

use std::{collections::BTreeMap, time::Duration};

use loggos_core::Instant;

use crate::background::log;

const QUIET: Duration = Duration::from_secs(60);
const DISTINCT: usize = 64;

/// Logs each warning once a minute at most, and only so many different ones.
#[derive(Default)]
pub(crate) struct Warnings {
    logged: BTreeMap<String, Instant>,
    troubled_since: Option<Instant>,
}

impl Warnings {
    pub(crate) fn warn(&mut self, text: String, now: Instant) {
        self.logged.retain(|_, &mut logged| now.since(logged) < QUIET);
        if self.logged.len() < DISTINCT && !self.logged.contains_key(&text) {
            log!(WARN, "{text}");
            self.logged.insert(text, now);
        }
    }

    /// Takes the shard's present trouble, if any, and logs it once it has lasted for `grace`.
    pub(crate) fn warn_if_lasting(&mut self, trouble: Option<String>, grace: Duration, now: Instant) {
        self.troubled_since = trouble.is_some().then(|| self.troubled_since.unwrap_or(now));
        if let Some((text, since)) = trouble.zip(self.troubled_since)
            && now.since(since) > grace
        {
            self.warn(text, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Instant {
        Instant(0) + Duration::from_secs(seconds)
    }

    #[test]
    fn a_warning_is_logged_again_only_after_a_minute() {
        let mut warnings = Warnings::default();
        let logged = [0, 59, 60].map(|second| {
            warnings.warn("full".into(), at(second));
            warnings.logged["full"]
        });
        assert_eq!(logged, [at(0), at(0), at(60)]);
    }

    #[test]
    fn trouble_that_passes_within_the_grace_is_not_logged() {
        let mut warnings = Warnings::default();
        for (second, is_troubled) in [(0, true), (2, false), (3, true), (5, true), (6, true)] {
            assert!(warnings.logged.is_empty());
            warnings.warn_if_lasting(is_troubled.then(|| "full".into()), Duration::from_secs(2), at(second));
        }
        assert_eq!(warnings.logged["full"], at(6));
    }
}
