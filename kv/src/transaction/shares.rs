//! Splits a program among its groups, and runs it on what they report.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use loggos_core::{GroupId, Routing, Stamp};

use super::{
    Action, Fault, Output, Program, Report, Step, Test, Write, Writes,
    workspace::{self, Base, Effects, LISTED_BYTES},
};
use crate::{
    TRANSACTION_BYTES, Version,
    key::group_of,
    value::{Held, StoredValue},
};

/// How far apart the clocks of two leaders can be, if neither is off.
const SKEW: Duration = Duration::from_secs(1);

/// One group's part of a program.
pub(crate) struct Share {
    pub(crate) group: GroupId,
    /// Checks the group's conditions, and reads all that the steps need from it.
    pub(super) probe: Program,
    /// Where its conditions stand among the program's.
    conditions: Vec<u32>,
}

/// In the order of their groups.
pub(crate) fn split(program: &Program, routing: Routing) -> Vec<Share> {
    let new = |group| Share {
        group,
        probe: Program { room: program.room, ..Program::default() },
        conditions: Vec::new(),
    };
    let (mut needs_value, mut prefixes) = (BTreeMap::new(), BTreeSet::new());
    for step @ Step(key, action) in &program.steps {
        use Action::*;
        for key in step.keys() {
            needs_value.entry(key).or_insert(false);
        }
        match action {
            Get | Length | Expire(..) | Increment(_) | IncrementFraction(_) | Splice { .. } | Rename(_) => {
                needs_value.insert(key, true);
            }
            List => _ = prefixes.insert(key),
            Look | Mark | SkipIf { .. } | Put(..) | Delete | Count | Clear => {}
        }
    }

    let mut shares = BTreeMap::new();
    if program.is_about_all() {
        for group in routing.owners() {
            let steps = &mut shares.entry(group).or_insert(new(group)).probe.steps;
            steps.push(Step(Bytes::new(), Action::Count));
            steps.extend(prefixes.iter().map(|&prefix| Step(prefix.clone(), Action::List)));
        }
    }
    for (key, needs_value) in needs_value {
        let share = shares.entry(group_of(key, routing)).or_insert_with_key(|&group| new(group));
        share.probe.steps.push(Step(key.clone(), if needs_value { Action::Get } else { Action::Look }));
    }
    for (index, condition) in (0..).zip(&program.conditions) {
        let share = shares.entry(group_of(&condition.0, routing)).or_insert_with_key(|&group| new(group));
        share.probe.conditions.push(condition.clone());
        share.conditions.push(index);
    }
    shares.into_values().collect()
}

impl Share {
    /// The program's index for one of this share's conditions.
    pub(super) fn condition(&self, index: u32) -> u32 {
        self.conditions.get(index as usize).copied().unwrap_or_default()
    }

    /// A program that runs only if none of this share's keys has changed since `version`.
    pub(super) fn recheck(&self, version: Version) -> Program {
        if self.probe.is_about_all() {
            return Program::from_iter([Step(Bytes::new(), Action::Count)]);
        }
        let conditions = self.probe.keys().map(|key| (key.clone(), Test::Unchanged(version))).collect();
        Program { conditions, ..Program::default() }
    }
}

/// Whether the keys that the groups have listed are more than any program has room for.
pub(super) fn lists_too_much(reports: &[Report]) -> bool {
    let lists = reports.iter().flat_map(|report| &report.outputs);
    let keys = lists.flat_map(|output| if let Output::Keys(keys) = output { &keys[..] } else { &[] });
    keys.map(|key| key.len() + LISTED_BYTES).sum::<usize>() > TRANSACTION_BYTES
}

/// Runs `program` on a report for each of its shares, which it `took` so long to get. Returns the outputs, and each
/// share's writes.
pub(super) fn join(
    program: &Program,
    routing: Routing,
    shares: &[Share],
    reports: &[Report],
    took: Duration,
) -> Result<(Vec<Output>, Vec<Writes>), Fault> {
    let mut base = Gathered {
        routing,
        presents: BTreeMap::new(),
        last_vote: reports.iter().map(|report| Stamp(report.time)).max().unwrap_or_default(),
        spread: took + SKEW,
        values: BTreeMap::new(),
        count: 0,
        listed: BTreeSet::new(),
    };
    for (share, report) in shares.iter().zip(reports) {
        base.presents.insert(share.group, (Stamp(report.time), report.version));
        for (Step(key, _), output) in share.probe.steps.iter().zip(&report.outputs) {
            match output {
                Output::Found { value, version, expiry } => {
                    base.values
                        .insert(key, StoredValue { version: *version, expiry: expiry.map(Stamp), value });
                }
                Output::Number(count) => base.count += *count as u64,
                Output::Keys(keys) => base.listed.extend(keys.iter().map(|key| &key[..])),
                _ => {}
            }
        }
    }
    let Effects { outputs, clears, writes } = workspace::run(program, base)?;
    Ok((outputs, deal(clears, writes.into_iter().map(|(write, _)| write), routing, shares)))
}

/// Each share's writes.
pub(super) fn deal(
    clears: bool,
    writes: impl Iterator<Item = Write>,
    routing: Routing,
    shares: &[Share],
) -> Vec<Writes> {
    let empty = Writes { clears, pairs: Vec::new() };
    let mut by_group = BTreeMap::from_iter(shares.iter().map(|share| (share.group, empty.clone())));
    for write in writes {
        by_group.get_mut(&group_of(&write.key, routing)).expect("each key has a share").pairs.push(write);
    }
    shares.iter().filter_map(|share| by_group.remove(&share.group)).collect()
}

/// What the groups have reported. A value that no step needs is left empty.
struct Gathered<'a> {
    routing: Routing,
    presents: BTreeMap<GroupId, (Stamp, Version)>,
    last_vote: Stamp,
    /// The votes are no further apart. If the times of two differ by more, the log of one is ahead of the clocks.
    spread: Duration,
    values: BTreeMap<&'a [u8], StoredValue<'a>>,
    count: u64,
    listed: BTreeSet<&'a [u8]>,
}

impl Base for Gathered<'_> {
    fn get(&self, key: &[u8]) -> Option<Held<'_>> {
        self.values.get(key).copied().map(Held::from)
    }

    fn present(&self, key: &[u8]) -> (Stamp, Version) {
        self.presents[&group_of(key, self.routing)]
    }

    /// That of the last vote, which may be seconds after the first.
    fn now(&self, key: &[u8]) -> Stamp {
        let (own, _) = self.present(key);
        if self.last_vote.since(own) <= self.spread {
            return self.last_vote;
        }
        let times = self.presents.values().map(|&(time, _)| time);
        times.filter(|time| time.since(own) <= self.spread).fold(own, Stamp::max)
    }

    fn count(&self) -> u64 {
        self.count
    }

    fn visit_keys(&self, prefix: &[u8], mut visit: impl FnMut(&[u8]) -> bool) {
        let listed: &BTreeSet<&[u8]> = &self.listed;
        listed.range(prefix..).all(|key| key.starts_with(prefix) && visit(key));
    }
}
