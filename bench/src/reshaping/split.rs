//! A large group is split under writes, reads, transfers between accounts, and a watch on those.

use std::{
    cell::Cell,
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use loggos_client::admin::Goal;
use loggos_kv::{Kv, Transaction, Watch};
use tokio::time::{sleep, timeout};

use super::goal::{PATIENCE, reach};
use crate::{
    findings::Findings,
    rig::{Rig, cluster_of},
};

const CALLERS: u64 = 32;
const ACCOUNTS: u64 = 16;
/// For so long after a split, its new group's first snapshot is taken to be part of it.
const AFTERMATH: Duration = Duration::from_secs(3);

pub(super) async fn measure(rig: &Rig, keys: u32, findings: &mut Findings) -> anyhow::Result<()> {
    let samples = rig.in_rounds(async || round(rig, keys).await).await?;
    let description = format!(
        "one group of {keys} keys on three nodes becomes two, and then four. Meanwhile {CALLERS} callers write and read, \
         and one makes transfers between accounts. A total that is off, or a watch on the accounts that misses or \
         repeats a change, ends the experiment."
    );
    findings.begin("split", &description);
    let measures =
        ["ms for the longest call before", "ms for the longest call, to 2 groups", "the same, to 4 groups"];
    measures.iter().zip(&samples).for_each(|(measure, sample)| findings.figure(measure, sample));
    Ok(())
}

async fn round(rig: &Rig, keys: u32) -> anyhow::Result<[f64; 3]> {
    let words = format!("--groups 1 --keys {keys}");
    let mut testbed = rig.open(&words).await?;
    loadgen::write_keys(&testbed, &rig.flags(&words)?).await?;
    let cluster = cluster_of(&mut testbed)?;
    let (kv, clock) = (Kv::new(cluster.client()?), Stopwatch::default());
    let watch = kv.watch("account").await?;
    let splitting = async {
        sleep(*rig.warm_up).await;
        let mut longest = [0.0; 3];
        clock.longest.take();
        for (longest, groups) in longest.iter_mut().zip([1, 2, 4]) {
            reach(cluster, Goal::Groups(groups)).await?;
            sleep(AFTERMATH.min(*rig.duration)).await;
            *longest = clock.longest.take().as_secs_f64() * 1e3;
        }
        clock.is_over.set(true);
        Ok(longest)
    };
    let calling = try_join_all((0..CALLERS).map(|caller| call(&kv, caller, keys.into(), &clock)));
    let (longest, _, ()) = tokio::try_join!(splitting, calling, transfer(&kv, watch, &clock))?;
    Ok(longest)
}

#[derive(Default)]
struct Stopwatch {
    longest: Cell<Duration>,
    is_over: Cell<bool>,
}

impl Stopwatch {
    async fn time<T>(&self, call: impl Future<Output = T>) -> T {
        let (start, outcome) = (Instant::now(), call.await);
        self.longest.set(self.longest.get().max(start.elapsed()));
        outcome
    }
}

async fn call(kv: &Kv, caller: u64, keys: u64, clock: &Stopwatch) -> anyhow::Result<()> {
    for number in (caller..).step_by(CALLERS as usize).take_while(|_| !clock.is_over.get()) {
        let key = loadgen::key(number % keys);
        ensure!(clock.time(kv.get(key)).await?.is_some(), "key {} is gone", number % keys);
        clock.time(kv.put(key, [b'x'; 128])).await?;
    }
    Ok(())
}

/// Makes transfers. After each it reads all accounts at once, and what the watch has to say.
async fn transfer(kv: &Kv, mut watch: Watch, clock: &Stopwatch) -> anyhow::Result<()> {
    let account = |number: u64| format!("account{}", number % ACCOUNTS);
    let audit = (0..ACCOUNTS).map(account).fold(Transaction::new(), Transaction::get);
    let number = |bytes: &[u8]| anyhow::Ok(str::from_utf8(bytes)?.parse::<i64>()?);
    for round in (0..).take_while(|_| !clock.is_over.get()) {
        let (from, to) = (account(round), account(round + 1 + round / ACCOUNTS % (ACCOUNTS - 1)));
        let transfer = Transaction::new().increment(&from, -7).increment(&to, 7);
        let mut due =
            BTreeMap::from_iter([from, to].into_iter().zip(clock.time(kv.transact(&transfer)).await??.sums));

        let balances = clock.time(kv.transact(&audit)).await??.entries;
        let total: i64 =
            balances.iter().flatten().map(|entry| number(&entry.value)).sum::<anyhow::Result<_>>()?;
        ensure!(total == 0, "the accounts add up to {total}");
        while !due.is_empty() {
            for change in timeout(PATIENCE, watch.next())
                .await
                .with_context(|| format!("the watch missed {due:?}"))??
            {
                let balance = change.value.as_deref().map(number).transpose()?;
                ensure!(
                    due.remove(str::from_utf8(&change.key)?) == balance,
                    "the watch was given {change:?}"
                );
            }
        }
    }
    Ok(())
}
