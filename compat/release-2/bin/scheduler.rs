//! A job scheduler in serde's types. Timers make jobs due, and only the leader runs them.
//!
//! `scheduler NAME CLUSTER CERTS DIR` runs one node, until its standard input closes. Type `JOB SECONDS` there to
//! have a job run after so long, or an empty line to list all jobs.

use std::{collections::BTreeMap, env, io, thread, time::Duration};

use anyhow::Context as _;
use loggos::{Context, GroupId, Handle, Node, Position, Serde, SerdeMachine, Stamp, block_on};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
struct Scheduler {
    jobs: BTreeMap<String, State>,
    /// The highest fencing token that any worker has shown.
    fence: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum State {
    /// Until this time, in microseconds.
    Waiting(u64),
    Due,
    Done,
}

#[derive(Serialize, Deserialize)]
enum Command {
    Schedule {
        job: String,
        delay: Duration,
    },
    /// Marks a job as `done`, and asks for the next. A worker whose token is out of date gets none.
    Work {
        token: u64,
        done: Option<String>,
    },
}

impl SerdeMachine for Scheduler {
    type Command = Command;
    /// The job to run next.
    type Reply = Option<String>;
    type Query = ();
    type Answer = BTreeMap<String, State>;

    fn execute(&mut self, context: &Context, command: Command) -> Option<String> {
        match command {
            Command::Schedule { job, delay } => {
                let micros = delay.as_micros().try_into().unwrap_or(u64::MAX);
                self.jobs.insert(job, State::Waiting(context.time.0.saturating_add(micros)));
                None
            }
            Command::Work { token, .. } if token < self.fence => None,
            Command::Work { token, done } => {
                self.fence = token;
                if let Some(state @ State::Due) = done.and_then(|job| self.jobs.get_mut(&job)) {
                    *state = State::Done;
                }
                self.jobs.iter().find(|(_, state)| **state == State::Due).map(|(job, _)| job.clone())
            }
        }
    }

    fn answer(&self, (): ()) -> BTreeMap<String, State> {
        self.jobs.clone()
    }

    /// It is asked after every slot. With many jobs, keep them ordered by time instead.
    fn next_timer(&self) -> Option<Stamp> {
        let until = |state: &State| if let State::Waiting(time) = *state { Some(Stamp(time)) } else { None };
        self.jobs.values().filter_map(until).min()
    }

    fn on_timer(&mut self, context: &Context) -> Option<Option<String>> {
        for state in self.jobs.values_mut() {
            if matches!(*state, State::Waiting(time) if time <= context.time.0) {
                *state = State::Due;
            }
        }
        None
    }

    fn footprint(&self) -> u64 {
        self.jobs.keys().map(|job| job.len() as u64 + 48).sum()
    }

    fn can_grow(command: &Command) -> bool {
        matches!(command, Command::Schedule { .. })
    }
}

/// Runs jobs as they fall due. One that was running when a leader failed is run again by the next.
async fn work(node: &Handle, token: u64) -> anyhow::Result<()> {
    let scheduler = node.typed::<Serde<Scheduler>>();
    // Propose nothing while there are no jobs: only a cluster that has taken no command accepts a restore.
    while scheduler.read(0, &()).await?.is_empty() {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let (mut events, mut done) = (scheduler.subscribe(0, Position::NOW).await?, None);
    loop {
        done = scheduler.propose(0, &Command::Work { token, done }).await?;
        match &done {
            Some(job) => println!("running {job} under token {token}"),
            None => while !matches!(events.next().await?.happening, loggos::Happening::Timer(_)) {},
        }
    }
}

fn obey(node: &Handle, line: &str) -> anyhow::Result<()> {
    let scheduler = node.typed::<Serde<Scheduler>>();
    if line.is_empty() {
        println!("jobs: {:?}", block_on(scheduler.read(0, &()))?);
        return Ok(());
    }
    let (job, seconds) = line.rsplit_once(' ').context("expected JOB SECONDS")?;
    let delay = Duration::try_from_secs_f64(seconds.parse()?)?;
    block_on(scheduler.propose(0, &Command::Schedule { job: job.into(), delay }))?;
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Ok([name, cluster, certs, dir]) = <[String; 4]>::try_from(Vec::from_iter(env::args().skip(1))) else {
        anyhow::bail!("usage: scheduler NAME CLUSTER CERTS DIR");
    };
    let node = Node::builder(name, cluster.parse()?, certs).dir(dir).groups(1);
    let node = node.start(|_| Serde(Scheduler::default()))?;
    let (handle, console) = (&node.handle(), node.handle());
    thread::spawn(move || {
        for line in io::stdin().lines().map_while(Result::ok) {
            obey(&console, line.trim()).unwrap_or_else(|error| println!("failed: {error}"));
        }
        block_on(console.shutdown());
    });
    let worker = async |token| {
        while let Err(error) = work(handle, token).await {
            eprintln!("the worker starts again: {error}");
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    handle.leadership(GroupId(0)).while_leading(worker).await;
    Ok(node.wait()?)
}
