//! One slot among three replicas, from the request to the decision, with no network or disk.

use std::{sync::Arc, time::Duration};

use criterion::BenchmarkId;
use loggos_core::{GroupId, Instant, Stamp};
use loggos_paxos::*;

use crate::{Group, member, puts, request};

pub(crate) fn measure(group: &mut Group<'_>) {
    // The protocol never looks into a request, so one size will do.
    let request = request(puts(0..1));
    for (name, fast_path) in [("fast", true), ("regular", false)] {
        let mut trio = Trio::elect(Tuning { fast_path, ..Tuning::default() });
        group.bench_function(BenchmarkId::new("slot", name), |it| it.iter(|| trio.choose(request.clone())));
    }
}

struct Trio {
    replicas: [Replica; 3],
    outbox: Outbox,
    now: Instant,
}

impl Trio {
    fn elect(tuning: Tuning) -> Self {
        let (limits, members) = (Arc::new(ProtocolLimits::default()), [0, 1, 2].map(member));
        let config = VoterConfig::new(0, Membership::new(members), limits.window);
        let contexts = members.map(|me| ReplicaContext::new(GroupId(0), me, &config, tuning, limits.clone()));
        let replicas =
            contexts.map(|context| Replica::new(context, DurableState::new(config.clone()), Instant(0)));
        // A replica that has just started promises nothing.
        let now = Instant(0) + Duration::from_secs(1);
        let mut trio = Self { replicas, outbox: Outbox::without_log(), now };
        for voter in members {
            trio.replicas[0].handle(
                voter,
                Message::Nominate { highest: Ballot::default() },
                now,
                &mut trio.outbox,
            );
        }
        trio.exchange();
        trio
    }

    fn choose(&mut self, request: Request) {
        let slot = self.replicas[0].chosen().next();
        self.replicas[0].submit(request).unwrap();
        self.exchange();
        assert_eq!(self.replicas[0].chosen(), slot);
        for replica in &mut self.replicas {
            replica.trim(0, replica.chosen());
        }
    }

    fn exchange(&mut self) {
        self.replicas[0].advance(self.now, Stamp(0), &mut self.outbox);
        while let Some(Outgoing { to, envelope }) = self.outbox.poll_message() {
            for replica in &mut self.replicas {
                if to == Recipient::All || to == Recipient::Node(replica.context().me.node) {
                    replica.handle(envelope.from, envelope.message.clone(), self.now, &mut self.outbox);
                }
            }
        }
    }
}
