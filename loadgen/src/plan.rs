//! How the load is divided among threads and clients.

/// Unless `--clients` is given, a thread is added only for so many calls in flight. Fewer do not fill one,
/// and would be split into smaller batches for nothing.
const CALLS_PER_THREAD: u32 = 256;

/// The numbers of threads, clients and workers. Each thread has a client, and each client a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub(crate) threads: u32,
    pub(crate) clients: u32,
    /// The most calls that are under way.
    pub(crate) workers: u32,
}

/// What shares the machine with the load.
#[derive(Clone, Copy)]
pub(crate) enum Neighbours {
    /// Nodes with so many threads in all, which is zero if the cluster is elsewhere.
    Threads(u32),
    /// So many nodes, which size themselves by the machine.
    Nodes(u32),
}

impl Neighbours {
    /// The threads that the load may take: half of the free cores, or else the share of one more node.
    pub(crate) fn spare_threads(self, cores: u32) -> u32 {
        match self {
            Self::Threads(taken) => cores.saturating_sub(taken) / 2,
            Self::Nodes(nodes) => cores / (nodes + 1),
        }
    }
}

impl Plan {
    /// Fills in the numbers that were not given.
    pub(crate) fn new(threads: Option<u32>, clients: Option<u32>, workers: u32, spare_threads: u32) -> Self {
        let useful = clients.unwrap_or(workers / CALLS_PER_THREAD);
        let threads = threads.unwrap_or(spare_threads.min(useful).max(1));
        Self { threads, clients: clients.unwrap_or(1).max(threads), workers }
    }

    /// The number of workers of each of one thread's clients.
    pub(crate) fn workers_by_client(self, thread: u32) -> Vec<u32> {
        let share = |client| self.workers / self.clients + u32::from(client < self.workers % self.clients);
        (thread..self.clients).step_by(self.threads as usize).map(share).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_calls_in_flight_are_shared_evenly_and_none_is_lost() {
        let plan = Plan::new(Some(2), Some(5), 13, 0);
        assert_eq!([0, 1].map(|thread| plan.workers_by_client(thread)), [vec![3, 3, 2], vec![3, 2]]);
    }

    #[test]
    fn two_cores_give_one_thread_and_more_cores_give_more() {
        let neighbours = [0, 3, 24].map(Neighbours::Threads).into_iter().chain([1, 3].map(Neighbours::Nodes));
        let threads = |cores| {
            let plans = neighbours.clone().map(|it| Plan::new(None, None, 4096, it.spare_threads(cores)));
            Vec::from_iter(plans.map(|plan| plan.threads))
        };
        assert_eq!(threads(2), [1; 5]);
        assert_eq!(threads(32), [16, 14, 4, 16, 8]);
    }

    #[test]
    fn each_thread_has_a_client() {
        for (threads, clients, workers, expected) in [
            (None, None, 64, (1, 1)),
            (None, None, 4096, (8, 8)),
            (None, Some(2), 4096, (2, 2)),
            (None, Some(500), 500, (8, 500)),
            (Some(3), None, 64, (3, 3)),
            (Some(3), Some(2), 64, (3, 3)),
        ] {
            let plan = Plan::new(threads, clients, workers, 8);
            assert_eq!((plan.threads, plan.clients), expected);
        }
    }
}
