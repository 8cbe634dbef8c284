//! Runs the scripts in `tests/scenarios`. Each is one race, played out on real replicas of one group.
//!
//! A `run` block holds commands, and below its `----` stands what the replicas did. Nothing is
//! delivered or synced unless a command says so. After a deliberate change, run
//! `REWRITE=1 cargo test -p sim scenarios`, and read the diff.
//!
//! ```text
//! cluster N [OPTION...]     N replicas; fast-path=off, reads=quorum, small-pages (one slot a page),
//!                           voters=K (only the first K vote), window=W
//! nominate n1               a majority asks n1 to lead
//! write n1 x | read n1      a client's call
//! deliver n2 [from n1 | first]
//!                           what is in transit to n2 arrives: all, n1's, or the oldest
//! lose [n2]                 what is in transit is lost
//! sync n2                   n2's disk finishes
//! settle n1 n2              these sync, and deliver to each other, until nothing is left
//! heartbeat n1              n1 asks for its lease to be renewed
//! tick n1 [alone | preferring n2]
//!                           a tick: with all peers in reach, with none, or with n2 as the better leader
//! wait MILLISECONDS         time passes; a lease lasts 250, of which a leader counts on 225
//! crash n2 | wipe n2        n2 restarts with what it had synced, or with nothing
//! compact n2                n2 drops its chosen slots
//! install n3 SLOT           n3 is given a snapshot of that slot
//! change n1 n1 n2 n4        n1 is to propose these nodes' running members as the voters
//! want n1 n2 n4             the map wants the replicas on these nodes
//! clear n3                  n3 deletes its replica, if it may
//! recover n2 n3             an operator restarts the group from these
//! status                    each replica's chosen slots, leadership and lease
//! quietly COMMAND           the same, without a transcript
//! ```

use std::{fmt::Write, time::Duration};

use loggos_core::{Incarnation, Instant, NodeId, Reads, Slot};
use loggos_paxos::{election::LeaseRequest, *};
use sim::describe;

use crate::test_replica::{TestReplica, replicas, request};

#[test]
fn scenarios() {
    datadriven::walk("tests/scenarios", |file| {
        let mut stage = Stage::default();
        file.run(|case| {
            case.input.lines().for_each(|line| stage.run(&Vec::from_iter(line.split_whitespace())));
            std::mem::take(&mut stage.transcript)
        });
    });
}

#[derive(Clone)]
enum Packet {
    Paxos(Envelope),
    Heartbeat(LeaseRequest, Instant),
    HeartbeatReply(LeaseRequest, Instant),
}

#[derive(Default)]
struct Stage {
    replicas: Vec<TestReplica>,
    now: Instant,
    /// Sender, recipient and contents.
    in_transit: Vec<(usize, usize, Packet)>,
    reads: Vec<(usize, ReadTicket)>,
    transcript: String,
    is_quiet: bool,
}

fn index(name: &str) -> usize {
    name[1..].parse::<usize>().unwrap() - 1
}

fn batch(batch: &Batch) -> String {
    let commands = batch.requests.iter().flat_map(|request| request.commands.iter());
    let text = Vec::from_iter(commands.map(String::from_utf8_lossy)).join("+");
    let change = batch.change.as_ref().map(|change| format!("voters({})", describe::voters(&change.voters)));
    change.unwrap_or(if text.is_empty() { "no-op".into() } else { text })
}

impl Stage {
    fn run(&mut self, words: &[&str]) {
        let now = self.now;
        match *words {
            ["cluster", size, ref options @ ..] => self.found(size.parse().unwrap(), options),
            ["quietly", ref command @ ..] => {
                self.is_quiet = true;
                self.run(command);
                self.is_quiet = false;
            }
            ["wait", milliseconds] => self.now = now + Duration::from_millis(milliseconds.parse().unwrap()),
            ["settle", ref names @ ..] => self.settle(&Vec::from_iter(names.iter().copied().map(index))),
            ["deliver", to] => self.deliver(|_, recipient| recipient == index(to)),
            ["deliver", to, "from", from] => {
                self.deliver(|sender, recipient| (sender, recipient) == (index(from), index(to)))
            }
            ["deliver", to, "first"] => {
                let mut is_first = true;
                self.deliver(|_, recipient| recipient == index(to) && std::mem::take(&mut is_first));
            }
            ["lose"] => self.in_transit.clear(),
            ["lose", to] => self.in_transit.retain(|packet| packet.1 != index(to)),
            ["want", ref names @ ..] => {
                let nodes = Vec::from_iter(names.iter().map(|name| NodeId(index(name) as u32)));
                self.replicas.iter_mut().for_each(|test_replica| test_replica.replica.want(&nodes));
            }
            ["recover", ref names @ ..] => {
                let origin = VoterConfig::new(1, self.members(names), 2);
                self.in_transit.clear();
                for TestReplica { replica, outbox, .. } in &mut self.replicas {
                    replica.begin_generation(origin.clone(), now, outbox);
                }
            }
            ["status"] => (0..self.replicas.len()).for_each(|node| self.status(node)),
            [command, name, ref rest @ ..] => {
                self.act(index(name), command, rest);
                self.turn(index(name));
            }
            _ => panic!("unknown command {words:?}"),
        }
    }

    fn found(&mut self, size: usize, options: &[&str]) {
        let (mut tuning, mut limits) =
            (Tuning::default(), ProtocolLimits { settle_ticks: 1, ..ProtocolLimits::default() });
        let mut voters = size;
        for &option in options {
            match option {
                "fast-path=off" => tuning.fast_path = false,
                "reads=quorum" => tuning.reads = Reads::Quorum,
                "small-pages" => limits.page_bytes = 1,
                _ => match option.split_once('=') {
                    Some(("voters", count)) => voters = count.parse().unwrap(),
                    Some(("window", slots)) => limits.window = slots.parse().unwrap(),
                    _ => panic!("unknown option {option}"),
                },
            }
        }
        self.now = Instant(0) + limits.lease;
        self.replicas = replicas(size, voters, tuning, limits).collect();
    }

    fn members(&self, names: &[&str]) -> Membership {
        Membership::new(names.iter().map(|name| self.replicas[index(name)].replica.context().me))
    }

    fn act(&mut self, node: usize, command: &str, rest: &[&str]) {
        let (now, everyone) =
            (self.now, self.replicas.iter().map(|test_replica| test_replica.replica.context().me));
        let peers = Vec::from_iter(everyone.filter(|peer| peer.node.0 as usize != node));
        let voters = (command == "change").then(|| self.members(rest));
        let test_replica = &mut self.replicas[node];
        match (command, rest) {
            ("nominate", []) => test_replica.nominate(Ballot::default(), now),
            ("compact", []) => test_replica.replica.trim(0, test_replica.replica.chosen()),
            ("install", [slot]) => test_replica.install(Slot(slot.parse().unwrap()), now),
            ("change", _) => test_replica.replica.propose_voters(voters.unwrap()).unwrap(),
            ("clear", []) if test_replica.replica.is_surplus() => {
                test_replica.replica.clear(now, &mut test_replica.outbox)
            }
            ("clear", []) => self.say(node, "keeps its replica".into()),
            ("sync", []) => test_replica.sync(),
            ("tick", []) => test_replica.tick(&peers, None, now),
            ("tick", ["alone"]) => test_replica.tick(&[], None, now),
            ("tick", ["preferring", other]) => test_replica.tick(&peers, Some(index(other)), now),
            ("write", [command]) => {
                if let Err(declined) = test_replica.replica.submit(request(command)) {
                    self.say(node, format!("declines the write: {declined:?}"));
                }
            }
            ("read", []) => match test_replica.replica.begin_read(now) {
                Ok(ticket) => self.reads.push((node, ticket)),
                Err(declined) => self.say(node, format!("declines the read: {declined:?}")),
            },
            ("heartbeat", []) => {
                let requests = peers.iter().filter_map(|peer| {
                    Some((peer.node.0 as usize, test_replica.replica.lease_request(peer.node)?))
                });
                self.in_transit
                    .extend(requests.map(|(peer, request)| (node, peer, Packet::Heartbeat(request, now))));
            }
            ("crash", []) => {
                let lost = test_replica.unsynced.len();
                test_replica.restart(now);
                self.reads.retain(|&(reader, _)| reader != node);
                self.say(node, format!("restarts, and loses {lost} unsynced"));
            }
            ("wipe", []) => {
                let context = test_replica.replica.context();
                let me = Member { incarnation: Incarnation(context.me.incarnation.0 + 1), ..context.me };
                let blank = DurableState::new(test_replica.replica.durable().origin().clone());
                *test_replica = TestReplica::new(ReplicaContext { me, ..context.clone() }, blank, now);
                self.say(node, "restarts blank, as a new member".into());
            }
            _ => panic!("unknown command {command} {rest:?}"),
        }
    }

    fn deliver(&mut self, mut is_wanted: impl FnMut(usize, usize) -> bool) {
        let packets = Vec::from_iter(self.in_transit.extract_if(.., |packet| is_wanted(packet.0, packet.1)));
        for (from, to, packet) in packets {
            let (TestReplica { replica, outbox, .. }, now) = (&mut self.replicas[to], self.now);
            let lease = replica.context().limits.lease;
            match packet {
                Packet::Paxos(envelope) => replica.handle(envelope.from, envelope.message, now, outbox),
                Packet::HeartbeatReply(request, sent) => replica.handle_granted(request, sent, lease),
                Packet::Heartbeat(request, sent) => {
                    let is_granted = replica.handle_lease_request(request, lease, now, outbox);
                    self.in_transit.extend(is_granted.then_some((
                        to,
                        from,
                        Packet::HeartbeatReply(request, sent),
                    )));
                    let verb = if is_granted { "grants" } else { "refuses" };
                    self.say(to, format!("{verb} a lease to {}", describe::ballot(request.ballot)));
                }
            }
            self.turn(to);
        }
    }

    /// Syncs these nodes, and delivers between them, until nothing is left to do.
    fn settle(&mut self, nodes: &[usize]) {
        let is_within = |from, to| nodes.contains(&from) && nodes.contains(&to);
        loop {
            if let Some(&node) = nodes.iter().find(|&&node| self.replicas[node].needs_sync()) {
                self.replicas[node].sync();
                self.turn(node);
            } else if self.in_transit.iter().any(|packet| is_within(packet.0, packet.1)) {
                self.deliver(is_within);
            } else {
                return;
            }
        }
    }

    fn turn(&mut self, node: usize) {
        let output = self.replicas[node].turn(self.now);
        for record in output.records {
            let text = match record {
                Record::Promised(ballot) => format!("logs promise {}", describe::ballot(ballot)),
                Record::Accepted(entry) => {
                    format!("logs {}={}@{}", entry.slot, batch(&entry.batch), describe::ballot(entry.ballot))
                }
                Record::Cleared(epoch) => {
                    format!("deletes its replica, through epoch {}", describe::epoch(epoch))
                }
                Record::Born(slot) => format!("logs its birth in slot {slot}"),
                Record::Damaged(_) | Record::Lost(..) => unreachable!("only a disk makes these"),
                Record::Chosen(slot) | Record::Learned(slot, _) => {
                    format!("chooses {slot}={}", batch(self.replicas[node].replica.batch(slot).unwrap()))
                }
            };
            self.say(node, text);
        }
        for alike in output.messages.chunk_by(|a, b| a.1 == b.1) {
            let names =
                Vec::from_iter(alike.iter().map(|(to, _)| describe::node(NodeId(*to as u32)))).join(",");
            self.say(node, format!("> {names}: {}", describe::message(&alike[0].1.message, batch)));
        }
        self.in_transit
            .extend(output.messages.into_iter().map(|(to, envelope)| (node, to, Packet::Paxos(envelope))));

        let replica = &self.replicas[node].replica;
        let is_due =
            |read: &mut (usize, ReadTicket)| read.0 == node && replica.may_read(read.1, replica.chosen());
        for _ in 0..self.reads.extract_if(.., is_due).count() {
            self.say(node, format!("answers a read from {}", self.log(node)));
        }
    }

    fn log(&self, node: usize) -> String {
        let replica = &self.replicas[node].replica;
        let batches =
            (1..=replica.chosen().0).map(|slot| replica.batch(Slot(slot)).map_or("_".into(), batch));
        format!("[{}]", Vec::from_iter(batches).join(" "))
    }

    fn status(&mut self, node: usize) {
        let replica = &self.replicas[node].replica;
        let leadership = replica
            .leading()
            .map(|ballot| format!(", leads as {}", describe::ballot(ballot)))
            .unwrap_or_default();
        let context = replica.context();
        let voters = if context.epoch == Epoch::default() {
            String::new()
        } else {
            format!(", voters {}", describe::voters(&context.membership))
        };
        let lease = if replica.holds_lease(self.now) { ", holds a lease" } else { "" };
        self.say(node, format!("has {}{voters}{leadership}{lease}", self.log(node)));
    }

    fn say(&mut self, node: usize, text: String) {
        if !self.is_quiet {
            writeln!(self.transcript, "n{} {text}", node + 1).unwrap();
        }
    }
}
