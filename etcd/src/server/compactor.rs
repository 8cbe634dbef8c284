//! Automatic compaction, by whichever node leads.

use std::{collections::VecDeque, str::FromStr, time::Duration};

use loggos::{GroupId, Handle};
use tokio::time::{Instant, sleep};

use super::group::{Consistency::Linearizable, Group};
use crate::{proto::CompactionResponse, store::wire::Command};

/// How much history is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retention {
    /// So many revisions.
    Revisions(u32),
    /// The revisions of so long.
    Age(Duration),
}

impl FromStr for Retention {
    type Err = &'static str;

    /// A bare number is refused, since in etcd it means hours or revisions, by another flag.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let revisions = text.strip_suffix("rev").and_then(|count| count.parse().ok()).map(Self::Revisions);
        let age = || humantime::parse_duration(text).ok().filter(|age| age.as_secs() > 0).map(Self::Age);
        revisions.or_else(age).ok_or(
            "expected a duration of at least 1s, such as 1h, or a number of revisions, such as 1000rev",
        )
    }
}

/// A new leader counts the age from when it began to lead.
pub(super) async fn run(node: Handle, group: Group, retention: Retention) {
    let (period, age, kept) = match retention {
        Retention::Revisions(count) => (Duration::from_secs(1), Duration::ZERO, i64::from(count)),
        Retention::Age(age) => ((age / 10).min(Duration::from_secs(300)), age, 0),
    };
    let group = &group;
    let compact = |_| async move {
        let mut samples = VecDeque::new();
        loop {
            if let Ok(summary) = group.summary(Linearizable).await {
                samples.push_back((Instant::now(), summary.revision - kept));
                let due =
                    std::iter::from_fn(|| samples.pop_front_if(|(taken, _)| taken.elapsed() >= age)).last();
                if let Some((_, revision)) = due.filter(|&(_, revision)| revision > summary.compacted.max(1))
                {
                    // If it fails, a later one makes up for it.
                    let _ = group.propose::<CompactionResponse>(Command::Compact(revision)).await;
                }
            }
            sleep(period).await;
        }
    };
    node.leadership(GroupId(0)).while_leading(compact).await;
}
