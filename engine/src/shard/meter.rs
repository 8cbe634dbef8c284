//! A shard's counts of its own work, and its account of each election that it wins.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use loggos_core::{GroupId, Slot};
use loggos_net::wire::Answer;
use loggos_paxos::{Ballot, ReadTicket, Replica, election::ElectionReason, map::Map};

use crate::{Metrics, background::log};

/// Groups that one line of the log names.
const NAMED: usize = 16;

#[derive(Default)]
pub(crate) struct Meter {
    counts: Metrics,
    /// Since the last tick. When a node fails, thousands can have one cause.
    elected: BTreeMap<ElectionReason, Vec<GroupId>>,
}

impl Meter {
    /// Takes note that a replica has gained or lost its group.
    pub(crate) fn note_leadership(&mut self, replica: &Replica) {
        let Some(mut reason) = replica.leading().and(replica.reason()) else { return };
        if let ElectionReason::HandOver(ballot) = &mut reason {
            *ballot = Ballot { owner: ballot.owner, ..Ballot::default() };
        }
        self.elected.entry(reason).or_default().push(replica.context().group);
        self.counts.elections += u64::from(replica.context().group != GroupId::MAP);
    }

    /// Counts the slots that a leader has proposed after `before`.
    pub(crate) fn note_proposals(&mut self, replica: &Replica, before: Slot) {
        let (proposed, inherited) = replica.proposals().unwrap_or_default();
        for slot in before.0 + 1..=proposed.0 {
            self.counts.pipeline_slots.record(slot.saturating_sub(replica.chosen().0));
            let is_fast = replica.context().tuning.fast_path && slot > inherited.0;
            *if is_fast { &mut self.counts.fast_slots } else { &mut self.counts.regular_slots } += 1;
        }
    }

    pub(crate) fn note_applied(&mut self, commands: usize) {
        self.counts.batch_commands.record(commands as u64);
    }

    pub(crate) fn note_commit(&mut self, took: Duration) {
        self.counts.commit_micros.record(took.as_micros() as u64);
    }

    pub(crate) fn note_sync(&mut self, bytes: usize, took: Duration) {
        self.counts.synced_bytes += bytes as u64;
        self.counts.sync_micros.record(took.as_micros() as u64);
    }

    /// Stale reads have no ticket.
    pub(crate) fn note_reads(&mut self, queries: usize, ticket: Option<ReadTicket>) {
        *match ticket {
            Some(ticket) if ticket.is_leased() => &mut self.counts.lease_reads,
            Some(_) => &mut self.counts.quorum_reads,
            None => &mut self.counts.stale_reads,
        } += queries as u64;
    }

    pub(crate) fn note_follower_reads(&mut self, queries: usize) {
        self.counts.follower_reads += queries as u64;
    }

    pub(crate) fn note_answer(&mut self, answer: &Answer) {
        self.counts.busy_answers += u64::from(matches!(answer, Answer::Busy | Answer::Overloaded));
    }

    pub(crate) fn note_expired(&mut self) {
        self.counts.expired_requests += 1;
    }

    pub(crate) fn note_rot(&mut self) {
        self.counts.rotted_files += 1;
    }

    pub(crate) fn counts(&self) -> &Metrics {
        &self.counts
    }

    /// Logs the elections that were won since the last call. `vacancy` says how a leader is found missing.
    pub(crate) fn log_elections(&mut self, map: Option<&Arc<Map>>, vacancy: &str) {
        for (reason, mut groups) in std::mem::take(&mut self.elected) {
            groups.sort_unstable();
            let why = match reason {
                ElectionReason::Vacancy => vacancy.into(),
                ElectionReason::HandOver(from) => {
                    format!("{} handed over", map.map_or("a node", |map| map.name(from.owner.node)))
                }
                ElectionReason::NewVoters => "the voters changed".into(),
                ElectionReason::Outbid => "a voter had promised a higher ballot".into(),
                ElectionReason::Stalled => "the node that it was catching up from went silent".into(),
                ElectionReason::Split => "it was split off a group that this node led".into(),
            };
            let named = Vec::from_iter(groups.iter().take(NAMED).map(GroupId::to_string)).join(", ");
            match groups.len() {
                1 => log!(INFO, "elected in group {named}: {why}"),
                ..=NAMED => log!(INFO, "elected in groups {named}: {why}"),
                count => log!(INFO, "elected in groups {named} and {} more: {why}", count - NAMED),
            }
        }
    }
}
