//! `loggos verify`.

use std::{
    collections::BTreeSet,
    io::{self, Write},
    time::{Duration, Instant},
};

use anyhow::{bail, ensure};
use clap::Args;
use indicatif::ProgressBar;
use loggos_client::admin::{Comparison, Verification};

use crate::{logs::say, target::Target};

const POLL: Duration = Duration::from_millis(10);

#[derive(Args)]
pub(crate) struct Verify {
    #[command(flatten)]
    target: Target,
}

impl Verify {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (mut admin, mut verification) = (self.target.admin()?, Verification::default());
        let groups = admin.status().await?.groups.len();
        let (bar, mut moved) = (ProgressBar::new(groups as u64), Instant::now());
        let mut obstacle = None;
        while !verification.is_done() && obstacle.is_none() {
            admin.verify(&mut verification).await.inspect_err(|_| bar.finish_and_clear())?;
            let done = verification.comparisons().len() as u64;
            if done > bar.position() || verification.obstacle().is_none() {
                moved = Instant::now();
            }
            bar.set_position(done);
            obstacle =
                verification.obstacle().filter(|_| moved.elapsed() > self.target.timeout).map(String::from);
            tokio::time::sleep(POLL).await;
        }
        bar.finish_and_clear();

        let differences = Vec::from_iter(verification.comparisons().filter(|it| !it.is_unanimous()));
        let printed = differences.iter().try_for_each(|it| writeln!(io::stdout(), "{}", describe(it)));
        for node in BTreeSet::from_iter(verification.comparisons().flat_map(|it| &it.absent)) {
            say!("{node} is down, and was not compared.");
        }
        if let Some(obstacle) = obstacle {
            bail!("only {} of {groups} groups were compared: {obstacle}", verification.comparisons().len());
        }
        ensure!(differences.is_empty(), "the replicas differ in {} of {groups} groups", differences.len());
        // Only now, since a reader that has seen enough counts as success.
        printed?;
        let void = verification.comparisons().filter(|it| it.is_void()).count();
        ensure!(
            void == 0,
            "in {void} of {groups} groups only one replica is up, so there was nothing to compare"
        );
        Ok(writeln!(io::stdout(), "The replicas are equal in all {groups} groups.")?)
    }
}

fn describe(Comparison { group, slot, factions, .. }: &Comparison) -> String {
    let states = Vec::from_iter(factions.iter().map(|nodes| format!("one on {}", nodes.join(" and "))));
    format!("group {group} has {} states at slot {slot}: {}", states.len(), states.join(", "))
}
