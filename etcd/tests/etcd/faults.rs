//! Concurrent calls, watches and leases, while nodes are killed, paused and cut off.
//!
//! Every response names a revision, and the store's history puts the writes in order. So no search is needed to check that
//! calls were linearizable: each must agree with the history at its revision, and the revisions with the clock.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::future::join_all;
use loggos::testing::TestCluster;
use loggos_etcd::{Changes, Client, Server, Settings, Store, listen, proto::*};
use rustix::process::Signal;
use tokio::{
    net::TcpListener,
    time::{sleep, timeout},
};

use crate::{
    requests::*,
    rig::{Cluster, connect, eventually, leader_of},
};

/// The writes that must be acknowledged between two faults.
const WRITES: usize = 100;

struct Call {
    began: Instant,
    /// When it ended, and at which revision, if it succeeded.
    ended: Option<(Instant, i64)>,
    key: Bytes,
    /// The value that it may have written, which no other call has.
    value: Option<Bytes>,
    /// The revision that the key had to have for that.
    expected: Option<i64>,
    /// What it read, if it wrote nothing.
    read: Option<Option<KeyValue>>,
    is_refused: bool,
}

#[derive(Default)]
struct Load {
    calls: RefCell<Vec<Call>>,
    written: Cell<usize>,
    watched: RefCell<Vec<KeyValue>>,
    is_over: Cell<bool>,
}

impl Load {
    /// Runs beside `faults`, and then checks what it has seen.
    async fn run(&self, clients: &[Client], faults: impl Future<Output = ()>) {
        let callers = join_all((0..9).map(|caller| self.call_until_over(&clients[caller % 3], caller)));
        let all = async {
            tokio::join!(callers, async {
                faults.await;
                self.progress().await;
                self.is_over.set(true);
            });
            // A write whose outcome is unknown may come later still, and is then not looked at.
            let last = revision(&eventually(async || clients[0].call(put("end", "")).await).await.header);
            let mut watches = Watches::open(&clients[0], watch_all(1)).await.unwrap();
            let events = watches.events(last as usize - 1).await.into_iter().take(last as usize - 1);
            let history = Vec::from_iter(events.map(|event| event.kv.unwrap()));
            eventually(async || {
                (self.watched.borrow().len() >= history.len()).then_some(()).ok_or("the watch is behind")
            })
            .await;
            history
        };
        let history = tokio::select! { history = all => history, () = self.watch(clients) => unreachable!() };
        assert!(history.iter().map(|kv| kv.mod_revision).eq(2..history.len() as i64 + 2));
        assert!(self.watched.borrow().starts_with(&history), "the watch has missed or repeated an event");
        check(&self.calls.borrow(), &history);
    }

    async fn progress(&self) {
        let goal = self.written.get() + WRITES;
        eventually(async || (self.written.get() >= goal).then_some(()).ok_or("nothing is written")).await;
    }

    async fn call_until_over(&self, client: &Client, caller: usize) {
        let (mut rng, mut known) = (fastrand::Rng::with_seed(caller as u64), BTreeMap::<Bytes, i64>::new());
        for turn in (0..).take_while(|_| !self.is_over.get()) {
            let (key, value) =
                (Bytes::from(format!("k{}", rng.u8(..3))), Bytes::from(format!("{caller}.{turn}")));
            let (value, expected) = match rng.u8(..3) {
                0 => (None, None),
                1 => (Some(value), None),
                _ => (Some(value), Some(known.get(&key).copied().unwrap_or(0))),
            };
            let compare = |mod_revision| Compare {
                key: key.clone(),
                target: compare_target::MOD,
                mod_revision,
                ..Compare::default()
            };
            let read = reading(get(key.clone()));
            let success = vec![value.clone().map_or(read.clone(), |value| putting(put(key.clone(), value)))];
            let txn = TxnRequest {
                compare: expected.map(compare).into_iter().collect(),
                success,
                failure: vec![read],
            };
            let mut call = Call {
                began: Instant::now(),
                ended: None,
                key,
                value,
                expected,
                read: None,
                is_refused: false,
            };
            match timeout(Duration::from_secs(3), client.call(txn)).await {
                Ok(Ok(mut response)) => {
                    call.ended = Some((Instant::now(), revision(&response.header)));
                    call.read = response.responses.remove(0).response_range.map(|mut range| range.kvs.pop());
                    let seen = call
                        .read
                        .as_ref()
                        .map_or(revision(&response.header), |kv| kv.as_ref().map_or(0, |kv| kv.mod_revision));
                    known.insert(call.key.clone(), seen);
                    self.written.set(self.written.get() + usize::from(call.read.is_none()));
                }
                failed => {
                    call.is_refused = failed
                        .is_ok_and(|failed| failed.is_err_and(|it| it.message() == "etcdserver: no leader"));
                    sleep(Duration::from_millis(20)).await;
                }
            }
            self.calls.borrow_mut().push(call);
        }
    }

    /// Goes on at the next node whenever a stream fails or is silent.
    async fn watch(&self, clients: &[Client]) {
        for client in clients.iter().cycle() {
            let next = self.watched.borrow().last().map_or(2, |kv| kv.mod_revision + 1);
            if let Ok(Ok(mut watches)) =
                timeout(Duration::from_secs(2), Watches::open(client, watch_all(next))).await
            {
                while let Ok(Ok(response)) = timeout(Duration::from_secs(2), watches.next()).await {
                    self.watched.borrow_mut().extend(response.events.into_iter().flat_map(|event| event.kv));
                }
            }
            sleep(Duration::from_millis(20)).await;
        }
    }
}

fn check(calls: &[Call], history: &[KeyValue]) {
    let writes = history.iter().filter(|kv| kv.key != "end");
    let by_value = BTreeMap::from_iter(writes.clone().map(|kv| (&kv.value, kv.mod_revision)));
    assert_eq!(by_value.len(), writes.count(), "a write was applied twice");
    let held = |key: &Bytes, revision: i64| history[..revision as usize - 1].iter().rfind(|kv| kv.key == key);
    let mut endings = Vec::from_iter(calls.iter().filter_map(|call| call.ended));
    endings.sort();
    for index in 1..endings.len() {
        endings[index].1 = endings[index].1.max(endings[index - 1].1);
    }
    for call in calls {
        let written = call.value.as_ref().and_then(|value| by_value.get(value)).copied();
        let earlier =
            endings[..endings.partition_point(|&(ended, _)| ended < call.began)].last().map_or(1, |it| it.1);
        if let Some(revision) = written {
            assert!(
                revision > earlier && !call.is_refused && call.read.is_none(),
                "the write at {revision} cannot be"
            );
            let before = held(&call.key, revision - 1).map_or(0, |kv| kv.mod_revision);
            assert!(
                call.expected.is_none_or(|expected| expected == before),
                "the write at {revision} had no right"
            );
        }
        match (call.ended, &call.read) {
            (Some((_, revision)), None) => {
                assert_eq!(written, Some(revision), "an acknowledged write is lost")
            }
            (Some((_, revision)), Some(read)) => {
                assert!(revision >= earlier, "a read at {revision} began after {earlier} was acknowledged");
                assert_eq!(read.as_ref(), held(&call.key, revision));
                assert_ne!(call.expected, Some(read.as_ref().map_or(0, |kv| kv.mod_revision)));
            }
            (None, _) => {}
        }
    }
}

#[tokio::test]
async fn calls_are_linearizable_and_a_watch_is_exact_under_kills_and_pauses() {
    let (mut cluster, load) = (Cluster::started(3, &[]).await, Load::default());
    let clients = [0, 1, 2].map(|node| cluster.client(node));
    let faults = async {
        for is_pause in [false, true, false, true] {
            load.progress().await;
            let leader = cluster.leader().await;
            if is_pause {
                cluster.signal(leader, Signal::STOP)
            } else {
                cluster.kill(leader)
            }
            load.progress().await;
            if is_pause {
                cluster.signal(leader, Signal::CONT)
            } else {
                cluster.start(leader)
            }
            cluster.await_node(leader).await;
        }
        (0..3).for_each(|node| cluster.kill(node));
        (0..3).for_each(|node| cluster.start(node));
    };
    load.run(&clients, faults).await;
}

#[tokio::test]
async fn calls_are_linearizable_and_a_watch_is_exact_under_partitions() {
    // The servers are not told of changes, as on a node that holds no replica.
    let mut cluster =
        TestCluster::start_with(3, |node| node.groups(1).start(|_| Store::new(Changes::default()))).unwrap();
    let (mut clients, mut servers, load) = (Vec::new(), Vec::new(), Load::default());
    for node in 0..3 {
        let settings = Settings {
            name: format!("n{}", node + 1),
            client_urls: Vec::new(),
            quota: u64::MAX,
            txn_ops: 128,
            progress_interval: Duration::from_secs(600),
            retention: None,
        };
        let (server, mut tasks) = Server::start(cluster.handle(node), Changes::default(), settings);
        let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
        clients.push(connect(socket.local_addr().unwrap().port()));
        tasks.spawn(listen(socket, None, server));
        servers.push(tasks);
    }
    let faults = async {
        for offset in [0, 1, 0, 0] {
            load.progress().await;
            cluster.partition(&[(leader_of(&clients).await + offset) % 3]);
            load.progress().await;
            load.progress().await;
            cluster.heal();
        }
    };
    load.run(&clients, faults).await;
}

#[tokio::test]
async fn a_lease_that_is_kept_alive_outlives_its_leader_and_a_longer_time_without_a_majority() {
    let mut cluster = Cluster::started(3, &[]).await;
    let leader = cluster.leader().await;
    let (client, other) = (cluster.client((leader + 1) % 3), (leader + 2) % 3);
    let [kept, dropped] = [1, 2];
    for id in [kept, dropped] {
        client.call(LeaseGrantRequest { ttl: 5, id }).await.unwrap();
    }
    let keep = async {
        loop {
            assert!(keep_alive(&client, kept).await.map_or(true, |lease| lease.ttl == 5), "it has expired");
            sleep(Duration::from_millis(200)).await;
        }
    };
    let faults = async {
        cluster.kill(leader);
        cluster.await_node(other).await;
        cluster.kill(other);
        sleep(Duration::from_secs(7)).await;
        cluster.start(leader);
        let left = async || {
            client
                .call(LeaseLeasesRequest {})
                .await
                .map(|it| it.leases)
                .ok()
                .filter(|it| it.len() < 2)
                .ok_or("both are left")
        };
        assert_eq!(eventually(left).await, [LeaseStatus { id: kept }]);
    };
    tokio::select! { () = faults => {}, () = keep => {} }
}
