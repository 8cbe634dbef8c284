//! What a shard asks of its storage back end.

use std::sync::Arc;

use loggos_core::{GroupId, Instant, Slot, Stamp, StateMachine};
use loggos_net::wire::DiskStatus;
use loggos_paxos::{Outbox, Outgoing, Replica, election::Detector, map::Map, progress::Sighting};
use loggos_storage::{
    DiskRequest, Error, FIRST_FORMAT, Identity, Scrub, SlotIndex, SnapshotPoint, Target, snapshot::Label,
};

use super::{DiskTask, peer_voters};
use crate::shard::{
    groups::{Groups, OnUnreadable},
    identity::LocalNode,
    jobs::Jobs,
    meter::Meter,
    output::Output,
};

/// All that differs between the modes.
///
/// The defaults describe a node that stores nothing, and whose replicas vote over its links to other nodes.
/// Forced-log mode overrides what concerns storing, and summer also what concerns voting.
#[expect(unused_variables, reason = "the defaults name their arguments for the reader")]
pub(crate) trait Backend<M: StateMachine>: Send {
    // What the other components are told of it.

    /// The outbox for the shard's replicas, which decides whether votes wait for a disk.
    fn new_outbox(&self) -> Outbox {
        Outbox::without_log()
    }

    /// Whether jobs keep their files on a disk, and not in memory.
    fn has_own_disk(&self) -> bool {
        false
    }

    /// The format of the snapshots that it receives.
    fn file_format(&self) -> u32 {
        FIRST_FORMAT
    }

    /// Whether it stores the replies to each slot, for subscribers.
    fn keeps_history(&self) -> bool {
        false
    }

    /// Where its log has the chosen slots, if that can be read back.
    fn index(&self) -> Option<&SlotIndex> {
        None
    }

    fn on_unreadable(&self) -> OnUnreadable {
        OnUnreadable::StopNode
    }

    /// Why the shard has no links to other nodes, if it has none.
    fn check_peer_links(&self) -> Result<(), &'static str> {
        Ok(())
    }

    /// Whether it has links to other nodes, and so heartbeats and leases.
    fn has_peers(&self) -> bool {
        self.check_peer_links().is_ok()
    }

    /// Why the cluster's nodes cannot be changed, if they cannot.
    fn check_node_changes(&self) -> Result<(), &'static str> {
        Ok(())
    }

    /// What an operator must be warned of when a cluster is founded.
    fn founding_caveat(&self) -> Option<&'static str> {
        None
    }

    // Voting.

    /// Takes a replica's message. Returns it if the voters are nodes, so that the shard sends it.
    fn route(&mut self, outgoing: Outgoing, groups: &Groups<M>) -> Option<Outgoing> {
        Some(outgoing)
    }

    /// Lets one tick pass for the replicas, which may start an election. `is_stopping` asks them not to lead.
    fn tick(&mut self, groups: &mut Groups<M>, detector: &Detector, is_stopping: bool, now: Instant) {
        groups.tick(now, |replica, outbox| replica.tick(detector, now, outbox));
    }

    /// How a group is found to have no leader, in words.
    fn vacancy(&self) -> &'static str {
        "a majority heard from no leader"
    }

    /// The last slot of `group` that it has seen to be chosen, apart from what the replica has heard.
    fn known_chosen(&self, group: GroupId) -> Slot {
        Slot(0)
    }

    /// The voters that are out of reach, if they leave the group of `replica` no majority.
    fn missing_majority(
        &self,
        replica: &Replica,
        map: &Map,
        detector: &Detector,
        now: Instant,
    ) -> Option<Vec<String>> {
        peer_voters::missing_majority(replica, map, detector)
    }

    /// Why the shard cannot reach its voters, in words, if it cannot.
    fn trouble(
        &self,
        node: &LocalNode,
        groups: &Groups<M>,
        detector: &Detector,
        now: Instant,
    ) -> Option<String> {
        peer_voters::trouble(node, groups, detector, now)
    }

    /// Whether a shard that is to stop owes its voters nothing more.
    fn has_stepped_down(&self, now: Instant) -> bool {
        true
    }

    // Storing.

    /// Ends the first half of a turn: takes on what the replicas have made for the disks.
    fn flush(&mut self, groups: &mut Groups<M>, is_closing: bool, now: Instant) {}

    /// Makes the node's next identity durable. Returns it at once if there is nothing to wait for.
    fn store_identity(&mut self, identity: Identity) -> Option<Identity> {
        Some(identity)
    }

    /// The next request for the node's own disk, if that is idle.
    fn poll_disk(&mut self, is_closing: bool, now: Instant) -> Option<Arc<DiskRequest>> {
        None
    }

    /// Takes note that this request is durable. Frees the votes that waited for it, or returns the identity
    /// that it has stored.
    fn handle_disk_done(&mut self, outbox: &mut Outbox, meter: &mut Meter, now: Instant) -> Option<Identity> {
        unreachable!("this back end has no disk of its own")
    }

    /// Takes note that it found the disk full, and must be made again.
    fn handle_disk_full(&mut self, now: Instant) {
        unreachable!("this back end has no disk of its own")
    }

    /// The next task for a shared disk.
    fn poll_disk_task(&mut self) -> Option<DiskTask> {
        None
    }

    /// Takes that back.
    fn handle_disk_task_done(
        &mut self,
        task: DiskTask,
        groups: &mut Groups<M>,
        output: &mut Output,
        now: Instant,
    ) {
        unreachable!("this back end has no shared disks")
    }

    /// Adjusts its budgets to the size of the state, and requests what its log will need. `time` is the cluster's.
    fn housekeep(&mut self, groups: &Groups<M>, jobs: &mut Jobs<M>, time: Stamp, now: Instant) {}

    /// Takes back a step of its scrub. Returns any `damage` that matters. It repairs all but the identity itself.
    fn handle_scrubbed(
        &mut self,
        scrub: Scrub,
        damage: Option<Error>,
        now: Instant,
    ) -> Option<(Target, Error)> {
        unreachable!("this back end has no disk of its own")
    }

    /// Frees what it can of a disk that is full.
    fn make_room(&mut self, jobs: &mut Jobs<M>) {}

    /// How many forced writes its log has ever had.
    fn writes(&self) -> u64 {
        0
    }

    /// How far the shard has seen its peers, as it has stored that.
    fn sightings(&self) -> &[Sighting] {
        &[]
    }

    /// Has these stored in their place.
    fn store_sightings(&mut self, sightings: Vec<Sighting>) {}

    /// Takes the end of a job that was to fill a segment of its log with zeros.
    fn handle_blank(&mut self, is_filled: bool) {}

    /// Whether all that it was given is on the disk, so that the shard may be dropped.
    fn is_settled(&self) -> bool {
        true
    }

    // Back pressure and health.

    /// Whether the node's own disk neither hangs nor is full.
    fn is_writing(&self, now: Instant) -> bool {
        true
    }

    /// Whether that disk also keeps up, so that the shard is fit to lead.
    fn is_fit(&self, now: Instant) -> bool {
        true
    }

    /// Whether the log takes nothing more until snapshots have caught up with it.
    fn is_overfull(&self) -> bool {
        false
    }

    /// Whether to refuse new slots.
    fn is_backlogged(&self) -> bool {
        self.is_overfull()
    }

    /// The bytes that wait for a disk, or that were read from one and not yet learned.
    fn queued_bytes(&self) -> usize {
        0
    }

    /// How each shared disk is.
    fn disk_statuses(&self, groups: &Groups<M>, now: Instant) -> Vec<DiskStatus> {
        Vec::new()
    }

    // Snapshots.

    /// Begins to save a group, if one is due. The one that is `receiving` a snapshot must wait.
    fn start_saving(&mut self, groups: &mut Groups<M>, receiving: Option<GroupId>, jobs: &mut Jobs<M>) {}

    /// The group that is being saved.
    fn saving(&self) -> Option<GroupId> {
        None
    }

    /// Takes note that no group is any longer, because its snapshot is complete or was given up.
    fn end_saving(&mut self) {}

    /// Takes note that a group's snapshot holds more than is needed, so that saving it anew frees the disk.
    fn mark_stale(&mut self, group: GroupId) {}

    /// The serial number of a group's last snapshot, or 0.
    fn snapshot_serial(&self, group: GroupId) -> u64 {
        0
    }

    /// The point up to which a snapshot that is taken now replaces the log.
    fn snapshot_point(&self, group: GroupId) -> Option<SnapshotPoint> {
        None
    }

    /// Takes note of a snapshot that is complete on the disk, whether it was saved or received.
    fn handle_snapshot(&mut self, label: Label, point: Option<SnapshotPoint>) {}

    /// Takes note that the shard is done with a snapshot that it has received from a peer.
    fn handle_received(&mut self, group: GroupId, jobs: &mut Jobs<M>) {}

    /// Takes note that a state machine has loaded a snapshot which this back end has fetched.
    fn handle_loaded(&mut self, group: GroupId, groups: &mut Groups<M>, now: Instant) {}
}
