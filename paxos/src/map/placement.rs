//! Spreading replicas over the zones, and replicas and leaders evenly over the nodes, with few moves.
//!
//! A placement has a row for each group: its nodes, with the one that should lead first. The last
//! row is the map's own group, which is too small to count as load.

use std::collections::{BTreeMap, VecDeque};

use loggos_core::NodeId;

type Row = Vec<NodeId>;
type Counts = BTreeMap<NodeId, usize>;
/// The nodes that take replicas, each with its zone.
pub(super) type Zones<'a> = BTreeMap<NodeId, Option<&'a str>>;

/// First choices rotate with the group, and so do second choices among the groups of one first
/// choice, so leaders spread evenly with all nodes up and with one down.
pub(super) fn initial(groups: usize, nodes: usize, replicas: usize) -> Vec<Row> {
    let node = |group: usize, place: usize| {
        let distance = if place == 0 { 0 } else { 1 + (place - 1 + group / nodes) % (nodes - 1) };
        NodeId(((group + distance) % nodes) as u32)
    };
    let row = |group| (0..replicas.min(nodes)).map(|place| node(group, place)).collect();
    let mut rows = Vec::from_iter((0..=groups).map(row));
    rebalance(&mut rows, &(0..nodes as u32).map(|node| (NodeId(node), None)).collect(), replicas, None);
    rows
}

/// Puts all replicas on the nodes in `zones`. First each group is spread over as many zones as can be. Within
/// that, no two nodes differ by more than one in replicas, nor in leaders, which are in `leader_zone` if possible.
pub(super) fn rebalance(rows: &mut [Row], zones: &Zones<'_>, replicas: usize, leader_zone: Option<&str>) {
    rows.iter_mut().for_each(|row| row.retain(|node| zones.contains_key(node)));
    let (own, groups) = rows.split_last_mut().expect("the map's own group has a row");
    let mut held = count(zones, groups.iter().flatten());
    groups.iter_mut().for_each(|row| fit(row, replicas, zones, &mut held));
    while move_replica(groups, zones, &mut held) {}
    held.iter_mut().filter(|(node, _)| own.contains(node)).for_each(|(_, count)| *count += 1);
    fit(own, replicas, zones, &mut held);

    let is_preferred = |node: NodeId| leader_zone.is_none_or(|zone| zones[&node] == Some(zone));
    rows.iter_mut().for_each(|row| row.sort_by_key(|&node| !is_preferred(node)));
    let (_, groups) = rows.split_last_mut().expect("the map's own group has a row");
    let mut led = count(zones, groups.iter().map(|row| &row[0]));
    while zones.keys().any(|&node| pass_lead(groups, node, &mut led, is_preferred)) {}
}

fn count<'a>(zones: &Zones<'_>, found: impl Iterator<Item = &'a NodeId>) -> Counts {
    let mut counts = Counts::from_iter(zones.keys().map(|&node| (node, 0)));
    found.for_each(|&node| *counts.entry(node).or_default() += 1);
    counts
}

fn shift(counts: &mut Counts, from: NodeId, to: NodeId) {
    counts.extend([(from, counts[&from] - 1), (to, counts[&to] + 1)]);
}

/// How many of the row's nodes, other than `node`, are in its zone.
fn neighbours(row: &[NodeId], node: NodeId, zones: &Zones<'_>) -> usize {
    row.iter().filter(|&&other| other != node && zones[&other] == zones[&node]).count()
}

/// Gives a row its length, and the widest spread over the zones.
fn fit(row: &mut Row, replicas: usize, zones: &Zones<'_>, held: &mut Counts) {
    loop {
        let burden = |&node: &NodeId| (neighbours(row, node, zones), held[&node]);
        let best = zones.keys().copied().filter(|node| !row.contains(node)).min_by_key(burden);
        let worst = row.iter().copied().max_by_key(burden);
        let is_crowded = best.zip(worst).is_some_and(|(best, worst)| burden(&best).0 < burden(&worst).0);
        match (best, worst) {
            (Some(best), _) if row.len() < replicas => {
                row.push(best);
                held.entry(best).and_modify(|count| *count += 1);
            }
            (_, Some(worst)) if row.len() > replicas || is_crowded => {
                row.retain(|&node| node != worst);
                held.entry(worst).and_modify(|count| *count -= 1);
            }
            _ => return,
        }
    }
}

/// Moves one replica from a node to one that has at least two fewer, if that narrows no group's spread. It tries
/// the fullest and the emptiest first.
fn move_replica(rows: &mut [Row], zones: &Zones<'_>, held: &mut Counts) -> bool {
    let mut by_load = Vec::from_iter(held.iter().map(|(&node, &count)| (count, node)));
    by_load.sort_unstable();
    for &(most, from) in by_load.iter().rev() {
        for &(_, to) in by_load.iter().take_while(|&&(least, _)| least + 2 <= most) {
            let is_as_wide = |row: &Row| {
                zones[&from] == zones[&to] || neighbours(row, to, zones) <= neighbours(row, from, zones)
            };
            let mut open =
                rows.iter_mut().filter(|row| row.contains(&from) && !row.contains(&to) && is_as_wide(row));
            if let Some(place) = open.find_map(|row| row.iter_mut().find(|node| **node == from)) {
                *place = to;
                shift(held, from, to);
                return true;
            }
        }
    }
    false
}

/// Looks for a chain of hand-overs from `start` to a node that leads at least two groups fewer.
/// With replicas level there is always one, until the leaders are level too. No group goes from a node that
/// `is_preferred` to one that is not.
fn pass_lead(
    rows: &mut [Row],
    start: NodeId,
    led: &mut Counts,
    is_preferred: impl Fn(NodeId) -> bool,
) -> bool {
    if led.values().all(|&count| count + 2 > led[&start]) {
        return false;
    }
    // For each node that a chain reaches: the group that it would take over.
    let (mut takes, mut givers) = (BTreeMap::new(), VecDeque::from([start]));
    while let Some(giver) = givers.pop_front() {
        for (group, row) in rows.iter().enumerate().filter(|(_, row)| row[0] == giver) {
            for &taker in
                row.iter().filter(|&&taker| taker != start && is_preferred(taker) >= is_preferred(giver))
            {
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

    fn unzoned(nodes: &[NodeId]) -> Zones<'static> {
        nodes.iter().map(|&node| (node, None)).collect()
    }

    fn spread<'a>(nodes: &[NodeId], found: impl Iterator<Item = &'a NodeId>) -> usize {
        let counts = count(&unzoned(nodes), found);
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
        rebalance(&mut after, &unzoned(&nodes), 3, None);
        let moved =
            after.iter().zip(&before).flat_map(|(new, old)| new.iter().filter(|node| !old.contains(node)));
        assert_eq!(Vec::from_iter(moved), [&NodeId(3); 9]);
    }

    proptest! {
        #[test]
        fn groups_are_spread_over_the_zones_first_and_led_from_the_preferred_one(
            groups in 1..30usize, zones in vec(0..4usize, 1..9), replicas in vec(1..6usize, 1..4),
        ) {
            let zones = Zones::from_iter((0..).map(NodeId).zip(zones.iter().map(|&at| Some(["a", "b", "c", "d"][at]))));
            let mut rows = initial(groups, zones.len(), 3);
            for replicas in replicas {
                rebalance(&mut rows, &zones, replicas, Some("a"));
                for row in &rows {
                    prop_assert_eq!(row.len(), replicas.min(zones.len()));
                    let crowd = row.iter().map(|&node| neighbours(row, node, &zones)).max().unwrap();
                    let mut others = zones.keys().filter(|node| !row.contains(node));
                    prop_assert!(others.all(|&node| neighbours(row, node, &zones) >= crowd));
                    prop_assert!(row.is_sorted_by_key(|node| zones[node] != Some("a")));
                }
                let held = count(&zones, rows[..groups].iter().flatten());
                for (one, other) in zones.keys().flat_map(|one| zones.keys().map(move |other| (one, other))) {
                    prop_assert!(zones[one] != zones[other] || held[one] <= held[other] + 1);
                }
            }
        }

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
                rebalance(&mut rows, &unzoned(&nodes), replicas, None);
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
