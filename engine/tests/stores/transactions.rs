//! The store's transactions, on real nodes.

use std::time::Duration;

use loggos_kv::{
    Cause, Condition, Error, Transaction, VALUE_BYTES,
    internal::{Action, Program, Step},
};

use super::start;

#[tokio::test]
async fn it_is_all_or_nothing_in_one_group_and_across_many_and_watchers_see_it() -> Result<(), Error> {
    let (_cluster, [embedded, remote]) = start();
    for prefix in ["{one}", "many"] {
        let [a, b, c, d] = ["a", "b", "c", "d"].map(|name| format!("{prefix}{name}"));
        let version = remote.put(&a, "text").await?;
        let mut watch = remote.watch(prefix).await?;
        let moves = Transaction::new().get(&a).delete(&a).put(&b, "1").increment(&b, 2).get(&b).get(&d);
        let moves = moves.put_for(&c, "c", Duration::from_secs(3600));

        let unmet = embedded
            .transact(&moves.clone().require(&b, Condition::Absent).require(&a, Condition::Absent))
            .await?;
        assert_eq!(unmet.unwrap_err().key, a);
        let large = vec![0; VALUE_BYTES];
        for (broken, reason) in [
            (moves.clone().increment(&c, 1), "not a 64-bit"),
            (moves.clone().put(&d, &large).get(&d).get(&d), "more than 3000000 bytes"),
            (moves.clone().put([0; 4097], ""), "4097 bytes"),
        ] {
            let refusal = embedded.transact(&broken).await;
            assert!(
                matches!(refusal, Err(Error::DidNotHappen(Cause::Invalid(text))) if text.contains(reason))
            );
        }

        let done = embedded.transact(&moves.require(&a, Condition::Version(version))).await?.unwrap();
        let read = Vec::from_iter(done.entries.iter().map(|entry| Some(&entry.as_ref()?.value[..])));
        assert_eq!((read, done.sums), (vec![Some(&b"text"[..]), Some(b"3"), None], vec![3]));
        let mut changes = Vec::new();
        while changes.len() < 3 {
            changes.extend(watch.next().await?.into_iter().map(|change| (change.key, change.value)));
        }
        changes.sort();
        assert_eq!(
            changes,
            [(a.into(), None), (b.into(), Some("3".into())), (c.clone().into(), Some("c".into()))]
        );
        assert!(remote.entry(&c).await?.unwrap().expiry.is_some());
    }
    Ok(())
}

#[tokio::test]
async fn contending_transfers_keep_their_total_through_a_restart_and_leave_nothing_open() -> Result<(), Error>
{
    let (mut cluster, [_, kv]) = start();
    let account = |number: i64| format!("account{}", number % 5);
    let teller = |teller: i64| {
        let kv = kv.clone();
        tokio::spawn(async move {
            for turn in 0..15 {
                let transfer = Transaction::new()
                    .increment(account(teller), -turn)
                    .increment(account(teller + turn), turn);
                kv.transact(&transfer.increment("transfers", 1)).await.unwrap().unwrap();
                kv.increment("transfers", 1000).await.unwrap();
                let audit = (0..5).fold(Transaction::new(), |audit, number| audit.get(account(number)));
                let entries = kv.transact(&audit).await.unwrap().unwrap().entries.into_iter().flatten();
                assert_eq!(
                    entries
                        .map(|entry| str::from_utf8(&entry.value).unwrap().parse::<i64>().unwrap())
                        .sum::<i64>(),
                    0
                );
            }
        })
    };
    let tellers = Vec::from_iter((0..8).map(teller));
    while kv.get("transfers").await?.is_none() {}
    let _cluster =
        tokio::task::spawn_blocking(move || cluster.restart(0).map(|()| cluster)).await.unwrap().unwrap();
    for teller in tellers {
        teller.await.unwrap();
    }
    assert_eq!(kv.increment("transfers", 0).await?, 8 * 15 * 1001);
    for _ in 0..20 {
        if kv.sweep().await? == 0 {
            return Ok(());
        }
    }
    panic!("transactions stay open");
}

#[tokio::test]
async fn a_watcher_is_told_of_a_flush_in_its_place_and_goes_on() -> Result<(), Error> {
    let (_cluster, [kv, _]) = start();
    let mut watch = kv.watch("{t}").await?;
    kv.put("{t}before", "").await?;
    loggos_kv::internal::run(&kv, &Program::from_iter([Step("".into(), Action::Clear)])).await?;
    kv.put("{t}after", "").await?;
    assert_eq!(watch.next().await?[0].key, "{t}before");
    assert_eq!(watch.next().await, Err(Error::DidNotHappen(Cause::Cleared)));
    assert_eq!(watch.next().await?[0].key, "{t}after");
    Ok(())
}
