//! The replies to a slot. With the slot's batch, they are all that a subscriber is told of it.

use bytes::{BufMut, Bytes};
use loggos_core::{Bundle, Slot, Stamp};
use smallvec::SmallVec;

use crate::codec::{Malformed, Reader, put_bytes, put_list};

/// What came of applying one slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotReplies {
    /// The slot.
    pub slot: Slot,
    /// The log's time there.
    pub time: Stamp,
    /// What the state machine said, if its alarm woke it.
    pub report: Option<Bundle>,
    /// The replies to each request. One that did not run, such as a retry, has none.
    pub requests: SmallVec<[Option<Bundle>; 1]>,
}

impl SlotReplies {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        // A bundle is never empty: it ends with its count.
        let put = |out: &mut Vec<u8>, bundle: &Option<Bundle>| {
            put_bytes(out, bundle.as_ref().map_or(&[], |it| it.as_bytes()))
        };
        out.put_u64_le(self.time.0);
        put(out, &self.report);
        put_list(out, &self.requests, put);
    }

    pub(super) fn decode(slot: Slot, bytes: &[u8]) -> Result<Self, Malformed> {
        let bundle = |reader: &mut Reader<'_>| match reader.bytes()? {
            [] => Ok(None),
            bytes => Bundle::parse(Bytes::copy_from_slice(bytes))
                .map(Some)
                .map_err(|_| Malformed("a reply is malformed")),
        };
        let reader = &mut Reader(bytes);
        Ok(Self {
            slot,
            time: Stamp(reader.u64()?),
            report: bundle(reader)?,
            requests: reader.list(bundle)?.into(),
        })
    }
}
