//! A bank whose books give away any transaction that is not atomic, or not strictly serializable.
//!
//! Accounts start empty and money only moves, so every audit must add up to 0. Each write also counts itself
//! in a counter, which no call may find behind an earlier call's, or ahead of the writes that were begun.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use loggos_client::Error;
use loggos_kv::{
    internal::{
        Action, Command, Driver, Expiry, Output, Program, Reply, Step, Test, TxnOutcome, integer, read_backup,
    },
    route,
};

use super::{
    backup::back_up,
    host::SimHost,
    procedures::{run_stepwise, through_cursor},
};
use crate::check::{Promise, Verdict};

const ACCOUNTS: usize = 8;
const COUNTERS: usize = 3;

#[derive(Default)]
pub(super) struct Books([Counter; COUNTERS]);

#[derive(Default)]
struct Counter {
    /// The most that any call has found it at.
    least: i64,
    /// The writes that have happened, or may.
    most: i64,
    /// What acknowledged writes made it.
    sums: BTreeSet<i64>,
}

/// One piece of a teller's work.
#[derive(Clone, Copy, Debug)]
pub(super) struct Transaction {
    pub(super) kind: Kind,
    accounts: [usize; 2],
    amount: i64,
    counter: usize,
    /// Where the counter was when it began.
    least: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Adds to one account what it takes from another.
    Transfer,
    /// The same by reading both, and then overwriting them unless their versions have changed.
    Cheque,
    /// The same unless they have changed since a mark.
    Watched,
    /// The same in a procedure, which pays an account that depends on the counter.
    Scripted,
    /// Renames two accounts to each other.
    Swap,
    /// Only counts, with a plain command.
    Count,
    /// Reads a counter, with a plain query.
    Peek,
    /// The same, by way of a cursor for its key.
    Bookmark,
    /// Reads all accounts.
    Audit,
    /// The same, and lists their keys, which takes all of every group.
    Census,
    /// An audit or a census in a procedure, which reads one account after the other.
    ScriptedAudit { lists: bool },
    /// Takes a backup, and reads all accounts in that.
    Backup,
}

impl Books {
    pub(super) fn draw(&mut self, may_back_up: bool, rng: &mut Rng) -> Transaction {
        use Kind::*;
        if may_back_up && rng.u8(..6) == 0 {
            return self.begin(Backup, rng);
        }
        let scripted = [Scripted, Scripted, ScriptedAudit { lists: rng.u8(..4) == 0 }, Bookmark];
        let plain =
            [Transfer, Transfer, Transfer, Transfer, Cheque, Watched, Swap, Count, Peek, Audit, Audit, Audit];
        let kinds = [&plain[..], &scripted].concat();
        self.begin(if rng.u8(..20) == 0 { Census } else { kinds[rng.usize(..kinds.len())] }, rng)
    }

    pub(super) fn begin(&mut self, kind: Kind, rng: &mut Rng) -> Transaction {
        let (first, counter) = (rng.usize(..ACCOUNTS), rng.usize(..COUNTERS));
        let accounts = [first, (first + rng.usize(1..ACCOUNTS)) % ACCOUNTS];
        let transaction =
            Transaction { kind, accounts, amount: rng.i64(1..1000), counter, least: self.0[counter].least };
        self.0[counter].most += i64::from(transaction.is_write());
        transaction
    }

    /// Takes how a transaction ended. Its last output is its counter.
    pub(super) fn check(&mut self, transaction: Transaction, result: &Result<TxnOutcome, Error>) -> Verdict {
        let (Counter { least, most, sums }, is_write) =
            (&mut self.0[transaction.counter], transaction.is_write());
        let detail = |what: &str| format!("{transaction:?} gave {result:?}: {what}");
        let outputs = match result {
            Ok(TxnOutcome::Ran(outputs)) => outputs,
            Err(Error::OutcomeUnknown(_)) if is_write => return Ok(()),
            Err(Error::DidNotHappen(_)) | Ok(TxnOutcome::Unmet(_)) => {
                *most -= i64::from(is_write);
                return Promise::Serializability.require(*least <= *most, || detail("but it was counted"));
            }
            _ => return Err(Promise::Serializability.broken(detail("that cannot be"))),
        };
        let count = outputs.last().map_or(0, amount);
        let is_timely = (transaction.least + i64::from(is_write)..=*most).contains(&count)
            && (!is_write || sums.insert(count));
        Promise::Serializability.require(is_timely, || detail(&format!("its counter is at most {most}")))?;
        *least = count.max(*least).max(sums.len() as i64);

        let (Kind::Audit | Kind::Census | Kind::ScriptedAudit { .. } | Kind::Backup) = transaction.kind
        else {
            return Ok(());
        };
        let total: i64 = outputs[..ACCOUNTS].iter().map(amount).sum();
        Promise::Serializability.require(total == 0, || detail(&format!("the total is {total}")))?;
        let open = (0..ACCOUNTS).filter(|&index| outputs[index] != Output::Nothing).map(account);
        let is_listed = !transaction.lists() || outputs[ACCOUNTS] == Output::Keys(open.collect());
        Promise::Serializability.require(is_listed, || detail("the list is of another moment"))
    }
}

impl Transaction {
    fn is_write(self) -> bool {
        use Kind::*;
        matches!(self.kind, Transfer | Cheque | Watched | Scripted | Swap | Count)
    }

    fn lists(self) -> bool {
        matches!(self.kind, Kind::Census | Kind::ScriptedAudit { lists: true })
    }

    pub(super) async fn run(
        self,
        driver: Driver<SimHost>,
        host: SimHost,
        timeout: Duration,
    ) -> Result<TxnOutcome, Error> {
        let ([from, to], counter) =
            (self.accounts.map(account), Bytes::from(format!("counter{}", self.counter)));
        let mut program = match self.kind {
            Kind::Count | Kind::Peek => return self.run_plain(driver, &counter).await,
            Kind::Bookmark => {
                let key = through_cursor(&host, counter, timeout).await?;
                return self.run_plain(driver, &key.expect("a new cursor is kept")).await;
            }
            Kind::Scripted => {
                return run_stepwise(&driver, |outputs| self.next_step(outputs, &counter)).await;
            }
            Kind::Backup => return audit_backup(&driver, counter).await,
            Kind::Transfer => Program::from_iter([
                Step(from, Action::Increment(-self.amount)),
                Step(to, Action::Increment(self.amount)),
            ]),
            Kind::Cheque | Kind::Watched => self.read_and_overwrite(&driver, [from, to]).await?,
            Kind::Swap => {
                let moves =
                    [(from.clone(), "accountant".into()), (to.clone(), from), ("accountant".into(), to)];
                Program::from_iter(moves.map(|(old, new)| Step(old, Action::Rename(new))))
            }
            Kind::Audit | Kind::Census | Kind::ScriptedAudit { .. } => {
                let list = self.lists().then(|| Step("account".into(), Action::List));
                (0..ACCOUNTS).map(|index| Step(account(index), Action::Get)).chain(list).collect()
            }
        };
        program.steps.push(Step(counter, if self.is_write() { Action::Increment(1) } else { Action::Get }));
        match self.kind {
            Kind::ScriptedAudit { .. } => {
                run_stepwise(&driver, |outputs| program.steps.get(outputs.len()).cloned()).await
            }
            _ => driver.run(&program).await,
        }
    }

    fn next_step(self, outputs: &[Output], counter: &Bytes) -> Option<Step> {
        Some(match outputs {
            [] => Step(counter.clone(), Action::Get),
            [_] => Step(account(self.accounts[0]), Action::Increment(-self.amount)),
            [count, _] => Step(account(amount(count) as usize % ACCOUNTS), Action::Increment(self.amount)),
            [_, _, _] => Step(counter.clone(), Action::Increment(1)),
            _ => return None,
        })
    }

    async fn run_plain(self, driver: Driver<SimHost>, key: &[u8]) -> Result<TxnOutcome, Error> {
        let encode = |command: Command<'_>| command.encode().expect("it is small");
        let reply = match self.kind {
            Kind::Count => driver.write(encode(Command::Increment { key, by: 1 })).await?,
            _ => driver.read(route(key).into(), encode(Command::Get { key }).into()).await?,
        };
        Ok(TxnOutcome::Ran(vec![Output::Number(match Reply::decode(&reply) {
            Some(Reply::Number(count, _)) => count,
            Some(Reply::Found(held)) => integer(held.value).expect("a counter is a number"),
            Some(Reply::Absent) => 0,
            other => panic!("a counter gave {other:?}"),
        })]))
    }

    async fn read_and_overwrite(
        self,
        driver: &Driver<SimHost>,
        accounts: [Bytes; 2],
    ) -> Result<Program, Error> {
        let mut program = Program::default();
        for (key, change) in accounts.into_iter().zip([-self.amount, self.amount]) {
            let read =
                Program::from_iter([Action::Mark, Action::Get].map(|action| Step(key.clone(), action)));
            let TxnOutcome::Ran(outputs) = driver.run(&read).await? else {
                panic!("a read has no condition")
            };
            let test = match (self.kind, &outputs[..]) {
                (Kind::Watched, &[Output::Mark(mark), _]) => Test::Unchanged(mark),
                (_, &[_, Output::Found { version, .. }]) => Test::Version(version),
                _ => Test::Absent,
            };
            let balance = (amount(&outputs[1]) + change).to_string();
            program.conditions.push((key.clone(), test));
            program.steps.push(Step(key, Action::Put(balance.into(), Expiry::Never)));
        }
        Ok(program)
    }
}

async fn audit_backup(driver: &Driver<SimHost>, counter: Bytes) -> Result<TxnOutcome, Error> {
    let pairs = read_backup(&back_up(driver).await?[..]).expect("a backup is sound");
    let read =
        |key: Bytes| match pairs.iter().find(|pair| pair.key == key).and_then(|pair| pair.value.as_ref()) {
            Some(value) => Output::Number(integer(value).expect("the bank stores only numbers")),
            None => Output::Nothing,
        };
    Ok(TxnOutcome::Ran((0..ACCOUNTS).map(account).chain([counter]).map(read).collect()))
}

fn account(index: usize) -> Bytes {
    format!("account{index}").into()
}

fn amount(output: &Output) -> i64 {
    match output {
        Output::Number(number) => *number,
        Output::Found { value, .. } => integer(value).expect("the bank stores only numbers"),
        _ => 0,
    }
}
