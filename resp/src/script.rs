//! Running a script within an attempt at a procedure.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use loggos_kv::{
    Cause, Error,
    internal::{Attempt, AttemptError, Host},
};
use loggos_lua::{MEMORY_BYTES, Order, REPLY_BYTES, Report};
use tokio::{
    sync::MutexGuard,
    time::{Instant, timeout_at},
};

use crate::{
    commands::{self, Eval, ScriptCommand, Source, Task},
    limits::{SCRIPT_TIME, SCRIPT_TURN},
    peer::Peer,
    script_cache::CacheDraft,
    value::{OK, Protocol, Value},
};

/// The time that a procedure's scripts have.
pub(crate) struct Allowance<'a> {
    pub(crate) deadline: Instant,
    /// Its turn among this node's procedures on the same key.
    pub(crate) turn: Option<MutexGuard<'a, ()>>,
    /// The longest that they have taken together, in a run that they finished.
    pub(crate) longest: Duration,
    /// What they have taken in this run.
    pub(crate) spent: Duration,
}

/// Keeps one script within its [`Allowance`].
struct Stopwatch<'a, 'b> {
    allowance: &'a mut Allowance<'b>,
    /// When the run would have begun, had there been nothing but scripts in it.
    start: Instant,
    holds_locks: bool,
}

/// Ends a procedure, with nothing changed.
pub(crate) fn refusal(reason: String) -> AttemptError {
    Error::DidNotHappen(Cause::Invalid(reason)).into()
}

pub(crate) async fn run(
    command: &ScriptCommand,
    attempt: &mut Attempt<'_, impl Host>,
    peer: &mut Peer,
    cache: &mut CacheDraft<'_>,
    allowance: &mut Allowance<'_>,
) -> Result<Value, AttemptError> {
    let (body, eval) = match command {
        ScriptCommand::Load(body) => (body.clone(), None),
        ScriptCommand::Eval(eval @ Eval { source: Source::Text(body), .. }) => (body.clone(), Some(eval)),
        ScriptCommand::Eval(eval @ Eval { source: Source::Name(name), .. }) => match cache.get(name) {
            Some(body) => (body, Some(eval)),
            None => return Ok(commands::no_script()),
        },
        ScriptCommand::Exists(names) => {
            return Ok(Value::Array(names.iter().map(|name| cache.get(name).is_some().into()).collect()));
        }
        ScriptCommand::Flush => {
            cache.clear();
            return Ok(OK);
        }
    };
    let may_write = match commands::may_script_write(&body, eval.is_some_and(|eval| eval.is_read_only)) {
        Ok(may_write) => may_write,
        Err(error) => return Ok(error),
    };
    let order = match eval {
        Some(Eval { keys, args, .. }) => {
            Order::Run { body: body.clone(), keys: keys.clone(), args: args.clone() }
        }
        None => Order::Compile(body.clone()),
    };
    let reply = match converse(order, may_write, attempt, peer, allowance).await? {
        Ok(reply) => reply,
        Err(malformed) => return Ok(Value::Error(malformed.into())),
    };
    Ok(match eval {
        None => Value::Bulk(cache.insert(body).0),
        Some(Eval { source, .. }) => {
            if matches!(source, Source::Text(_)) {
                cache.insert(body);
            }
            Value::Encoded(reply.into())
        }
    })
}

/// Gives an interpreter its order, and answers it until the script ends. Returns the reply, or why it does not compile.
async fn converse(
    mut order: Order,
    may_write: bool,
    attempt: &mut Attempt<'_, impl Host>,
    peer: &mut Peer,
    allowance: &mut Allowance<'_>,
) -> Result<Result<[Bytes; 2], Bytes>, AttemptError> {
    let (server, start) = (peer.server().clone(), Instant::now() - allowance.spent);
    let mut watch = Stopwatch { allowance, start, holds_locks: attempt.holds_locks() };
    let mut interpreter = watch.within(None, server.interpreters().take()).await?.map_err(|error| {
        tracing::warn!("cannot start an interpreter for a script: {error}");
        Error::DidNotHappen(Cause::Refused(format!("cannot start an interpreter: {error}")))
    })?;
    watch.start = Instant::now() - watch.allowance.spent;
    loop {
        let reply = match watch.within(Some(SCRIPT_TIME), interpreter.ask(&order)).await? {
            Ok(Report::Call { words, is_resp3 }) => {
                let (waited, mut reply) = (attempt.waited(), BytesMut::new());
                let protocol = if is_resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
                call(&words, may_write, attempt, peer).await?.encode(protocol, &mut reply);
                watch.start += attempt.waited() - waited;
                order = Order::Reply(reply.into());
                continue;
            }
            Ok(Report::Ended(reply)) => Ok(reply),
            Ok(Report::Malformed(error)) => Err(error),
            Ok(Report::OutOfMemory) => {
                return Err(refusal(format!("the script needs more than {MEMORY_BYTES} bytes of memory")));
            }
            Ok(Report::ReplyTooLong) => {
                return Err(refusal(format!("the script returns more than {REPLY_BYTES} bytes")));
            }
            Ok(Report::Ready) | Err(_) => {
                return Err(refusal("the script's interpreter has crashed or been killed".into()));
            }
        };
        interpreter.release();
        watch.allowance.spent = watch.start.elapsed();
        return Ok(reply);
    }
}

/// Runs a command of a script's.
async fn call(
    words: &[Bytes],
    may_write: bool,
    attempt: &mut Attempt<'_, impl Host>,
    peer: &mut Peer,
) -> Result<Value, AttemptError> {
    let server = peer.server().clone();
    match commands::plan_in_script(words, may_write, server.time()) {
        Ok(Task::Job(job)) => {
            let outputs = attempt.take(&job.steps).await?;
            Ok((job.render)(peer, &outputs))
        }
        Ok(Task::Computation(computation)) => computation.run(attempt, server.time()).await,
        Ok(Task::Script(_)) => unreachable!("a script may not call one"),
        Err(refusal) => Ok(refusal),
    }
}

impl Stopwatch<'_, '_> {
    /// Waits for `work`, for as long as the script may still run by its `limit`. One that keeps others waiting steps out
    /// of their way first, so that an endless one holds nobody up.
    async fn within<T>(
        &mut self,
        limit: Option<Duration>,
        work: impl Future<Output = T>,
    ) -> Result<T, AttemptError> {
        let (mut work, Allowance { deadline, turn, longest, .. }) =
            (std::pin::pin!(work), &mut *self.allowance);
        let end = limit.map_or(*deadline, |limit| (self.start + limit).min(*deadline));
        if self.holds_locks || turn.is_some() {
            let turn_end = end.min(self.start + SCRIPT_TURN.max(*longest * 2));
            if let Some(done) = before(turn_end, &mut work).await {
                return Ok(done);
            }
            *turn = None;
            if self.holds_locks {
                return Err(AttemptError::Retry);
            }
        }
        before(end, work).await.ok_or_else(|| match end < *deadline {
            true => refusal(format!("the script has run for more than {} ms", SCRIPT_TIME.as_millis())),
            false => Error::DidNotHappen(Cause::Overloaded).into(),
        })
    }
}

/// Unlike a time-out, it fails after its `end` even if the work is always ready at once.
async fn before<T>(end: Instant, work: impl Future<Output = T>) -> Option<T> {
    if Instant::now() < end { timeout_at(end, work).await.ok() } else { None }
}
