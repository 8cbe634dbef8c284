//! A client's bounds and time-outs.

use std::time::Duration;

use loggos_core::{
    WindowLimits,
    limits::{KIB, MIB},
};
use loggos_net::limits::LinkLimits;

/// A client's bounds and time-outs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClientLimits {
    /// Those of its links.
    pub link: LinkLimits,
    /// How long a client's link may be silent with calls on it, if its node names no election time-out.
    /// Slow links get more.
    pub patience: Duration,
    /// How long a client waits on a live link before it first sends a request again.
    pub resend: Duration,
    /// The longest pause between a client's tries.
    pub backoff: Duration,
    /// How long a group must lack a majority before a client fails calls without waiting.
    pub no_quorum: Duration,
    /// Those of the writes that it has sent, and that are not answered. The target is below a node's, so that
    /// one client alone is not turned away.
    pub window: WindowLimits,
    /// How long writes must have waited before it refuses those that are unlikely to finish in time.
    pub overload: Duration,
    /// Bytes of calls that one client holds. Further callers wait.
    pub bytes: usize,
    /// Soft: requests that a client has just sent, and that are not answered. Further calls gather.
    pub requests: usize,
    /// Soft: bytes of commands that a client puts in one request.
    pub request_bytes: usize,
}

impl Default for ClientLimits {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            link: LinkLimits::default(),
            patience: ms(300),
            resend: ms(2000),
            backoff: ms(40),
            no_quorum: ms(2000),
            window: WindowLimits { target: ms(400), ..WindowLimits::default() },
            overload: ms(3000),
            bytes: 64 * MIB,
            requests: 128,
            request_bytes: 128 * KIB,
        }
    }
}
