//! The server's bounds. Those of one request are the [parser](crate::parse)'s.

use std::time::Duration;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// Connections, unless that is over half of the files that the process may open.
pub(crate) const CONNECTIONS: usize = 10_000;
/// Commands of one connection that are under way at once, as one batch.
pub(crate) const BATCH_COMMANDS: usize = 256;
/// What they may read together. One that needs more than its share runs again, alone.
pub(crate) const BATCH_BYTES: usize = 4 * MIB;
/// Batches on a node that may read that much at once. One of a few commands need not wait for its turn,
/// but may then read only [`FREE_BYTES`].
pub(crate) const LARGE_BATCHES: usize = 128;
pub(crate) const FEW_COMMANDS: usize = 16;
/// The keys and values of the node's transactions that have been answered, and are not yet finished.
pub(crate) const UNFINISHED_BYTES: u32 = 8 * MIB as u32;
/// Bytes in a pattern from its first wildcard on. Matching costs up to that for each byte of a key.
pub(crate) const PATTERN_BYTES: usize = 256;
/// Unsent replies beyond which a connection's commands wait.
pub(crate) const UNSENT_BYTES: usize = 64 * MIB;
/// What all connections may buffer together. Beyond it, one that wants more is closed.
pub(crate) const BUFFER_BYTES: usize = 512 * MIB;
/// What a connection may buffer even then.
pub(crate) const FREE_BYTES: usize = 64 * KIB;
/// Procedures on a node that are under way at once. Each may hold what one transaction does.
pub(crate) const PROCEDURES: usize = 128;
/// Scripts on a node that run at once, each in an interpreter.
pub(crate) const INTERPRETERS: usize = 16;
/// The text of one script, and of all that a node keeps. The one that has been unused for longest goes first.
pub(crate) const SCRIPT_BYTES: usize = MIB;
pub(crate) const SCRIPTS_BYTES: usize = 16 * MIB;
/// The product of the lengths of the two values in `LCS`.
pub(crate) const LCS_CELLS: usize = 4 * MIB;
/// What the cursors of `SCAN` may take that a node keeps by itself. The oldest goes first.
pub(crate) const CURSOR_BYTES: usize = 16 * MIB;
/// What a stored item is taken to cost beyond its bytes.
pub(crate) const ITEM_BYTES: usize = 128;

/// How long a command keeps trying. Stock clients give up after about 5 s and send it again, and must have been told
/// before then that the first may yet take effect.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(4);
/// How long a script may run, not counting its waits for the store.
pub(crate) const SCRIPT_TIME: Duration = Duration::from_secs(1);
/// How long a script may run while others wait for it, unless it is known to end after longer.
pub(crate) const SCRIPT_TURN: Duration = Duration::from_millis(40);
/// How long a connection may take for its handshake, and then for its password.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a client may read nothing while replies wait for it.
pub(crate) const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a connection that is being closed waits for its client to see why. A node that stops waits as
/// long for its connections, and then for its unfinished transactions.
pub(crate) const LINGER: Duration = Duration::from_secs(2);
