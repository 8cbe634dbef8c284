//! What a group replicates: the user's state, or the cluster map.

use std::{
    io::{self, Read},
    sync::Arc,
    time::Duration,
};

use loggos_core::{Context, Split, Stamp, StateMachine};
use loggos_paxos::map::{Map, MapMachine};

/// The state machine of one group.
pub enum Hosted<M> {
    /// Of any group but the map's.
    User(M),
    /// Of the map's own.
    Map(MapMachine),
}

impl<M: StateMachine> Hosted<M> {
    /// The user's machine, unless this is the map's group.
    pub fn user(&self) -> Option<&M> {
        if let Self::User(machine) = self { Some(machine) } else { None }
    }

    pub(crate) fn map(&self) -> Option<&Arc<Map>> {
        if let Self::Map(machine) = self { machine.latest() } else { None }
    }
}

macro_rules! either {
    ($hosted:expr, $machine:ident => $call:expr) => {
        match $hosted {
            Hosted::User($machine) => $call,
            Hosted::Map($machine) => $call,
        }
    };
}

impl<M: StateMachine> StateMachine for Hosted<M> {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        either!(self, machine => machine.apply(context, command, reply));
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        either!(self, machine => machine.query(query, reply));
    }

    fn try_apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) -> Result<(), String> {
        either!(self, machine => machine.try_apply(context, command, reply))
    }

    fn query_versioned(&self, version: u32, query: &[u8], reply: &mut Vec<u8>) {
        either!(self, machine => machine.query_versioned(version, query, reply));
    }

    fn upgrade(&mut self, context: &Context) {
        either!(self, machine => machine.upgrade(context));
    }

    fn restore_versioned(&mut self, version: u32, snapshot: &mut dyn Read) -> io::Result<()> {
        either!(self, machine => machine.restore_versioned(version, snapshot))
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        either!(self, machine => machine.snapshot())
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        either!(self, machine => machine.restore(snapshot))
    }

    fn fingerprint(&mut self) -> Box<dyn Read + Send> {
        either!(self, machine => machine.fingerprint())
    }

    fn is_slow_to_snapshot(&self) -> bool {
        either!(self, machine => machine.is_slow_to_snapshot())
    }

    fn split_off(&mut self, split: &Split) -> Option<Self> {
        if let Self::User(machine) = self { machine.split_off(split).map(Self::User) } else { None }
    }

    fn size(&self) -> u64 {
        either!(self, machine => machine.size())
    }

    fn alarm(&self) -> Option<Stamp> {
        either!(self, machine => machine.alarm())
    }

    fn read_alarm(&self) -> Option<Stamp> {
        either!(self, machine => machine.read_alarm())
    }

    fn time_to_run(&self, item: &[u8]) -> Duration {
        either!(self, machine => machine.time_to_run(item))
    }

    fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        either!(self, machine => machine.wake(context, report));
    }

    fn prefetch(&self, items: &[&[u8]]) {
        either!(self, machine => machine.prefetch(items));
    }
}
