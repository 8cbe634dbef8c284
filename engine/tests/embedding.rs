//! The embedding API, as a user meets it.

use std::{
    io::{self, Read},
    sync::{Condvar, Mutex},
    thread,
    time::{Duration, Instant},
};

use futures_lite::future::poll_once;
use loggos::{testing::TestCluster, *};
use rkyv::{Archive, Deserialize, Serialize};

/// Only a hang takes this long, however busy the machine is.
const EVENTUALLY: Duration = Duration::from_secs(60);

/// Its commands need 16-byte alignment, which a frame does not promise.
#[derive(Default, Archive, Serialize, Deserialize)]
struct Sum(u128);

impl TypedMachine for Sum {
    type Command = (bool, u128);
    type Reply = u128;
    type Query = ();
    type Answer = u128;

    fn execute(&mut self, _: &Context, command: &Archived<(bool, u128)>) -> u128 {
        assert!(!command.0, "the command says to panic");
        self.0 += command.1.to_native();
        self.0
    }

    fn answer(&self, _: &()) -> u128 {
        self.0
    }
}

fn sums() -> TestCluster {
    TestCluster::start_with(3, |node| node.groups(1).start(|_| Sum::default())).unwrap()
}

fn patient(client: &Client) -> Typed<Sum> {
    client.with_timeout(EVENTUALLY).typed()
}

fn leader(cluster: &TestCluster) -> usize {
    cluster.wait_until_ready().unwrap();
    let status = block_on(cluster.client().status()).unwrap();
    status.nodes.iter().position(|node| Some(&node.address.name) == status.groups[0].leader.as_ref()).unwrap()
}

fn eventually(holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < EVENTUALLY);
        thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn a_handle_works_on_any_node_from_threads_and_from_tokio_and_the_state_outlives_a_restart() {
    let mut cluster = sums();
    thread::scope(|scope| {
        for handle in (0..3).map(|node| cluster.handle(node)) {
            scope.spawn(move || {
                (0..100).for_each(|_| assert!(block_on(patient(&handle).propose(0, &(false, 1))).is_ok()))
            });
        }
    });
    (0..3).for_each(|node| cluster.stop(node).unwrap());
    (0..3).for_each(|node| cluster.restart(node).unwrap());
    let (runtime, sum) =
        (tokio::runtime::Builder::new_current_thread().build().unwrap(), patient(&cluster.handle(1)));
    let read = runtime
        .spawn(async move { (sum.read(0, &()).await, sum.read_with(0, &(), |sum| sum.to_native()).await) });
    assert_eq!(runtime.block_on(read).unwrap(), (Ok(300), Ok(300)));
}

#[test]
fn bulk_calls_each_have_their_own_result_also_where_wakes_are_batched() {
    let (cluster, runtime) = (sums(), tokio::runtime::Builder::new_current_thread().build().unwrap());
    let handle = cluster.handle(0).with_timeout(EVENTUALLY);
    runtime.spawn(batch_wakes());
    let mut commands = vec![(false, 1u128).encode().unwrap().to_vec(); 100];
    commands[40] = b"no command".into();
    let results = runtime.block_on(handle.propose_all(commands.iter().map(|command| (0, command))));
    assert!(results.iter().map(Result::is_err).eq((0..100).map(|index| index == 40)));
    let query = ().encode().unwrap();
    let answers = runtime.block_on(handle.read_all([(0, &query), (1, &query)]));
    assert_eq!(answers, vec![Ok(runtime.block_on(handle.read(0, &query)).unwrap()); 2]);
    assert_eq!(runtime.block_on(patient(&handle).read(0, &())), Ok(99));
}

#[test]
fn a_node_that_is_cut_off_gives_stale_reads_only_and_says_what_became_of_a_write() {
    let mut cluster = sums();
    let alone = leader(&cluster);
    let other = (alone + 1) % 3;
    block_on(patient(&cluster.handle(alone)).propose(0, &(false, 1))).unwrap();
    cluster.partition(&[alone]);
    assert_eq!(block_on(patient(&cluster.handle(other)).propose(0, &(false, 1))), Ok(2));

    let hasty = cluster.handle(alone).with_timeout(Duration::from_secs(3)).typed::<Sum>();
    assert_eq!(block_on(patient(&cluster.handle(alone)).read_stale(0, &())), Ok(1));
    assert!(matches!(block_on(hasty.read(0, &())), Err(CallError::DidNotHappen(_))));
    assert!(matches!(block_on(hasty.propose(0, &(false, 1))), Err(CallError::DidNotHappen(_))));
    cluster.heal();
    eventually(|| block_on(hasty.read_stale(0, &())) == Ok(2));
}

#[test]
fn a_dropped_call_runs_at_most_once_and_a_stopped_nodes_handle_says_so() {
    let mut cluster = sums();
    let (handle, sum) = (cluster.handle(0), patient(&cluster.handle(0)));
    for _ in 0..50 {
        block_on(poll_once(sum.propose(0, &(false, 1))));
    }
    eventually(|| block_on(sum.read(0, &())) == Ok(50));
    assert_eq!(block_on(handle.status()).unwrap().nodes.len(), 3);

    block_on(handle.shutdown());
    assert_eq!(block_on(sum.propose(0, &(false, 1))), Err(CallError::DidNotHappen(Cause::Closed)));
    cluster.restart(0).unwrap();
    assert_eq!(block_on(patient(&cluster.handle(0)).read(0, &())), Ok(50));
}

#[test]
fn a_malformed_command_is_refused_and_a_panic_stops_the_node() {
    let mut cluster = TestCluster::start(1, |_| Sum::default()).unwrap();
    let handle = cluster.handle(0);
    let refusal = block_on(handle.with_timeout(EVENTUALLY).propose(0, "nonsense")).unwrap_err();
    assert!(
        matches!(&refusal, CallError::DidNotHappen(Cause::Invalid(why)) if why.contains("not a valid (bool, u128)")),
        "{refusal}"
    );
    assert_eq!(
        block_on(patient(&handle).propose(0, &(true, 0))),
        Err(CallError::OutcomeUnknown(Cause::Closed))
    );
    assert!(matches!(cluster.stop(0), Err(Error::Panicked(0))));
}

#[test]
fn subscribers_see_one_order_across_a_change_of_leader() {
    let mut cluster = sums();
    let client = cluster.client().with_timeout(EVENTUALLY);
    block_on(patient(&client).propose(0, &(false, 1))).unwrap();
    let mut late = block_on(client.subscribe(0, Position::NOW)).unwrap();
    for amount in 2..=20 {
        if amount == 10 {
            cluster.stop(leader(&cluster)).unwrap();
        }
        block_on(patient(&client).propose(0, &(false, amount))).unwrap();
    }
    let amounts = |subscription: &mut Subscription, count| {
        let mut next =
            || <(bool, u128)>::decode(&block_on(subscription.next()).unwrap().command.unwrap()).unwrap().1;
        Vec::from_iter((0..count).map(|_| next()))
    };
    assert_eq!(amounts(&mut late, 5), Vec::from_iter(2..7));
    assert_eq!(
        amounts(&mut block_on(client.subscribe(0, late.position())).unwrap(), 14),
        Vec::from_iter(7..=20)
    );
    assert_eq!(amounts(&mut block_on(client.subscribe(0, Slot(1))).unwrap(), 20), Vec::from_iter(1..=20));
}

/// Its `apply` waits at a gate that the test opens.
struct Gated(&'static Gate);

/// Whether it is open, and how many commands have come to it.
type Gate = (Mutex<(bool, usize)>, Condvar);

impl StateMachine for Gated {
    fn apply(&mut self, _: &Context, command: &[u8], _: &mut Vec<u8>) {
        let mut gate = self.0.0.lock().unwrap();
        gate.1 += 1;
        drop(self.0.1.wait_timeout_while(gate, EVENTUALLY, |(is_open, _)| command == b"wait" && !*is_open));
    }

    fn query(&self, _: &[u8], _: &mut Vec<u8>) {}

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(io::empty())
    }

    fn restore(&mut self, _: &mut dyn Read) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_handles_calls_time_out_while_its_shard_is_stuck() {
    static GATE: Gate = (Mutex::new((false, 0)), Condvar::new());
    let cluster = TestCluster::start_with(1, |node| node.groups(1).start(|_| Gated(&GATE))).unwrap();
    let handle = cluster.handle(0);
    thread::scope(|scope| {
        let call = scope.spawn(|| block_on(handle.with_timeout(EVENTUALLY).propose(0, "wait")));
        eventually(|| GATE.0.lock().unwrap().1 == 1);
        let late = block_on(handle.with_timeout(Duration::from_millis(50)).propose(0, "late"));
        assert_eq!(late, Err(CallError::DidNotHappen(Cause::Timeout)));
        GATE.0.lock().unwrap().0 = true;
        GATE.1.notify_all();
        assert_eq!(call.join().unwrap().unwrap(), "");
    });
    block_on(handle.with_timeout(EVENTUALLY).propose(0, "last")).unwrap();
    assert_eq!(GATE.0.lock().unwrap().1, 2);
}

#[test]
fn a_node_goes_on_leading_while_its_machine_is_stuck_and_old_commands_are_compacted() {
    static GATE: Gate = (Mutex::new((false, 0)), Condvar::new());
    let cluster = TestCluster::start_with(1, |node| {
        node.groups(1).apply_thread(true).retain(Retain::Size(0)).start(|_| Gated(&GATE))
    })
    .unwrap();
    let client = cluster.client().with_timeout(EVENTUALLY);
    thread::scope(|scope| {
        let call = scope.spawn(|| block_on(client.propose(0, "wait")));
        eventually(|| GATE.0.lock().unwrap().1 == 1);
        eventually(|| block_on(client.status()).is_ok_and(|status| status.groups[0].leader.is_some()));
        assert!(!call.is_finished());
        GATE.0.lock().unwrap().0 = true;
        GATE.1.notify_all();
        assert_eq!(call.join().unwrap().unwrap(), "");
    });

    for _ in 0..20 {
        block_on(client.propose(0, vec![0; 2 << 20])).unwrap();
    }
    eventually(|| {
        let error = block_on(client.follow(0, Position::FIRST, &[])).err();
        matches!(error, Some(CallError::DidNotHappen(Cause::Compacted(first))) if first > Position::FIRST)
    });
}

/// Its state can be saved, but not verified.
struct Opaque;

impl StateMachine for Opaque {
    fn apply(&mut self, _: &Context, _: &[u8], _: &mut Vec<u8>) {}

    fn query(&self, _: &[u8], _: &mut Vec<u8>) {}

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(io::empty())
    }

    fn restore(&mut self, _: &mut dyn Read) -> io::Result<()> {
        Ok(())
    }

    fn fingerprint(&mut self) -> Box<dyn Read + Send> {
        Box::new(std::fs::File::open(env!("CARGO_MANIFEST_DIR")).expect("a folder opens, and cannot be read"))
    }
}

#[tokio::test]
async fn a_fingerprint_that_cannot_be_read_fails_the_verification_and_not_the_node() {
    let cluster = TestCluster::start(1, |_| Opaque).unwrap();
    let (mut admin, mut verification) = (cluster.admin().unwrap(), admin::Verification::default());
    let start = Instant::now();
    while !verification.obstacle().is_some_and(|obstacle| obstacle.contains("n1 cannot read its state")) {
        admin.verify(&mut verification).await.unwrap();
        assert!(!verification.is_done() && start.elapsed() < EVENTUALLY);
    }
    cluster.client().with_timeout(EVENTUALLY).propose(0, "more").await.unwrap();
}

#[test]
fn a_handle_reaches_every_shard_of_every_node() {
    let cluster =
        TestCluster::start_with(3, |node| node.shards(3).groups(7).start(|_| loggos_kv::Store::default()))
            .unwrap();
    let stores =
        [0, 1, 2].map(|node| loggos_kv::Kv::new(cluster.handle(node).with_timeout(Duration::from_secs(60))));
    for (key, (round, kv)) in (0..50).flat_map(|key| (1..).zip(&stores).map(move |turn| (key, turn))) {
        assert_eq!(block_on(kv.increment(format!("{key}"), 1)), Ok(round));
    }
}
