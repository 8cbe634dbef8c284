//! Any bytes are restored as a group's state or refused. A snapshot file, once scribbled on, gives
//! back what was put in it or is refused.

#![no_main]

use loggos_core::{GroupId, Incarnation, Slot, StateMachine, Support};
use loggos_kv::Store;
use loggos_paxos::{Member, Membership, ProtocolLimits, VoterConfig, delivery::Delivery, map::Map};
use loggos_storage::{
    MemoryDisk, NEWEST_FORMAT,
    snapshot::{self, Coverage, Draft, Label},
};

libfuzzer_sys::fuzz_target!(|input: (Vec<(u8, u8)>, &[u8])| {
    let (scribbles, bytes) = input;
    let _ = Store::default().restore(&mut &*bytes);
    let _ = Map::decode(bytes);
    let origin = VoterConfig::new(0, Membership::new([Member::default()]), 2);
    let _ = Delivery::new(
        GroupId(0),
        Store::default(),
        origin,
        Support::of::<Store>().into(),
        &ProtocolLimits::default().into(),
    )
    .restore(&mut &*bytes);

    let label = Label { incarnation: Incarnation(1), group: GroupId(0), generation: 3, serial: 1 };
    let (mut disk, mut draft) = (MemoryDisk::default(), Draft::new(label, NEWEST_FORMAT));
    bytes.chunks(20).for_each(|chunk| draft.append(&mut disk, chunk).unwrap());
    draft.finish(&mut disk, &Coverage { slot: Slot(1), residue: Vec::new() }).unwrap();
    let file = disk.files.values_mut().next().unwrap();
    for (offset, byte) in scribbles {
        let offset = usize::from(offset) % file.len();
        file[offset] = byte;
    }
    let mut found = Vec::new();
    let loaded = snapshot::load(&mut disk, label.incarnation, label.group, |state| {
        state.read_to_end(&mut found).map(drop)
    });
    assert!(if loaded.is_ok_and(|loaded| loaded.is_some_and(|it| !it.has_lost_state())) {
        found == bytes
    } else {
        bytes.starts_with(&found)
    });
});
