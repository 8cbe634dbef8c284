//! The cursors that a group keeps for scans.

use bytes::Bytes;
use loggos_core::{Context, StateMachine};
use loggos_kv::{KEY_BYTES, Store, internal::CursorRequest};

use crate::twins::{Twins, image};

fn keep(store: &mut Twins, key: impl Into<Bytes>, previous: u64) -> u64 {
    let (mut context, mut reply) = (Context::default(), Vec::new());
    (context.version, context.command_version) = (2, 2);
    store.apply(&context, &CursorRequest::Keep { key: key.into(), previous }.encode(), &mut reply);
    CursorRequest::kept(&reply.into()).unwrap()
}

fn find(store: &Twins, cursor: u64) -> Option<Bytes> {
    let mut reply = Vec::new();
    store.query(&CursorRequest::Find(cursor).encode(), &mut reply);
    CursorRequest::found(&reply.into()).unwrap()
}

#[test]
fn a_quick_scan_does_not_push_out_a_slow_ones_cursor_and_both_outlive_a_restart() {
    let mut store = Twins::uncommitting();
    let (slow, mut quick) = (keep(&mut store, "slow", 0), vec![0]);
    for page in 0..200 {
        quick.push(keep(&mut store, vec![page; KEY_BYTES], quick[usize::from(page)]));
    }
    store.commit();
    let store = store.crash();
    assert_eq!(find(&store, slow).unwrap(), "slow");
    assert_eq!(
        [1, 199, 200].map(|page| find(&store, quick[page]).map(|key| key[0])),
        [None, Some(198), Some(199)]
    );
    assert_eq!((find(&store, quick[200] + 1), store.size()), (None, 0));
}

#[test]
fn abandoned_scans_take_bounded_room() {
    let mut store = Twins::uncommitting();
    let cursors = Vec::from_iter((0..1000).map(|_| keep(&mut store, vec![0; KEY_BYTES], 0)));
    assert!(find(&store, cursors[0]).is_none() && find(&store, cursors[900]).is_some());
    assert!(image(&mut store).unwrap().len() < 512 << 10);
}

#[test]
fn version_1_has_none() {
    let command = |length| CursorRequest::Keep { key: vec![0; length].into(), previous: 0 }.encode();
    assert!(Store::check_versioned(2, &command(KEY_BYTES)).is_ok());
    assert!(Store::check_versioned(2, &command(KEY_BYTES + 1)).is_err());
    assert!(Store::check_versioned(1, &command(1)).is_err());
    assert!(Store::default().try_apply(&Context::default(), &command(1), &mut Vec::new()).is_err());
}
