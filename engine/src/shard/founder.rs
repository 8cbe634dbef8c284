//! A shard's part in founding. The first shard speaks for the node, and tells the others.

use loggos_paxos::{
    Instant, Mode, StateMachine,
    founding::{Charter, Stage},
};
use loggos_storage::Identity;

use super::Shard;

impl<M: StateMachine> Shard<M> {
    /// On the first shard: the charter to pass to the others, once, when it has become durable.
    pub fn poll_charter(&mut self) -> Option<Charter> {
        self.fresh_charter.take()
    }

    /// On the other shards: takes that charter.
    pub fn handle_charter(&mut self, charter: Charter, now: Instant) {
        self.enter(Stage::Founded(charter), now);
    }

    /// Takes the next steps of founding. None counts, or is announced, until it is on disk.
    pub(super) fn found(&mut self, now: Instant) {
        while self.setup.shard == 0
            && let Some(stage) = self.founding.advance(&self.setup.identity.stage)
        {
            match &mut self.journal {
                Some(journal) => return journal.store(Identity { stage, ..self.setup.identity.clone() }),
                None => self.enter(stage, now),
            }
        }
    }

    pub(super) fn enter(&mut self, stage: Stage, now: Instant) {
        if let Some(charter) = stage.founded().filter(|_| self.setup.shard == 0) {
            self.fresh_charter = Some(charter.clone());
            self.announce(charter);
        }
        self.setup.identity.stage = stage;
        self.take_seats(now);
        self.greet_peers(now);
    }

    pub(super) fn take_seats(&mut self, now: Instant) {
        if let Some(charter) = self.setup.identity.stage.founded() {
            self.groups.seat(&self.setup, &charter.membership(), now);
        }
    }

    pub(super) fn absent_founders(&self) -> Vec<String> {
        self.founding.absent().map(|node| self.setup.identity.terms.name(node).to_owned()).collect()
    }

    fn announce(&self, charter: &Charter) {
        let id = charter.cluster_id();
        if !charter.membership().contains(self.setup.me()) {
            tracing::warn!(
                "this node has lost its memory of cluster {id}: it will follow the log, but not vote"
            );
        } else if self.setup.identity.terms.mode == Mode::Winter {
            tracing::warn!(
                "founded cluster {id}, NEW AND EMPTY: in winter mode nothing outlives the loss of all nodes"
            );
        } else {
            tracing::info!("founded cluster {id}");
        }
    }
}
