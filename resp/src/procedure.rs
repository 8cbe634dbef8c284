//! Commands that run as one [procedure](internal::Procedure): a computation, a script, or a transaction that has either.

use std::time::Duration;

use bytes::Bytes;
use loggos_kv::{
    Cause, Error, KEY_BYTES, Kv, internal,
    internal::{Attempt, AttemptError, Host, Output, Test, TxnOutcome},
};
use loggos_lua::REPLY_BYTES;
use tokio::time::{Instant, timeout_at};

use crate::{
    commands::Task,
    job::exec_reply,
    limits::TIMEOUT,
    peer::Peer,
    script::{self, Allowance, refusal},
    script_cache::{CacheDraft, ScriptCache},
    value::Value,
};

/// The keys that are read ahead at most.
const PREFETCHED_KEYS: usize = 1024;

pub(crate) struct Procedure {
    pub(crate) conditions: Vec<(Bytes, Test)>,
    pub(crate) tasks: Vec<Task>,
    pub(crate) may_write: bool,
    /// Whether its reply is an array, as that of `EXEC`. If not, it has one task.
    pub(crate) is_transaction: bool,
}

struct Run<'a> {
    tasks: &'a [Task],
    keys: Vec<Bytes>,
    peer: &'a mut Peer,
    allowance: Allowance<'a>,
    cache: &'a ScriptCache,
    /// The last run's changes to that, and its result for each task.
    scripts: CacheDraft<'a>,
    results: Vec<TaskResult>,
}

enum TaskResult {
    /// They are rendered once they have committed, since that may change the connection.
    Outputs(Vec<Output>),
    Reply(Value),
}

impl Procedure {
    pub(crate) async fn run(self, kv: &Kv, peer: &mut Peer) -> Result<Value, Error> {
        let (server, deadline) = (peer.server().clone(), Instant::now() + TIMEOUT);
        let keys = self.tasks.iter().flat_map(Task::keys).filter(|key| key.len() <= KEY_BYTES);
        let keys = Vec::from_iter(keys.take(PREFETCHED_KEYS).cloned());
        let admission = async {
            let turn = match keys.first().filter(|_| self.may_write) {
                Some(key) => Some(server.take_turn(key).await),
                None => None,
            };
            (turn, server.admit_procedure().await)
        };
        let (turn, _permit) =
            timeout_at(deadline, admission).await.map_err(|_| Error::DidNotHappen(Cause::Overloaded))?;
        let allowance = Allowance { deadline, turn, longest: Duration::ZERO, spent: Duration::ZERO };
        let (outcome, results) = {
            let (cache, scripts) = (server.scripts(), server.scripts().draft());
            let mut run =
                Run { tasks: &self.tasks, keys, peer, allowance, cache, scripts, results: Vec::new() };
            let outcome = internal::run_procedure(kv, &mut run, &self.conditions, server.time()).await?;
            if matches!(outcome, TxnOutcome::Ran(_)) {
                run.scripts.commit();
            }
            (outcome, run.results)
        };
        let mut results = self.tasks.into_iter().zip(results);
        let render = |peer: &mut Peer, pair| match pair {
            (Task::Job(job), TaskResult::Outputs(outputs)) => (job.render)(peer, &outputs),
            (_, TaskResult::Reply(reply)) => reply,
            _ => unreachable!("only a job has outputs"),
        };
        Ok(match outcome {
            TxnOutcome::Ran(_) if self.is_transaction => exec_reply(peer, results, render),
            TxnOutcome::Ran(_) => render(peer, results.next().expect("it has one task")),
            TxnOutcome::Unmet(_) => Value::NullArray,
            TxnOutcome::Failed(fault) => fault.into(),
        })
    }
}

impl internal::Procedure for Run<'_> {
    fn keys(&self) -> &[Bytes] {
        &self.keys
    }

    async fn run<H: Host>(&mut self, attempt: &mut Attempt<'_, H>) -> Result<(), AttemptError> {
        let (server, mut bytes) = (self.peer.server().clone(), 0);
        self.results.clear();
        self.scripts = self.cache.draft();
        self.allowance.spent = Duration::ZERO;
        for task in self.tasks {
            let reply = match task {
                Task::Job(job) => {
                    self.results.push(TaskResult::Outputs(attempt.take(&job.steps).await?));
                    continue;
                }
                Task::Computation(computation) => computation.run(attempt, server.time()).await?,
                Task::Script(command) => {
                    script::run(command, attempt, self.peer, &mut self.scripts, &mut self.allowance).await?
                }
            };
            bytes += reply.size();
            if bytes > 2 * REPLY_BYTES {
                return Err(refusal(format!("the replies take more than {} bytes", 2 * REPLY_BYTES)));
            }
            self.results.push(TaskResult::Reply(reply));
        }
        self.allowance.longest = self.allowance.longest.max(self.allowance.spent);
        Ok(())
    }
}
