//! The bytes of each frame, and what happens to bytes that are not one.

use std::time::Duration;

use bytes::Bytes;
use loggos_core::{
    Bundle, ClientId, ClusterId, GroupId, Incarnation, Instant, Mode, NodeId, Slot, Stamp, Support, Version,
    limits::REQUEST_BYTES,
};
use loggos_net::{
    Frame, FrameError, Lane, LinkActions, Reassembler, Role, WireVersion,
    limits::{PACK_BYTES, PART_BYTES},
    link::{LinkAction, LinkEvent, LinkId},
    wire::*,
};
use loggos_paxos::{
    election::{Contact, Health, Heartbeat, HeartbeatReply, LeaseRequest},
    founding::{Charter, ClusterSettings, Stage},
    map::{Map, NodeEntry, Profile},
    *,
};
use proptest::{collection::vec, prelude::*, sample::Index};

const FROM: Member = Member { node: NodeId(1), incarnation: Incarnation(0xb2) };
const EPOCH: Epoch = Epoch { generation: 1, number: 2 };
const BALLOT: Ballot = Ballot { epoch: EPOCH, round: 7, owner: FROM };
const GROUP: GroupId = GroupId(9);
const SECOND: Version = Version { cluster: 2, machine: 3, layout: 0x1a };

fn request(version: Version) -> Request {
    Request {
        client: ClientId(0xc1),
        sequence: 5,
        acknowledged: 4,
        after: Slot(3),
        version: version.machine,
        commands: Bundle::from_iter(["abc"]),
        splits: (version == SECOND).into(),
    }
}

fn messages(version: Version) -> Vec<Message> {
    let (ballot, from, chosen) = (BALLOT, Slot(2), Slot(1));
    let change = Some(Box::new(ConfigChange { epoch: EPOCH, voters: Membership::new([FROM]) }));
    let entry = LogEntry {
        slot: from,
        ballot,
        batch: Batch {
            stamp: Stamp(0x55),
            version,
            requests: [request(version)].into(),
            change,
            split: (version == SECOND).then(|| {
                Box::new(SplitEntry {
                    earlier: 1,
                    child: GroupId(33),
                    epoch: EPOCH,
                    voters: Membership::new([FROM]),
                })
            }),
        },
    };
    vec![
        Message::Prepare { ballot, from, span: Span::Onward, released: Some(ballot) },
        Message::Promise {
            ballot,
            from,
            span: Span::Single,
            chosen,
            entries: vec![entry.clone()],
            damaged: Vec::from_iter((version == SECOND).then_some(DamagedEntry {
                slot: Slot(3),
                ballot,
                digest: Digest(0xd1),
            })),
            more: true,
        },
        Message::Chosen { from, batches: vec![entry.batch.clone()] },
        Message::Accept { entry, chosen },
        Message::Accepted { ballot, slot: from },
        Message::Rejected { ballot, by: Ballot { round: 8, ..ballot } },
        Message::Decide { ballot, chosen },
        Message::Learned { ballot, chosen, behind: true },
        Message::Fetch { from },
        Message::Compacted { through: chosen },
        Message::Confirm { ballot, round: 3 },
        Message::Confirmed { ballot, round: 3 },
        Message::Nominate { highest: ballot },
        Message::HandOver { ballot },
        Message::Ahead { epoch: EPOCH, chosen },
    ]
}

fn answers(version: Version) -> Vec<Answer> {
    let mut answers = vec![
        Answer::Done(Bundle::from_iter(["ok"])),
        Answer::ReplyTooLarge,
        Answer::Interrupted(None),
        Answer::NotLeader(Some("n1".into())),
        Answer::NoQuorum(vec!["n1".into()]),
        Answer::Busy,
        Answer::Forgotten,
        Answer::Invalid(Some(2), "why".into()),
        Answer::OverQuota(vec![2], 0x99),
    ];
    answers.extend((version == SECOND).then_some(Answer::NeedsUpgrade(2)));
    answers
}

/// One of each kind of frame, message and answer that a cluster at `version` has.
fn samples(version: Version) -> Vec<Frame> {
    let support = if version == SECOND {
        Support { cluster: 2, oldest: 2, layouts: vec![0x19, 0x1a] }
    } else {
        Support::first()
    };
    let charter =
        |founders: &[u64]| Charter { founders: founders.iter().copied().map(Incarnation).collect(), version };
    let (request, queries) =
        (|| request(version), || Queries { version: version.machine, items: request(version).commands });
    let settings = ClusterSettings {
        names: vec!["n1".into(), "n2".into()],
        mode: Mode::Winter,
        groups: 12,
        replicas: 2,
    };
    let entry = NodeEntry {
        id: NodeId(0),
        name: "n1".into(),
        host: "h".into(),
        port: 7,
        is_leaving: false,
        profile: Default::default(),
    };
    let map = Map::found(&charter(&[0xb1]), vec![entry], 1, 3, 128).with("n2", "h", 8).without(NodeId(0));
    let stage = Stage::Agreed(3, charter(&[0xb1, 0xb2]));
    let health = Health {
        restarts: 1,
        your_restarts: 2,
        fit: true,
        is_draining: true,
        is_slow: version == SECOND,
        is_clock_off: version == SECOND,
        gathers: version == SECOND,
        damaged: Vec::from_iter((version == SECOND).then_some(GROUP)),
        reaches: vec![Contact { member: FROM, shard: 1, sharding: loggos_core::Sharding::unsplit(2) }],
        is_read_only: version == SECOND,
    };
    let profile = Profile { zone: (version == SECOND).then(|| "a".into()), is_read_only: version == SECOND };
    let requests = Some(vec![LeaseRequest { group: GROUP, ballot: BALLOT, voter: Some(FROM) }]);
    let span = |millis| (version == SECOND).then_some(Duration::from_millis(millis));
    let time_left_ms = if version == SECOND { 5000 } else { u32::MAX };
    let peer = |round_trip| PeerStatus {
        name: "n1".into(),
        round_trip: Some(round_trip),
        loss_ppm: 3,
        backlog_bytes: 4,
    };
    let progress = (version == SECOND).then_some(progress::Progress { starts: 2, run: 8, writes: 0x33 });
    let mut frames = vec![
        Frame::Hello(Hello {
            name: "n2".into(),
            incarnation: FROM.incarnation,
            run: 8,
            shard: 1,
            shards: 2,
            settings,
            stage,
            standing: Some(Standing { node: FROM.node, lineage: ClusterId(0xdd), map: EPOCH }),
            support: support.clone(),
            reached: version,
            sightings: Vec::from_iter(progress.map(|progress| progress::Sighting {
                member: FROM,
                shard: 1,
                progress,
            })),
            profile: profile.clone(),
        }),
        Frame::Heartbeat(Heartbeat {
            sent: Instant(0x77),
            health,
            delay: span(2),
            takes_any_lease: version == SECOND,
            map: EPOCH,
            version: 4,
            requests,
            log_times: Vec::from_iter((version == SECOND).then_some((GROUP, Stamp(9)))),
            progress,
        }),
        Frame::HeartbeatReply(HeartbeatReply {
            sent: Instant(0x77),
            version: Some(4),
            refused: vec![GROUP],
            lease: span(250),
            clock: (version == SECOND).then_some(Stamp(8)),
        }),
        Frame::Pull(Pull { group: GROUP, transfer: 2, index: 3 }),
        Frame::Chunk(Chunk {
            transfer: 2,
            image: 4,
            index: 3,
            slot: Slot(1),
            config: VoterConfig::new(1, Membership::new([FROM]), 128),
            is_last: true,
            bytes: request().commands,
        }),
        Frame::Greeting(Greeting {
            wants_status: true,
            wants_spread: true,
            asks_about_split: version == SECOND,
        }),
        Frame::Welcome(Welcome {
            cluster: Some(ClusterId(0xdd)),
            absent: vec!["n1".into()],
            mode: Mode::ForcedLog,
            groups: 12,
            shard: 1,
            shards: 2,
            max_batch: 64,
            epoch: EPOCH,
            member: Some(FROM),
            is_draining: true,
            is_slow: version == SECOND,
            election_timeout: span(300),
            peers: span(2).map(peer).into_iter().collect(),
            clock: (version == SECOND).then_some(ClockStatus { offset_micros: -5, is_off: true }),
            logs_ahead: Vec::from_iter(span(900).map(|lead| (GROUP, lead))),
            map: Some(map.clone()),
            nodes: vec!["n1=h:7".parse().unwrap()],
            disks: vec![DiskStatus {
                path: "/a".into(),
                is_voter: true,
                is_behind: true,
                problem: Some("gone".into()),
            }],
            replicas: vec![ReplicaStatus {
                group: GROUP,
                epoch: EPOCH,
                voters: Membership::new([FROM]),
                promised: EPOCH,
                is_voter: true,
                is_ready: true,
                is_changing: true,
                is_blank: false,
                leading: Some(7),
                applied: Slot(1),
                version,
                audit: Some((8, Finding::Hashed(9))),
                is_damaged: version == SECOND,
                is_unborn: version == SECOND,
                splits: (version == SECOND).into(),
            }],
            support,
            reached: version,
            can_split: version == SECOND,
            first_and_dealt_groups: (version == SECOND).then_some((3, 6)),
            profile,
        }),
        Frame::Call(Call { id: 6, group: GROUP, time_left_ms, body: CallBody::Write(request()), splits: 0 }),
        Frame::Call(Call { id: 6, group: GROUP, time_left_ms, body: CallBody::Read(queries()), splits: 0 }),
        Frame::Call(Call {
            id: 6,
            group: GROUP,
            time_left_ms,
            body: CallBody::StaleRead(queries()),
            splits: 0,
        }),
        Frame::Call(Call {
            id: 6,
            group: GROUP,
            time_left_ms,
            body: CallBody::Follow(request().commands),
            splits: 0,
        }),
        Frame::Map(map.clone()),
        Frame::AdminRequest(AdminRequest::Amend(map.clone())),
        Frame::AdminRequest(AdminRequest::Recover(map.clone())),
        Frame::AdminRequest(AdminRequest::Drain(true)),
        Frame::AdminRequest(AdminRequest::Audit(vec![Audit {
            group: GROUP,
            number: 8,
            slot: Slot(1),
            is_urgent: true,
        }])),
    ];
    frames.extend(
        messages(version)
            .into_iter()
            .map(|message| Frame::Paxos(Envelope { group: GROUP, from: FROM, message })),
    );
    frames.extend(
        answers(version).into_iter().map(|answer| Frame::Reply(Reply { id: 6, chosen: Slot(1), answer })),
    );
    frames.extend((version == SECOND).then_some(Frame::AdminRequest(AdminRequest::Upgrade(version))));
    if version == SECOND {
        let marker = |traffic| Marker { traffic, bytes: 5, sent: Instant(0x77) };
        frames.extend(Traffic::ALL.map(|traffic| Frame::Marker(marker(traffic))));
        frames.push(Frame::Receipt(marker(Traffic::Pages)));
        frames.extend([TransferAlive::Sending(2), TransferAlive::Storing(2)].map(Frame::TransferAlive));
        frames.push(Frame::Reply(Reply { id: 6, chosen: Slot(1), answer: Answer::Overloaded }));
        let lost = LostSlots { from: Slot(2), through: Slot(2), digest: Some(Digest(0xd1)) };
        frames.push(Frame::Paxos(Envelope { group: GROUP, from: FROM, message: Message::Repair(lost) }));
        let (items, asked) = (request().commands, HistoryRequest { group: GROUP, from: Slot(2) });
        frames.push(Frame::Call(Call {
            id: 6,
            group: GROUP,
            time_left_ms,
            body: CallBody::Watch(items.clone()),
            splits: 0,
        }));
        let run = EventRun {
            slot: Slot(2),
            index: 1,
            time: Stamp(9),
            version: 3,
            commands: Some(items.clone()),
            replies: items,
        };
        frames.extend([
            Frame::Map(map.with_leader_zone(Some("a".into())).splitting()),
            Frame::Call(Call {
                id: 6,
                group: GROUP,
                time_left_ms,
                body: CallBody::NearRead(queries()),
                splits: 2,
            }),
            Frame::Call(Call {
                id: 6,
                group: GROUP,
                time_left_ms,
                body: CallBody::ReadIndex(request().commands),
                splits: 0,
            }),
            Frame::Reply(Reply { id: 6, chosen: Slot(1), answer: Answer::Split(13) }),
            Frame::Reply(Reply { id: 6, chosen: Slot(1), answer: Answer::ReadIndex(BALLOT, Stamp(9)) }),
            Frame::HistoryRequest(asked),
            Frame::HistoryPage(HistoryPage { request: asked, end: Slot(3), runs: vec![run] }),
        ]);
    }
    frames.extend((version == SECOND).then(|| pack(&frames)));
    frames
}

/// The pack that the first few of `frames` on one lane make.
fn pack(frames: &[Frame]) -> Frame {
    let small = frames.iter().filter(|frame| frame.lane() == Lane::Log);
    let [pack] = sent(WireVersion::V2, small.take(5)).try_into().unwrap();
    pack
}

fn vote(group: u32, slot: u64) -> Frame {
    let message = Message::Accepted { ballot: BALLOT, slot: Slot(slot) };
    Frame::Paxos(Envelope { group: GroupId(group), from: FROM, message })
}

fn call(id: u64, bytes: usize) -> Frame {
    let request = Request { commands: Bundle::from_iter([vec![1; bytes]]), ..request(Version::FIRST) };
    Frame::Call(Call { id, group: GROUP, time_left_ms: u32::MAX, body: CallBody::Write(request), splits: 0 })
}

/// The bytes that leave on a link of this version, if `frames` are sent in one turn.
fn sent_bytes<'a>(version: WireVersion, frames: impl IntoIterator<Item = &'a Frame>) -> Vec<Bytes> {
    let (mut actions, link) = (LinkActions::default(), LinkId::Accepted(1));
    actions.observe(&LinkEvent::Up(link, Role::Client, version));
    for frame in frames {
        assert!(actions.send(link, frame));
    }
    let bytes =
        |action| if let LinkAction::Send(_, _, bytes) = action { bytes } else { panic!("{action:?}") };
    std::iter::from_fn(|| actions.poll()).map(bytes).collect()
}

fn sent<'a>(version: WireVersion, frames: impl IntoIterator<Item = &'a Frame>) -> Vec<Frame> {
    sent_bytes(version, frames).iter().map(|bytes| Frame::decode(bytes).unwrap()).collect()
}

fn reassemble(stream: &[u8], step: usize) -> Result<Vec<Bytes>, FrameError> {
    let (mut reassembler, mut frames) = (Reassembler::default(), Vec::new());
    stream.chunks(step).try_for_each(|chunk| reassembler.push(chunk, |frame| frames.push(frame)))?;
    Ok(frames)
}

/// The samples of both versions, each with its bytes.
fn encoded() -> Vec<(Frame, Bytes)> {
    let old = samples(Version::FIRST)
        .into_iter()
        .map(|frame| (frame.clone(), frame.encode_for(WireVersion::V1).unwrap()));
    old.chain(samples(SECOND).into_iter().map(|frame| (frame.clone(), frame.encode()))).collect()
}

#[test]
fn the_bytes_are_pinned() {
    for (golden, wire, version) in
        [("tests/golden", WireVersion::V1, Version::FIRST), ("tests/golden-2", WireVersion::V2, SECOND)]
    {
        let hex = |frame: &Frame| {
            String::from_iter(frame.encode_for(wire).unwrap().iter().map(|byte| format!("{byte:02x}"))) + "\n"
        };
        datadriven::walk(golden, |golden| {
            golden.run(|_| String::from_iter(samples(version).iter().map(hex)))
        });
    }
}

#[test]
fn u1_release_1_is_sent_nothing_that_it_would_misread() {
    let must_be_withheld = |frame: &Frame| match frame {
        Frame::Paxos(envelope) => envelope.message.cost() > 0,
        Frame::Call(call) => !matches!(call.body, CallBody::Follow(_)),
        Frame::HistoryRequest(_) | Frame::HistoryPage(_) => true,
        Frame::Welcome(welcome) => welcome.first_and_dealt_groups.is_some(),
        Frame::Reply(reply) => matches!(reply.answer, Answer::NeedsUpgrade(_) | Answer::ReadIndex(..)),
        Frame::AdminRequest(order) => !matches!(order, AdminRequest::Drain(_) | AdminRequest::Audit(_)),
        frame => matches!(
            frame,
            Frame::Map(_) | Frame::Pack(_) | Frame::Marker(_) | Frame::Receipt(_) | Frame::TransferAlive(_)
        ),
    };
    let unsplit = samples(SECOND).into_iter().filter_map(|frame| match frame {
        Frame::Welcome(welcome) => Some(Frame::Welcome(Welcome { first_and_dealt_groups: None, ..welcome })),
        _ => None,
    });
    for frame in samples(SECOND).into_iter().chain(unsplit) {
        match frame.encode_for(WireVersion::V1).map(|bytes| Frame::decode(&bytes).unwrap()) {
            Some(Frame::Hello(hello)) => assert_eq!(hello.stage, Stage::Blank),
            Some(Frame::Heartbeat(heartbeat)) => {
                assert!(!heartbeat.health.gathers && !heartbeat.takes_any_lease)
            }
            Some(Frame::HeartbeatReply(reply)) => assert_eq!(reply.lease, None),
            Some(Frame::Call(call)) if !must_be_withheld(&frame) => {
                assert!(matches!(frame, Frame::Call(sample) if sample.body == call.body))
            }
            Some(Frame::Reply(reply))
                if matches!(frame, Frame::Reply(Reply { answer: Answer::Overloaded, .. })) =>
            {
                assert_eq!(reply.answer, Answer::Busy)
            }
            Some(Frame::Reply(reply))
                if matches!(frame, Frame::Reply(Reply { answer: Answer::Split(_), .. })) =>
            {
                assert!(
                    matches!(reply.answer, Answer::Invalid(None, reason) if reason.contains("too old to follow"))
                )
            }
            Some(Frame::Greeting(greeting)) => assert!(greeting.wants_status && !greeting.asks_about_split),
            Some(Frame::Paxos(sent))
                if matches!(frame, Frame::Paxos(Envelope { message: Message::Repair(_), .. })) =>
            {
                assert_eq!(sent.message, Message::Fetch { from: Slot(2) })
            }
            Some(Frame::Welcome(welcome)) if !must_be_withheld(&frame) => {
                assert!(welcome.map.is_some_and(|map| map.check().is_ok()))
            }
            sent => assert_eq!(sent, Some(frame).filter(|frame| !must_be_withheld(frame))),
        }
    }
}

#[test]
fn d10_release_1_is_not_sent_a_promise_with_a_damaged_entry() {
    let (ballot, from) = (BALLOT, Slot(2));
    let damaged = vec![DamagedEntry { slot: from, ballot, digest: Digest(1) }];
    let message = Message::Promise {
        ballot,
        from,
        span: Span::Onward,
        chosen: Slot(1),
        entries: Vec::new(),
        damaged,
        more: false,
    };
    assert_eq!(
        Frame::Paxos(Envelope { group: GROUP, from: FROM, message }).encode_for(WireVersion::V1),
        None
    );
}

#[test]
fn commands_stay_in_the_frame_that_brought_them() {
    let frame = Frame::Call(Call {
        id: 1,
        group: GROUP,
        time_left_ms: 1,
        body: CallBody::Write(request(Version::FIRST)),
        splits: 0,
    });
    for bytes in WireVersion::ALL.map(|version| frame.encode_for(version).unwrap()) {
        let Ok(Frame::Call(Call { body: CallBody::Write(decoded), .. })) = Frame::decode(&bytes) else {
            panic!()
        };
        assert!(bytes.as_ptr_range().contains(&decoded.commands.as_bytes().as_ptr()));
    }
}

#[test]
fn packed_commands_do_not_keep_their_frame_in_memory() {
    let [bytes] = sent_bytes(WireVersion::V2, &[call(1, 100), call(2, 100)]).try_into().unwrap();
    let is_copied = |frame| {
        let Frame::Call(call) = frame else { panic!("{frame:?}") };
        !bytes.as_ptr_range().contains(&call.body.items().as_bytes().as_ptr())
    };
    assert_eq!(Vec::from_iter(Frame::decode(&bytes).unwrap().unpack().map(is_copied)), [true, true]);
}

#[test]
fn a_run_of_votes_takes_the_room_of_one() {
    let size = |votes: &[Frame]| sent_bytes(WireVersion::V2, votes).concat().len();
    let run = Vec::from_iter((1..=8).map(|slot| vote(0, slot)).chain([vote(1, 9)]));
    assert_eq!(size(&run), size(&[vote(0, 1), vote(1, 9)]));
    assert_eq!(Vec::from_iter(sent(WireVersion::V2, &run).into_iter().flat_map(Frame::unpack)), run);
}

#[test]
fn u1_release_1_is_sent_no_pack() {
    let frames = [vote(0, 1), vote(0, 2), call(1, 10), call(2, 10)];
    assert_eq!(sent(WireVersion::V1, &frames), frames);
}

#[test]
fn a_bad_prefix_is_named_before_anything_is_allocated() {
    assert!(matches!(reassemble(b"\xff\xff\xff\xff\x01\0\x01\0", 8), Err(FrameError::Length(0xffff_ffff))));
    assert!(matches!(reassemble(b"\x07\0\0\0\x01\0\x01\0", 8), Err(FrameError::Length(7))));
    assert!(matches!(reassemble(b"\x08\0\0\0\x03\0\x01\0", 8), Err(FrameError::Version(3))));
    assert!(matches!(
        Frame::decode(&Bytes::from_static(b"\x08\0\0\0\x01\0\x63\0")),
        Err(FrameError::Kind(99))
    ));
}

#[test]
fn the_largest_request_can_be_accepted_promised_and_fetched() {
    let commands = Bundle::from_iter([vec![0; REQUEST_BYTES - 8]]);
    assert_eq!(commands.as_bytes().len(), REQUEST_BYTES);
    for mut message in messages(SECOND).into_iter().filter(|message| message.cost() > 0) {
        let batch = match &mut message {
            Message::Accept { entry, .. } => &mut entry.batch,
            Message::Promise { entries, .. } => &mut entries[0].batch,
            Message::Chosen { batches, .. } => &mut batches[0],
            _ => continue,
        };
        batch.requests[0].commands = commands.clone();
        let frame = Frame::Paxos(Envelope { group: GROUP, from: FROM, message });
        assert!(Frame::decode(&frame.encode()).unwrap() == frame);
    }
}

proptest! {
    #[test]
    fn packing_keeps_each_lane_whole_and_in_order(
        picks in vec((0..3u32, prop_oneof![0..4u64, u64::MAX - 1..], 0..2 * PART_BYTES), 0..300),
    ) {
        let frame = |&(kind, number, bytes)| if kind == 2 { call(number, bytes) } else { vote(kind, number) };
        let frames = Vec::from_iter(picks.iter().map(frame));
        prop_assert!(sent_bytes(WireVersion::V2, &frames).iter().all(|bytes| bytes.len() <= 2 * PACK_BYTES));
        let arrived = Vec::from_iter(sent(WireVersion::V2, &frames).into_iter().flat_map(Frame::unpack));
        for lane in Lane::ALL {
            let is_on_lane = |frame: &&Frame| frame.lane() == lane;
            prop_assert!(arrived.iter().filter(is_on_lane).eq(frames.iter().filter(is_on_lane)));
        }
    }

    #[test]
    fn frames_come_back_however_the_stream_is_cut(step in 1..300usize) {
        let (samples, encoded): (Vec<_>, Vec<_>) = encoded().into_iter().unzip();
        let stream = encoded.concat();
        let frames = reassemble(&stream, step)?.iter().map(Frame::decode).collect::<Result<Vec<_>, _>>()?;
        prop_assert_eq!(frames, samples);
    }

    #[test]
    fn a_mangled_frame_is_refused_or_is_another_whole_frame(
        which in any::<Index>(),
        edits in vec((any::<Index>(), any::<u8>()), 1..4),
    ) {
        let mut stream = which.get(&encoded()).1.to_vec();
        for (index, byte) in &edits {
            *index.get_mut(&mut stream) = *byte;
        }
        for frame in reassemble(&stream, 64).iter().flatten().flat_map(Frame::decode) {
            prop_assert_eq!(Frame::decode(&frame.encode())?, frame);
        }
    }
}
