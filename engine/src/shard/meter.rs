//! A shard's counts of its own work, and its account of each election that it wins.

use std::{collections::BTreeMap, time::Duration};

use loggos_core::{GroupId, Instant, Slot, StateMachine};
use loggos_net::wire::Answer;
use loggos_paxos::{Ballot, ReadTicket, Replica, election::ElectionReason};

use super::{Group, Shard, work::Applied};
use crate::Metrics;

/// Groups that one line of the log names.
const NAMED: usize = 16;

#[derive(Default)]
pub(super) struct Meter {
    counts: Metrics,
    /// Since the last tick. When a node fails, thousands can have one cause.
    elected: BTreeMap<ElectionReason, Vec<GroupId>>,
}

impl Meter {
    /// Takes note that a replica has gained or lost its group.
    pub(super) fn note_office(&mut self, replica: &Replica) {
        let Some(mut reason) = replica.leading().and(replica.reason()) else { return };
        if let ElectionReason::HandOver(ballot) = &mut reason {
            *ballot = Ballot { owner: ballot.owner, ..Ballot::default() };
        }
        self.elected.entry(reason).or_default().push(replica.context().group);
        self.counts.elections += u64::from(replica.context().group != GroupId::MAP);
    }

    /// Counts the slots that a leader has proposed after `before`.
    pub(super) fn note_proposals(&mut self, replica: &Replica, before: Slot) {
        let (proposed, inherited) = replica.proposals().unwrap_or_default();
        for slot in before.0 + 1..=proposed.0 {
            self.counts.pipeline_slots.record(slot.saturating_sub(replica.chosen().0));
            let is_fast = replica.context().tuning.fast_path && slot > inherited.0;
            *if is_fast { &mut self.counts.fast_slots } else { &mut self.counts.regular_slots } += 1;
        }
    }

    pub(super) fn note_applied(&mut self, slot: &Applied) {
        let commands = slot.requests.iter().map(|(request, _)| request.commands.len() as u64);
        self.counts.batch_commands.record(commands.sum());
    }

    pub(super) fn note_commit(&mut self, took: Duration) {
        self.counts.commit_micros.record(took.as_micros() as u64);
    }

    pub(super) fn note_sync(&mut self, bytes: usize, took: Duration) {
        self.counts.synced_bytes += bytes as u64;
        self.counts.sync_micros.record(took.as_micros() as u64);
    }

    /// Stale reads have no ticket.
    pub(super) fn note_reads(&mut self, queries: usize, ticket: Option<ReadTicket>) {
        *match ticket {
            Some(ticket) if ticket.is_leased() => &mut self.counts.lease_reads,
            Some(_) => &mut self.counts.quorum_reads,
            None => &mut self.counts.stale_reads,
        } += queries as u64;
    }

    pub(super) fn note_answer(&mut self, answer: &Answer) {
        self.counts.busy_answers += u64::from(matches!(answer, Answer::Busy));
    }
}

impl<M: StateMachine> Shard<M> {
    /// Its figures, but for those that only its driver knows.
    pub fn metrics(&self, now: Instant) -> Metrics {
        let groups = || self.groups().iter().filter(|group| group.replica().context().group != GroupId::MAP);
        let replicas = || groups().map(Group::replica);
        let held = || replicas().filter(|replica| replica.context().is_wanted());
        let lag = |group: &Group<M>| {
            let on_disks = self.summer.as_ref().map(|summer| summer.known(group.replica().context().group));
            let known = group.replica().known().max(on_disks.unwrap_or_default());
            known.0.saturating_sub(group.figures().applied.0)
        };
        Metrics {
            unready: self.unreadiness(now),
            groups: held().count() as u64,
            groups_led: replicas().filter(|replica| replica.leading().is_some()).count() as u64,
            groups_leaderless: held().filter(|replica| replica.leader_hint(now).is_none()).count() as u64,
            lag_slots: groups().map(lag).sum(),
            call_queue_bytes: self.groups.waiting_bytes() as u64,
            disk_queue_bytes: self.disk_queue_bytes() as u64,
            log_bytes: replicas().map(|replica| replica.durable().held_bytes() as u64).sum(),
            state_bytes: self.state_bytes,
            quota_bytes: self.setup.quota.bytes(),
            client_links: self.visitors.len() as u64,
            ..self.meter.counts.clone()
        }
    }

    pub(super) fn log_elections(&mut self) {
        for (reason, groups) in std::mem::take(&mut self.meter.elected) {
            let why = match reason {
                ElectionReason::Vacancy if self.summer.is_some() => "the disks showed no live leader".into(),
                ElectionReason::Vacancy => "a majority heard from no leader".into(),
                ElectionReason::HandOver(from) => {
                    format!(
                        "{} handed over",
                        self.setup.map().map_or("a node", |map| map.name(from.owner.node))
                    )
                }
                ElectionReason::NewVoters => "the voters changed".into(),
                ElectionReason::Outbid => "a voter had promised a higher ballot".into(),
                ElectionReason::Stalled => "the node that it was catching up from went silent".into(),
            };
            let named = Vec::from_iter(groups.iter().take(NAMED).map(GroupId::to_string)).join(", ");
            match groups.len() {
                1 => tracing::info!("elected in group {named}: {why}"),
                ..=NAMED => tracing::info!("elected in groups {named}: {why}"),
                count => tracing::info!("elected in groups {named} and {} more: {why}", count - NAMED),
            }
        }
    }
}
