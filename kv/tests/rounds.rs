//! How many rounds a transaction across groups takes, on groups that answer only when the test lets them.

use std::{
    future::pending,
    mem::take,
    pin::{Pin, pin},
    sync::{Arc, Mutex, MutexGuard},
    task::{self, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use loggos_client::{
    Error,
    internal::{Destination, Kind},
};
use loggos_core::{Context, GroupId, Instant, Routing, StateMachine};
use loggos_kv::{Store, internal::*, route};
use tokio::sync::oneshot;

const GROUPS: u32 = 3;

/// A host whose clock stands still, so that a driver which polls for a lock never gets any further.
#[derive(Clone, Default)]
struct Lockstep {
    world: Arc<Mutex<World>>,
    sweeps: Sweeps,
    resident: Option<Unfinished>,
}

#[derive(Default)]
struct World {
    stores: [Store; GROUPS as usize],
    calls: Vec<(Kind, GroupId, Vec<u8>, oneshot::Sender<Bytes>)>,
    tasks: Vec<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

impl Host for Lockstep {
    async fn call(&self, kind: Kind, to: Destination, bytes: &[u8], _: Duration) -> Result<Bytes, Error> {
        let (reply, replied) = oneshot::channel();
        self.world().calls.push((kind, self.routing().group_of(to.route), bytes.into(), reply));
        Ok(replied.await.unwrap())
    }

    fn routing(&self) -> Routing {
        Routing::new(GROUPS)
    }

    fn now(&self) -> Instant {
        Instant::default()
    }

    async fn sleep(&self, _: Duration) {
        pending().await
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.world().tasks.push(Box::pin(task));
    }

    fn sweeps(&self) -> &Sweeps {
        &self.sweeps
    }

    fn resident(&self) -> Option<&Unfinished> {
        self.resident.as_ref()
    }
}

impl Lockstep {
    fn with_backlog(backlog: &Backlog) -> Self {
        Self { resident: Some(Unfinished::new(backlog.clone())), ..Self::default() }
    }

    fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap()
    }

    /// Runs `work` to its end. Returns its result, and the rounds of calls that were answered meanwhile.
    fn count<T>(&self, work: impl Future<Output = T>) -> (T, usize) {
        let (mut work, cx) = (pin!(work), &mut task::Context::from_waker(Waker::noop()));
        for rounds in 0..20 {
            // One task can start or wake another, but no chain of those is this long.
            for _ in 0..5 {
                if let Poll::Ready(result) = work.as_mut().poll(cx) {
                    return (result, rounds);
                }
                let mut tasks = take(&mut self.world().tasks);
                tasks.retain_mut(|task| task.as_mut().poll(cx).is_pending());
                self.world().tasks.extend(tasks);
            }
            self.answer_calls();
        }
        panic!("it does not end");
    }

    /// Reads go first, as they can under a lease.
    fn answer_calls(&self) {
        let mut calls = take(&mut self.world().calls);
        calls.sort_by_key(|(kind, ..)| *kind == Kind::Write);
        for (kind, group, bytes, sender) in calls {
            let (store, mut reply) = (&mut self.world().stores[group.0 as usize], Vec::new());
            let mut context = Context::default();
            context.group = group;
            match kind {
                Kind::Write => store.apply(&context, &bytes, &mut reply),
                _ => store.query(&bytes, &mut reply),
            }
            sender.send(reply.into()).unwrap();
        }
    }

    fn run(&self, program: &Program) -> (Vec<Output>, usize) {
        let driver = Driver::new(self.clone(), Duration::from_secs(1));
        let (Ok(TxnOutcome::Ran(outputs)), rounds) = self.count(driver.run(program)) else { panic!() };
        (outputs, rounds)
    }

    fn ask(&self, group: usize, query: &[u8]) -> Vec<u8> {
        let mut reply = Vec::new();
        self.world().stores[group].query(query, &mut reply);
        reply
    }

    fn locked(&self, keys: &[Bytes]) -> usize {
        let get = |group, key| self.ask(group, &Command::Get { key }.encode().unwrap());
        (0..).zip(keys).filter(|(group, key)| Conflict::of(&get(*group, key)).is_some()).count()
    }
}

/// One in each group, in the order of the groups.
fn keys(prefix: &str) -> Vec<Bytes> {
    let names = || (0..).map(|number| Bytes::from(format!("{prefix}{number}")));
    let key = |group| names().find(|key| Routing::new(GROUPS).group_of(route(key)) == GroupId(group));
    (0..GROUPS).filter_map(key).collect()
}

fn on(keys: &[Bytes], action: Action) -> Program {
    keys.iter().map(|key| Step(key.clone(), action.clone())).collect()
}

#[test]
fn an_ordinary_caller_has_its_reply_after_four_rounds_and_leaves_no_lock() {
    let (host, keys) = (Lockstep::default(), keys("a"));
    assert_eq!(host.run(&on(&keys, Action::Increment(1))).1, 4);
    assert_eq!(host.locked(&keys), 0);
}

#[test]
fn a_resident_caller_has_its_reply_after_three_and_the_backlog_drains_in_two_more() {
    let (backlog, keys) = (Backlog::new(1 << 20), keys("a"));
    let host = Lockstep::with_backlog(&backlog);
    assert_eq!(host.run(&on(&keys, Action::Increment(1))), (vec![Output::Number(1); 3], 3));
    assert_eq!((host.locked(&keys), host.world().calls.len()), (3, 3), "each finish has been sent");
    assert_eq!(host.count(backlog.drained()).1, 2);
    for group in 0..3 {
        let open = TxnResponse::decode(&host.ask(group, &TxnRequest::ListOpen.encode()));
        assert_eq!(open, Some(TxnResponse::Open(Vec::new())));
    }
}

#[test]
fn its_next_call_waits_one_round_for_the_same_keys_and_none_for_others() {
    let (host, [keys, others]) = (Lockstep::with_backlog(&Backlog::new(1 << 20)), ["a", "b"].map(keys));
    let increment = on(&keys, Action::Increment(1));
    host.run(&increment);
    assert_eq!(host.run(&on(&others, Action::Increment(1))).1, 3);
    assert_eq!(host.run(&increment).1, 3);
    assert_eq!(host.run(&increment), (vec![Output::Number(3); 3], 1 + 3));
    assert_eq!(host.run(&on(&keys[..1], Action::Length)), (vec![Output::Number(1)], 1 + 1));
    host.run(&on(&keys, Action::Delete));
    assert_eq!(host.run(&on(&[Bytes::new()], Action::Count)), (vec![Output::Number(3)], 1 + 2));
}

#[test]
fn the_reply_waits_for_the_finish_if_the_backlog_is_full_or_whole_groups_are_held() {
    let (host, [first, second]) = (Lockstep::with_backlog(&Backlog::new(500)), ["a", "b"].map(keys));
    assert_eq!(host.run(&on(&first, Action::Increment(1))).1, 3);
    assert_eq!(host.run(&on(&second, Action::Put(vec![0; 100].into(), Expiry::Never))).1, 4);
    assert_eq!(host.locked(&second), 0);
    assert_eq!(host.run(&on(&[Bytes::new()], Action::Clear)).1, 4);
}
