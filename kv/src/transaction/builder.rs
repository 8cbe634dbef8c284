//! The public call.

use std::time::Duration;

use bytes::Bytes;
use loggos_client::{Error, Stamp};

use super::{Action, Expiry, Output, Program, Step, Test, TxnOutcome};
use crate::{Condition, Entry, Kv, calls::micros, error::invalid};

/// Conditions, and the reads and writes to make if they all hold. See [`Kv::transact`].
///
/// ```
/// # use loggos_kv::{Condition, Transaction};
/// let order = Transaction::new()
///     .require("orders/17", Condition::Absent)
///     .put("orders/17", "two lamps")
///     .increment("stock/lamps", -2);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "it does nothing until it is given to `Kv::transact`"]
pub struct Transaction(Program);

/// What a transaction's steps gave.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Committed {
    /// One for each [`get`](Transaction::get), in their order.
    pub entries: Vec<Option<Entry>>,
    /// One for each [`increment`](Transaction::increment), in their order.
    pub sums: Vec<i64>,
}

/// A condition did not hold, so nothing was changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the condition on key \"{}\" does not hold", .key.escape_ascii())]
#[non_exhaustive]
pub struct Unmet {
    /// Its key. Other conditions may not have held either.
    pub key: Bytes,
}

impl Transaction {
    /// One that does nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a condition. All are checked before the first step, wherever they stand.
    pub fn require(mut self, key: impl AsRef<[u8]>, condition: Condition<'_>) -> Self {
        let test = match condition {
            Condition::Always => return self,
            Condition::Absent => Test::Absent,
            Condition::Version(version) => Test::Version(version),
            Condition::Value(value) => Test::Value(copy(value)),
        };
        self.0.conditions.push((copy(key), test));
        self
    }

    /// Reads a key, as the earlier steps leave it. If one of them wrote it, its version is still 0.
    pub fn get(self, key: impl AsRef<[u8]>) -> Self {
        self.then(key, Action::Get)
    }

    /// Sets a key, for good.
    pub fn put(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.then(key, Action::Put(copy(value), Expiry::Never))
    }

    /// Sets a key, which is removed after `lifetime` unless it is set again.
    pub fn put_for(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, lifetime: Duration) -> Self {
        self.then(key, Action::Put(copy(value), Expiry::In(micros(lifetime))))
    }

    /// Removes a key, if it has a value.
    pub fn delete(self, key: impl AsRef<[u8]>) -> Self {
        self.then(key, Action::Delete)
    }

    /// Adds to a key as [`Kv::increment`] does. If that fails, so does the whole transaction.
    pub fn increment(self, key: impl AsRef<[u8]>, by: i64) -> Self {
        self.then(key, Action::Increment(by))
    }

    fn then(mut self, key: impl AsRef<[u8]>, action: Action) -> Self {
        self.0.steps.push(Step(copy(key), action));
        self
    }
}

impl Kv {
    /// Runs a transaction over any keys: all or nothing, exactly once, and strictly serializable.
    ///
    /// If all its keys are in one group, as those with one `{tag}` are, it takes one slot. It waits its turn
    /// where other transactions hold its keys. Dropping the future leaves the outcome unknown, and no key
    /// held.
    pub async fn transact(&self, transaction: &Transaction) -> Result<Result<Committed, Unmet>, Error> {
        let Program { conditions, steps, .. } = &transaction.0;
        let outputs = match self.run(&transaction.0).await? {
            TxnOutcome::Ran(outputs) => outputs,
            TxnOutcome::Unmet(index) => {
                let key = conditions.get(index as usize).map(|(key, _)| key.clone());
                return Ok(Err(Unmet { key: key.unwrap_or_default() }));
            }
            TxnOutcome::Failed(fault) => return Err(invalid(fault)),
        };
        let mut committed = Committed { entries: Vec::new(), sums: Vec::new() };
        for (Step(key, action), output) in steps.iter().zip(outputs) {
            match output {
                Output::Found { value, version, expiry } => {
                    committed.entries.push(Some(Entry {
                        key: key.clone(),
                        value,
                        version,
                        expiry: expiry.map(Stamp),
                    }));
                }
                Output::Nothing if *action == Action::Get => committed.entries.push(None),
                Output::Number(sum) => committed.sums.push(sum),
                _ => {}
            }
        }
        Ok(Ok(committed))
    }

    /// Runs any program.
    pub(crate) async fn run(&self, program: &Program) -> Result<TxnOutcome, Error> {
        match program.as_plain() {
            Some(command) => Ok(match self.run_plain(command).await? {
                Output::Failed(fault) if !program.is_lenient => TxnOutcome::Failed(fault),
                output => TxnOutcome::Ran(vec![output]),
            }),
            None if program.length() == 0 => Ok(TxnOutcome::Ran(Vec::new())),
            None => Box::pin(async { self.driver().await?.run(program).await }).await,
        }
    }
}

fn copy(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}
