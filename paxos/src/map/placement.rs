//! Spreading replicas and leaders evenly, with few moves.
//!
//! A placement has a row for each group: its nodes, with the one that should lead first. The last
//! row is the map's own group, which is too small to count as load.

use std::collections::{BTreeMap, VecDeque};

use loggos_core::NodeId;

type Row = Vec<NodeId>;
type Counts = BTreeMap<NodeId, usize>;

/// First choices rotate with the group, and so do second choices among the groups of one first
/// choice, so leaders spread evenly with all nodes up and with one down.
pub(super) fn initial(groups: usize, nodes: usize, replicas: usize) -> Vec<Row> {
    let node = |group: usize, place: usize| {
        let distance = if place == 0 { 0 } else { 1 + (place - 1 + group / nodes) % (nodes - 1) };
        NodeId(((group + distance) % nodes) as u32)
    };
    let row = |group| (0..replicas.min(nodes)).map(|place| node(group, place)).collect();
    let mut rows = Vec::from_iter((0..=groups).map(row));
    rebalance(&mut rows, &Vec::from_iter((0..nodes as u32).map(NodeId)), replicas);
    rows
}

/// Puts all replicas on `nodes`, so that no two of those differ by more than one in either count.
pub(super) fn rebalance(rows: &mut [Row], nodes: &[NodeId], replicas: usize) {
    rows.iter_mut().for_each(|row| row.retain(|node| nodes.contains(node)));
    let (own, rows) = rows.split_last_mut().expect("the map's own group has a row");
    let mut held = count(nodes, rows.iter().flatten());
    rows.iter_mut().for_each(|row| fill(row, replicas, &mut held));
    while move_replica(rows, &mut held) {}
    fill(own, replicas, &mut held);

    let mut led = count(nodes, rows.iter().map(|row| &row[0]));
    while nodes.iter().any(|&node| pass_lead(rows, node, &mut led)) {}
}

fn count<'a>(nodes: &[NodeId], found: impl Iterator<Item = &'a NodeId>) -> Counts {
    let mut counts = Counts::from_iter(nodes.iter().map(|&node| (node, 0)));
    found.for_each(|&node| *counts.entry(node).or_default() += 1);
    counts
}

fn shift(counts: &mut Counts, from: NodeId, to: NodeId) {
    counts.extend([(from, counts[&from] - 1), (to, counts[&to] + 1)]);
}

fn fill(row: &mut Row, replicas: usize, held: &mut Counts) {
    while row.len() < replicas
        && let Some((&node, count)) =
            held.iter_mut().filter(|(node, _)| !row.contains(node)).min_by_key(|(_, count)| **count)
    {
        row.push(node);
        *count += 1;
    }
}

/// Moves one replica from the fullest node to the emptiest, unless they are level.
fn move_replica(rows: &mut [Row], held: &mut Counts) -> bool {
    let by_load = || held.iter().map(|(&node, &count)| (count, node));
    let Some(((most, from), (least, to))) = by_load().max().zip(by_load().min()) else { return false };
    if most <= least + 1 {
        return false;
    }
    let mut open = rows.iter_mut().filter(|row| !row.contains(&to));
    let place = open.find_map(|row| row.iter_mut().find(|node| **node == from));
    *place.expect("the fuller node has a group that the emptier lacks") = to;
    shift(held, from, to);
    true
}

/// Looks for a chain of hand-overs from `start` to a node that leads at least two groups fewer.
/// With replicas level there is always one, until the leaders are level too.
fn pass_lead(rows: &mut [Row], start: NodeId, led: &mut Counts) -> bool {
    if led.values().all(|&count| count + 2 > led[&start]) {
        return false;
    }
    // For each node that a chain reaches: the group that it would take over.
    let (mut takes, mut givers) = (BTreeMap::new(), VecDeque::from([start]));
    while let Some(giver) = givers.pop_front() {
        for (group, row) in rows.iter().enumerate().filter(|(_, row)| row[0] == giver) {
            for &taker in row.iter().filter(|&&taker| taker != start) {
                takes.entry(taker).or_insert_with(|| {
                    givers.push_back(taker);
                    group
                });
            }
        }
        let Some(&end) = takes.keys().find(|taker| led[taker] + 2 <= led[&start]) else { continue };
        let mut taker = end;
        while taker != start {
            let row = &mut rows[takes[&taker]];
            let place = row.iter().position(|&node| node == taker).expect("it is in the row");
            taker = row[0];
            row.swap(0, place);
        }
        shift(led, start, end);
        return true;
    }
    false
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    fn spread<'a>(nodes: &[NodeId], found: impl Iterator<Item = &'a NodeId>) -> usize {
        let counts = count(nodes, found);
        assert_eq!(counts.len(), nodes.len());
        counts.values().max().unwrap() - counts.values().min().unwrap()
    }

    #[test]
    fn leaders_spread_evenly_with_any_one_node_down() {
        for size in [3, 4, 5] {
            let rows = initial(60, size, size);
            for down in (0..size as u32).map(NodeId) {
                let up = Vec::from_iter((0..size as u32).map(NodeId).filter(|&node| node != down));
                let leaders = rows[..60].iter().filter_map(|row| row.iter().find(|&&node| node != down));
                assert_eq!(spread(&up, leaders), 0);
            }
        }
    }

    #[test]
    fn a_new_node_takes_its_share_and_nothing_else_moves() {
        let (before, nodes) = (initial(12, 3, 3), [0, 1, 2, 3].map(NodeId));
        let mut after = before.clone();
        rebalance(&mut after, &nodes, 3);
        let moved =
            after.iter().zip(&before).flat_map(|(new, old)| new.iter().filter(|node| !old.contains(node)));
        assert_eq!(Vec::from_iter(moved), [&NodeId(3); 9]);
    }

    proptest! {
        #[test]
        fn any_run_of_changes_ends_level(
            groups in 1..40usize, founders in 1..8usize, replicas in 1..6usize, toggles in vec(0..10u32, 0..12),
        ) {
            let mut nodes = Vec::from_iter((0..founders as u32).map(NodeId));
            let mut rows = initial(groups, founders, replicas);
            for toggled in toggles.into_iter().map(NodeId) {
                match nodes.iter().position(|&node| node == toggled) {
                    Some(index) if nodes.len() > 1 => _ = nodes.remove(index),
                    Some(_) => {}
                    None => nodes.push(toggled),
                }
                rebalance(&mut rows, &nodes, replicas);
                for row in &rows {
                    let distinct = nodes.iter().filter(|node| row.contains(node)).count();
                    prop_assert_eq!((row.len(), distinct), (replicas.min(nodes.len()), row.len()));
                }
                prop_assert!(spread(&nodes, rows[..groups].iter().flatten()) <= 1);
                prop_assert!(spread(&nodes, rows[..groups].iter().map(|row| &row[0])) <= 1);
            }
        }
    }
}
