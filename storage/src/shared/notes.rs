//! How [`Note`]s are laid out in a block of a log.

use bytes::BufMut;
use loggos_paxos::{Entry, Epoch, GroupId, Slot, register::Note};

use super::{Sectors, block};
use crate::{
    codec::{Malformed, Reader},
    record::{self, BALLOT},
};

const PROPOSED: u8 = 1;
const DECIDED: u8 = 2;
const RESIGNED: u8 = 3;
/// The group, the kind, the ballot and the slot.
const HEAD: usize = 4 + 1 + BALLOT + 8;

pub(super) fn encode(name: &str, offset: usize, notes: &[(GroupId, Note)]) -> Sectors {
    let size = |(_, note): &(GroupId, Note)| match note {
        Note::Proposed(entry) => HEAD + record::batch_size(&entry.batch),
        Note::Decided(..) | Note::Resigned(_) => HEAD,
    };
    block::encode(name, offset, notes.iter().map(size).sum(), |mut out| {
        for (group, note) in notes {
            let (kind, ballot, slot, batch) = match *note {
                Note::Proposed(Entry { slot, ballot, ref batch }) => (PROPOSED, ballot, slot, Some(batch)),
                Note::Decided(ballot, slot) => (DECIDED, ballot, slot, None),
                Note::Resigned(term) => (RESIGNED, term.ballot(Epoch::default()), Slot(0), None),
            };
            out.put_u32_le(group.0);
            out.put_u8(kind);
            record::put_ballot(&mut out, ballot);
            out.put_u64_le(slot.0);
            batch.into_iter().for_each(|batch| record::put_batch(&mut out, batch));
        }
    })
}

pub(super) fn decode(body: &[u8], notes: &mut Vec<(GroupId, Note)>) -> Result<(), Malformed> {
    let reader = &mut Reader(body);
    while !reader.0.is_empty() {
        let (group, kind) = (GroupId(reader.u32()?), reader.u8()?);
        let (ballot, slot) = (record::ballot(reader)?, Slot(reader.u64()?));
        let note = match kind {
            PROPOSED => Note::Proposed(Entry { slot, ballot, batch: record::batch(reader)? }),
            DECIDED => Note::Decided(ballot, slot),
            RESIGNED => Note::Resigned(ballot.term()),
            _ => return Err(Malformed("a note is of an unknown kind")),
        };
        notes.push((group, note));
    }
    Ok(())
}

/// The notes in a block that is written at `offset` in the file `name`, if that is a log. It is public
/// for the sake of the simulator.
pub fn notes_in(name: &str, offset: usize, bytes: &[u8]) -> Option<Vec<(GroupId, Note)>> {
    let (body, mut notes) =
        (block::decode(name, offset, bytes).filter(|_| name.ends_with(".log"))?, Vec::new());
    decode(body, &mut notes).ok().map(|()| notes)
}
