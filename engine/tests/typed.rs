//! What a typed machine can do beyond commands and queries: timers, a quota, subscriptions, splits and backups. And
//! notice of leadership.

use std::{
    collections::BTreeMap,
    io::Cursor,
    time::{Duration, Instant},
};

use loggos::{
    Archived, Cause, Context, GroupId, Happening, Notice, Position, Serde, SerdeMachine, Split, Stamp,
    TypedMachine, admin::Goal, block_on, testing::TestCluster,
};

const EVENTUALLY: Duration = Duration::from_secs(60);

/// A flag that lowers itself. A command raises it for so many milliseconds, and says whether it was up.
#[derive(Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct Flag {
    until: Option<u64>,
}

impl TypedMachine for Flag {
    type Command = u64;
    type Reply = bool;
    type Query = ();
    type Answer = bool;

    fn execute(&mut self, context: &Context, millis: &Archived<u64>) -> bool {
        self.until.replace(context.time.0 + millis.to_native() * 1000).is_some()
    }

    fn answer(&self, (): &()) -> bool {
        self.until.is_some()
    }

    fn next_timer(&self) -> Option<Stamp> {
        self.until.map(Stamp)
    }

    fn on_timer(&mut self, _: &Context) -> Option<bool> {
        Some(self.until.take().is_some())
    }
}

#[test]
fn a_typed_subscriber_sees_the_replies_that_callers_got_and_the_timers() {
    let cluster = TestCluster::start(3, |_| Flag::default()).unwrap();
    let flag = cluster.client().with_timeout(EVENTUALLY).typed::<Flag>();
    let mut events = block_on(flag.subscribe(0, Position::NOW)).unwrap();
    assert_eq!([3_600_000, 20].map(|millis| block_on(flag.propose(0, &millis)).unwrap()), [false, true]);
    let expected =
        [Happening::Command(3_600_000, false), Happening::Command(20, true), Happening::Timer(Some(true))];
    assert_eq!([(); 3].map(|()| block_on(events.next()).unwrap().happening), expected);
    for node in 0..3 {
        let near = cluster.handle(node).with_timeout(EVENTUALLY).with_nearest_reads().typed::<Flag>();
        assert_eq!(block_on(near.read(0, &())), Ok(false));
    }
}

/// Counters, each at the route that is its number.
#[derive(Default, serde::Serialize, serde::Deserialize)]
struct Counters(BTreeMap<u64, u64>);

#[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
enum Count {
    Up(u64),
    Forget(u64),
}

impl SerdeMachine for Counters {
    type Command = Count;
    type Reply = u64;
    type Query = u64;
    type Answer = u64;

    fn execute(&mut self, _: &Context, command: Count) -> u64 {
        match command {
            Count::Up(counter) => *self.0.entry(counter).and_modify(|count| *count += 1).or_insert(1),
            Count::Forget(counter) => self.0.remove(&counter).unwrap_or(0),
        }
    }

    fn answer(&self, counter: u64) -> u64 {
        self.0.get(&counter).copied().unwrap_or(0)
    }

    fn footprint(&self) -> u64 {
        self.0.len() as u64 * (1 << 20)
    }

    fn can_grow(command: &Count) -> bool {
        matches!(command, Count::Up(_))
    }

    fn divide(&mut self, split: &Split) -> Option<Self> {
        Some(Self(self.0.extract_if(.., |&counter, _| split.moves(counter)).collect()))
    }
}

fn counters(nodes: usize, groups: u32, quota: u64) -> TestCluster {
    let start =
        move |node: loggos::Builder| node.groups(groups).quota(quota).start(|_| Serde(Counters::default()));
    TestCluster::start_with(nodes, start).unwrap()
}

#[test]
fn a_footprint_counts_against_the_quota_and_what_cannot_grow_gets_through() {
    let cluster = counters(1, 1, 4 << 20);
    let counters = cluster.client().with_timeout(EVENTUALLY).typed::<Serde<Counters>>();
    let up = |counter| block_on(counters.propose(0, &Count::Up(counter)));
    // A node looks at its size only once a tick, however many commands come in between.
    let deadline = Instant::now() + EVENTUALLY;
    let mut in_time = (0..5).cycle().take_while(|_| Instant::now() < deadline);
    let refusal = in_time.find_map(|counter| up(counter).err()).expect("five counters are over the quota");
    assert!(matches!(refusal.cause(), Cause::OverQuota { .. }), "{refusal}");
    assert!(matches!(block_on(counters.propose(0, &Count::Forget(0))), Ok(1..)));
}

#[tokio::test]
async fn a_machine_that_opts_in_is_split_under_a_subscriber_and_restored_from_a_backup() {
    let mut cluster = counters(3, 1, 1 << 30);
    let (mut admin, client) = (cluster.admin().unwrap(), cluster.client().with_timeout(EVENTUALLY));
    let typed = client.typed::<Serde<Counters>>();
    for (count, groups) in (1..).zip([2, 4]) {
        for counter in 0..8 {
            assert_eq!(typed.propose(counter, &Count::Up(counter)).await, Ok(count));
        }
        admin.reach(&Goal::Groups(groups), EVENTUALLY, |_| ()).await.unwrap();
    }
    (0..8).for_each(|counter| assert_eq!(block_on(typed.propose(counter, &Count::Up(counter))), Ok(3)));

    // Group 3 has its past from group 1, and that from group 0.
    let mut events = typed.subscribe(3, Position::FIRST).await.unwrap();
    for (count, step) in [(1, 1), (2, 2), (3, 4)] {
        for counter in (3 % step..8).step_by(step as usize) {
            assert_eq!(events.next().await.unwrap().happening, Happening::Command(Count::Up(counter), count));
        }
    }

    let mut backup = Vec::new();
    assert_eq!(admin.backup(&mut backup, |_, _| ()).await.unwrap().groups, 4);
    cluster = counters(1, 4, 1 << 30);
    cluster.admin().unwrap().restore(Cursor::new(backup), |_, _| ()).await.unwrap();
    cluster.restart(0).unwrap();
    let typed = cluster.client().with_timeout(EVENTUALLY).typed::<Serde<Counters>>();
    (0..8).for_each(|counter| assert_eq!(block_on(typed.propose(counter, &Count::Up(counter))), Ok(4)));
}

#[tokio::test]
async fn a_leader_that_is_cut_off_is_told_and_the_next_has_a_higher_token() {
    let mut cluster = counters(3, 1, 1 << 30);
    let (sender, mut notices) = tokio::sync::mpsc::unbounded_channel();
    for node in 0..3 {
        let (sender, mut leadership) = (sender.clone(), cluster.handle(node).leadership(GroupId(0)));
        tokio::spawn(async move {
            while let Some(notice) = leadership.next().await {
                sender.send((node, notice)).unwrap();
            }
        });
    }
    let mut next = async || tokio::time::timeout(EVENTUALLY, notices.recv()).await.unwrap().unwrap();
    let (leader, Notice::Started(first)) = next().await else { panic!("a start comes first") };
    cluster.partition(&[leader]);
    let (mut has_stopped, mut later) = (false, None);
    while !has_stopped || later.is_none() {
        match next().await {
            (node, notice) if node == leader => has_stopped = notice == Notice::Stopped,
            (_, Notice::Started(token)) => later = Some(token),
            (_, Notice::Stopped) => {}
        }
    }
    assert!(later > Some(first));
}
