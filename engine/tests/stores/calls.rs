//! The built-in store, through a node's handle and through a client from outside.

use std::{collections::BTreeMap, ops::Bound, time::Duration};

use loggos_kv::{Cause, Condition, Cursor, Error, Scan, Store};

const HOUR: Duration = Duration::from_secs(3600);

use super::start;

async fn keys(mut scan: Scan, limit: usize) -> Vec<Vec<u8>> {
    let mut keys = Vec::new();
    loop {
        let page = scan.next_page(limit).await.unwrap();
        assert!(page.len() <= limit && page.iter().all(|entry| entry.value == entry.key));
        if page.is_empty() {
            return keys;
        }
        keys.extend(page.into_iter().map(|entry| entry.key.to_vec()));
    }
}

#[tokio::test]
async fn a_position_whose_bytes_look_like_an_administrators_command_can_be_followed() {
    let (_cluster, [_, outside]) = start();
    let from = loggos::Position::from(loggos::Slot(0x0c07));
    assert!(<Store as loggos::StateMachine>::needs_admin(&from.encode(&[])));
    assert_eq!(outside.client().follow(0, from, &[]).await.unwrap().events, []);
}

#[tokio::test]
async fn scans_give_all_groups_keys_in_order_whatever_the_page() {
    let (_cluster, [embedded, remote]) = start();
    let odd = [&b""[..], b"b", b"b\xff", b"b\xff\xff", b"c", b"\xff", b"\xff\0", b"{t}1", b"{t}2"]
        .map(<[u8]>::to_vec);
    let mut all = Vec::from_iter((0..200).map(|number| format!("b/{number}").into_bytes()).chain(odd));
    for key in &all {
        embedded.put(key, key).await.unwrap();
    }
    all.sort();
    let having = |holds: &dyn Fn(&[u8]) -> bool| Vec::from_iter(all.iter().filter(|key| holds(key)).cloned());
    for (kv, limit) in [(&embedded, 1), (&remote, 17), (&embedded, 1000)] {
        for prefix in [&b""[..], b"b/1", b"b\xff", b"\xff", b"{t}", b"none"] {
            assert_eq!(keys(kv.scan(prefix), limit).await, having(&|key| key.starts_with(prefix)));
        }
        assert_eq!(
            keys(kv.range("b/5".."b/7"), limit).await,
            having(&|key| (&b"b/5"[..]..b"b/7").contains(&key))
        );
        let after = kv.range::<&str>((Bound::Excluded("b"), Bound::Included("c")));
        assert_eq!(keys(after, limit).await, having(&|key| key > &b"b"[..] && key <= &b"c"[..]));
    }
}

#[tokio::test]
async fn a_range_may_end_with_a_key_of_the_greatest_length() {
    let (_cluster, [kv, _]) = start();
    let longest = vec![b'k'; loggos_kv::KEY_BYTES];
    for key in [&longest[..], &[&longest[1..], b"l"].concat()] {
        kv.put(key, key).await.unwrap();
    }
    assert_eq!(keys(kv.range(..=&longest[..]), 10).await, [longest]);
}

#[tokio::test]
async fn versions_rise_and_guard_writes() {
    let (_cluster, [embedded, remote]) = start();
    let first = embedded.put("k", "a").await.unwrap();
    let second = remote.put_if("k", "b", Condition::Version(first), Some(HOUR)).await.unwrap().unwrap();
    let held =
        embedded.put_if("k", "c", Condition::Version(first), None).await.unwrap().unwrap_err().unwrap();
    assert!(held.value == "b" && held.version == second && held.expiry.is_some());
    assert_eq!(remote.entry("k").await.unwrap(), Some(held));
    assert!(remote.delete_if("k", Condition::Version(second)).await.unwrap().is_ok());
    assert!(first < second && second < embedded.put("k", "d").await.unwrap());
    assert_eq!(embedded.get_stale("never set").await, Ok(None));
}

#[tokio::test]
async fn a_watch_misses_and_repeats_nothing_across_leaders_and_resumes_from_its_cursor() {
    let (mut cluster, [embedded, remote]) = start();
    embedded.put("w/before", "").await.unwrap();
    let (mut watch, mut seen) = (remote.watch("w/").await.unwrap(), BTreeMap::<_, Vec<_>>::new());
    for round in 1..=30 {
        match round {
            10 => cluster.partition(&[0]),
            18 => cluster.heal(),
            20 => cluster.restart(1).unwrap(),
            _ => {}
        }
        for key in 0..12 {
            embedded.increment(format!("w/{key}"), 1).await.unwrap();
        }
        embedded.put("elsewhere", "").await.unwrap();
        assert!(embedded.put_if("w/0", "", Condition::Absent, None).await.unwrap().is_err());
    }
    for _ in 0..12 * 30 {
        if seen.values().map(Vec::len).sum::<usize>() < 12 * 30 {
            watch
                .next()
                .await
                .unwrap()
                .into_iter()
                .for_each(|change| seen.entry(change.key).or_default().push(change.value.unwrap()));
            watch = embedded.watch_from("w/", watch.cursor().to_string().parse().unwrap()).await.unwrap();
        }
    }
    assert!(
        seen.len() == 12
            && seen.values().all(|values| values.iter().cloned().eq((1..=30).map(|count| count.to_string())))
    );

    // Nobody writes after this, so the log's time must move by itself.
    embedded
        .put_if("w/brief", "v", Condition::Always, Some(Duration::from_millis(100)))
        .await
        .unwrap()
        .unwrap();
    let mut changes = Vec::new();
    while changes.len() < 2 {
        changes.extend(watch.next().await.unwrap().into_iter().map(|change| (change.key, change.value)));
    }
    assert_eq!(changes, [("w/brief".into(), Some("v".into())), ("w/brief".into(), None)]);
    assert!(matches!(
        remote.watch_from("{t}", watch.cursor()).await.err(),
        Some(Error::DidNotHappen(Cause::Invalid(_)))
    ));
}

#[tokio::test]
async fn a_lock_has_one_holder_and_each_gets_a_higher_token() {
    let (_cluster, [embedded, remote]) = start();
    let first = embedded.try_lock("lock", HOUR).await.unwrap().unwrap();
    assert!(remote.try_lock("lock", HOUR).await.unwrap().is_none() && first.renew().await.unwrap());
    let (token, waiter) = (first.token(), remote.clone());
    let waiting = tokio::spawn(async move { waiter.lock("lock", Duration::from_millis(100)).await });
    assert!(first.release().await.unwrap());

    // The second holder goes to sleep, and wakes up to find that it has been succeeded.
    let second = waiting.await.unwrap().unwrap();
    let third = embedded.lock("lock", HOUR).await.unwrap();
    assert!(token < second.token() && second.token() < third.token());
    assert!(
        !second.renew().await.unwrap() && !second.release().await.unwrap() && third.release().await.unwrap()
    );
}

#[tokio::test]
async fn bulk_calls_give_each_item_its_own_result_in_order() {
    let (_cluster, both) = start();
    for (round, kv) in both.iter().enumerate() {
        let mut pairs =
            Vec::from_iter((0..3000).map(|number| (format!("{number}"), format!("{round}/{number}"))));
        pairs[7].0 = "k".repeat(loggos_kv::KEY_BYTES + 1);
        let written = kv.put_all(&pairs).await;
        assert_eq!(Vec::from_iter((0..pairs.len()).filter(|&index| written[index].is_err())), [7]);
        assert!(matches!(written[7], Err(Error::DidNotHappen(Cause::Invalid(_)))));

        pairs[7].0 = "absent".into();
        let keys = Vec::from_iter(pairs.iter().map(|(key, _)| key));
        for (read, (key, value)) in kv.get_all(&keys).await.into_iter().zip(&pairs) {
            assert_eq!(read.unwrap().as_deref(), (key != "absent").then_some(value.as_bytes()));
        }
    }
}

#[tokio::test]
async fn a_bulk_call_may_be_larger_than_all_that_a_client_holds() {
    let (_cluster, [_, kv]) = start();
    let value = vec![7; 1 << 20];
    let written = kv.put_all(&[("key", &value); 70]).await;
    let versions = std::collections::BTreeSet::from_iter(written.into_iter().map(Result::unwrap));
    assert_eq!(versions.len(), 70);
}

#[tokio::test]
async fn o12_a_cursor_is_refused_for_another_prefix_unless_it_is_of_release_1() {
    let (_cluster, [_, kv]) = start();
    let cursor = kv.watch("a/").await.unwrap().cursor();
    let refusal = kv.watch_from("b/", cursor.clone()).await.err().unwrap();
    assert!(
        matches!(refusal, Error::DidNotHappen(Cause::Invalid(reason)) if reason.contains("another prefix"))
    );

    let released: Cursor = cursor.to_string().rsplit_once('_').unwrap().1.parse().unwrap();
    kv.put("a/1", "").await.unwrap();
    let mut watch = kv.watch_from("a/", released).await.unwrap();
    assert_eq!(watch.next().await.unwrap()[0].key, "a/1");
    assert!(kv.watch_from("b/", watch.cursor()).await.is_err());
}

#[tokio::test]
async fn o11_the_cursor_of_a_quiet_watch_moves_on_by_itself() {
    let (_cluster, both) = start();
    for kv in both {
        let mut watch = kv.watch("{t}quiet").await.unwrap();
        kv.put("{t}busy", "").await.unwrap();
        let later = kv.watch("{t}quiet").await.unwrap().cursor();
        let moving = async {
            while watch.cursor() != later {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), moving).await.unwrap();
        kv.put("{t}quiet no more", "").await.unwrap();
        assert_eq!(watch.next().await.unwrap()[0].key, "{t}quiet no more");
    }
}
