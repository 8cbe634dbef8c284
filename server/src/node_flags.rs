//! The flags that `serve` shares with the commands that start nodes.

use bytesize::ByteSize;
use clap::{
    ArgAction, Args,
    builder::{PossibleValuesParser, TypedValueParser},
};
use loggos::{Builder, Io, Leaders, Node, Reads, Retain};
use loggos_core::limits::{DEFAULT_DRAIN, DEFAULT_ELECTION_TIMEOUT, DEFAULT_GROUPS};
use loggos_paxos::Tuning;

use crate::store::StoreKind;

/// The flags that tune a node. Commands that start nodes pass them on.
#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Tuning")]
pub struct NodeFlags {
    /// Threads on each node [default: as at the last start, or as many as its cores and container allow].
    #[arg(long, value_name = "N")]
    pub shards: Option<u16>,
    /// Independent logs that the keys are spread over, at founding. `loggos groups` splits them later.
    #[arg(long, value_name = "N", default_value_t = DEFAULT_GROUPS)]
    pub groups: u32,
    /// Copies of each group, at founding. `loggos replicas` changes that later [default: one on each founder, at
    /// most 5].
    #[arg(long, value_name = "N")]
    pub replicas: Option<u32>,
    /// Whether a stable leader skips phase 1.
    #[arg(long, default_value = "on", action = ArgAction::Set)]
    #[arg(value_parser = PossibleValuesParser::new(["on", "off"]).map(|text| text == "on"))]
    pub fast_path: bool,
    /// Undecided slots in one group.
    #[arg(long, value_name = "N", default_value_t = Tuning::default().pipeline)]
    pub pipeline: usize,
    /// Commands in one slot.
    #[arg(long, value_name = "N", default_value_t = Tuning::default().max_batch)]
    pub max_batch: usize,
    /// How a leader confirms reads: by its lease, or by asking a quorum.
    #[arg(long, value_name = "lease|quorum", default_value_t)]
    pub reads: Reads,
    /// auto gathers a shard's leaders on one node until that is busy; spread gives each node an equal share.
    #[arg(long, value_name = "auto|spread", default_value_t)]
    pub leaders: Leaders,
    /// Where a node keeps its keys and values. Nodes may differ in it, but a data directory keeps its kind.
    #[arg(long, value_enum, default_value_t)]
    pub store: StoreKind,
    /// With --store disk: the memory for all of a node's cached blocks and unwritten changes [default: 256 MiB].
    #[arg(long, value_name = "SIZE")]
    pub cache: Option<ByteSize>,
    /// The size of a node's keys and values, with 56 bytes for each pair, at which writes are refused
    /// [default: 4 GiB, or what fits in its container; with --store disk, half of its file system].
    #[arg(long, value_name = "SIZE")]
    pub quota: Option<ByteSize>,
    /// How much of its log a node keeps for watches, such as 10GiB or 1h. Only for forced-log mode
    /// [default: 2m, but at least 64MiB and at most 2GiB].
    #[arg(long, value_name = "SIZE|DURATION", value_parser = parse_retain)]
    pub retain: Option<Retain>,
    /// How shards do I/O. auto takes io_uring where it works.
    #[arg(long, value_name = "auto|uring|portable", default_value_t)]
    pub io: Io,
    /// How long a node that is asked to stop waits for others to take its groups over.
    #[arg(long, value_name = "DURATION", default_value_t = DEFAULT_DRAIN.into())]
    pub drain_timeout: humantime::Duration,
    /// How long a leader may be silent before it is replaced: 100ms to 10s, and at least three round trips.
    #[arg(long, value_name = "DURATION", default_value_t = DEFAULT_ELECTION_TIMEOUT.into())]
    pub election_timeout: humantime::Duration,
}

impl NodeFlags {
    /// The same flags, as arguments for `serve`.
    pub fn to_args(&self) -> Vec<String> {
        let mut args = vec![
            format!("--groups={}", self.groups),
            format!("--fast-path={}", if self.fast_path { "on" } else { "off" }),
            format!("--pipeline={}", self.pipeline),
            format!("--max-batch={}", self.max_batch),
            format!("--reads={}", self.reads),
            format!("--leaders={}", self.leaders),
            format!("--io={}", self.io),
            format!("--drain-timeout={}", self.drain_timeout),
            format!("--election-timeout={}", self.election_timeout),
        ];
        args.extend((self.store == StoreKind::Disk).then(|| "--store=disk".into()));
        args.extend(self.cache.map(|cache| format!("--cache={}", cache.as_u64())));
        args.extend(self.quota.map(|quota| format!("--quota={}", quota.as_u64())));
        args.extend(self.retain.and_then(|retain| match retain {
            Retain::Size(bytes) => Some(format!("--retain={bytes}B")),
            Retain::Age(age) => Some(format!("--retain={}", humantime::format_duration(age))),
            _ => None,
        }));
        args.extend(self.shards.map(|shards| format!("--shards={shards}")));
        args.extend(self.replicas.map(|replicas| format!("--replicas={replicas}")));
        args
    }

    /// Checks that each is within its range.
    pub fn check(&self) -> Result<(), loggos::Error> {
        self.store.check(self.cache)?;
        let alone = "n1=localhost:1".parse().expect("it is an address");
        self.apply(Node::builder("n1", alone, "").dir("")).check()
    }

    pub(crate) fn apply(&self, node: Builder) -> Builder {
        let node = node.groups(self.groups).io(self.io).reads(self.reads);
        let node = node.fast_path(self.fast_path).pipeline(self.pipeline).max_batch(self.max_batch);
        let node = node.election_timeout(self.election_timeout.into());
        let mut node = node.leaders(self.leaders).drain_timeout(self.drain_timeout.into());
        if let Some(replicas) = self.replicas {
            node = node.replicas(replicas);
        }
        if let Some(quota) = self.quota {
            node = node.quota(quota.as_u64());
        }
        if let Some(shards) = self.shards {
            node = node.shards(shards);
        }
        if let Some(retain) = self.retain {
            node = node.retain(retain);
        }
        node
    }
}

/// `5m` is minutes. `5M` is megabytes, though as a duration it would be months. A bare `3600` may be meant as
/// seconds, and as bytes it would drop all history.
fn parse_retain(text: &str) -> Result<Retain, String> {
    if text.trim().parse::<f64>().is_ok_and(|number| number > 0.0 && number.is_finite()) {
        return Err(format!("it needs a unit, as in {0}s or {0}MiB", text.trim()));
    }
    let age = humantime::parse_duration(text).ok().filter(|_| !text.ends_with('M')).map(Retain::Age);
    let size = || text.parse().ok().map(|size: ByteSize| Retain::Size(size.as_u64()));
    age.or_else(size).ok_or_else(|| "expected a size such as 10GiB, or a duration such as 1h".into())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        flags: NodeFlags,
    }

    #[test]
    fn flags_that_are_passed_on_mean_the_same() {
        let parse = |args: Vec<String>| {
            Line::try_parse_from(["loggos".into()].into_iter().chain(args)).unwrap().flags
        };
        let all = "--shards=2 --groups=5 --replicas=1 --fast-path=off --pipeline=3 --max-batch=7 --reads=quorum \
                   --leaders=spread --store=disk --cache=1GB --quota=3GiB --retain=10GiB --io=portable \
                   --drain-timeout=1500ms --election-timeout=2s";
        for line in ["", "--retain=90m", "--retain=0", all] {
            let flags = parse(line.split_whitespace().map(Into::into).collect());
            assert_eq!(format!("{:?}", parse(flags.to_args())), format!("{flags:?}"));
        }
    }

    #[test]
    fn retention_is_a_size_or_a_duration() {
        assert_eq!(parse_retain("5m"), Ok(Retain::Age(Duration::from_secs(300))));
        assert_eq!(parse_retain("5M"), Ok(Retain::Size(5_000_000)));
        assert_eq!(parse_retain("1GiB"), Ok(Retain::Size(1 << 30)));
        assert_eq!(parse_retain("0"), Ok(Retain::Age(Duration::ZERO)));
        assert!(parse_retain("long").is_err());
        assert_eq!(parse_retain("3600"), Err("it needs a unit, as in 3600s or 3600MiB".into()));
    }
}
