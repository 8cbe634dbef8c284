//! Counts of what happened, so that a fault or a path that never fires gets noticed.

use std::ops::{AddAssign, Index};

macro_rules! fired {
    ($($name:ident: $text:literal,)*) => {
        /// A fault, or a path that is worth knowing was taken.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
        #[value(rename_all = "verbatim")]
        pub enum Fired {
            $(#[doc = $text] $name,)*
        }

        impl Fired {
            /// All of them, with their descriptions.
            pub const ALL: &[(Self, &str)] = &[$((Self::$name, $text),)*];
        }
    };
}

fired! {
    Loss: "fault: frame lost",
    Duplicate: "fault: frame repeated",
    Reorder: "fault: frame held back and overtaken",
    Partition: "fault: full partition",
    PartialPartition: "fault: one link cut",
    OneWayPartition: "fault: one link cut one way",
    Throttle: "fault: node's bandwidth limited",
    Lag: "fault: node's frames delayed",
    Retimed: "fault: node restarted with another election time-out",
    Moved: "fault: node moved, and its name did not resolve",
    Kill: "fault: process killed",
    PowerCut: "fault: power cut",
    Blackout: "fault: power cut on all nodes",
    RecoveryCut: "fault: power cut during recovery",
    Stop: "fault: process stopped cleanly",
    Pause: "fault: process paused",
    Drift: "fault: clock rate changed",
    WallJump: "fault: wall clock jumped",
    DiskStall: "fault: disk stalled",
    MachineStall: "fault: state machine stalled",
    DiskFull: "fault: write found the disk full",
    DiskError: "fault: write failed, and its node stopped",
    Rot: "fault: file rotted, cut short or removed",
    RotRefused: "start refused because of it",
    SetAside: "files set aside because of it",
    RotEverywhere: "fault: bit flipped, on any node, in something that has a good copy",
    Gap: "start found a chosen slot lost",
    LostState: "start found a snapshot's state lost",
    DamagedEntry: "promise reported a damaged entry",
    RepairAsked: "lost slots asked for",
    ReadForRepair: "slots read from the log for that",
    Scrubbed: "piece of a file scrubbed",
    RotFound: "scrub found rot",
    Rollback: "fault: disk put back from an older copy",
    RollbackNoticed: "node stopped on noticing such a disk",
    Wipe: "fault: disk wiped",
    Amnesia: "fault: winter node lost its memory",
    JobCut: "fault: crash in the middle of a snapshot job",
    Reshard: "restart with another number of shards",
    SharedHidden: "fault: shared disk out of reach",
    SharedStall: "fault: shared disk stalled",
    SharedFull: "fault: shared disk full",
    SharedTorn: "fault: write to a shared disk torn",
    SharedRot: "fault: file on a shared disk rotted or removed",
    SharedReplaced: "fault: shared disk replaced by a blank one",
    TellerDied: "fault: caller died in a transaction",
    TellerFrozen: "fault: caller froze in a transaction",
    Command: "command committed",
    Read: "read answered",
    StaleRead: "stale read answered",
    Applied: "command applied on some replica",
    Woken: "state machine woken by its alarm",
    Broadcast: "event given to a subscriber",
    ReadForSubscribers: "events read back from the log",
    HistoryFromPeer: "events sent to a leader that lacked them",
    WatchFired: "parked watch fired",
    WatchMoved: "parked watch moved on with no event",
    FeedCompacted: "subscriber fell too far behind",
    Committed: "state machine committed its own files",
    Resumed: "state machine went on from its own files",
    StateRot: "fault: state machine's own files rotted",
    WrongReply: "state machine read them, and gave a wrong reply",
    OneSlot: "transaction ran within one group",
    TransactionCommitted: "transaction committed across groups",
    TransactionFailed: "transaction failed, or its outcome is unknown",
    Audit: "all accounts read at once",
    VotedNo: "group voted no",
    Queued: "lock request waited in line",
    Reserved: "overtaken call took a place in line",
    AbortedByOther: "silent transaction aborted by another",
    LateCommit: "commit came after the clean-up",
    Election: "leader established",
    LeaderChange: "leader changed",
    HandOver: "group handed over",
    Gathering: "shard agreed to gather the leaders",
    Spreading: "shard stopped agreeing to that",
    Slow: "heartbeat of a node that found itself slow",
    ClockOff: "heartbeat of a node that found its clock off",
    LogAhead: "heartbeat told of a log that is ahead of the clocks",
    Rejected: "ballot rejected",
    Inherited: "slot proposed again under a later ballot",
    NoOp: "gap filled with a no-op",
    PagedPromise: "promise sent in pages",
    Displaced: "slot's own read found a batch",
    Retransmission: "accept sent again",
    CatchUp: "page of catch-up sent",
    LeaderCatchUp: "new leader fetched chosen slots",
    QuorumRead: "round of read confirmation",
    LeaseRefused: "lease renewal refused",
    Repeated: "request chosen twice",
    Forgotten: "client found forgotten",
    PartialReply: "request answered in part",
    Interrupted: "request interrupted by a change of leader",
    Busy: "request refused as busy",
    Overloaded: "request refused for overload",
    Shed: "call failed for overload",
    Expired: "request dropped because its caller had stopped waiting",
    NoQuorum: "request refused for want of a majority",
    DidNotHappen: "call failed: did not happen",
    OutcomeUnknown: "call failed: outcome unknown",
    FoundingRound: "founding needed another round",
    Joined: "node joined as a new member",
    Change: "change of voters chosen",
    Swapped: "swap of a shared disk chosen",
    Resigned: "resignation written to a shared disk",
    SharedProposal: "proposal written to a shared disk",
    Ahead: "straggler called into a later epoch",
    Cleared: "replica deleted",
    NewMap: "map changed",
    Split: "group split",
    StaleRoute: "request refused as routed before a split",
    FollowedToParent: "subscriber sent on to the log of a group's parent",
    LaneAdded: "watch given a lane for a new group",
    ReplicasAsked: "other number of replicas asked for",
    Rezoned: "node restarted in another zone or role",
    ReadIndex: "read index given to a follower",
    Token: "fencing token given",
    Verified: "replicas of all groups verified",
    BackedUp: "backup taken, and its books audited",
    GoalRefused: "operator's step refused",
    Expelled: "node told that it was removed",
    OldFrame: "frame of wire version 1",
    Converted: "files of release 1 converted",
    Downgraded: "node given an older program",
    Upgraded: "group's version raised",
    NewCommand: "request of a later version chosen",
    OldCommand: "request of an earlier version chosen after the upgrade",
    TooEarly: "call refused until the upgrade",
    StartRefused: "start refused: the program cannot run the data",
    ShutOut: "node stopped: its program cannot run the log",
    LogWrite: "forced log write",
    Seal: "log sealed",
    Roll: "log moved to a new segment",
    TornWrite: "write torn by a power cut",
    Recycled: "segment recycled",
    Blanked: "chunk of a segment filled with zeros",
    Saved: "chunk of a snapshot saved",
    ReadForCatchUp: "page of catch-up read from the log",
    HistoryShed: "history given up on a full disk",
    Compacted: "fetch answered with: compacted",
    ChunkSent: "chunk of a snapshot sent",
    Spilled: "page of the log moved to the disk for a follower",
    Unspilled: "such a page read back",
    Installed: "snapshot installed",
    Discarded: "snapshot given up",
    OverQuota: "request refused for the quota",
    PeerMessage: "protocol message between nodes",
    LoneDecision: "decision sent on its own",
    Packed: "small frames sent as one",
    AlwaysBehind: "rare: disk worked but stayed behind, so its shard was unfit to lead",
    DraftSetAside: "rare: damaged files set aside while a draft was among them",
    AcceptedOnlyInSnapshot: "rare: start found an accepted entry that only a snapshot had written",
    AcceptRepeatedWhileOwed: "rare: accept repeated while a slow shared disk still owed its vote",
    DamagedDiskReread: "rare: follower far behind read a damaged shared disk again",
    VisitFailedAfterRead: "rare: visit to a shared disk failed after it had read a log",
    ManifestUnreachable: "rare: shared disk out of reach just as its manifest was read",
    LockAfterLastCaller: "rare: abandoned request took locks after the last caller had ended",
    LockDuringSweep: "rare: abandoned request took locks during the final sweeps",
    ManyUnknownWrites: "rare: register with many writes of unknown outcome",
    ManyUnknownIncrements: "rare: busy counter with many increments of unknown outcome",
    ManyUnreadPuts: "rare: register with many concurrent puts that nobody read",
}

/// How often each thing fired.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tally([u64; Fired::ALL.len()]);

impl Tally {
    pub(crate) fn count(&mut self, fired: Fired) {
        self.count_if(true, fired);
    }

    pub(crate) fn set(&mut self, fired: Fired, count: u64) {
        self.0[fired as usize] = count;
    }

    pub(crate) fn count_if(&mut self, did: bool, fired: Fired) {
        self.0[fired as usize] += u64::from(did);
    }
}

impl Default for Tally {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Index<Fired> for Tally {
    type Output = u64;

    fn index(&self, fired: Fired) -> &u64 {
        &self.0[fired as usize]
    }
}

impl AddAssign<&Self> for Tally {
    fn add_assign(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum += count);
    }
}
