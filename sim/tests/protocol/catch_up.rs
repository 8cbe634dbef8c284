//! What a replica that is behind sends as time passes.

use std::time::Duration;

use loggos_core::{Instant, Slot, limits::ELECTION_TIMEOUTS};
use loggos_paxos::{Ballot, Message, ProtocolLimits, Tuning};

use crate::test_replica::{member, replicas};

/// Its holder may have the default time-out, and would drop the slots that it keeps for it.
#[test]
fn with_the_longest_time_out_a_fetch_is_repeated_before_any_holder_gives_up() {
    let limits = ProtocolLimits::default().with_election_timeout(*ELECTION_TIMEOUTS.end());
    let mut behind = replicas(3, 3, Tuning::default(), limits).next().unwrap();
    let decide = Message::Decide {
        ballot: Ballot { round: 1, owner: member(1), ..Ballot::default() },
        chosen: Slot(5),
    };
    behind.replica.handle(member(1), decide, Instant(0), &mut behind.outbox);
    let fetches = [0, 1000, 2500].map(|millis| {
        let now = Instant(0) + Duration::from_millis(millis);
        behind.tick(&[member(1), member(2)], Some(1), now);
        behind.sync();
        let sent = behind.turn(now).messages;
        sent.iter().filter(|(_, envelope)| matches!(envelope.message, Message::Fetch { .. })).count()
    });
    assert_eq!(fetches, [1, 0, 1]);
}
