//! State machines that are slow, and commands that are out of the ordinary.

use std::{
    io::{self, Read},
    sync::Mutex,
    thread,
    time::{Duration, Instant},
};

use loggos::{Archived, Cause, Context, Data, StateMachine, TypedMachine, block_on, testing::TestCluster};
use loggos_kv::{BackupError, Kv};
use rkyv::{Archive, Deserialize, Serialize};

#[derive(Archive, Serialize, Deserialize)]
#[rkyv(serialize_bounds(__S: rkyv::ser::Writer, __S::Error: rkyv::rancor::Source))]
#[rkyv(deserialize_bounds(__D::Error: rkyv::rancor::Source))]
#[rkyv(bytecheck(bounds(__C: rkyv::validation::ArchiveContext, __C::Error: rkyv::rancor::Source)))]
struct Chain(#[rkyv(omit_bounds)] Option<Box<Chain>>);

/// Says how many boxes a chain has.
#[derive(Default, Archive, Serialize, Deserialize)]
struct Ruler;

impl TypedMachine for Ruler {
    type Command = Chain;
    type Reply = u64;
    type Query = Chain;
    type Answer = u64;

    fn execute(&mut self, _: &Context, chain: &Archived<Chain>) -> u64 {
        self.answer(chain)
    }

    fn answer(&self, chain: &Archived<Chain>) -> u64 {
        chain.0.as_ref().map_or(0, |rest| 1 + self.answer(rest))
    }
}

/// The archive of a chain of so many boxes. Each link points to the one before it, so all but the first are
/// alike, and no deep stack is needed to make them.
fn chain(boxes: usize) -> Vec<u8> {
    let short = Chain(Some(Box::new(Chain(None)))).encode().unwrap();
    let (end, link) = short.split_at(short.len() / 2);
    [end, &link.repeat(boxes)].concat()
}

#[test]
fn o10_a_command_is_taken_up_to_the_limit_of_nesting_and_refused_beyond_it() {
    let mut cluster = TestCluster::start(1, |_| Ruler).unwrap();
    let reply = block_on(cluster.client().propose(0, chain(32_768))).unwrap();
    assert_eq!(u64::decode(&reply[..8]), Ok(32_768));
    for boxes in [32_769, 200_000] {
        let refusal = block_on(cluster.client().propose(0, chain(boxes))).unwrap_err();
        assert!(
            matches!(refusal.cause(), Cause::Invalid(why) if why.contains("more than 32768 levels")),
            "{refusal}"
        );
        assert_eq!(block_on(cluster.client().read(0, chain(boxes))).unwrap(), [0][..]);
    }
    cluster.restart(0).unwrap();
    assert_eq!(block_on(cluster.handle(0).typed::<Ruler>().read(0, &Chain(None))), Ok(0));
}

#[test]
fn a_backup_of_another_state_machine_is_refused_in_plain_words() {
    let cluster = TestCluster::start(1, |_| Ruler).unwrap();
    let refusal = block_on(Kv::new(cluster.client()).backup(io::sink(), |_, _| ())).unwrap_err();
    assert!(matches!(refusal, BackupError::NotAStore), "{refusal}");
}

struct Sluggard;

impl StateMachine for Sluggard {
    fn apply(&mut self, _: &Context, _: &[u8], _: &mut Vec<u8>) {
        thread::sleep(Duration::from_millis(150));
    }

    fn query(&self, _: &[u8], _: &mut Vec<u8>) {}

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(io::empty())
    }

    fn restore(&mut self, _: &mut dyn Read) -> io::Result<()> {
        Ok(())
    }
}

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// Writes to [`LOG`], and blocks while a test holds that.
struct Log;

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A node's start logs on its caller's thread, which may wait.
        if thread::current().name().is_some_and(|name| name == "log" || name.starts_with("shard")) {
            LOG.lock().unwrap().extend(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn p9_a_slow_machine_is_warned_of_and_a_subscriber_that_blocks_holds_up_no_shard() {
    tracing_subscriber::fmt().with_writer(|| Log).init();
    let blocked = LOG.lock().unwrap();
    let cluster = TestCluster::start(1, |_| Sluggard).unwrap();
    (0..2).for_each(|_| drop(block_on(cluster.client().propose(0, b"")).unwrap()));
    drop(blocked);

    let start = Instant::now();
    while !String::from_utf8_lossy(&LOG.lock().unwrap()).contains("`Builder::apply_thread`") {
        assert!(start.elapsed() < Duration::from_secs(60), "no warning came");
        thread::sleep(Duration::from_millis(10));
    }
}
