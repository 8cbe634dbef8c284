//! Checking that a history is linearizable.
//!
//! Linearizability is local, so each key is checked alone. The check walks through time, and keeps
//! every *possibility*: a value, and which of the open calls have taken effect. Calls take effect as
//! late as they can, when one of them ends. If no possibility is left, no order explains the history.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Action, Operation, Outcome};

/// Possibilities at one moment, beyond which the check gives up rather than run for ever.
const POSSIBILITIES: usize = 200_000;

/// Why a history did not pass.
#[derive(Debug, thiserror::Error)]
pub enum Anomaly {
    /// No order of the calls explains this one.
    #[error(
        "no order of calls explains {operation:?}: before it ended, the key could hold {values:?}, with {open:?} under way"
    )]
    NotLinearizable {
        /// The first call that cannot be placed.
        operation: Operation,
        /// What the key could hold just before it ended.
        values: Vec<Option<i64>>,
        /// The other calls that were open then.
        open: Vec<Action>,
    },
    /// The check could not tell.
    #[error("too many calls overlap on key {0} to check them: use more keys, or fewer calls in flight")]
    TooConcurrent(u64),
}

/// Checks a history that starts with no key set. It is left sorted by key.
pub fn check(history: &mut [Operation]) -> Result<(), Anomaly> {
    history.sort_by_key(|operation| operation.key);
    history.chunk_by(|a, b| a.key == b.key).try_for_each(|calls| check_key(&simplify(calls)))
}

/// Stands for every value that no call depends on.
const UNSEEN: i64 = i64::MIN;

/// Makes calls alike where nothing can tell them apart, or each subset of them
/// would be a possibility of its own. The history stays exactly as linearizable as it was.
fn simplify(calls: &[Operation]) -> Vec<Operation> {
    let mut calls = calls.to_vec();
    if calls.iter().any(|call| call.action == Action::Increment) {
        return calls;
    }
    loop {
        let seen = BTreeSet::from_iter(calls.iter().filter_map(Operation::value_seen));
        let mut has_dropped = false;
        for call in &mut calls {
            match call.action {
                Action::Put(value) if !seen.contains(&value) => call.action = Action::Put(UNSEEN),
                _ if call.outcome != Outcome::Unknown => {}
                Action::Swap(None, value) if !seen.contains(&value) => {
                    call.action = Action::Swap(None, UNSEEN)
                }
                // Trading one value for another that nobody saw explains nothing.
                Action::Swap(Some(_), value) if !seen.contains(&value) => {
                    (call.outcome, has_dropped) = (Outcome::DidNotHappen, true)
                }
                _ => {}
            }
        }
        if !has_dropped {
            return calls;
        }
    }
}

/// Indices of calls, sorted.
type Calls = Vec<usize>;

#[derive(Clone, Default)]
struct Possibility {
    value: Option<i64>,
    /// The open calls that will end, and have taken effect.
    taken: Calls,
    /// The calls of unknown outcome that have.
    spent: Calls,
}

/// Of two possibilities that differ only in `spent`, one that has spent a subset can do all that
/// the other can, so only it is kept.
#[derive(Default)]
struct Possibilities {
    spent_by_rest: BTreeMap<(Option<i64>, Calls), Vec<Calls>>,
    inserted: usize,
}

impl Possibilities {
    fn insert(&mut self, Possibility { value, taken, spent }: Possibility) -> bool {
        let is_subset =
            |small: &Calls, large: &Calls| small.iter().all(|call| large.binary_search(call).is_ok());
        let known = self.spent_by_rest.entry((value, taken)).or_default();
        if known.iter().any(|known| is_subset(known, &spent)) {
            return false;
        }
        known.retain(|known| !is_subset(&spent, known));
        known.push(spent);
        self.inserted += 1;
        true
    }

    fn into_vec(self) -> Vec<Possibility> {
        let each = |((value, taken), all): ((_, Calls), Vec<_>)| {
            all.into_iter().map(move |spent| Possibility { value, taken: taken.clone(), spent })
        };
        self.spent_by_rest.into_iter().flat_map(each).collect()
    }
}

fn check_key(calls: &[Operation]) -> Result<(), Anomaly> {
    let mut events = Vec::new();
    for (index, call) in calls.iter().enumerate() {
        match (call.outcome, call.action) {
            (Outcome::DidNotHappen, _) | (Outcome::Unknown, Action::Get) => {}
            (Outcome::Unknown, _) => events.push((call.began, false, index)),
            _ => events.extend([(call.began, false, index), (call.ended, true, index)]),
        }
    }
    // At equal times beginnings go first, which takes the calls as overlapping.
    events.sort_unstable();

    // A counter passes each value once, so one that a call reported is not an unknown call's to make.
    let is_counter = calls.iter().all(|call| matches!(call.action, Action::Get | Action::Increment));
    let reported = BTreeSet::from_iter(calls.iter().filter_map(|call| match call.outcome {
        Outcome::Became(value) if is_counter => Some(Some(value)),
        _ => None,
    }));

    let end = |index: usize| (calls[index].ended, index);
    let (mut open, mut possibilities) = (Vec::new(), vec![Possibility::default()]);
    for (_, is_end, index) in events {
        if !is_end {
            open.insert(open.partition_point(|&other| end(other) < end(index)), index);
            continue;
        }
        let next = place(index, calls, &open, &reported, &possibilities)?;
        open.retain(|&other| other != index);
        if next.is_empty() {
            let mut values = Vec::from_iter(possibilities.iter().map(|possibility| possibility.value));
            values.dedup();
            let open = open.iter().map(|&other| calls[other].action).collect();
            return Err(Anomaly::NotLinearizable { operation: calls[index], values, open });
        }
        possibilities = next;
    }
    Ok(())
}

/// All the ways in which `ending` can have taken effect, after any of the other `open` calls, which are
/// in the order of their ends.
fn place(
    ending: usize,
    calls: &[Operation],
    open: &[usize],
    reported: &BTreeSet<Option<i64>>,
    from: &[Possibility],
) -> Result<Vec<Possibility>, Anomaly> {
    let (mut placed, mut seen) = (Possibilities::default(), Possibilities::default());
    let mut queue = VecDeque::from(from.to_vec());
    while let Some(mut now) = queue.pop_front() {
        // A call that changed nothing loses nothing by taking effect as soon as it fits.
        for &index in open {
            if matches!(calls[index].outcome, Outcome::Saw(_))
                && calls[index].action.run(now.value).0 == calls[index].outcome
            {
                add(&mut now.taken, index);
            }
        }
        if let Ok(position) = now.taken.binary_search(&ending) {
            now.taken.remove(position);
            placed.insert(now);
            continue;
        }
        if !seen.insert(now.clone()) {
            continue;
        }
        if seen.inserted > POSSIBILITIES {
            return Err(Anomaly::TooConcurrent(calls[ending].key));
        }
        // Equal calls can stand in for each other, so only the one that ends first is tried.
        let mut tried = Vec::new();
        for &index in open.iter().filter(|index| !now.taken.contains(index) && !now.spent.contains(index)) {
            let Operation { action, outcome, .. } = calls[index];
            let (expected, value) = action.run(now.value);
            let mut next = Possibility { value, ..now.clone() };
            if tried.contains(&(action, outcome)) {
                continue;
            }
            tried.push((action, outcome));
            if outcome == expected {
                add(&mut next.taken, index);
            } else if outcome == Outcome::Unknown && value != now.value && !reported.contains(&value) {
                add(&mut next.spent, index);
            } else {
                continue;
            }
            queue.push_back(next);
        }
    }
    Ok(placed.into_vec())
}

fn add(calls: &mut Calls, index: usize) {
    if let Err(position) = calls.binary_search(&index) {
        calls.insert(position, index);
    }
}
