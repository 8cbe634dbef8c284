//! The bounds and time-outs of links.

use std::time::Duration;

use loggos_core::limits::{KIB, MIB};

/// Bytes in one frame: room for the largest request and what is wrapped around it.
pub const FRAME_BYTES: usize = 5 * MIB;
/// Bytes in a frame that may be packed with others. A larger one travels alone, and is not copied on arrival.
pub const PART_BYTES: usize = 8 * KIB;
/// Bytes in one pack of small frames.
pub const PACK_BYTES: usize = 64 * KIB;
/// Clients' links on one shard. Nodes have room beyond these.
pub const CLIENT_LINKS: usize = 4096;
/// All links on one shard, those that are still shaking hands included.
pub const LINKS: usize = 2 * CLIENT_LINKS;
/// Bytes that a shard buffers for all its clients' links. Beyond it, the fullest is closed.
pub const CLIENT_BUFFER_BYTES: usize = 128 * MIB;
/// Bytes on one lane that are on their way. It allows about 50 MB/s at a round trip of 300 ms.
pub const LANE_WINDOW_BYTES: usize = 16 * MIB;
/// Bytes on a link between nodes that are sent and not acknowledged.
pub const WINDOW_BYTES: usize = 2 * LANE_WINDOW_BYTES;
/// The same at a node's end of a client's link.
pub const CLIENT_WINDOW_BYTES: usize = 2 * MIB;
/// The same at a client's end.
pub const CALL_WINDOW_BYTES: usize = 8 * MIB;
/// The part of each of these three windows that only the Control lane may use.
pub const CONTROL_RESERVE_BYTES: usize = 128 * KIB;
/// Memory for what has arrived on a link ahead of a gap. A sender that keeps to its window needs less.
/// Beyond it, the link is closed.
pub const EARLY_BYTES: usize = 2 * WINDOW_BYTES;
/// Unsent bytes on a client's link beyond which it gets no large reply, and must ask again.
pub const REPLY_BACKLOG_BYTES: usize = 8 * MIB;
/// Unsent bytes on one lane of a link. Further frames are dropped, and later sent again.
pub const LANE_BYTES: usize = 64 * MIB;
/// The same at a client's end. It is more than a client holds of calls, so that none is dropped.
pub const CALL_LANE_BYTES: usize = 96 * MIB;
/// How often a client pings an idle link, which ends after 10 s of silence. Clients come in thousands, so
/// they wait nearly that long. A link that does lapse is dialled again by the next call.
pub const CLIENT_KEEP_ALIVE: Duration = Duration::from_secs(8);

/// What both ends of a link go by, whether they are nodes or clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkLimits {
    /// How long a link may be silent, or take to open, before it is dialled again.
    pub silence: Duration,
    /// The pause before a failed link is dialled again.
    pub redial: Duration,
    /// How long subscribers wait for news before they are told that there is none. It is below the time
    /// after which a client sends a request again.
    pub follow_wait: Duration,
    /// How far a client's sequence numbers in one group may run ahead of its acknowledgements.
    pub request_window: u64,
}

impl Default for LinkLimits {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self { silence: ms(1200), redial: ms(100), follow_wait: ms(1000), request_window: 64 }
    }
}
