//! The versions of the wire format.

/// The format of the frames on one link. Its two ends agree on it in the TLS handshake, by ALPN, because a
/// node of release 1 ends a link on any frame that it does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum WireVersion {
    /// That of release 1. It names no versions, so it can carry only what is of the first.
    V1 = 1,
    /// The present one.
    V2 = 2,
}

impl WireVersion {
    /// The one that two ends of this build agree on.
    pub const NEWEST: Self = Self::V2;
    /// All that this build speaks, the one that it prefers first.
    pub const ALL: [Self; 2] = [Self::V2, Self::V1];

    /// The version that has this number in a frame's prefix.
    pub(crate) fn from_number(number: u16) -> Option<Self> {
        Self::ALL.into_iter().find(|&version| version as u16 == number)
    }

    /// Whether small frames can travel together.
    pub(crate) fn has_packs(self) -> bool {
        self >= Self::V2
    }

    /// Whether a receiver says what has arrived, and takes a window of pages or chunks.
    pub(crate) fn has_flow_control(self) -> bool {
        self >= Self::V2
    }

    /// Its name in the handshake.
    pub(crate) fn alpn(self) -> &'static [u8] {
        match self {
            Self::V1 => b"loggos",
            Self::V2 => b"loggos/2",
        }
    }
}
