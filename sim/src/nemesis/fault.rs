//! The kinds of random fault, and how often each is drawn. A change to these lists changes what every seed
//! means.

use loggos_core::Mode;

use crate::World;

#[derive(Clone, Copy)]
pub(super) enum Fault {
    Partition,
    CutLink,
    CutOneWay,
    Relocate,
    /// One node's bandwidth, or that of all, is limited.
    Throttle,
    Lag,
    /// A node restarts with another election time-out.
    Retime,
    Crash,
    Stop,
    Blackout,
    Pause,
    Clocks,
    DiskStall,
    DiskFull,
    DiskError,
    Rot,
    /// Bits flip on all nodes, sparing one copy of everything.
    RotEverywhere,
    /// A disk is put back from an older copy.
    Rollback,
    Reshard,
    Wipe,
    Add,
    Remove,
    Drain,
    /// A leader's lease comes to rest on a bare majority, one of which then restarts.
    Ambush,
    Shared(DiskFault),
}

pub(super) const FAULTS: [Fault; 31] = {
    use Fault::*;
    [
        Partition,
        Partition,
        CutLink,
        CutOneWay,
        Relocate,
        Crash,
        Crash,
        Stop,
        Blackout,
        Pause,
        Clocks,
        DiskStall,
        DiskFull,
        DiskError,
        Rot,
        Reshard,
        Ambush,
        Wipe,
        Wipe,
        Add,
        Add,
        Remove,
        Remove,
        Drain,
        Throttle,
        Throttle,
        Lag,
        Retime,
        RotEverywhere,
        RotEverywhere,
        Rollback,
    ]
};

#[derive(Clone, Copy)]
pub(super) enum DiskFault {
    /// For all nodes, for one, or for each node another disk.
    Hide,
    Stall,
    Full,
    Error,
    Rot,
    Replace,
}

/// Those of a run in which nothing is lost, and the network is only slow.
pub(super) const CONGESTION: [Fault; 3] = [Fault::Throttle, Fault::Throttle, Fault::Lag];

pub(super) const SUMMER_FAULTS: [Fault; 16] = {
    use DiskFault::*;
    use Fault::{Blackout, Clocks, Crash, DiskStall, Pause, Shared, Stop};
    [
        Crash,
        Crash,
        Stop,
        Blackout,
        Pause,
        Pause,
        Clocks,
        DiskStall,
        Shared(Hide),
        Shared(Hide),
        Shared(Stall),
        Shared(Stall),
        Shared(Full),
        Shared(Error),
        Shared(Rot),
        Shared(Replace),
    ]
};

/// Whether a node's process may end. In winter that takes its memory.
pub(super) fn may_end(node: usize, world: &World) -> bool {
    world.plan.mode != Mode::Winter || world.can_spare(&[node])
}
