//! Which nodes lead the groups.

use std::time::{Duration, Instant};

use loggos_server::LocalCluster;

/// Leaders have settled once none has moved for so long.
const STEADY: Duration = Duration::from_millis(300);
/// After so long they are taken as they are.
const PATIENCE: Duration = Duration::from_secs(10);

/// For each node, the number of groups that it leads.
pub(crate) struct Leaders(Vec<usize>);

impl Leaders {
    /// Waits until each group has a leader, and they have stopped moving.
    pub(crate) async fn settled(cluster: &mut LocalCluster) -> anyhow::Result<Self> {
        let (start, mut last) = (Instant::now(), Vec::new());
        loop {
            let status =
                cluster.wait_until(|it| it.groups.iter().all(|group| group.leader.is_some())).await?;
            let leaders = Vec::from_iter(status.groups.into_iter().filter_map(|group| group.leader));
            if leaders == last || start.elapsed() > PATIENCE {
                let led_by = |name: &str| leaders.iter().filter(|&leader| leader == name).count();
                return Ok(Self(cluster.addresses().nodes().iter().map(|node| led_by(&node.name)).collect()));
            }
            last = leaders;
            tokio::time::sleep(STEADY).await;
        }
    }

    /// The node that leads the most groups.
    pub(crate) fn most(&self) -> usize {
        (0..self.0.len()).max_by_key(|&node| self.0[node]).expect("there is a node")
    }

    /// The node that leads the fewest. Among several nodes it is never the same one, even in a tie.
    pub(crate) fn fewest(&self) -> usize {
        (0..self.0.len()).min_by_key(|&node| self.0[node]).expect("there is a node")
    }

    pub(crate) fn groups(&self) -> usize {
        self.0.iter().sum()
    }

    pub(crate) fn describe(&self, node: usize) -> String {
        format!("n{}, which leads {} of {} groups", node + 1, self.0[node], self.groups())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_two_ends_are_different_nodes() {
        for (counts, ends) in [([0, 12, 0], (1, 0)), ([4, 4, 4], (2, 0)), ([5, 3, 4], (0, 1))] {
            let leaders = Leaders(counts.into());
            assert_eq!((leaders.most(), leaders.fewest()), ends);
        }
    }
}
