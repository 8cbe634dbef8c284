//! The steps that mean exactly what a plain command means. Such a command is far cheaper for the caller and
//! for each replica. It waits for the same locks, counts against the quota alike, and leaves the same
//! versions and the same events for watchers.

use bytes::Bytes;
use loggos_client::{Cause, Error};

use super::{Action, Expiry, Fault, Output, Program, Step};
use crate::{Condition, VALUE_BYTES, command::Command, reply::Reply};

impl Step {
    /// The plain command that does what this step does alone, if there is one. The reply to a write has a
    /// few bytes, and that to a read has at most one value.
    pub fn as_plain(&self) -> Option<Command<'_>> {
        let key = &self.0[..];
        Some(match self.1 {
            Action::Get => Command::Get { key },
            Action::Put(ref value, Expiry::Never) => Command::Put { key, value },
            // A lifetime of 0 removes the key in a step, and means no expiry in a command.
            Action::Put(ref value, Expiry::In(micros @ 1..)) => {
                Command::Write { key, condition: Condition::Always, value: Some(value), micros }
            }
            Action::Delete => Command::Delete { key },
            Action::Increment(by) => Command::Increment { key, by },
            _ => return None,
        })
    }
}

impl Program {
    /// The plain command that does all that it does, if there is one. A plain read cannot be given less
    /// room, so it stands only for a program that has room for any value.
    pub(crate) fn as_plain(&self) -> Option<Command<'_>> {
        let ([], [step]) = (&self.conditions[..], &self.steps[..]) else { return None };
        step.as_plain().filter(|_| step.1 != Action::Get || self.room as usize > VALUE_BYTES)
    }
}

/// The output of the step that `command` stands for. The reply lies within `bytes`.
pub(crate) fn output(command: Command<'_>, reply: Reply<'_>, bytes: &Bytes) -> Option<Output> {
    Some(match (command, reply) {
        (Command::Get { .. }, Reply::Found(held)) => Output::Found {
            value: bytes.slice_ref(held.value),
            version: held.version,
            expiry: held.expiry.map(|at| at.0),
        },
        (Command::Get { .. } | Command::Delete { .. }, Reply::Absent) => Output::Nothing,
        (Command::Put { .. } | Command::Write { .. } | Command::Delete { .. }, Reply::Done(_)) => {
            Output::Done
        }
        (Command::Increment { .. }, Reply::Number(sum, _)) => Output::Number(sum),
        _ => return None,
    })
}

/// The output of the step, if `error` is how a plain command reports a step's fault.
pub(crate) fn failed_output(error: Error) -> Result<Output, Error> {
    let Error::DidNotHappen(Cause::Invalid(reason)) = &error else { return Err(error) };
    let fault = [Fault::NotAnInteger, Fault::Overflow].into_iter().find(|fault| fault.reason() == reason);
    fault.map(Output::Failed).ok_or(error)
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use loggos_client::internal::Kind;
    use loggos_core::{Context, Stamp, StateMachine};
    use proptest::{collection::vec, prelude::*, sample::select};

    use super::*;
    use crate::{
        Store,
        calls::interpret,
        transaction::{Answer, Conflict, TxnRequest, TxnResponse},
    };

    fn actions() -> Vec<Action> {
        let expiries = [Expiry::Never, Expiry::In(1), Expiry::In(9), Expiry::In(u64::MAX)];
        let puts = ["7", "text", ""].map(|value| expiries.map(|expiry| Action::Put(value.into(), expiry)));
        let others = [Action::Get, Action::Delete, Action::Increment(-1), Action::Increment(i64::MAX)];
        [&puts.concat()[..], &others, &others, &others].concat()
    }

    /// The reply, and the state afterwards.
    fn send(store: &mut Store, context: &Context, step: &Step, bytes: &[u8]) -> (Bytes, Vec<u8>) {
        let (mut reply, mut state) = (Vec::new(), Vec::new());
        match step.1 {
            Action::Get => store.query(bytes, &mut reply),
            _ => store.apply(context, bytes, &mut reply),
        }
        store.snapshot().read_to_end(&mut state).unwrap();
        (reply.into(), state)
    }

    #[test]
    fn what_a_plain_command_would_do_differently_stays_a_program() {
        let program = |action| Program::from_iter([Step("k".into(), action)]);
        for expiry in [Expiry::In(0), Expiry::At(5), Expiry::Kept] {
            assert_eq!(program(Action::Put("v".into(), expiry)).as_plain(), None);
        }
        assert!(program(Action::Get).as_plain().is_some());
        assert_eq!(Program { room: 64 << 10, ..program(Action::Get) }.as_plain(), None);
    }

    proptest! {
        #[test]
        fn a_plain_command_gives_and_leaves_what_its_step_does(
            turns in vec((select(&["a", "b"][..]), select(actions()), 0..4u64, any::<bool>()), 1..60),
        ) {
            let (mut plain, mut general) = (Store::default(), Store::default());
            let mut context = Context::default();
            for (key, action, elapsed, wakes) in turns {
                context.time = Stamp(context.time.0 + elapsed);
                for store in [&mut plain, &mut general].into_iter().filter(|_| wakes) {
                    store.wake(&context, &mut Vec::new());
                }
                let step = Step(key.into(), action);
                let command = step.as_plain().unwrap();
                let program = Program { is_lenient: true, ..Program::from_iter([step.clone()]) };
                let (bytes, run) = (command.encode().unwrap(), TxnRequest::Run(program).encode());
                let (reply, state) = send(&mut plain, &context, &step, &bytes);
                let (response, expected) = send(&mut general, &context, &step, &run);
                prop_assert_eq!(state, expected);
                prop_assert_eq!(Store::may_grow(&bytes), Store::may_grow(&run));
                prop_assert_eq!(Store::select(b"a", &bytes, &reply), Store::select(b"a", &run, &response));
                if let Some(TxnResponse::Answer(Answer::Ran(report))) = TxnResponse::decode(&response) {
                    let given = interpret(&reply, Kind::Write, |reply, bytes| output(command, reply, bytes));
                    prop_assert_eq!(given.or_else(failed_output), Ok(report.outputs[0].clone()));
                } else {
                    prop_assert!(Conflict::of(&reply).is_some() && reply == response);
                }
            }
        }
    }
}
