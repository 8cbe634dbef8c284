//! Turns one connection's requests into jobs: it checks them, and keeps what `MULTI` and `WATCH` begin.

use std::mem::take;

use bytes::Bytes;
use loggos_kv::{
    TRANSACTION_BYTES, TRANSACTION_STEPS,
    internal::{Action, Fault, Output, Step},
};

use crate::{
    commands,
    commands::{Spec, Task},
    job::{Job, Planned, Render, exec_reply},
    limits::ITEM_BYTES,
    peer::Peer,
    procedure::Procedure,
    value::{OK, Value, error},
    watches::Watches,
};

pub(crate) struct Session {
    peer: Peer,
    queue: Option<Queue>,
}

/// What a request has the connection do.
pub(crate) enum Work {
    Job(Job),
    Procedure(Box<Procedure>),
}

/// What may come after a job.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Then {
    /// The next request can be looked at while this one is under way.
    GoOn,
    /// What the next one means depends on this one's outcome.
    Wait,
    Close,
}

/// The commands since `MULTI`.
#[derive(Default)]
struct Queue {
    tasks: Vec<Task>,
    steps: usize,
    bytes: usize,
    may_write: bool,
    /// Whether one was refused, so that none may run.
    has_failed: bool,
}

impl Session {
    pub(crate) fn new(peer: Peer) -> Self {
        Self { peer, queue: None }
    }

    pub(crate) fn peer(&self) -> &Peer {
        &self.peer
    }

    pub(crate) fn peer_mut(&mut self) -> &mut Peer {
        &mut self.peer
    }

    /// The memory that it holds between requests.
    pub(crate) fn size(&self) -> usize {
        let queued = |queue: &Queue| queue.bytes + (queue.steps + 2 * queue.tasks.len()) * ITEM_BYTES;
        self.peer.watches().size() + self.queue.as_ref().map_or(0, queued)
    }

    pub(crate) fn plan(&mut self, words: &[Bytes]) -> (Work, Then) {
        // A web page can make a browser send a request here, with commands in its body.
        if [&b"post"[..], b"host:"].iter().any(|start| words[0].eq_ignore_ascii_case(start)) {
            return (error("this port speaks the Redis protocol, not HTTP").into(), Then::Close);
        }
        let spec = commands::find(words);
        let then = match spec.as_ref().map(|spec| spec.name) {
            Ok("quit") => return (OK.into(), Then::Close),
            Ok("watch" | "auth" | "hello") => Then::Wait,
            _ => Then::GoOn,
        };
        let work = spec.and_then(|spec| self.dispatch(spec, words));
        (work.unwrap_or_else(|refusal| self.fail_transaction(&words[0], refusal).into()), then)
    }

    /// A refusal dooms an open transaction, and that of `EXEC` ends it.
    fn fail_transaction(&mut self, name: &[u8], refusal: Value) -> Value {
        if let Some(queue) = &mut self.queue {
            *queue = Queue { has_failed: true, ..Queue::default() };
        }
        let (Value::Error(text), true) = (&refusal, name.eq_ignore_ascii_case(b"exec")) else {
            return refusal;
        };
        self.reset();
        Value::Error(
            [b"EXECABORT Transaction discarded because of: ", text.strip_prefix(b"ERR ").unwrap_or(text)]
                .concat(),
        )
    }

    /// An error here is a refusal, which dooms a transaction. A command's own error does not.
    fn dispatch(&mut self, spec: &Spec, words: &[Bytes]) -> Result<Work, Value> {
        if !self.peer.is_authenticated() && !matches!(spec.name, "auth" | "hello") {
            return Err(Value::Error("NOAUTH Authentication required.".into()));
        }
        let task = match spec.plan(&words[1..], self.peer.server().time())? {
            Some(task) => task,
            None if spec.name == "unwatch" && self.queue.is_some() => Task::Job(OK.into()),
            None => return Ok(self.control(spec.name, &words[1..]).unwrap_or_else(Work::from)),
        };
        let Some(queue) = &mut self.queue else {
            return Ok(match task {
                Task::Job(job) => Work::Job(job),
                task => Work::Procedure(Box::new(Procedure {
                    conditions: Vec::new(),
                    tasks: vec![task],
                    may_write: spec.may_write(),
                    is_transaction: false,
                })),
            });
        };
        queue.may_write |= spec.may_write();
        let bytes = words
            .iter()
            .map(|word| word.len() + usize::from(!matches!(task, Task::Job(_))) * size_of::<Bytes>());
        let bytes = bytes.sum::<usize>() + spec.own_reply_bytes();
        queue.push(task, bytes)?;
        Ok(Value::Status("QUEUED").into())
    }

    fn control(&mut self, name: &str, args: &[Bytes]) -> Result<Work, Value> {
        match (name, self.queue.is_some()) {
            ("multi", true) => return Err(error("MULTI calls can not be nested")),
            ("watch", true) => return Err(error("WATCH inside MULTI is not allowed")),
            ("exec" | "discard", false) => {
                return Err(error(format!("{} without MULTI", name.to_uppercase())));
            }
            ("multi", false) => self.queue = Some(Queue::default()),
            ("watch", false) => return self.watch(args).map(Work::Job),
            ("exec", true) => return self.exec(),
            _ => self.reset(),
        }
        Ok(OK.into())
    }

    /// Ends what `MULTI` and `WATCH` have begun.
    fn reset(&mut self) {
        self.queue = None;
        *self.peer.watches_mut() = Watches::default();
    }

    fn watch(&mut self, keys: &[Bytes]) -> Planned {
        let (had_failed, keys) = (self.peer.watches().has_failed(), keys.to_vec());
        if !self.peer.watches_mut().expect(&keys) {
            return Err(Fault::TooLarge.into());
        }
        let steps = Vec::from_iter(keys.iter().map(|key| Step(key.clone(), Action::Mark)));
        Ok(Job::new(steps, move |peer, outputs| {
            let marks = keys.into_iter().zip(outputs).filter_map(|(key, output)| match output {
                Output::Mark(mark) => Some((key, *mark)),
                _ => None,
            });
            peer.watches_mut().add(marks, had_failed);
            OK
        }))
    }

    fn exec(&mut self) -> Result<Work, Value> {
        let (queue, watches) = (self.queue.take().unwrap_or_default(), take(self.peer.watches_mut()));
        if queue.has_failed {
            return Err(Value::Error("EXECABORT Transaction discarded because of previous errors.".into()));
        }
        if watches.has_failed() {
            return Err(Value::NullArray);
        }
        let (Queue { tasks, may_write, .. }, conditions) = (queue, watches.into_conditions());
        if !tasks.iter().all(|task| matches!(task, Task::Job(_))) {
            return Ok(Work::Procedure(Box::new(Procedure {
                conditions,
                tasks,
                may_write,
                is_transaction: true,
            })));
        }
        let (mut steps, mut renders) = (Vec::new(), Vec::new());
        for task in tasks {
            if let Task::Job(job) = task {
                renders.push((job.steps.len(), job.render));
                steps.extend(job.steps.into_vec());
            }
        }
        let job = Job::new(steps, |peer, mut outputs| {
            exec_reply(peer, renders, |peer, (steps, render): (usize, Render)| {
                render(peer, outputs.split_off(..steps).unwrap_or_default())
            })
        });
        Ok(Work::Job(Job { conditions, ..job }))
    }
}

impl From<Value> for Work {
    fn from(reply: Value) -> Self {
        Self::Job(reply.into())
    }
}

impl Queue {
    fn push(&mut self, task: Task, bytes: usize) -> Result<(), Value> {
        if self.has_failed {
            return Ok(());
        }
        self.bytes += bytes;
        self.steps += if let Task::Job(job) = &task { job.steps.len() } else { 1 };
        self.tasks.push(task);
        match (self.bytes, self.steps.max(self.tasks.len())) {
            (..=TRANSACTION_BYTES, ..=TRANSACTION_STEPS) => Ok(()),
            (..=TRANSACTION_BYTES, _) => {
                Err(error(format!("the transaction has more than {TRANSACTION_STEPS} steps")))
            }
            _ => Err(Fault::TooLarge.into()),
        }
    }
}
