//! `loggos backup` and `loggos restore`.

use std::{
    os::unix::fs::PermissionsExt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use loggos_kv::{Condition, Transaction, VALUE_BYTES};
use tokio::task::JoinSet;

use crate::*;

const ACCOUNTS: u64 = 40;

async fn number(kv: &Kv, key: &str) -> i64 {
    kv.get(key).await.unwrap().map_or(0, |value| str::from_utf8(&value).unwrap().parse().unwrap())
}

#[tokio::test]
async fn a_backup_during_transfers_restores_with_the_right_total_into_another_kind_of_cluster() {
    let old = Fixture::started(3, &[]).await;
    let (kv, transfers) = (old.kv(), Arc::new(AtomicU64::new(0)));
    let lifetime = Some(Duration::from_secs(86_400));
    kv.put_if("large", vec![7; VALUE_BYTES], Condition::Always, lifetime).await.unwrap().unwrap();
    let tellers = JoinSet::from_iter((0..8).map(|teller| {
        let (kv, transfers) = (kv.clone(), transfers.clone());
        async move {
            for turn in 0u64.. {
                let [from, to] =
                    [turn * 7, turn * 11 + 1].map(|it| format!("account{}", (it + teller * 5) % ACCOUNTS));
                let transfer = Transaction::new()
                    .increment(from, -3)
                    .increment(to, 3)
                    .increment(format!("done{teller}"), 1);
                persist(|| kv.transact(&transfer)).await.unwrap();
                transfers.fetch_add(1, Relaxed);
            }
        }
    }));

    for (round, flags) in
        [["--groups=5", "--mode=forced-log"], ["--groups=31", "--mode=winter"]].iter().enumerate()
    {
        let before = 100 + transfers.load(Relaxed);
        eventually(|| Some(()).filter(|()| transfers.load(Relaxed) >= before).ok_or("no transfers".into()))
            .await;
        let file = old.dir().join(format!("backup{round}")).display().to_string();
        succeed(old.loggos(&["backup", &file, "--timeout=60s"])).await;
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);

        let new = Fixture::started(round + 1, flags).await;
        succeed(new.loggos(&["restore", &file, "--timeout=60s"])).await;
        let (restored, mut total, mut done) = (new.kv(), 0, 0);
        for index in 0..ACCOUNTS {
            total += number(&restored, &format!("account{index}")).await;
            done += number(&restored, &format!("done{index}")).await;
        }
        assert_eq!(total, 0);
        assert!(done as u64 >= before, "{done} transfers are there, and {before} were acknowledged");
        let (was, is) =
            (kv.entry("large").await.unwrap().unwrap(), restored.entry("large").await.unwrap().unwrap());
        assert!((&is.value, is.expiry) == (&was.value, was.expiry) && is.version > was.version);
    }
    drop(tellers);
}

#[tokio::test]
async fn o2_a_damaged_file_a_cluster_with_data_or_a_clients_certificate_is_refused_and_nothing_changes() {
    let (old, new) = (Fixture::started(1, &[]).await, Fixture::started(1, &[]).await);
    old.kv().put("k", "v").await.unwrap();
    let file = old.dir().join("backup").display().to_string();
    succeed(old.loggos(&["backup", &file])).await;
    let sound = fs::read(&file).unwrap();
    assert_fails(&mut old.loggos(&["backup", &file]), 2, &["exists already"]);
    assert_fails(&mut old.loggos(&["restore", &file]), 3, &["holds 1 keys"]);

    let error = old.kv().backup(Vec::new(), |_, _| ()).await.unwrap_err();
    assert!(error.to_string().contains("admin's certificate"), "{error}");
    old.await_log(0, "refused a call").await;
    let error = new.kv().restore(std::io::Cursor::new(&sound), |_, _| ()).await.unwrap_err();
    assert!(error.to_string().contains("admin's certificate"), "{error}");

    fs::write(&file, &sound[..sound.len() - 1]).unwrap();
    assert_fails(&mut new.loggos(&["restore", &file]), 3, &[&file, "cut short"]);
    fs::write(&file, "not a backup at all").unwrap();
    assert_fails(&mut new.loggos(&["restore", &file]), 3, &["not a sound backup"]);
    assert_eq!(succeed(new.loggos(&["scan"])).await, "");
    assert_eq!(succeed(old.loggos(&["scan"])).await, "k\tv\n");
}
