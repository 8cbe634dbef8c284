//! How far a shard has come in stopping.

use loggos_core::Instant;

use crate::Error;

/// Why links end, and calls are not taken, once a node stops.
pub(crate) const STOPPING: &str = "the node is stopping";

/// A shard that is asked to stop first *drains*: it goes on voting while others take over its groups. Then it
/// *closes*: it ends its links, and seals its log. One that is expelled closes at once.
#[derive(Default)]
pub(crate) struct Shutdown {
    /// Once it is asked to stop: when to give up waiting for others to take over its groups.
    deadline: Option<Instant>,
    is_closing: bool,
    expulsion: Option<Error>,
}

impl Shutdown {
    /// Begins to drain, until `deadline` at the latest. Says whether this is the first request.
    pub(crate) fn request(&mut self, deadline: Instant) -> bool {
        let is_first = self.deadline.is_none();
        self.deadline.get_or_insert(deadline);
        is_first
    }

    pub(crate) fn is_requested(&self) -> bool {
        self.deadline.is_some()
    }

    /// Whether it has drained for as long as it may.
    pub(crate) fn is_overdue(&self, now: Instant) -> bool {
        self.deadline.is_some_and(|deadline| now >= deadline)
    }

    pub(crate) fn close(&mut self) {
        self.is_closing = true;
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.is_closing
    }

    pub(crate) fn set_expulsion(&mut self, reason: Error) {
        self.expulsion = Some(reason);
    }

    pub(crate) fn take_expulsion(&mut self) -> Option<Error> {
        self.expulsion.take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_request_does_not_move_the_deadline() {
        let mut shutdown = Shutdown::default();
        assert!(!shutdown.is_overdue(Instant(u64::MAX)));
        assert_eq!([10, 20].map(|at| shutdown.request(Instant(at))), [true, false]);
        assert_eq!([9, 10].map(|at| shutdown.is_overdue(Instant(at))), [false, true]);
    }
}
