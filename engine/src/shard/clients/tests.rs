use std::time::Duration;

use loggos_core::{GroupId, Mode, SizeClass};
use loggos_net::{
    Frame, Role,
    link::{LinkAction, LinkId},
    wire::{AdminRequest, Answer, Call, Greeting},
};

use super::{Admission, Clients, Rejection, Wanted};
use crate::shard::{
    Quota, ShardLimits,
    fixtures::{LINK, NOW, Rig, actions, put, setup},
    output::Output,
};

fn greeted(role: Role) -> Clients {
    let mut clients = Clients::default();
    clients.insert(LINK, role, NOW);
    let wanted = clients.handle_frame(LINK, Frame::Greeting(Greeting::PLAIN), NOW);
    assert_eq!(wanted, Ok(Some(Wanted::Welcome(Greeting::PLAIN))));
    clients
}

#[test]
fn a_call_counts_only_after_a_greeting_and_only_once() {
    let call = || Frame::Call(put(1, "key"));
    let mut clients = Clients::default();
    clients.insert(LINK, Role::Client, NOW);
    assert!(clients.handle_frame(LINK, call(), NOW).is_err());
    let mut clients = greeted(Role::Client);
    assert_eq!([(); 2].map(|()| clients.handle_frame(LINK, call(), NOW).unwrap().is_some()), [true, false]);
}

#[test]
fn only_an_admin_may_make_an_admin_request() {
    let ask = |role| greeted(role).handle_frame(LINK, Frame::AdminRequest(AdminRequest::Drain(true)), NOW);
    assert_eq!(ask(Role::Admin), Ok(Some(Wanted::Admin(AdminRequest::Drain(true)))));
    assert_eq!(ask(Role::Client), Err("that takes an admin's certificate".into()));
}

#[test]
fn a_link_that_never_speaks_is_closed_and_an_idle_client_is_not() {
    let (mut clients, mut output, patience) =
        (greeted(Role::Client), Output::default(), Duration::from_secs(1));
    clients.insert(LinkId::Accepted(2), Role::Client, NOW);
    clients.close_silent(patience, &mut output, NOW + patience * 2);
    assert!(matches!(actions(&mut output)[..], [LinkAction::Close(LinkId::Accepted(2), _)]));
    assert_eq!(clients.len(), 1);
}

fn check(rig: &mut Rig, call: &Call, quota: &Quota, limits: &ShardLimits) -> Result<(), Rejection> {
    Admission {
        groups: &rig.groups,
        backend: &*rig.backend,
        quota,
        window: &rig.window,
        limits,
        now: rig.now,
    }
    .check(call, false, &mut rig.output)
}

#[test]
fn a_call_is_refused_for_the_map_and_when_the_queue_is_full() {
    let (mut rig, quota) = (Rig::leading(Mode::ForcedLog, setup(0, 1)), Quota::new(u64::MAX, 1));
    let limits = ShardLimits { queue_bytes: 1, ..ShardLimits::default() };
    let for_the_map = check(&mut rig, &Call { group: GroupId::MAP, ..put(1, "key") }, &quota, &limits);
    assert!(matches!(for_the_map, Err(Rejection::Answer(Answer::Invalid(..)))));
    assert_eq!(check(&mut rig, &put(1, "key"), &quota, &limits), Ok(()));
    rig.call(put(1, "key"));
    assert_eq!(check(&mut rig, &put(2, "key"), &quota, &limits), Err(Answer::Busy.into()));
}

#[test]
fn beyond_the_window_a_new_write_is_refused_and_a_retry_or_a_large_one_is_not() {
    let (mut rig, quota) = (Rig::leading(Mode::ForcedLog, setup(0, 1)), Quota::new(u64::MAX, 1));
    rig.call(put(1, "key"));
    rig.window.take(SizeClass::Small, rig.window.size());
    let mut limits = ShardLimits::default();
    limits.window.large_bytes = 1000;
    let mut check = |call| check(&mut rig, &call, &quota, &limits);
    assert_eq!(check(put(1, "key")), Ok(()));
    assert_eq!(check(put(2, "key")), Err(Answer::Overloaded.into()));
    assert_eq!(check(put(3, &"k".repeat(1000))), Ok(()));
}

#[test]
fn over_the_quota_a_new_write_is_refused_and_a_retry_is_not() {
    let (mut rig, mut quota) = (Rig::leading(Mode::Winter, setup(0, 1)), Quota::new(10, 1));
    rig.call(put(1, "key"));
    quota.post(0, 10, 0);
    let mut check = |call| check(&mut rig, &call, &quota, &ShardLimits::default());
    assert_eq!(check(put(1, "key")), Ok(()));
    assert_eq!(check(put(2, "key")), Err(Answer::OverQuota(vec![0], 10).into()));
}
