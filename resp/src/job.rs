//! What a command becomes: steps for the store, and a way to make a reply of their outputs.

use bytes::Bytes;
use loggos_kv::internal::{Action, Output, Program, Step};

use crate::{peer::Peer, scan::KeyScan, value::Value};

pub(crate) type Render = Box<dyn FnOnce(&mut Peer, &[Output]) -> Value + Send>;

pub(crate) struct Job {
    pub(crate) program: Program,
    /// It runs in the order of the commands, so it may change the connection.
    pub(crate) render: Render,
    /// What to do instead outside a transaction, where there may be too many keys for one reply.
    pub(crate) key_scan: Option<Box<KeyScan>>,
}

/// A job, or the error of a command whose arguments are wrong.
pub(crate) type Planned = Result<Job, Value>;

impl Job {
    pub(crate) fn new(
        steps: impl IntoIterator<Item = Step>,
        render: impl FnOnce(&mut Peer, &[Output]) -> Value + Send + 'static,
    ) -> Self {
        Self {
            program: Program { is_lenient: true, ..Program::from_iter(steps) },
            render: Box::new(render),
            key_scan: None,
        }
    }

    /// One step. If that fails, its error is the reply.
    pub(crate) fn on(
        key: &Bytes,
        action: Action,
        render: impl FnOnce(&Output) -> Value + Send + 'static,
    ) -> Self {
        Self::new([Step(key.clone(), action)], |_, outputs| match outputs[0] {
            Output::Failed(fault) => fault.into(),
            _ => render(&outputs[0]),
        })
    }

    /// One that needs no key.
    pub(crate) fn local(render: impl FnOnce(&mut Peer) -> Value + Send + 'static) -> Self {
        Self::new([], |peer, _| render(peer))
    }
}

impl From<Value> for Job {
    fn from(reply: Value) -> Self {
        Self::local(|_| reply)
    }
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
