use std::time::Duration;

use loggos_core::{Mismatch, Mode, Slot, Unreadable};
use loggos_net::{
    Frame,
    wire::{Answer, Call, Reply},
};

use crate::shard::fixtures::{GROUP, Rig, frames, put, setup};

#[test]
fn a_write_is_answered_once_it_is_applied_and_then_costs_nothing() {
    let mut rig = Rig::leading(Mode::Winter, setup(0, 1));
    rig.call(put(1, "key"));
    assert!(matches!(
        frames(&mut rig.output)[..],
        [Frame::Reply(Reply { id: 1, answer: Answer::Done(_), .. })]
    ));
    assert_eq!((rig.group().summary().applied, rig.groups.waiting_bytes()), (Slot(1), 0));
}

#[test]
fn a_write_whose_caller_has_stopped_waiting_is_never_proposed() {
    let mut setup = setup(0, 1);
    setup.tuning.pipeline = 1;
    let mut rig = Rig::leading(Mode::ForcedLog, setup);
    for (id, time_left_ms) in [(1, 10), (2, 10), (3, 11)] {
        rig.call(Call { time_left_ms, ..put(id, "key") });
    }
    rig.now = rig.now + Duration::from_millis(10);
    rig.sync();
    let is_done = |frame| {
        let Frame::Reply(Reply { id, answer, .. }) = frame else { panic!("{frame:?}") };
        (id, matches!(answer, Answer::Done(_)))
    };
    let answers = Vec::from_iter(frames(&mut rig.output).into_iter().map(is_done));
    assert_eq!(answers, [(2, false), (1, true), (3, true)], "the first was proposed in time");
    assert_eq!((rig.output.counts().batch_commands.sum(), rig.groups.waiting_bytes()), (2, 0));
}

#[test]
fn only_a_group_that_has_had_input_is_advanced() {
    let mut rig = Rig::leading(Mode::Winter, setup(0, 1));
    assert!(!rig.groups.advance(rig.now, rig.output.meter()));
    rig.groups.get_mut(GROUP);
    assert_eq!([(); 2].map(|()| rig.groups.advance(rig.now, rig.output.meter())), [true, false]);
}

#[test]
fn an_unreadable_command_halts_the_group_in_winter_and_else_stops_the_node() {
    for (mode, is_halted) in [(Mode::Winter, true), (Mode::ForcedLog, false)] {
        let mut rig = Rig::new(mode, setup(0, 1));
        let mismatch = Mismatch::Command { version: 1, reason: "it is of a later kind".into() };
        let node_goes_on = rig.groups.handle_unreadable(Unreadable { group: GROUP, slot: Slot(1), mismatch });
        assert_eq!((node_goes_on.is_ok(), rig.group().halted().is_some()), (is_halted, is_halted));
    }
}
