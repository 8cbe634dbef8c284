//! A typed machine together with its earlier versions.

use std::{
    io::{self, Read},
    ops::RangeInclusive,
};

use rkyv::Archived;

use super::{Data, TypedMachine, read_state, refuse_if_malformed, view_call, wrap_reply};
use crate::{Context, Split, Stamp, StateMachine};

/// How a typed machine takes over from `Old`, whose [`VERSION`](TypedMachine::VERSION) is one lower.
/// [`Versioned`] runs the two.
///
/// After the upgrade, callers may still use the old types. Their commands and queries are converted, run on
/// the new state, and answered in the old types. Every method here must be deterministic, and must stay as it
/// is once a cluster has been upgraded with it.
pub trait Migrate<Old: TypedMachine>: TypedMachine {
    /// The new state. It is made once in each replica, at the slot of the upgrade.
    fn migrate(old: Old) -> Self;

    /// What an old command means now.
    fn upgrade_command(old: Old::Command) -> Self::Command;

    /// The reply to such a command, in the old type.
    fn downgrade_reply(reply: Self::Reply) -> Old::Reply;

    /// What an old query means now.
    fn upgrade_query(old: Old::Query) -> Self::Query;

    /// The answer to such a query, in the old type.
    fn downgrade_answer(answer: Self::Answer) -> Old::Answer;
}

/// A state machine that is `Old` until the cluster is upgraded, and `New` from then on.
///
/// Until then it runs the old code on the old state, so it can share a group with nodes that have only those.
/// For a third version, nest it: `Versioned<Versioned<V1, V2>, V3>`.
pub struct Versioned<Old, New>(Stage<Old, New>);

enum Stage<Old, New> {
    Old(Old),
    /// Only during `upgrade`.
    Migrating,
    New(New),
}

impl<Old, New> Versioned<Old, New> {
    /// A blank machine. A cluster that is founded at the new version starts from the migration of `blank`.
    pub fn new(blank: Old) -> Self {
        Self(Stage::Old(blank))
    }
}

impl<Old: Default, New> Default for Versioned<Old, New> {
    fn default() -> Self {
        Self::new(Old::default())
    }
}

mod sealed {
    use super::{Archived, Read, TypedMachine, io};

    pub trait Convert<Latest: TypedMachine>: Sized {
        /// The state, which is at the latest version.
        fn into_latest(self) -> Latest;

        /// The state in a snapshot of `version`.
        fn from_snapshot(version: u32, snapshot: &mut dyn Read) -> io::Result<Self>;

        /// Has `execute` run a command of `version`, and writes the reply in that version's type.
        fn command(
            version: u32,
            command: &[u8],
            reply: &mut Vec<u8>,
            execute: impl FnOnce(&Archived<Latest::Command>) -> Latest::Reply,
        ) -> Result<(), String>;

        /// The same for a query.
        fn question(
            version: u32,
            query: &[u8],
            reply: &mut Vec<u8>,
            answer: impl FnOnce(&Archived<Latest::Query>) -> Latest::Answer,
        ) -> Result<(), String>;
    }
}

use sealed::Convert;

/// What can stand for the old versions in a [`Versioned`]: a [`TypedMachine`], or another `Versioned`.
pub trait Lineage: StateMachine + Convert<Self::Latest> {
    /// The machine of its newest version.
    type Latest: TypedMachine;
}

impl<T: TypedMachine> Lineage for T {
    type Latest = T;
}

impl<Old: Lineage, New: Migrate<Old::Latest>> Lineage for Versioned<Old, New> {
    type Latest = New;
}

impl<T: TypedMachine> Convert<T> for T {
    fn into_latest(self) -> T {
        self
    }

    fn from_snapshot(_: u32, snapshot: &mut dyn Read) -> io::Result<Self> {
        read_state(snapshot)
    }

    fn command(
        _: u32,
        command: &[u8],
        reply: &mut Vec<u8>,
        execute: impl FnOnce(&Archived<T::Command>) -> T::Reply,
    ) -> Result<(), String> {
        view_call::<T::Command, _>(command, |command| wrap_reply(&execute(command), reply))
    }

    fn question(
        _: u32,
        query: &[u8],
        reply: &mut Vec<u8>,
        answer: impl FnOnce(&Archived<T::Query>) -> T::Answer,
    ) -> Result<(), String> {
        view_call::<T::Query, _>(query, |query| wrap_reply(&answer(query), reply))
    }
}

impl<Old: Lineage, New: Migrate<Old::Latest>> Convert<New> for Versioned<Old, New> {
    fn into_latest(self) -> New {
        let Stage::New(machine) = self.0 else { unreachable!("versions are passed one at a time") };
        machine
    }

    fn from_snapshot(version: u32, snapshot: &mut dyn Read) -> io::Result<Self> {
        if version == New::VERSION {
            return read_state(snapshot).map(|machine| Self(Stage::New(machine)));
        }
        Old::from_snapshot(version, snapshot).map(Self::new)
    }

    fn command(
        version: u32,
        command: &[u8],
        reply: &mut Vec<u8>,
        execute: impl FnOnce(&Archived<New::Command>) -> New::Reply,
    ) -> Result<(), String> {
        if version == New::VERSION {
            return <New as Convert<New>>::command(version, command, reply, execute);
        }
        Old::command(version, command, reply, |old| {
            New::downgrade_reply(converted(old, New::upgrade_command, execute))
        })
    }

    fn question(
        version: u32,
        query: &[u8],
        reply: &mut Vec<u8>,
        answer: impl FnOnce(&Archived<New::Query>) -> New::Answer,
    ) -> Result<(), String> {
        if version == New::VERSION {
            return <New as Convert<New>>::question(version, query, reply, answer);
        }
        Old::question(version, query, reply, |old| {
            New::downgrade_answer(converted(old, New::upgrade_query, answer))
        })
    }
}

/// Shows `look` the archive of what `convert` makes of `old`.
fn converted<From: Data, To: Data, R>(
    old: &Archived<From>,
    convert: fn(From) -> To,
    look: impl FnOnce(&Archived<To>) -> R,
) -> R {
    let old = rkyv::deserialize::<From, rkyv::rancor::BoxedError>(old).expect("a valid archive can be read");
    let archive = convert(old).encode().expect("what is converted can be archived");
    To::view(&archive, look).expect("a new archive is valid")
}

macro_rules! current {
    ($stage:expr, $machine:ident => $call:expr) => {
        match $stage {
            Stage::Old($machine) => $call,
            Stage::New($machine) => $call,
            Stage::Migrating => unreachable!("a migration has panicked"),
        }
    };
}

impl<Old: Lineage, New: Migrate<Old::Latest>> StateMachine for Versioned<Old, New> {
    const VERSIONS: RangeInclusive<u32> = {
        assert!(
            New::VERSION == *Old::VERSIONS.end() + 1,
            "in `Versioned<Old, New>`, the `VERSION` of `New` must be one above that of `Old`"
        );
        *Old::VERSIONS.start()..=New::VERSION
    };

    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        refuse_if_malformed(self.try_apply(context, command, reply), reply);
    }

    fn try_apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) -> Result<(), String> {
        match &mut self.0 {
            Stage::New(machine) => Self::command(context.command_version, command, reply, |command| {
                machine.execute(context, command)
            }),
            stage => current!(stage, machine => machine.try_apply(context, command, reply)),
        }
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        current!(&self.0, machine => machine.query(query, reply));
    }

    fn query_versioned(&self, version: u32, query: &[u8], reply: &mut Vec<u8>) {
        match &self.0 {
            Stage::New(machine) => {
                refuse_if_malformed(
                    Self::question(version, query, reply, |query| machine.answer(query)),
                    reply,
                );
            }
            stage => current!(stage, machine => machine.query_versioned(version, query, reply)),
        }
    }

    fn upgrade(&mut self, context: &Context) {
        self.0 = match std::mem::replace(&mut self.0, Stage::Migrating) {
            Stage::Old(old) if context.version == New::VERSION => Stage::New(New::migrate(old.into_latest())),
            mut stage => {
                current!(&mut stage, machine => machine.upgrade(context));
                stage
            }
        };
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        current!(&mut self.0, machine => machine.snapshot())
    }

    fn fingerprint(&mut self) -> Box<dyn Read + Send> {
        current!(&mut self.0, machine => machine.fingerprint())
    }

    fn is_slow_to_snapshot(&self) -> bool {
        true
    }

    fn size(&self) -> u64 {
        current!(&self.0, machine => machine.size())
    }

    fn may_grow_versioned(version: u32, command: &[u8]) -> bool {
        if version == New::VERSION {
            New::may_grow(command)
        } else {
            Old::may_grow_versioned(version, command)
        }
    }

    fn alarm(&self) -> Option<Stamp> {
        current!(&self.0, machine => machine.alarm())
    }

    fn wake(&mut self, context: &Context, report: &mut Vec<u8>) {
        current!(&mut self.0, machine => machine.wake(context, report));
    }

    fn split_off(&mut self, split: &Split) -> Option<Self> {
        match &mut self.0 {
            Stage::Old(machine) => machine.split_off(split).map(Self::new),
            Stage::New(machine) => machine.split_off(split).map(|child| Self(Stage::New(child))),
            Stage::Migrating => unreachable!("a migration has panicked"),
        }
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        current!(&mut self.0, machine => machine.restore(snapshot))
    }

    fn restore_versioned(&mut self, version: u32, snapshot: &mut dyn Read) -> io::Result<()> {
        Self::from_snapshot(version, snapshot).map(|machine| *self = machine)
    }

    fn check_versioned(version: u32, command: &[u8]) -> Result<(), String> {
        if version == New::VERSION { New::check(command) } else { Old::check_versioned(version, command) }
    }

    fn layout(version: u32) -> u64 {
        if version == New::VERSION { New::layout(version) } else { Old::layout(version) }
    }
}
