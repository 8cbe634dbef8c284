//! A client that only writes, as much as it is told to, and counts what becomes of that.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use loggos_client::{Cause, Error, internal::Kind};
use loggos_kv::internal::Command;

use super::session::Request;
use crate::{check::Verdict, env::Env, observer::Observer, probe};

/// Far from the tokens of all other calls.
const FIRST_TOKEN: usize = usize::MAX / 4;

/// How many writes a flood starts.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// So many a second, whatever becomes of them.
    Rate(u32),
    /// A new one for each that ends.
    InFlight(usize),
}

/// What has become of a flood's writes.
#[derive(Clone, Debug, Default)]
pub struct FloodReport {
    /// How long each that succeeded took.
    pub done: Vec<Duration>,
    /// The same for those that did not happen because of overload.
    pub shed: Vec<Duration>,
    /// The other errors.
    pub errors: Vec<Error>,
}

pub(super) struct Flood {
    pub(super) pace: Pace,
    value: Vec<u8>,
    keys: usize,
    calls: usize,
    begun: BTreeMap<usize, Duration>,
    pub(super) report: FloodReport,
}

impl Flood {
    pub(super) fn new(pace: Pace, value_bytes: usize, keys: usize) -> Self {
        Self {
            pace,
            value: vec![7; value_bytes],
            keys,
            calls: 0,
            begun: BTreeMap::new(),
            report: FloodReport::default(),
        }
    }

    pub(super) fn next_call(&mut self, client: usize, env: &mut Env) -> Request {
        let (token, key) = (
            FIRST_TOKEN + (client << 32) + self.calls,
            format!("f{client}-{}", env.rng().usize(..self.keys)),
        );
        self.calls += 1;
        self.begun.insert(token, env.now());
        let command = Command::Put { key: key.as_bytes(), value: &self.value };
        let bytes = probe::tag(token, &command.encode().expect("it is within the limits"));
        Request { kind: Kind::Write, version: 1, to: loggos_kv::route(key.as_bytes()).into(), bytes, token }
    }

    pub(super) fn end(
        &mut self,
        call: usize,
        result: &Result<Bytes, Error>,
        observer: &mut Observer,
        env: &Env,
    ) -> Verdict {
        let took = env.now() - self.begun.remove(&call).expect("it has begun");
        match result {
            Ok(_) => self.report.done.push(took),
            Err(Error::DidNotHappen(Cause::Overloaded)) => self.report.shed.push(took),
            Err(error) => self.report.errors.push(error.clone()),
        }
        if matches!(result, Err(Error::OutcomeUnknown(_))) {
            Ok(())
        } else {
            observer.observe_outcome(call, result.is_ok())
        }
    }
}
