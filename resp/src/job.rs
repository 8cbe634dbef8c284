//! What a command becomes: steps for the store, and a way to make a reply of their outputs.

use std::{
    ops::{Deref, DerefMut},
    slice,
    time::Duration,
};

use bytes::Bytes;
use loggos_client::{Stamp, internal::ClusterTime};
use loggos_kv::internal::{Action, Command, Expiry, Output, Step, Test};

use crate::{peer::Peer, scan::KeyScan, value::Value};

pub(crate) type Render = Box<dyn FnOnce(&mut Peer, &[Output]) -> Value + Send + Sync>;

pub(crate) struct Job {
    pub(crate) conditions: Vec<(Bytes, Test)>,
    pub(crate) steps: Steps,
    /// It runs in the order of the commands, so it may change the connection. One that captures nothing is
    /// not allocated.
    pub(crate) render: Render,
    /// What to do instead outside a transaction, where there may be too many keys for one reply.
    pub(crate) key_scan: Option<Box<KeyScan>>,
}

/// Most commands have one step, which is kept without an allocation.
pub(crate) enum Steps {
    One(Step),
    Many(Vec<Step>),
}

/// A job, or the error of a command whose arguments are wrong.
pub(crate) type Planned = Result<Job, Value>;

impl Job {
    pub(crate) fn new(
        steps: impl IntoIterator<Item = Step>,
        render: impl FnOnce(&mut Peer, &[Output]) -> Value + Send + Sync + 'static,
    ) -> Self {
        Self {
            conditions: Vec::new(),
            steps: steps.into_iter().collect(),
            render: Box::new(render),
            key_scan: None,
        }
    }

    /// One step. If that fails, its error is the reply.
    pub(crate) fn on(
        key: &Bytes,
        action: Action,
        render: impl FnOnce(&Output) -> Value + Send + Sync + 'static,
    ) -> Self {
        Self::new([Step(key.clone(), action)], |_, outputs| match outputs[0] {
            Output::Failed(fault) => fault.into(),
            _ => render(&outputs[0]),
        })
    }

    /// One that needs no key.
    pub(crate) fn local(render: impl FnOnce(&mut Peer) -> Value + Send + Sync + 'static) -> Self {
        Self::new([], |peer, _| render(peer))
    }

    /// The keys that it names, some more than once.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.conditions.iter().map(|(key, _)| key).chain(self.steps.iter().flat_map(Step::keys))
    }

    /// The plain command that does all of its work, if there is one.
    pub(crate) fn as_plain(&self) -> Option<Command<'_>> {
        match (&self.conditions[..], &self.steps) {
            ([], Steps::One(step)) => step.as_plain(),
            _ => None,
        }
    }
}

impl Steps {
    pub(crate) fn into_vec(self) -> Vec<Step> {
        match self {
            Self::One(step) => vec![step],
            Self::Many(steps) => steps,
        }
    }
}

impl FromIterator<Step> for Steps {
    fn from_iter<I: IntoIterator<Item = Step>>(steps: I) -> Self {
        let mut steps = steps.into_iter().fuse();
        match (steps.next(), steps.next()) {
            (Some(only), None) => Self::One(only),
            (first, second) => Self::Many(first.into_iter().chain(second).chain(steps).collect()),
        }
    }
}

impl Deref for Steps {
    type Target = [Step];

    fn deref(&self) -> &[Step] {
        match self {
            Self::One(step) => slice::from_ref(step),
            Self::Many(steps) => steps,
        }
    }
}

impl DerefMut for Steps {
    fn deref_mut(&mut self) -> &mut [Step] {
        match self {
            Self::One(step) => slice::from_mut(step),
            Self::Many(steps) => steps,
        }
    }
}

impl From<Value> for Job {
    fn from(reply: Value) -> Self {
        Self::local(|_| reply)
    }
}

/// The reply to `EXEC`. If a `HELLO` among its `commands` changes the protocol, the earlier replies keep the old one.
pub(crate) fn exec_reply<T>(
    peer: &mut Peer,
    commands: impl IntoIterator<Item = T>,
    mut render: impl FnMut(&mut Peer, T) -> Value,
) -> Value {
    let (mut replies, mut settled) = (Vec::<Value>::new(), 0);
    for command in commands {
        let (protocol, reply) = (peer.protocol(), render(peer, command));
        if peer.protocol() != protocol {
            replies[settled..].iter_mut().for_each(|earlier| *earlier = earlier.always_in(protocol));
            settled = replies.len();
        }
        replies.push(reply);
    }
    Value::Array(replies)
}

/// The value, or null.
pub(crate) fn value(output: &Output) -> Value {
    if let Output::Found { value, .. } = output { Value::Bulk(value.clone()) } else { Value::Null }
}

/// The number, or 0.
pub(crate) fn number(output: &Output) -> Value {
    Value::Integer(if let Output::Number(number) = output { *number } else { 0 })
}

/// How many steps found their key, or made their change.
pub(crate) fn hits(outputs: &[Output]) -> Value {
    Value::Integer(outputs.iter().filter(|output| **output != Output::Nothing).count() as i64)
}

/// Turns the client's times of expiry, which are by the clocks, into those of each key's log.
pub(crate) fn convert_times(steps: &mut [Step], time: &ClusterTime) {
    for Step(key, action) in steps {
        if let Action::Put(_, expiry) | Action::Expire(expiry, _) = action
            && let Expiry::At(micros) = *expiry
        {
            *expiry = by_log(Stamp(micros), time.lead(loggos_kv::route(key)), time.now());
        }
    }
}

/// The expiry for a log with this `lead` on the clocks. If that is not known, it is a lifetime, which ends late by
/// as long as the command takes, and never early.
fn by_log(end: Stamp, lead: Option<Duration>, now: Stamp) -> Expiry {
    match lead {
        None if end > now => Expiry::In(end.0 - now.0),
        _ => Expiry::At((end + lead.unwrap_or_default()).0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn p8_a_time_becomes_the_logs_or_else_a_lifetime() {
        assert_eq!(by_log(Stamp(30), Some(Duration::from_micros(500)), Stamp(10)), Expiry::At(530));
        assert_eq!(by_log(Stamp(30), None, Stamp(10)), Expiry::In(20));
        assert_eq!(by_log(Stamp(5), None, Stamp(10)), Expiry::At(5));
    }
}
