//! Versions of a state machine, beyond the worked example: three in a row, bytes, and a change that no layout
//! shows.

use std::{
    io::{self, Cursor, Read},
    ops::RangeInclusive,
    time::Duration,
};

use loggos::{testing::TestCluster, *};
use rkyv::{Archive, Deserialize, Serialize};

/// Only a hang takes this long, however busy the machine is.
const EVENTUALLY: Duration = Duration::from_secs(60);

/// A distance, in a unit that is ten times smaller in each version.
#[derive(Default, Archive, Serialize, Deserialize)]
struct Distance<const V: u32>(u64);

impl<const V: u32> TypedMachine for Distance<V> {
    const VERSION: u32 = V;
    type Command = u64;
    type Reply = u64;
    type Query = ();
    type Answer = u64;

    fn execute(&mut self, _: &Context, by: &Archived<u64>) -> u64 {
        self.0 += by.to_native();
        self.0
    }

    fn answer(&self, _: &()) -> u64 {
        self.0
    }
}

impl<const OLD: u32, const NEW: u32> Migrate<Distance<OLD>> for Distance<NEW> {
    fn migrate(old: Distance<OLD>) -> Self {
        Self(old.0 * 10)
    }

    fn upgrade_command(by: u64) -> u64 {
        by * 10
    }

    fn downgrade_reply(sum: u64) -> u64 {
        sum / 10
    }

    fn upgrade_query((): ()) {}

    fn downgrade_answer(sum: u64) -> u64 {
        sum / 10
    }
}

fn start<M: StateMachine + Default>(shards: u16) -> impl Fn(Builder) -> Result<Node, Error> {
    move |node| node.groups(1).shards(shards).start(|_| M::default())
}

#[tokio::test]
async fn an_upgrade_can_pass_over_a_version_and_callers_of_all_three_are_answered() {
    type All = Versioned<Versioned<Distance<1>, Distance<2>>, Distance<3>>;
    let mut cluster = TestCluster::start_with(1, start::<Distance<1>>(1)).unwrap();
    let client = cluster.client().with_timeout(EVENTUALLY);
    let (v1, v2, v3) =
        (client.typed::<Distance<1>>(), client.typed::<Distance<2>>(), client.typed::<Distance<3>>());
    assert_eq!(v1.propose(0, &1).await, Ok(1));

    // Each change of shards has the state saved and loaded.
    cluster.restart_with(0, start::<All>(2)).unwrap();
    assert_eq!(cluster.admin().unwrap().upgrade(EVENTUALLY).await.unwrap().machine, 3);
    let (a, b, c) = tokio::join!(v1.propose(0, &1), v2.propose(0, &2), v3.propose(0, &3));
    assert!(a.is_ok() && b.is_ok() && c.is_ok());
    cluster.restart_with(0, start::<All>(1)).unwrap();
    assert_eq!(tokio::join!(v1.read(0, &()), v2.read(0, &()), v3.read(0, &())), (Ok(2), Ok(22), Ok(223)));
}

#[tokio::test]
async fn a_cluster_that_is_founded_at_a_later_version_needs_no_earlier_one() {
    let mut cluster = TestCluster::start_with(1, start::<Distance<3>>(1)).unwrap();
    let client = cluster.client().with_timeout(EVENTUALLY);
    assert_eq!(client.typed::<Distance<3>>().propose(0, &7).await, Ok(7));
    cluster.restart(0).unwrap();
    assert_eq!(client.typed::<Distance<3>>().read(0, &()).await, Ok(7));
    let refusal = client.typed::<Distance<2>>().propose(0, &1).await.unwrap_err().to_string();
    assert_eq!(
        refusal,
        "did not happen: the call is for version 2 of the state machine, and the oldest is 3"
    );

    let refusal = TestCluster::start_with(1, start::<Distance<0>>(1)).err().unwrap();
    assert!(matches!(&refusal, Error::Config(why) if why.contains("counted from 1")), "{refusal}");
}

/// Keeps what it is told of versions. It runs those up to `NEWEST`.
#[derive(Default)]
struct Diary<const NEWEST: u32>(String);

impl<const NEWEST: u32> StateMachine for Diary<NEWEST> {
    const VERSIONS: RangeInclusive<u32> = 1..=NEWEST;

    fn apply(&mut self, context: &Context, _: &[u8], _: &mut Vec<u8>) {
        self.0 += &format!("command {} at {}, ", context.command_version, context.version);
    }

    fn upgrade(&mut self, context: &Context) {
        self.0 += &format!("upgrade to {}, ", context.version);
    }

    fn query(&self, _: &[u8], reply: &mut Vec<u8>) {
        reply.extend(self.0.bytes());
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(Cursor::new(self.0.clone()))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        io::read_to_string(snapshot).map(|text| self.0 = text)
    }
}

#[tokio::test]
async fn a_machine_in_bytes_is_told_of_the_upgrade_and_of_each_commands_version() {
    let mut cluster = TestCluster::start_with(1, start::<Diary<1>>(1)).unwrap();
    let old = cluster.client().with_timeout(EVENTUALLY);
    let new = old.with_version(2);
    cluster.restart_with(0, start::<Diary<2>>(1)).unwrap();
    old.propose(0, "").await.unwrap();
    for refusal in [new.propose(0, "").await, new.read(0, "").await, new.read_stale(0, "").await] {
        assert!(matches!(refusal, Err(CallError::DidNotHappen(Cause::NeedsUpgrade { .. }))), "{refusal:?}");
    }
    cluster.admin().unwrap().upgrade(EVENTUALLY).await.unwrap();
    old.propose(0, "").await.unwrap();
    new.propose(0, "").await.unwrap();
    cluster.restart(0).unwrap();
    assert_eq!(
        new.read(0, "").await.unwrap(),
        "command 1 at 1, upgrade to 2, command 1 at 2, command 2 at 2, "
    );
}

/// Its command is one byte in both programs, so their layouts are equal.
macro_rules! lamp {
    ($module:ident: $($variant:ident)*) => {
        mod $module {
            use super::*;

            #[derive(Default, Archive, Serialize, Deserialize)]
            pub struct Lamp(u32);

            #[derive(Archive, Serialize, Deserialize)]
            pub enum Command { $($variant),* }

            impl TypedMachine for Lamp {
                type Command = Command;
                type Reply = ();
                type Query = ();
                type Answer = u32;

                fn execute(&mut self, _: &Context, _: &Archived<Command>) {
                    self.0 += 1;
                }

                fn answer(&self, _: &()) -> u32 {
                    self.0
                }
            }
        }
    };
}

lamp!(before: On Off);
lamp!(after: On Off Blink);

async fn until(holds: impl AsyncFn() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(EVENTUALLY, wait).await.unwrap();
}

fn start_lamp<M: StateMachine + Default>(mode: Mode) -> impl Fn(Builder) -> Result<Node, Error> {
    move |node| start::<M>(1)(node.mode(mode))
}

/// A cluster in which only the leader, the first node, has the new variant.
async fn lamps(mode: Mode) -> (TestCluster, Typed<after::Lamp>) {
    let mut cluster = TestCluster::start_with(3, start_lamp::<before::Lamp>(mode)).unwrap();
    cluster.restart_with(0, start_lamp::<after::Lamp>(mode)).unwrap();
    let client = cluster.client().with_timeout(EVENTUALLY);
    until(async || client.status().await.unwrap().groups[0].leader.as_deref() == Some("n1")).await;
    // The read finds the leader. A follower would refuse the variant as malformed.
    assert_eq!(client.typed::<after::Lamp>().read(0, &()).await, Ok(0));
    (cluster, client.typed())
}

#[tokio::test]
async fn u2_in_winter_the_stopped_states_can_still_bring_a_blank_node_up() {
    let (mut cluster, lamp) = lamps(Mode::Winter).await;
    // An archive's root is at its end, so each of these is `On`. They are more than the log keeps.
    for _ in 0..20 {
        lamp.client().propose(0, vec![0; 2 << 20]).await.unwrap();
    }
    for node in [1, 2] {
        until(async || cluster.handle(node).read_stale(0, []).await.is_ok_and(|count| count[0] == 20)).await;
        until(async || cluster.handle(node).metrics().await.unwrap().log_bytes < 36 << 20).await;
    }
    lamp.propose(0, &after::Command::Blink).await.unwrap();
    for node in [1, 2] {
        let reason = async || cluster.handle(node).metrics().await.unwrap().unready.unwrap_or_default();
        until(async || reason().await.contains("group 0 stops at slot")).await;
    }
    cluster.restart(0).unwrap();
    assert_eq!(lamp.read(0, &()).await, Ok(21));
}

#[tokio::test]
async fn u2_followers_that_cannot_read_an_acknowledged_command_stop_and_do_not_lose_it() {
    let (mut cluster, lamp) = lamps(Mode::ForcedLog).await;
    lamp.propose(0, &after::Command::Blink).await.unwrap();

    for node in [1, 2] {
        tokio::time::timeout(EVENTUALLY, cluster.handle(node).stopped()).await.unwrap();
    }
    cluster.stop(0).unwrap();
    for node in [1, 2] {
        let failure = cluster.stop(node).unwrap_err();
        let words = ["group 0 stops at slot 1", "cannot read a command of state machine version 1"];
        assert!(
            matches!(&failure, Error::Incompatible(why) if words.iter().all(|it| why.contains(it))),
            "{failure}"
        );
        cluster.restart_with(node, start::<after::Lamp>(1)).unwrap();
    }
    assert_eq!(lamp.read(0, &()).await, Ok(1));
}
